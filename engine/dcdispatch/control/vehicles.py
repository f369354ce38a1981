"""Vehicles as the control rule sees them: their field in a plan, and what they can do in a step."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dcdispatch.clock.timeline import HOUR
from dcdispatch.common.arrays import Floats
from dcdispatch.control.rule import Part, UnitNow
from dcdispatch.control.situation import Conduct
from dcdispatch.model.devices.declarations import Quantities
from dcdispatch.model.devices.flexible_load import FlexibleLoads
from dcdispatch.model.devices.flexible_load_stays import (
    EARLY,
    LEAVES_AT,
    LOW_STEP_MARGIN_KW,
    NEEDED_KWH,
    REPLACED_UNTIL,
)
from dcdispatch.model.inputs import StepInputs

if TYPE_CHECKING:
    from dcdispatch.model.operation import Operation


def most_needed_kwh(vehicles: FlexibleLoads, operation: "Operation") -> Floats:
    """Return the most that each vehicle may still need at a step's end, to be full in time.

    It is 0 where no visit is expected, and NaN shortly before one, when a vehicle can wait.
    """
    fleet = vehicles.fleet
    inputs = operation.inputs
    begin = int(inputs.time[0])
    step_ends = inputs.time + fleet.step
    most = np.zeros((len(inputs), len(fleet.units)))
    # A report is still in the state at the end of the last step that it bears on.
    reports = {name: operation.state(vehicles, name)[0] for name in (LEAVES_AT, REPLACED_UNTIL)}
    visits = fleet.expected(reports, begin, int(step_ends[-1]) + EARLY)
    for visit in visits:
        is_just_before = (step_ends > visit.start - EARLY) & (step_ends <= visit.start)
        most[is_just_before, fleet.unit_of_row[visit.row]] = np.nan
    early_h = np.nan_to_num(vehicles.hedge(inputs, "leaves_early_h"))
    set_kw = fleet.set_by_events(inputs, "max_kw")
    for visit in visits:
        steps = fleet.steps_of(visit, inputs.time)
        unit = fleet.unit_of_row[visit.row]
        hours_left = (visit.end - step_ends[steps]) / HOUR - early_h[steps, unit]
        max_kw = fleet.rows[visit.row].max_kw
        most[steps, unit] = max_kw * hours_left.clip(0)
        if set_kw is not None:  # What an event takes from a later step cannot be counted on.
            lost_kw = np.fmax(max_kw - set_kw[steps, unit], 0)
            lost_kwh = lost_kw * fleet.hours_in(visit, inputs.time[steps])
            most[steps, unit] -= lost_kwh.sum() - lost_kwh.cumsum()
    return np.maximum(most, operation.state(vehicles, NEEDED_KWH))


def even_kw(vehicles: FlexibleLoads, inputs: StepInputs) -> Floats:
    """Return, by step, what all vehicles take if each charges evenly over its visit."""
    fleet = vehicles.fleet
    total_kw = np.zeros(len(inputs))
    for visit in fleet.listed_in(inputs):
        steps = fleet.steps_of(visit, inputs.time)
        share_of_step = fleet.hours_in(visit, inputs.time[steps]) / fleet.hours
        total_kw[steps] += fleet.rows[visit.row].energy_kwh / visit.hours * share_of_step
    return total_kw * inputs.load_scale


class _Wants(NamedTuple):
    """What each vehicle can do in one step, behind its converter."""

    most_kw: Floats
    least_kw: Floats  # if it takes anything. It is lower where that fills the vehicle.
    even_kw: Floats  # to charge evenly over what is left of its visit
    most_given_kw: Floats
    needs_kwh: Floats  # in all, from the step's start
    low_steps_left: Floats
    leaving_kw: Floats  # to fill a vehicle whose place another takes within the step


def _wants_now(vehicles: FlexibleLoads, state: Quantities, inputs: StepInputs) -> _Wants:
    """Return what each vehicle can do in the one step of these inputs."""
    wants = _Wants(*np.zeros((len(_Wants._fields), len(vehicles.units))))
    hours_left = inputs.hours[0]
    for stay in vehicles.fleet.stays(state, inputs, ~inputs.missing):
        unit = stay.unit
        most_kw = min(stay.most_kw[0], stay.needs_kwh / hours_left)
        least_kw = min(stay.least_kw[0], most_kw)
        wants.leaving_kw[unit] = wants.most_kw[unit]
        wants.most_kw[unit] += most_kw
        # Where two visits share the step, the earlier takes what it needs first.
        wants.least_kw[unit] = wants.least_kw[unit] or least_kw
        wants.even_kw[unit] += min(max(stay.due_kwh / vehicles.hours, least_kw), most_kw)
        wants.most_given_kw[unit] = min(stay.most_given_kw[0], stay.spare_kwh / hours_left)
        wants.needs_kwh[unit] += stay.needs_kwh
        wants.low_steps_left[unit] += not stay.had_low_step
    return wants


def vehicles_now(
    vehicles: FlexibleLoads,
    state: Quantities,
    inputs: StepInputs,
    conduct: Conduct,
    planned_kw: Floats,
    max_needed_kwh: Floats,
) -> list[UnitNow]:
    """Return each vehicle in the one step of these inputs. The last two are its commands.

    A vehicle feeds back only where the plan says so, and never more than that.
    """
    wants = _wants_now(vehicles, state, inputs)
    far_side = vehicles.conversion.far_side
    most_kw = far_side(wants.most_kw)
    least_charge_kw = far_side(wants.least_kw)
    # It must take at least this to be full in time. If that is negative, it may give so much.
    due_kw = far_side(-wants.most_given_kw)
    if conduct == Conduct.PLAN:
        overdue_kw = (wants.needs_kwh - max_needed_kwh) / inputs.hours[0]
        due_kw = np.minimum(far_side(np.fmax(overdue_kw, -wants.most_given_kw)), most_kw)
        # Where two visits share the step, `max_needed_kwh` is only that of the later one.
        is_leaving = wants.leaving_kw > LOW_STEP_MARGIN_KW
        due_kw = np.where(is_leaving, np.maximum(due_kw, far_side(wants.leaving_kw)), due_kw)
    if conduct.needs_plans:
        drawn_kw = np.clip(-planned_kw, due_kw, most_kw)
        # The plan's own low step is followed, once in a visit. Any other is too low for a charger.
        is_as_planned = drawn_kw <= LOW_STEP_MARGIN_KW - planned_kw
        may_be_low = (is_as_planned & (wants.low_steps_left > 0)) | (drawn_kw <= LOW_STEP_MARGIN_KW)
        drawn_kw = np.where(may_be_low, drawn_kw, np.maximum(drawn_kw, least_charge_kw))
    else:
        drawn_kw = most_kw if conduct == Conduct.IDLE else far_side(wants.even_kw)

    by_vehicle = np.column_stack([drawn_kw, most_kw, due_kw, least_charge_kw]).tolist()
    return [
        UnitNow(
            Part.VEHICLE,
            power_kw=-drawn,
            least_kw=-most,
            most_kw=max(-drawn, 0.0),
            usual_most_kw=-due,
            least_charge_kw=least_charge,
        )
        for drawn, most, due, least_charge in by_vehicle
    ]
