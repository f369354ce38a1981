"""What is issued, late, failed and next, as the results folder tells it."""

from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import Any, Literal
from zoneinfo import ZoneInfo

from dcdispatch.case.schema import Schedule
from dcdispatch.results.folder import Folder
from dcdispatch.results.issued import issued_days, revision_of
from dcdispatch.schedule.notes import Notes, read_notes
from dcdispatch.schedule.timetable import Timetable
from dcdispatch.timeline import local, microseconds, parse_moment

DAYS_SHOWN_WITHOUT_A_SCHEDULE = 7

State = Literal["issued", "unsolved", "due", "waiting", "overdue"]


@dataclass(frozen=True)
class DayStatus:
    date: str
    state: State
    reason: str | None = None
    revision: int | None = None
    issued_at: str | None = None
    late: bool = False
    unsolved_steps: int | None = None
    file: str | None = None


@dataclass(frozen=True)
class FolderStatus:
    name: str
    ok: bool
    error: str | None
    last_run: dict[str, Any] | None
    last_round: str | None
    next_run: str | None
    next_date: str | None
    overdue_at: str | None  # when the first day not yet issued will be, whatever is waited for
    days: list[DayStatus]


def read_status(out: Path, now: int) -> FolderStatus:
    notes = read_notes(out)
    folder = Folder.find(out) if notes else Folder.open(out)
    record = (folder.last_run() if folder else None) or {}
    owner = notes or (folder.marker if folder else None)
    assert owner is not None
    zone, issued = ZoneInfo(owner.timezone), issued_days(folder) if folder else []

    def stamp(instant: int | None) -> str | None:
        return None if instant is None else local(instant, zone).isoformat(timespec="seconds")

    # Without the scheduler's notes, days are owed only once `dispatch` has begun to issue them.
    keys = record.get("case", {}).get("schedule") if issued else None
    schedule = notes.schedule if notes else keys and Schedule.model_validate(keys)
    timetable = Timetable(schedule, zone) if schedule else None
    shown, upcoming, overdue_at = set(issued[-DAYS_SHOWN_WITHOUT_A_SCHEDULE:]), None, None
    if timetable:
        since = date.fromisoformat(notes.since) if notes else issued[0]
        owed = {day for day in timetable.due_days(now) if day >= since}
        shown = owed | {day for day in issued if day >= min(owed, default=day)} | set(issued[-1:])
        upcoming, first_open = timetable.next_time(now), min(owed, default=timetable.today(now))
        while first_open in issued:
            first_open += timedelta(days=1)
        overdue_at = timetable.deadline(first_open) + _grace(timetable)

    days = [_day_status(folder, notes, timetable, day, now) for day in sorted(shown)]
    today = local(now, zone).date().isoformat()
    is_bad = any(d.state == "overdue" or (d.state == "unsolved" and d.date >= today) for d in days)
    error = notes.error if notes else None
    return FolderStatus(
        name=owner.name,
        ok=not is_bad and error is None,
        error=error,
        last_run={key: record.get(key) for key in ("command", "started", "finished", "statuses")}
        if record
        else None,
        last_round=stamp(notes.last_round if notes else None),
        next_run=stamp(upcoming[0] if upcoming else None),
        next_date=upcoming[1].isoformat() if upcoming else None,
        overdue_at=stamp(overdue_at),
        days=days,
    )


def _grace(timetable: Timetable) -> int:
    """As long as a working scheduler may take to wake and to finish a job."""
    return microseconds(timetable.schedule.retry_every + timetable.schedule.time_limit)


def _day_status(
    folder: Folder | None, notes: Notes | None, timetable: Timetable | None, day: date, now: int
) -> DayStatus:
    key = day.isoformat()
    reason = (notes.waiting | notes.failed).get(key) if notes else None
    if folder and (latest := revision_of(folder, day)):
        first = parse_moment(
            (revision_of(folder, day, first=True) or latest).issued_at, folder.zone, key
        )
        return DayStatus(
            date=key,
            state="unsolved" if latest.unsolved_steps else "issued",
            reason=reason,
            revision=latest.revision,
            issued_at=latest.issued_at,
            late=timetable is not None and first > timetable.times(day)[0] + _grace(timetable),
            unsolved_steps=latest.unsolved_steps,
            file=str(folder.path / f"{latest.stem}.csv"),
        )
    if timetable is None:
        return DayStatus(key, "overdue", "its issued files are gone")
    is_awaited = (
        notes is not None and key in notes.waiting and now <= notes.last_round + _grace(timetable)
    )
    limit = timetable.deadline(day) if is_awaited else timetable.times(day)[0]
    if now > limit + _grace(timetable):
        return DayStatus(key, "overdue", reason or "no scheduler has tried it", late=True)
    return DayStatus(key, "waiting" if is_awaited else "due", reason)
