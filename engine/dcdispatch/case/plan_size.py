"""Refusing a plan that is too large to solve, before any of it is built."""

from dcdispatch.case.origin import KeyPath
from dcdispatch.case.schema import CaseData, origin_of, units, zone_of
from dcdispatch.case.visits import Visit, single_visits
from dcdispatch.case.wiring import Wiring
from dcdispatch.clock.timeline import DAY, HOUR, Grid, show, show_duration
from dcdispatch.common import limits
from dcdispatch.common.errors import InputError


def check_plan_size(case: CaseData, steps: int) -> None:
    """Refuse a month or a year that has too many steps to be one plan."""
    remedy = "Choose a shorter `horizon` or a longer `step`, or run less time at once."
    _check_steps(case, steps, ("solver", "horizon"), "", remedy)


def check_daily_plans(case: CaseData, grid: Grid, data_end: int | None) -> None:
    """Refuse the daily plans of these steps if one is too large, and name what makes it so.

    `data_end` is the end of the profiles, or None if they go on for ever.
    """
    day_steps = DAY // grid.step
    step = show_duration(grid.step)
    _check_steps(case, day_steps, ("step",), f"at a step of {step}, ", "Set a longer `step`.")

    look_ahead_h = case.solver.look_ahead_h
    look_ahead_steps = round(look_ahead_h * HOUR) // grid.step
    cause = f"at a step of {step} and with {look_ahead_h:g} hours of look-ahead, "
    remedy = "Choose a shorter `look_ahead_h` or a longer `step`."
    _check_steps(case, day_steps + look_ahead_steps, ("solver", "look_ahead_h"), cause, remedy)

    for visit in single_visits(case.flexible_loads, zone_of(case)):
        if visit.start < grid.end and grid.start < visit.end:
            _check_visit(case, visit, grid, data_end)


def check_switched_plan(case: CaseData, steps: int, networks: int) -> None:
    """Refuse a plan that is too large, because it has a copy of each of its networks."""
    cause = f"the events switch between {networks:,} networks, which each count, so "
    remedy = "Choose a shorter `solver.horizon` or a longer `step`, or let fewer events switch."
    _check_steps(case, steps, ("events",), cause, remedy, networks)


def _check_visit(case: CaseData, visit: Visit, grid: Grid, data_end: int | None) -> None:
    """Refuse a visit that is so long that a daily plan cannot reach its end."""
    path = ("flexible_loads", visit.row, "end")
    cause = f"a plan must reach the end of this visit, {show(visit.end, zone_of(case))}, so "
    remedy = "Check the year of its end. If that is right, split it into shorter visits."
    plan_start = max(visit.start, grid.start)
    plan_end = min(visit.end, data_end or visit.end)
    days = (plan_end - plan_start) // DAY
    if days > limits.DAILY_PLAN_DAYS:
        fault = (
            f"{cause}one day's plan would cover {days:,} days, "
            f"and it may cover at most {limits.DAILY_PLAN_DAYS}."
        )
        raise InputError(origin_of(case).problem(path, fault, remedy))
    if days > 1:
        _check_steps(case, days * (DAY // grid.step), path, cause, remedy)


def _check_steps(
    case: CaseData, steps: int, path: KeyPath, cause: str, remedy: str, networks: int = 1
) -> None:
    """Refuse a plan of this many steps if it is too large for this network.

    The message points at the key at `path`, and begins with the words of `cause`.
    """
    units_with_variables = {unit.name for _, unit in units(case) if not unit.is_fixed_demand}
    conductors = 3 if case.network.is_bipolar else 1
    size_of_a_step = networks * (len(Wiring(case).buses) * conductors + len(units_with_variables))
    if steps * size_of_a_step > limits.PLAN_SIZE:
        fault = (
            f"{cause}one plan would have {steps:,} steps of {size_of_a_step:,} buses and units, "
            f"and their product may be at most {limits.PLAN_SIZE:,}."
        )
        raise InputError(origin_of(case).problem(path, fault, remedy))
