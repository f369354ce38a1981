"""Vehicles at a live site. A plan gives a step's mean power, and a charger needs that of now."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcdispatch.clock.timeline import HOUR, SECOND
from dcdispatch.common.state import State
from dcdispatch.control.commands import Commands
from dcdispatch.control.rule import Part, UnitNow
from dcdispatch.control.situation import Situation
from dcdispatch.model.devices.declarations import Quantities
from dcdispatch.model.devices.flexible_load import FlexibleLoads
from dcdispatch.model.devices.flexible_load_stays import (
    DUE_AT,
    LEAVES_AT,
    LOW_STEP_MARGIN_KW,
    NEEDED_KWH,
    REPLACED_UNTIL,
    SPARE_LEFT,
    instant_of_hours,
)
from dcdispatch.model.inputs import StepInputs
from dcdispatch.model.site import Site


class _Presence(NamedTuple):
    """A vehicle's time at the charger within one step."""

    share: float  # of the step
    elapsed: float  # the share of that time which is over
    min_kw: float  # behind its converter


def reported_visits(issued_from: State) -> State:
    """Return the reported visits in a revision's state. The bridge may not have heard of them."""
    return {name: dict(issued_from.get(name, {})) for name in (LEAVES_AT, REPLACED_UNTIL)}


def with_spare_energy(site: Site, state: State, issued_from: State) -> State:
    """Return the live state with what each vehicle that reports its need may still give.

    A need alone does not say what the vehicle has received, so this goes by how high the revision
    in force lets that need rise.
    """
    vehicles = site.device(FlexibleLoads)
    if vehicles is None or SPARE_LEFT not in state:
        return state
    start = site.part_of(vehicles, site.state_row(issued_from))
    spare_kwh = dict(state[SPARE_LEFT])
    for name in spare_kwh:
        unit = vehicles.place_of[name]
        end = instant_of_hours(state[DUE_AT][name])
        if end == instant_of_hours(start[DUE_AT][unit]):
            highest_kwh = start[NEEDED_KWH][unit] + start[SPARE_LEFT][unit]
        elif visits := vehicles.fleet.listed(end - SECOND, end, unit):
            keys = vehicles.fleet.rows[visits[0].row]
            highest_kwh = keys.energy_kwh + keys.spare_kwh
        else:
            continue
        spare_kwh[name] = max(highest_kwh - state[NEEDED_KWH][name], 0.0)
    return state | {SPARE_LEFT: spare_kwh}


def fit_vehicles(
    situation: Situation, site: Site, inputs: StepInputs, commands: Commands, state: State, now: int
) -> None:
    """Let each vehicle take its step's energy in the part of the step for which it is there.

    One whose need is not in the `state` keeps its planned power, unless load would be shed.
    """
    vehicles = site.device(FlexibleLoads)
    if vehicles is None:
        return
    first_column = site.columns.of_powers[vehicles.kind].start
    presences = _presences(vehicles, site.part_of(vehicles, site.state_row(state)), inputs, now)
    least_charges_kw = vehicles.conversion.far_side(np.array([one.min_kw for one in presences]))
    for index, column in enumerate(situation.unit_columns):
        unit = situation.units[index]
        if unit.part != Part.VEHICLE:
            continue
        vehicle = column - first_column
        planned_kw = float(commands.power_kw[0, column])
        if vehicles.names[vehicle] not in state.get(NEEDED_KWH, {}):
            least_kw = min(planned_kw, 0.0)
            unit = UnitNow(Part.VEHICLE, planned_kw, least_kw, max(planned_kw, 0.0), planned_kw)
        share = presences[vehicle].share
        unit = replace(
            unit,
            power_kw=unit.power_kw / share,
            least_kw=unit.least_kw / share,
            most_kw=unit.most_kw / share,
            usual_most_kw=unit.usual_most_kw / share,
            least_charge_kw=float(least_charges_kw[vehicle]),
        )
        situation.units[index] = _on_or_off(unit, planned_kw / share, presences[vehicle].elapsed)


def _presences(
    vehicles: FlexibleLoads, state: Quantities, inputs: StepInputs, now: int
) -> list[_Presence]:
    """Return each vehicle's presence in the step. One without a visit is there throughout."""
    fleet = vehicles.fleet
    begin = int(inputs.time[0])
    hours = np.zeros(len(fleet.units))
    elapsed_h = np.zeros(len(fleet.units))
    min_kw = vehicles.each("min_kw").copy()
    for visit in fleet.expected(state, begin, begin + fleet.step):
        unit = fleet.unit_of_row[visit.row]
        hours[unit] += fleet.hours_in(visit, inputs.time)[0]
        elapsed_h[unit] += max(min(now, visit.end) - max(begin, visit.start), 0) / HOUR
        min_kw[unit] = fleet.rows[visit.row].min_kw
    elapsed_h[hours == 0] = (now - begin) / HOUR
    hours[hours == 0] = fleet.hours
    by_vehicle = np.column_stack([hours / fleet.hours, elapsed_h / hours, min_kw])
    return [_Presence(*row) for row in by_vehicle.tolist()]


def _on_or_off(unit: UnitNow, planned_kw: float, elapsed: float) -> UnitNow:
    """Return the vehicle with no power that is too low for its charger.

    A planned step under the least power runs at that power, until it has had the step's energy.
    """
    least_charge_kw = unit.least_charge_kw
    if not LOW_STEP_MARGIN_KW < -unit.power_kw < least_charge_kw:
        return unit
    is_overdue = unit.usual_most_kw < -LOW_STEP_MARGIN_KW and unit.usual_most_kw != planned_kw
    is_on = is_overdue or elapsed * least_charge_kw < -planned_kw
    power_kw = -least_charge_kw if is_on else 0.0
    return replace(unit, power_kw=power_kw, least_kw=power_kw)
