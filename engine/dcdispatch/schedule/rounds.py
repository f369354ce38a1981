"""One round for one case: read it afresh, and issue whatever is due and not yet issued."""

import time
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

from dcdispatch.case.case import Case, load_case, output_of
from dcdispatch.case.events import timed_events
from dcdispatch.case.schema import Schedule, has_measurements, origin_of, zone_of
from dcdispatch.clock.timeline import day_bounds, local, parse_moment
from dcdispatch.common.errors import FailedRevisionError, InputError, StorageError, quoted, refuse
from dcdispatch.planning.timetable import Timetable
from dcdispatch.results.actuals import stored_actual
from dcdispatch.results.folder import ALWAYS, Folder
from dcdispatch.results.issued import Revision, issued_days, may_have_been_followed, revision_of
from dcdispatch.results.records import DamagedError
from dcdispatch.schedule.scheduler_state import SchedulerState, read_scheduler_state
from dcdispatch.system.logs import log

Clock = Callable[[], int]
TABLE_SETTLING_SECONDS = 2.0  # how long a table of the case must stay unchanged to be believed


@dataclass(frozen=True)
class RoundProgress:
    """How far a round has come. It is sent before each piece of work, in case that never ends."""

    out: Path
    state: SchedulerState
    next_day: date | None = None  # the day that is about to be tried
    is_reporting: bool = False  # All days are done, and only the reports are left.


def scheduled_case(path: Path) -> tuple[Case, Schedule]:
    """Return a case and its schedule, or refuse a case that has none."""
    case = load_case(path)
    if case.schedule is None:
        remedy = 'Add one, such as `schedule: {at: "14:00", days_ahead: 1}`.'
        raise refuse(path, "it has no `schedule`.", remedy)
    return case, case.schedule


def _settled_case(path: Path) -> tuple[Case, Schedule]:
    """Read the case, and again if one of its tables is fresh, since that may be half copied."""
    case, schedule = scheduled_case(path)
    changed = {file: file.stat().st_mtime for file in origin_of(case).table_files}
    if all(abs(time.time() - when) >= TABLE_SETTLING_SECONDS for when in changed.values()):
        return case, schedule
    time.sleep(TABLE_SETTLING_SECONDS)
    settled = scheduled_case(path)
    for file, when in changed.items():
        if file.stat().st_mtime != when:
            raise refuse(file, "it is still being written.", "It is read again at the next try.")
    return settled


def make_round(
    path: Path, clock: Clock, suspects: Collection[date] = ()
) -> Iterator[RoundProgress]:
    """Issue the case's due days, and yield the progress before each piece of work.

    The `suspects` are days that hung or crashed before. They go last, so that they starve no other.
    """
    case, schedule = _settled_case(path)
    timetable = Timetable(schedule, zone_of(case), has_measurements(case))
    out = output_of(case).absolute()
    days = sorted(timetable.due_days(clock()), key=lambda day: day in suspects)
    state = _state_for_round(case, timetable, out, days, clock())
    issued: list[Revision] = []
    for day in days:
        try:
            folder = Folder.find(out)
            latest = revision_of(folder, day) if folder else None
            if folder and latest and _must_stay(folder, latest, day, clock()):
                continue
        except DamagedError as error:
            _note_failure(state, day, error)
            continue
        is_scheduled = _is_scheduled(case, timetable, state, day, latest, clock())
        if latest:
            is_incomplete = bool(latest.missing_steps or latest.filled_steps)
        else:
            is_incomplete = day >= state.since
        if is_scheduled or is_incomplete:
            yield RoundProgress(out, state, day)
            issued += _try_day(case, out, timetable, day, clock(), state, latest, is_scheduled)
    yield RoundProgress(out, state, is_reporting=True)
    report_days = {date.fromisoformat(revision.date) for revision in issued}
    if schedule.state_file:
        report_days |= _keep_actuals(case, out, state, issued, clock())
        yield RoundProgress(out, state, is_reporting=True)
    if report_days and schedule.reports:
        from dcdispatch.report.routine import write_routine_reports  # noqa: PLC0415 (slow to import)

        write_routine_reports(out, sorted(report_days), schedule.reports, clock())


def _keep_actuals(
    case: Case, out: Path, state: SchedulerState, issued: list[Revision], now: int
) -> set[date]:
    """Store the new metered powers. Return the issued days, now over, whose reports lack some."""
    from dcdispatch.metering.updating import store_actuals  # noqa: PLC0415 (slow to import)

    zone = zone_of(case)
    today = local(now, zone).date()
    yesterday = today - timedelta(days=1)
    try:
        folder = Folder.find(out)
        if folder is None:
            return set()
        since = min((revision.start(zone) for revision in issued), default=ALWAYS[1])
        days = {day for day in store_actuals(case, folder, now, since) if day < today}
        # If the readings stopped before midnight, nothing changes at the day's end.
        if state.reviewed != yesterday:
            if stored_actual(folder, "actual", *day_bounds(yesterday, zone)).num_rows:
                days.add(yesterday)
            state.reviewed = yesterday
        return days & set(issued_days(folder))
    except Exception as error:  # The schedules are issued, and their reports may yet work.
        _note_failure(state, today, error)
        return set()


