"""Looking after one case: make a round, note how it went, and say when to make the next."""

from collections.abc import Callable, Collection, Iterator
from datetime import date
from pathlib import Path
from zoneinfo import ZoneInfo

from dcdispatch.errors import InputError, StorageError
from dcdispatch.logs import log
from dcdispatch.schedule.metrics import write_metrics
from dcdispatch.schedule.notes import write_notes
from dcdispatch.schedule.rounds import Clock, Headway
from dcdispatch.schedule.timetable import Timetable
from dcdispatch.timeline import MINUTE, microseconds

RETRY_BEFORE_THE_CASE_IS_KNOWN = MINUTE

MakeRound = Callable[[Path, Collection[date]], Iterator[Headway]]


class Keeper:
    def __init__(self, path: Path, make_round: MakeRound, clock: Clock) -> None:
        self.path, self._make_round, self._clock = path, make_round, clock
        self._last: Headway | None = None
        self._suspects: set[date] = set()
        self.has_failed = False

    def tend(self) -> int:
        """Never raises. Returns the instant at which to come back."""
        began, latest = self._clock(), None
        try:
            for latest in self._make_round(self.path, self._suspects):
                self._last = latest
        except Exception as error:
            self._note_failure(latest, str(error) or repr(error))
        else:
            self._suspects.clear()
            self.has_failed = bool(latest and latest.notes.failed)
        if self._last is None:
            return self._clock() + RETRY_BEFORE_THE_CASE_IS_KNOWN
        self._publish(self._last)
        notes = self._last.notes
        timetable = Timetable(notes.schedule, ZoneInfo(notes.timezone))
        return min(
            timetable.next_time(began)[0], self._clock() + microseconds(notes.schedule.retry_every)
        )

    def _note_failure(self, latest: Headway | None, reason: str) -> None:
        if latest and latest.is_reporting:
            log.error("report failed", file=str(self.path), reason=reason)
            return
        self.has_failed = True
        day = latest.next_day if latest else None
        log.error("job failed", file=str(self.path), date=day and day.isoformat(), reason=reason)
        if latest and day:
            self._suspects.add(day)
            latest.notes.failed[day.isoformat()] = reason
        elif self._last:
            self._last.notes.error, self._last.notes.last_round = reason, self._clock()

    def _publish(self, headway: Headway) -> None:
        try:
            write_notes(headway.out, headway.notes)
            write_metrics(headway.out, self._clock())
        except (InputError, StorageError) as error:
            log.error("status not written", file=str(self.path), reason=str(error))
