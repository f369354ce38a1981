"""A step's situation at a live site: the issued commands and the readings, as the rule takes them.

A backtest applies the rule once to a whole step. Here it is applied again and again within a step,
so a store's energy is spread over the time that is left of it.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dcdispatch.bridge.channels import Quantity
from dcdispatch.bridge.live_vehicles import reported_visits, with_spare_energy
from dcdispatch.clock.timeline import HOUR, MINUTE, SECOND
from dcdispatch.common.arrays import Floats
from dcdispatch.common.state import State
from dcdispatch.control.commands import MODES, Commands
from dcdispatch.control.rule import Part, UnitNow
from dcdispatch.control.situation import Situation
from dcdispatch.model.devices.battery import Batteries
from dcdispatch.model.devices.declarations import SinceMeasurement, UnusableError
from dcdispatch.model.inputs import StepInputs
from dcdispatch.model.site import Site
from dcdispatch.model.unit_group import Service

# Near a step's end, the last bit of a store would otherwise be asked for at any power.
SHORTEST_REST = MINUTE
# A unit that is held at its cap hides what it could give or take. The rule counts on this share
# of its size beyond its reading, and so lifts the cap bit by bit.
PROBING_SHARE = 0.05


def commands_from(rows: list[dict[str, Any]]) -> Commands:
    """Return one step's issued rows as commands."""
    commands = Commands.empty(1, len(rows))
    for field, by_unit in vars(commands).items():
        for column, row in enumerate(rows):
            if row[field] is not None:
                by_unit[0, column] = MODES.index(row[field]) if field == "mode" else row[field]
    return commands


def rest_of_step(inputs: StepInputs, step: int, now: int) -> StepInputs:
    """Return a step's inputs, with only the hours that are left of it."""
    rest = max(int(inputs.time[0]) + step - now, min(SHORTEST_REST, step))
    return replace(inputs, hours=np.array([rest / HOUR]))


def live_state(
    site: Site,
    inputs: StepInputs,
    rows: list[dict[str, Any]],
    fresh: Mapping[Quantity, float],
    now: int,
    issued_from: State,
) -> State:
    """Return the stores' states now. A battery without a reading is taken to be on its plan.

    `issued_from` is the starting state of the revision in force.
    """
    state = reported_visits(issued_from)
    if batteries := site.device(Batteries):
        planned = rows[site.columns.of_powers[batteries.kind]]
        end_soc = np.array([row["soc"] for row in planned])
        power_kw = np.array([row["power_kw"] for row in planned])
        soc = batteries.soc_before(end_soc, power_kw, inputs.hours[0])
        state["soc"] = dict(zip(batteries.names, soc.tolist(), strict=True))

    usual_row = site.state_row(state)
    for device in site.stateful:
        if device.SERVICE in (Service.TRADE, Service.GENERATION):
            continue  # The rule has no use for a peak, and the bridge itself switches the gensets.
        for unit in device.stateful.tolist():
            name = device.names[unit]
            for variable in device.STATES:
                value = fresh.get(Quantity(name, variable.column))
                if value is None:
                    continue
                departure = fresh.get(Quantity(name, variable.departure_column or ""))
                leaves_at = None if departure is None else round(departure) * SECOND
                reading = SinceMeasurement(
                    unit, variable, value, now, now, inputs[:0], np.empty(0), leaves_at=leaves_at
                )
                try:
                    measured = device.project_measurement(reading, site.part_of(device, usual_row))
                except UnusableError:
                    continue  # `serve` tells of that.
                for quantity, known in measured.items():
                    state.setdefault(quantity, {})[name] = known
    return with_spare_energy(site, state, issued_from)


def fit_to_meters(
    situation: Situation, site: Site, commands: Commands, metered_kw: Floats, cap_kw: Floats
) -> None:
    """Replace the forecast of each metered load, and of each metered solar or wind plant.

    `cap_kw` is what each unit is being held to, or NaN.
    """
    keys_by_column = [keys for device in site.devices for keys in device.listed]
    for index, column in enumerate(situation.unit_columns):
        unit = situation.units[index]
        keys = keys_by_column[column]
        is_renewable = unit.part == Part.GENERATOR and keys.profile is not None
        if np.isnan(metered_kw[column]) or not (is_renewable or unit.part == Part.LOAD):
            continue
        size_kw = max(keys.rating_kw, -unit.least_kw)
        reading_kw = float(metered_kw[column] if is_renewable else -metered_kw[column])
        if reading_kw >= cap_kw[column] - PROBING_SHARE * size_kw:
            reading_kw += PROBING_SHARE * size_kw
        allowed_kw = float(np.fmin(reading_kw, commands.cap_kw[0, column]))
        if is_renewable:
            least_kw = min(unit.least_kw, allowed_kw) if keys.curtailable else reading_kw
            fitted = replace(
                unit, power_kw=max(allowed_kw, least_kw), least_kw=least_kw, most_kw=reading_kw
            )
        else:
            most_kw = max(-reading_kw, 0.0) if site.case.objective == "cost" else -reading_kw
            fitted = replace(unit, power_kw=-allowed_kw, least_kw=-reading_kw, most_kw=most_kw)
        situation.units[index] = fitted


def fit_stores(
    situation: Situation, site: Site, commands: Commands, fresh: Mapping[Quantity, float]
) -> None:
    """Keep each store without a reading of its charge at its planned power, if the supply can."""
    for index, column in enumerate(situation.unit_columns):
        is_store = situation.units[index].part == Part.STORE
        if is_store and Quantity(site.listed_names[column], "soc") not in fresh:
            planned_kw = float(commands.power_kw[0, column])
            situation.units[index] = UnitNow(
                Part.STORE, planned_kw, planned_kw, 0.0, usual_most_kw=planned_kw
            )
