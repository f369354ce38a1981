"""Solving one local day, or the rest of it, and issuing its set-points."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from itertools import compress
from pathlib import Path

from dcdispatch.clock.timeline import Grid, day_bounds, local, midnight
from dcdispatch.common.errors import FailedRevisionError, counted
from dcdispatch.common.state import State, overlaid
from dcdispatch.planning.measurements import MeasuredState
from dcdispatch.planning.planner import PlannedSpan
from dcdispatch.results import schema
from dcdispatch.results.folder import ALWAYS, Folder
from dcdispatch.results.issued import (
    Revision,
    issue,
    issued_days,
    may_have_been_followed,
    revision_of,
    set_points,
)
from dcdispatch.results.issued_forecasts import forecast_files
from dcdispatch.results.records import DamagedError
from dcdispatch.results.summary import Summary
from dcdispatch.results.transaction import Content
from dcdispatch.results.writer import Writer, open_writer
from dcdispatch.runs.filing import metadata_of
from dcdispatch.runs.job import Job
from dcdispatch.runs.narrating import log_input_warnings
from dcdispatch.runs.recording import REPLAN
from dcdispatch.runs.updating import FolderUpdate, UpdateOutcome
from dcdispatch.system.logs import log


@dataclass(frozen=True)
class IssuedDay:
    """What issuing a day did."""

    revision: Revision  # the day's latest
    is_new: bool
    summary: Summary  # of the steps that were planned
    later_revisions: list[Revision]  # of later days, whose starting state has changed
    warnings: list[str]  # for the summary: costly defaults, and measurements that were ignored
    notes: list[str]  # for the summary: what the forecasts rest on, and what the history chose

    @property
    def new_revisions(self) -> list[Revision]:
        """Every revision that was made."""
        return [self.revision, *self.later_revisions] if self.is_new else self.later_revisions


def issue_day(
    job: Job, out: Path, measured: MeasuredState, now: int, most_failed_steps: int | None = None
) -> IssuedDay:
    """Plan the job's steps, which end a day, and issue that day. Later days are revised to follow.

    If the plan leaves more than `most_failed_steps` without set-points, nothing is stored.
    """
    day = local(job.grid.start, job.zone).date()
    whole_day = job.grid.between(midnight(day, job.zone), job.grid.end)
    newest_values = job.newest_values()
    log_input_warnings(job.case.name, measured.doubts)
    with open_writer(out, metadata_of(job), whole_day, power_flow=False) as writer:
        if job.grid != whole_day and revision_of(writer.folder, day) is None:
            _store_whole_day(job.on(whole_day), writer)
        outcome = _store_rest_of_day(job, writer, measured.state, now, most_failed_steps)

        def issue_from(day: date, since: int, ignored: Sequence[str]) -> tuple[Revision, bool]:
            steps = job.grid.between(since, day_bounds(day, job.zone)[1])
            forecasts = _forecast_files(job, writer.folder, steps)
            return issue(writer, day, since, now, newest_values, forecasts, ignored)

        revision, is_new = issue_from(day, job.grid.start, measured.ignored)
        later_revisions = [
            issue_from(later, midnight(later, job.zone), ())[0]
            for later in issued_days(writer.folder)
            if later > day and _needs_revision(writer, later, now)
        ]
    ignored = [f"a measurement was ignored: {' '.join(why.split())}" for why in measured.ignored]
    warnings = [*outcome.warnings, *ignored, *measured.doubts]
    notes = job.notes(revision.start_state)
    issued = IssuedDay(revision, is_new, outcome.summary, later_revisions, warnings, notes)
    for new in issued.new_revisions:
        log.info(
            "issued",
            case=job.case.name,
            date=new.date,
            revision=new.revision,
            holds_from=new.holds_from,
            not_solved=new.unsolved_steps,
        )
    return issued


def _forecast_files(job: Job, folder: Folder, steps: Grid) -> dict[str, Content]:
    """Return the file that keeps a plan's forecasts, if measurements may come to compare with."""
    profiles = job.profiles.by_name
    is_measured = [parts[0].is_measured for parts in profiles.values()]
    if not (job.case.schedule and job.case.schedule.state_file and any(is_measured)):
        return {}
    names = list(compress(profiles, is_measured))
    return forecast_files(folder, steps, names, job.sample(steps).values[:, is_measured])