def _must_stay(folder: Folder, latest: Revision, day: date, now: int) -> bool:
    """Return whether the day is over and stays as it was followed.

    One without set-points does not.
    """
    start, end = day_bounds(day, folder.zone)
    is_blank = latest.missing_steps * folder.metadata.step_us >= end - start
    return end <= now and not is_blank and may_have_been_followed(folder, day, now)


def _is_scheduled(
    case: Case,
    timetable: Timetable,
    state: SchedulerState,
    day: date,
    latest: Revision | None,
    now: int,
) -> bool:
    """Return whether one of the day's times has come since it was last looked at.

    For a day that is issued and not over, the start of an unforeseen event is such a time.
    """
    now = max(now, state.last_round)  # The clock may have been set back.
    due_at = timetable.last_time(day, now)
    replan_times = timetable.replan_times(now)
    if latest and replan_times and timetable.replans(day, now):
        due_at = max(due_at, replan_times[0])
    if latest and day >= timetable.today(now):
        surprises = (event.start for event in timed_events(case) if not event.keys.foreseen)
        due_at = max([due_at, *(start for start in surprises if start <= now)])
    key = day.isoformat()
    issued_at = parse_moment(latest.issued_at, timetable.zone, key) if latest else 0
    return state.checked.get(key, issued_at) < due_at


def _state_for_round(
    case: Case, timetable: Timetable, out: Path, days: list[date], now: int
) -> SchedulerState:
    """Return the state for a new round, with what the last round knew about these days."""
    folder = None
    with suppress(DamagedError):  # Each day's job will tell of it.
        folder = Folder.find(out)
    earlier = None
    try:
        earlier = read_scheduler_state(out)
    except DamagedError as error:
        log.warning("notes discarded", case=case.name, reason=str(error))
    if folder and folder.metadata.name != case.name:
        fault = f"its output, {out}, belongs to the case named {quoted(folder.metadata.name)}."
        remedy = "Give this case its own `output`."
        raise InputError(origin_of(case).problem(("output",), fault, remedy))

    # A day that was issued long ago, as a trial, does not make the days since then owed.
    recently_issued = set(issued_days(folder) if folder else []) & set(days)
    state = SchedulerState(
        name=case.name,
        timezone=case.timezone,
        schedule=timetable.schedule,
        since=min([timetable.today(now), *recently_issued]),
        last_round=now,
        is_measured=timetable.is_measured,
    )
    if earlier:
        keys = {day.isoformat() for day in days}
        state.since = earlier.since
        state.reviewed = earlier.reviewed
        state.checked = {key: at for key, at in earlier.checked.items() if key in keys}
        state.ignored = {key: why for key, why in earlier.ignored.items() if key in keys}
    return state


def _try_day(
    case: Case,
    out: Path,
    timetable: Timetable,
    day: date,
    now: int,
    state: SchedulerState,
    latest: Revision | None,
    is_scheduled: bool,
) -> list[Revision]:
    """Make an attempt at a day, note in `state` how it went, and return its new revisions."""
    from dcdispatch.schedule import attempt  # noqa: PLC0415 (an idle round needs no solver)

    key = day.isoformat()
    logger = log.bind(case=case.name, date=key)
    issued = []
    try:
        issued = attempt.Attempt(case, out, timetable, day, now, state, latest, is_scheduled).make()
    except attempt.NotOwedError:
        logger.info("day left out", reason="the forecasts begin after it")
        state.since = day + timedelta(days=1)
    except attempt.NotReadyError as reason:
        has_time_left = now < timetable.deadline(day)
        is_waiting = (latest.missing_steps or has_time_left) if latest else day >= state.since
        if is_waiting:
            state.waiting[key] = str(reason)
            if is_scheduled or not latest:  # Once the day is issued, `status` goes on showing this.
                logger.warning("waiting for the forecast", reason=str(reason))
            if not latest or has_time_left:
                return []  # Its time stays open, so the next round tries again.
    except Exception as error:  # One bad day must not hold up the others.
        _note_failure(state, day, error)
        return []
    state.checked[key] = now
    return issued


def _note_failure(state: SchedulerState, day: date, error: Exception) -> None:
    reason = str(error) or type(error).__name__
    state.failed[day.isoformat()] = reason
    is_foreseen = isinstance(error, InputError | StorageError | FailedRevisionError)
    log.error(
        "job failed", case=state.name, date=day.isoformat(), reason=reason, exc_info=not is_foreseen
    )
