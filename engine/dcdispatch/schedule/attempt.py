"""One try at one day: issue it, or say why it must wait."""

import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from dcdispatch.case.schema import CaseData
from dcdispatch.errors import InputError, counted
from dcdispatch.logs import log
from dcdispatch.profiles.find import find_tables
from dcdispatch.profiles.profiles import absent_profiles
from dcdispatch.profiles.window import read_window, steps_of
from dcdispatch.results.episodes import lacking
from dcdispatch.results.folder import Folder
from dcdispatch.results.issued import Revision
from dcdispatch.runs.issuing import Issued, issue_day
from dcdispatch.runs.job import Job, log_doubts
from dcdispatch.runs.options import for_issuing
from dcdispatch.schedule.measurements import measured_charges
from dcdispatch.schedule.timetable import Timetable
from dcdispatch.timeline import Grid, Window, microseconds, midnight

# A file changed within this many seconds is watched for as long, in case it is still being copied.
SETTLING_SECONDS = 2.0


class NotReadyError(Exception):
    """The forecast is late, partial or still being copied."""


@dataclass(frozen=True)
class Attempt:
    case: CaseData
    out: Path
    timetable: Timetable
    day: date
    now: int

    def make(self, latest: Revision | None, is_owed: bool, is_scheduled: bool) -> Issued:
        """`is_scheduled` says that one of the day's times has come since it was last looked at."""
        has_run_out = latest is None and is_owed and self.now >= self.timetable.deadline(self.day)
        job = self._job(has_run_out)
        missing = job.missing_steps(job.grid)
        # An issued day is never traded for one with more gaps, and is retried only to close some.
        allowed = max(latest.missing_steps - (not is_scheduled), 0) if latest else 0
        if missing > allowed and not has_run_out:
            steps = f"{missing:,} of the day's {counted(job.grid.count, 'step')}"
            raise NotReadyError(f"{lacking(list(job.gaps(job.grid)))} in {steps}")
        log_doubts(self.case, job.profiles)
        measured = measured_charges(self.case, Folder.find(self.out), job.grid.start, self.now)
        return issue_day(job, self.out, {"soc": measured} if measured else {}, self.now)

    def _job(self, has_run_out: bool) -> Job:
        case, window = self.case, Window.of_day(self.day, self.timetable.zone)
        before = _file_states(case)
        if any(abs(time.time() - changed) < SETTLING_SECONDS for _, _, changed in before):
            time.sleep(SETTLING_SECONDS)
        try:
            profiles = read_window(case, window)
        except InputError as error:
            pattern = self._known_grid()
            if not has_run_out or pattern is None:
                raise NotReadyError(str(error)) from error
            log.error("profiles unreadable", case=case.name, date=str(self.day), reason=str(error))
            profiles = absent_profiles(case, pattern)
        if _file_states(case) != before:
            raise NotReadyError("a profile file is still being written")
        return Job(case, profiles, steps_of(case, profiles, window), for_issuing(case))

    def _known_grid(self) -> Grid | None:
        """Without any profile, only earlier results or the case can say what the steps are."""
        if folder := Folder.find(self.out):
            return Grid(folder.marker.offset_us, folder.marker.step_us, 0)
        if self.case.step is None:
            return None
        return Grid(midnight(self.day, self.timetable.zone), microseconds(self.case.step), 0)


def _file_states(case: CaseData) -> list[tuple[Path, int, float]]:
    states = []
    for entry in case.profiles:
        with suppress(InputError, OSError):  # reading them tells what is wrong
            for table in find_tables(entry.path) if entry.path else []:
                states += [(file, file.stat().st_size, file.stat().st_mtime) for file in table]
    return states