def _store_whole_day(job: Job, writer: Writer) -> None:
    """Store a plan from midnight, because a day is always issued whole, even when it is late."""
    update = FolderUpdate(job, writer, REPLAN)
    update.store_day(update.plan_day({}))
    update.finish(redo_until=job.grid.end)


def _store_rest_of_day(
    job: Job, writer: Writer, measured: State, now: int, most_failed_steps: int | None
) -> UpdateOutcome:
    """Plan and store the job's steps, and keep the day's earlier steps as they are."""
    since = job.grid.start
    day = local(since, job.zone).date()
    day_start = job.grid.between(midnight(day, job.zone), since).start
    is_revision = day_start < since
    latest = revision_of(writer.folder, day)
    stored = writer.ledger.at(since)

    # A run may have stored another plan than the one that is being followed.
    is_overwritten = False
    if is_revision and latest and (stored is None or stored.fingerprint != latest.fingerprint):
        is_overwritten = True
        measured = overlaid(_state_as_issued(job, writer.folder, latest), measured)

    update = FolderUpdate(job, writer, REPLAN if is_revision else "dispatch")
    planned = update.plan_day(measured, force=is_overwritten)
    if planned:
        _check_failed_steps(planned, most_failed_steps)
        writer.ledger.mark_elapsed(day_start, since)
    update.store_day(planned)
    # A measurement that was projected to a later day is void once the way there is planned anew.
    keeps_measured = not (planned and is_revision)
    return update.finish(_first_followed_day(writer.folder, day, now), keeps_measured)


def _check_failed_steps(planned: PlannedSpan, most: int | None) -> None:
    failed = int((~planned.plan.solution.converged).sum())
    if most is not None and failed > most:
        raise FailedRevisionError(
            f"a new plan would leave {counted(failed, 'step')} without set-points, "
            "so the last revision stays in force"
        )


def _state_as_issued(job: Job, folder: Folder, latest: Revision) -> State:
    """Return the state at the job's start that follows from the issued set-points."""
    start = latest.start(job.zone)
    until = job.grid.start
    if start < until:
        with suppress(DamagedError):
            rows = schema.between(set_points(folder, latest), start, until)
            inputs = job.inputs(job.grid.between(start, until))
            return job.site.state_from_results(latest.start_state, inputs, rows)
    return {}


def _was_followed(folder: Folder, day: date, now: int) -> bool:
    with suppress(DamagedError):
        return may_have_been_followed(folder, day, now)
    return False


def _first_followed_day(folder: Folder, after: date, now: int) -> int:
    """Return the start of the first later day that may have been followed, and so must stay."""
    for day in issued_days(folder):
        if day > after and _was_followed(folder, day, now):
            return midnight(day, folder.zone)
    return ALWAYS[1]


def _needs_revision(writer: Writer, day: date, now: int) -> bool:
    """Return whether a day is stored from another state than was issued, and with no more gaps."""
    folder = writer.folder
    if _was_followed(folder, day, now):
        return False
    start, end = day_bounds(day, folder.zone)
    try:
        latest = revision_of(folder, day)
        stored = writer.ledger.after(start)
    except DamagedError as error:
        log.error("later day not revised", date=day.isoformat(), reason=str(error))
        return False
    if latest is None or stored is None or stored.start >= end or stored.is_elapsed:
        return False
    if stored.start_state == latest.start_state:
        return False
    return folder.missing_steps(start, end) <= latest.missing_steps
