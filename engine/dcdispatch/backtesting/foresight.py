"""The control `foresight`: plans that know the future, and so show the least that could be paid."""

from contextlib import suppress
from dataclasses import replace

from dcdispatch.case.schema import Battery
from dcdispatch.common.errors import InputError
from dcdispatch.runs.job import Job

# With this look-ahead, a plan leaves the next one nearly the state that one long plan would.
LOOK_AHEAD_H = 48.0
# Each day that is added to a plan with gensets makes it several times as slow.
LOOK_AHEAD_WITH_GENSETS_H = 24.0


def foresight_job(job: Job) -> Job:
    """Return a backtest's job as plans of a month, or of a day where those are not practical."""
    case = job.case
    has_gensets = any(generator.switchable for generator in case.generators)
    look_ahead_h = LOOK_AHEAD_WITH_GENSETS_H if has_gensets else LOOK_AHEAD_H
    solver = case.solver.model_copy(
        update={"look_ahead_h": max(look_ahead_h, case.solver.look_ahead_h)}
    )
    batteries = case.batteries
    # Under the losses objective, a plan with a free end would just empty the batteries.
    if case.objective == "cost":
        batteries = tuple(_with_free_end(battery) for battery in batteries)
    events = tuple(event.model_copy(update={"foreseen": True}) for event in case.events)
    case = case.model_copy(update={"solver": solver, "batteries": batteries, "events": events})
    foresight = Job(case, job.profiles, job.grid, job.options)
    if not has_gensets:
        with suppress(InputError):  # A month's plan may be too large.
            foresight = Job(case, job.profiles, job.grid, replace(job.options, horizon="month"))
    foresight.planner.horizon_end = job.grid.end
    return foresight.seeing(job)


def _with_free_end(battery: Battery) -> Battery:
    """Return the battery without its default `final_soc`, which binds no other control."""
    if battery.final_soc is not None or battery.stored_value_per_kwh is not None:
        return battery
    return battery.model_copy(
        update={"final_soc": battery.fixed_min_soc, "final_soc_at": "horizon"}
    )
