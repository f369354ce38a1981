"""Reading a step's situation from a site's devices, their true inputs and their state."""

from dataclasses import dataclass
from math import inf, isnan

import numpy as np

from dcdispatch.case.schema import Unit
from dcdispatch.common.arrays import Floats
from dcdispatch.control.commands import Commands
from dcdispatch.control.islands import follow_events
from dcdispatch.control.rule import Part, SupplyNow, UnitNow
from dcdispatch.control.situation import Conduct, Situation, Trader
from dcdispatch.control.vehicles import vehicles_now
from dcdispatch.model.devices.battery import Batteries
from dcdispatch.model.devices.declarations import DrawNow
from dcdispatch.model.devices.flexible_load import FlexibleLoads
from dcdispatch.model.devices.generator import Generators
from dcdispatch.model.devices.load import Loads
from dcdispatch.model.devices.source import Sources
from dcdispatch.model.devices.switches import TIME_LEFT
from dcdispatch.model.inputs import StepInputs
from dcdispatch.model.site import Site
from dcdispatch.model.unit_group import Service

_RULED_DEVICES = (Sources, Generators, Batteries, Loads, FlexibleLoads)


class SituationReader:
    """Builds the situation of each step of a site, from its true inputs and state."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._sources = site.device(Sources)
        self._generators = site.device(Generators)
        self._batteries = site.device(Batteries)
        self._loads = site.device(Loads)
        self._vehicles = site.device(FlexibleLoads)
        self._others = [device for device in site.devices if not isinstance(device, _RULED_DEVICES)]
        self._first = {kind: columns.start for kind, columns in site.columns.of_powers.items()}
        self._no_commands = Commands.empty(1, site.columns.power_width)

    def read(
        self, inputs: StepInputs, state: Floats, conduct: Conduct, commands: Commands | None
    ) -> Situation:
        """Return the situation of one step, from the state row at its start.

        A site whose step has no commands falls back on self-consumption.
        """
        if commands is None or np.isnan(commands.power_kw).all():
            commands = self._no_commands
            conduct = Conduct.SELF_CONSUMPTION if conduct.needs_plans else conduct
        situation = Situation(*np.zeros((3, self._site.columns.power_width)))
        step = _Step(inputs, state, conduct, commands)
        generation_kw = 0.0
        if self._generators:
            generation_kw = self._add_generators(situation, step, self._generators)
        if self._sources:
            self._add_sources(situation, step, self._sources)
        if self._batteries:
            self._add_batteries(situation, step, self._batteries, generation_kw)
        if self._loads:
            self._add_loads(situation, step, self._loads)
        if self._vehicles:
            self._add_vehicles(situation, step, self._vehicles)
        self._add_others(situation, step)
        if self._site.events:
            follow_events(situation, self._site, inputs)
        for trader, band in zip(situation.traders, situation.bands(), strict=True):
            situation.least_kw[trader.column] = band.least_kw
        return situation

    def _add_trader(
        self, situation: Situation, step: "_Step", column: int, least_kw: float, most_kw: float
    ) -> None:
        """Add a unit that trades the balance, with the band that the conduct gives it."""
        commands = step.commands
        low_kw = least_kw
        high_kw = most_kw
        limit_kw = most_kw
        if step.conduct == Conduct.PLAN:
            limit_kw = min(_or(commands.limit_kw[0, column], inf), most_kw)
            low_kw = max(_or(commands.low_kw[0, column], -inf), least_kw)
            high_kw = min(_or(commands.high_kw[0, column], inf), limit_kw)
        elif step.conduct == Conduct.SELF_CONSUMPTION:
            low_kw = min(max(0.0, least_kw), most_kw)
            high_kw = low_kw
        band = SupplyNow(least_kw, min(low_kw, limit_kw), max(high_kw, least_kw), limit_kw, most_kw)
        situation.traders.append(Trader(column, _or(commands.power_kw[0, column], 0.0), band))
        situation.least_kw[column] = least_kw
        situation.most_kw[column] = most_kw

    def _add_sources(self, situation: Situation, step: "_Step", sources: Sources) -> None:
        least_kw, most_kw = (bound[0].tolist() for bound in sources.power_range(step.inputs))
        for index, unit in enumerate(sources.units):
            column = self._first[sources.kind] + index
            self._add_trader(situation, step, column, least_kw[index], most_kw[index])
            situation.traders[-1].export_from_storage = unit.export_from_storage

    def _regulates(self, unit: Unit, step: "_Step") -> bool:
        """Return whether a unit regulates a voltage in this step."""
        if self._site.events is None:
            return unit.regulated_voltage is not None
        return unit.name in self._site.events.network_in(step.inputs).regulating

    def _trades_the_balance(self, generator: Unit, step: "_Step") -> bool:
        """Return whether a generator regulates the voltage where no source does."""
        if not self._regulates(generator, step):
            return False
        if self._site.events is None:
            return self._sources is None
        wiring = self._site.events.network_in(step.inputs).wiring
        return wiring.area_of(generator.bus) not in wiring.areas_with_a_source

    def _add_generators(self, situation: Situation, step: "_Step", generators: Generators) -> float:
        """Add the generators, and return what they give together before any correction."""
        least, available = generators.power_range(step.inputs)
        if len(generators.stateful):
            gensets = generators.stateful
            least[:, gensets], available[:, gensets] = generators.genset_range(least, available)
        state = self._site.part_of(generators, step.state)
        total_kw = 0.0
        for index, unit in enumerate(generators.units):
            column = self._first[generators.kind] + index
            least_kw = float(least[0, index])
            most_kw = float(available[0, index])
            if self._trades_the_balance(unit, step):
                self._add_trader(situation, step, column, least_kw, most_kw)
                total_kw += most_kw
                continue
            planned_kw = _or(step.commands.power_kw[0, column], 0.0)
            if unit.switchable:
                genset = int(np.searchsorted(generators.stateful, index))
                was_on = bool(state["on"][genset])
                is_free = bool(state[TIME_LEFT][genset] <= 1e-9) and most_kw > 0
                is_on = (planned_kw > 0 if is_free else was_on) and most_kw > 0
                power_kw = min(max(planned_kw, least_kw), most_kw) if is_on else 0.0
                # Each running hour costs money, so the rule loads an unplanned start well.
                start_kw = most_kw if step.conduct == Conduct.PLAN else least_kw
                can_switch = is_free and (is_on or step.conduct != Conduct.SET_POINTS)
                now = UnitNow(
                    Part.GENSET,
                    power_kw,
                    least_kw,
                    most_kw,
                    planned_kw=start_kw,
                    cost_per_kwh=unit.cost_per_kwh + unit.running_cost_per_h / unit.max_kw,
                    can_switch=can_switch,
                    can_skip=can_switch
                    and step.conduct == Conduct.PLAN
                    and not isnan(step.commands.skip_above_soc[0, column]),
                )
            else:
                power_kw = max(min(most_kw, _or(step.commands.cap_kw[0, column], inf)), least_kw)
                now = UnitNow(
                    Part.GENERATOR,
                    power_kw,
                    least_kw,
                    most_kw,
                    planned_kw=planned_kw,
                    cost_per_kwh=unit.cost_per_kwh,
                )
            situation.add(column, now)
            total_kw += power_kw
        return total_kw

    def _add_batteries(
        self, situation: Situation, step: "_Step", batteries: Batteries, generation_kw: float
    ) -> None:
        columns = self._site.columns.of_powers[batteries.kind]
        commands = step.commands
        soc = self._site.part_of(batteries, step.state)["soc"]
        levels = np.empty((5, len(soc)))
        levels[0] = batteries.max_soc(step.inputs)[0]
        levels[1] = batteries.min_soc(step.inputs)[0]
        levels[2] = commands.reserve_soc[0, columns]
        levels[3] = np.fmax.reduce(commands.start_below_soc[0])
        levels[4] = np.fmax.reduce(commands.skip_above_soc[0])
        to_full, to_empty, to_reserve, to_alarm, to_skip = batteries.power_to_reach(
            soc, levels, step.hours
        ).tolist()
        rated_least = (-batteries.most_charge_kw(soc, step.inputs))[0].tolist()
        rated_most = batteries.power_range(step.inputs)[1][0].tolist()
        restricted = sum(not unit.charge_from_grid for unit in batteries.units)
        for index, unit in enumerate(batteries.units):
            least_kw = max(rated_least[index], min(to_full[index], 0.0))
            most_kw = min(rated_most[index], max(to_empty[index], 0.0))
            if not unit.charge_from_grid:
                least_kw = max(least_kw, -generation_kw / restricted)
            is_regulator = self._regulates(unit, step)
            planned_kw = _or(commands.power_kw[0, columns.start + index], 0.0)
            usual_most_kw = inf
            alarm_kw = inf
            if step.conduct == Conduct.PLAN:
                usual_most_kw = max(_or(to_reserve[index], inf), 0.0)
                alarm_kw = _or(to_alarm[index], inf) if is_regulator else inf
            elif step.conduct != Conduct.SELF_CONSUMPTION and not is_regulator:
                # It does no more than it was told, and only less where the site cannot follow.
                least_kw = max(least_kw, min(planned_kw, 0.0))
                most_kw = min(most_kw, max(planned_kw, 0.0))
            power_kw = min(max(planned_kw, least_kw), most_kw, usual_most_kw)
            now = UnitNow(
                Part.BATTERY,
                power_kw,
                least_kw,
                most_kw,
                usual_most_kw,
                alarm_kw=alarm_kw,
                skip_kw=_or(to_skip[index], inf),
            )
            situation.add(columns.start + index, now)

    def _add_loads(self, situation: Situation, step: "_Step", loads: Loads) -> None:
        situation.demand_kw += float(loads.unlisted_kw(step.inputs)[0])
        listed = loads.listed
        if not listed:
            return
        for index, wanted_kw in enumerate(loads.unplanned_kw({}, step.inputs)[0].tolist()):
            column = self._first[loads.kind] + index
            # A load is shed only under the cost objective, and never while it feeds in.
            most_kw = max(wanted_kw, 0.0) if loads.minimises_cost else wanted_kw
            power_kw = max(wanted_kw, -_or(step.commands.cap_kw[0, column], inf))
            shed_cost = listed[index].shed_cost_per_kwh or 0.0
            situation.add(
                column, UnitNow(Part.LOAD, power_kw, wanted_kw, most_kw, cost_per_kwh=shed_cost)
            )

    def _add_vehicles(self, situation: Situation, step: "_Step", vehicles: FlexibleLoads) -> None:
        columns = self._site.columns.of_powers[vehicles.kind]
        units = vehicles_now(
            vehicles,
            self._site.part_of(vehicles, step.state),
            step.inputs,
            step.conduct,
            step.commands.power_kw[0, columns],
            step.commands.max_needed_kwh[0, columns],
        )
        for column, unit in enumerate(units, start=columns.start):
            situation.add(column, unit)

    def _add_others(self, situation: Situation, step: "_Step") -> None:
        """Add all other devices. Those without a stock just follow their set-points."""
        for device in self._others:
            columns = self._site.columns.of_powers[device.kind]
            state = self._site.part_of(device, step.state)
            power_kw = step.commands.power_kw[0, columns]
            if not step.conduct.needs_plans:
                power_kw = device.unplanned_kw(state, step.inputs)[0]
            draw = device.draw_now(state, step.inputs, step.commands.reserve_soc[0, columns])
            if draw is not None:
                _add_stores(situation, step, columns.start, -np.nan_to_num(power_kw), draw)
                continue
            situation.fixed_kw[columns] = np.nan_to_num(power_kw)
            if (
                device.SERVICE == Service.TRANSFER
            ):  # It only passes power on, within its own limits.
                situation.least_kw[columns] = -inf
                situation.most_kw[columns] = inf
            else:
                situation.least_kw[columns] = situation.fixed_kw[columns]
                situation.most_kw[columns] = situation.fixed_kw[columns]
                situation.demand_kw -= float(situation.fixed_kw[columns].sum())


@dataclass(frozen=True)
class _Step:
    """What is known about the one step that is being read."""

    inputs: StepInputs
    state: Floats
    conduct: Conduct
    commands: Commands

    @property
    def hours(self) -> float:
        """The step's length or, at a live site, what is left of it."""
        return float(self.inputs.hours[0])


def _add_stores(
    situation: Situation, step: _Step, first_column: int, wanted_kw: Floats, draw: DrawNow
) -> None:
    """Add units with a stock. Whatever they are told, a thermostat keeps them within bounds."""
    is_ruled = step.conduct == Conduct.PLAN
    least_kw = draw.for_reserve_kw if is_ruled else draw.least_kw
    drawn_kw = np.clip(wanted_kw, least_kw, draw.most_kw)
    most_kw = draw.most_kw if is_ruled else drawn_kw
    ranges = zip(drawn_kw.tolist(), most_kw.tolist(), least_kw.tolist(), strict=True)
    for column, (drawn, most, least) in enumerate(ranges, start=first_column):
        situation.add(column, UnitNow(Part.STORE, -drawn, -most, 0.0, usual_most_kw=-least))


def _or(field: float, no_limit: float) -> float:
    """Return a field's value, or what an empty field means."""
    return no_limit if isnan(field) else float(field)
