"""Going through the metered steps with the control rule: who followed it, and what was shed."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from dcdispatch.common.arrays import Floats
from dcdispatch.control.rule import Part, UnitNow
from dcdispatch.control.situation import Conduct, Situation
from dcdispatch.control.situation_reader import SituationReader
from dcdispatch.metering.metered_site import MeteredSite

# A unit follows its command while it is within this share of its rating.
TOLERANCE = 0.1
# It must also give half of what it is told, unless that is under this share of its rating.
SMALL_COMMAND = 0.02
# A unit may have a rating of 0, as a converter that only feeds back has.
LEAST_RATING_KW = 1.0
# A load counts as shed once it draws this share less than its measured demand.
LEAST_SHED_SHARE = 0.05


def fixed_at(unit: UnitNow, power_kw: float) -> UnitNow:
    """Return a unit that the rule cannot move from this power."""
    return UnitNow(unit.part, power_kw, power_kw, power_kw, planned_kw=power_kw)


def implied_demand_kw(situation: Situation, power_kw: Floats) -> float:
    """Return the demand and the losses that the powers of the sources and the ruled units imply."""
    columns = situation.unit_columns + [trader.column for trader in situation.traders]
    return float(power_kw[columns].sum())


def with_real_charge(metered: MeteredSite, t: int, state: Floats) -> Floats:
    """Return the state row at a step's start, with the measured charges.

    A unit without one keeps what its powers have led to, or after a gap takes the planned one.
    """
    units, of_state = metered.site.charge_columns
    soc = state[of_state]
    if not metered.follows_readings[t]:
        planned = metered.planned_start_soc[t, units]
        np.copyto(soc, planned, where=~np.isnan(planned))
    measured = metered.start_soc[t, units]
    np.copyto(soc, measured, where=~np.isnan(measured))
    state = state.copy()
    state[of_state] = soc.clip(0, 1)
    return state


class Compliance:
    """Judges each metered step, from the state row `start`. Arrays are by step and unit."""

    def __init__(self, metered: MeteredSite, start: Floats) -> None:
        self._metered = metered
        site = metered.site
        self._reader = SituationReader(site)
        rating_of = {
            name: rating_kw
            for device in site.devices
            for name, rating_kw in zip(device.names, device.ratings_kw, strict=True)
        }
        self._rating_kw = np.fmax([rating_of[name] for name in site.listed_names], LEAST_RATING_KW)
        self._is_regulator = site.is_regulating(metered.inputs)
        self._has_only_a_cap = metered.is_load | metered.is_variable_generator
        self._is_demand_measured = metered.is_demand_measured
        self._has_measured_profile = np.column_stack(
            [metered.is_measured(getattr(unit, "profile", None)) for unit in metered.units]
        )

        # How far each unit was from its command: 0 if it followed, and NaN if it was not judged.
        self.deviation_kw = np.full(metered.power_kw.shape, np.nan)
        # These are the real powers, but a load has its whole demand unless it was shed.
        self.billed_kw = metered.power_kw.copy()
        self.states = np.full((metered.steps.count, site.columns.state_width), np.nan)
        state = start
        for t in np.flatnonzero(metered.has_readings).tolist():
            inputs = metered.inputs[t : t + 1]
            state = with_real_charge(metered, t, state)
            situation = self._reader.read(inputs, state, Conduct.PLAN, metered.commands[t : t + 1])
            self._judge_units(t, situation)
            if metered.is_load.any():
                self._find_shedding(t, situation)
            state = site.advance(state, inputs, metered.power_kw[t : t + 1])[0]
            self.states[t] = state

    def _judge_units(self, t: int, situation: Situation) -> None:
        """Note each metered unit's deviation. One that takes up the balance has no command."""
        metered = self._metered
        is_judged = ~np.isnan(metered.metered_kw[t]) & ~metered.is_source & ~self._is_regulator[t]
        for column in np.flatnonzero(is_judged).tolist():
            real_kw = metered.metered_kw[t, column]
            if allowed_kw := self._allowed_kw(t, column, situation):
                nearest_kw = min(max(real_kw, min(allowed_kw)), max(allowed_kw))
                rating_kw = self._rating_kw[column]
                is_far = abs(real_kw - nearest_kw) > TOLERANCE * rating_kw
                is_weak = abs(nearest_kw) > max(2 * abs(real_kw), SMALL_COMMAND * rating_kw)
                self.deviation_kw[t, column] = real_kw - nearest_kw if is_far or is_weak else 0.0

    def _allowed_kw(self, t: int, column: int, situation: Situation) -> list[float]:
        """Return the powers between which a unit follows, or none if it was told nothing."""
        metered = self._metered
        command_kw = metered.command_kw[t, column]
        planned_kw = metered.commands.power_kw[t, column]
        has_command = not np.isnan(command_kw)
        if not has_command and (np.isnan(planned_kw) or not metered.was_issued[t]):
            return []
        if self._has_only_a_cap[column]:
            cap_kw = metered.commands.cap_kw[t, column]
            most_kw = np.inf if np.isnan(cap_kw) else np.fmax(cap_kw, abs(command_kw))
            return [-most_kw, np.inf] if metered.is_load[column] else [-np.inf, most_kw]
        if has_command:
            return [command_kw]
        part_of = {c: u.part for c, u in zip(situation.unit_columns, situation.units, strict=True)}
        if column not in part_of:
            return [planned_kw]
        # Among its like, a unit may give its own share, or make up for one that does not follow.
        alike = [other for other, part in part_of.items() if part == part_of[column]]
        groups = [alike, [column]] if len(alike) > 1 else [alike]
        situation = replace(situation, demand_kw=self._demand_kw(t, situation))
        asked_kw = [self._under_the_rule(t, situation, group)[column] for group in groups]
        return [] if np.isnan([*asked_kw, situation.demand_kw]).any() else [planned_kw, *asked_kw]

    def _demand_kw(self, t: int, situation: Situation) -> float:
        """Return the demand that the meters imply, or the profiles' if the balance is unmetered."""
        takes_the_balance = self._metered.is_source & self._is_regulator[t]
        if not takes_the_balance.any():
            takes_the_balance = self._is_regulator[t]
        if np.isnan(self._metered.metered_kw[t, takes_the_balance]).any():
            return situation.demand_kw
        return implied_demand_kw(situation, self._metered.power_kw[t])

    def _under_the_rule(self, t: int, situation: Situation, free: Collection[int]) -> Floats:
        """Return the powers that the rule gives, if all but the `free` units do as they did."""
        real_kw = self._metered.power_kw[t].tolist()
        units = [
            unit if column in free else fixed_at(unit, real_kw[column])
            for column, unit in zip(situation.unit_columns, situation.units, strict=True)
        ]
        return replace(situation, units=units).dispatch(0.0)[0]

    def _find_shedding(self, t: int, situation: Situation) -> None:
        """Note the loads' powers for the bill.

        A load that draws less than a mere forecast is not shed. It is, if its demand was measured,
        or if its cap or a lack of supply would have kept it from that demand.
        """
        metered = self._metered
        wanted_kw = metered.wanted_kw[t]
        free = [
            column
            for column, unit in zip(situation.unit_columns, situation.units, strict=True)
            if unit.part in (Part.LOAD, Part.BATTERY)
        ]
        is_unmetered = np.isnan(metered.metered_kw[t])
        if not is_unmetered[metered.is_load].any():  # The meters then show the losses too.
            situation = replace(situation, demand_kw=self._demand_kw(t, situation))
        possible_kw = self._under_the_rule(t, situation, free)
        had_to_shed = np.fmax(possible_kw, -metered.commands.cap_kw[t]) > wanted_kw + 1e-6
        real_kw = metered.power_kw[t]
        if self._is_demand_measured[t] and metered.is_billed[t]:
            real_kw = np.where(is_unmetered, possible_kw, real_kw)
        is_well_short = real_kw > wanted_kw * (1 - LEAST_SHED_SHARE)
        is_shed = had_to_shed | (self._has_measured_profile[t] & is_well_short)
        self.billed_kw[t, metered.is_load] = np.where(is_shed, real_kw, wanted_kw)[metered.is_load]
