"""Solving one local day and issuing its set-points."""

from dataclasses import dataclass
from datetime import date
from pathlib import Path

from dcdispatch.logs import log
from dcdispatch.results.issued import Revision, issue, issued_days, revision_of
from dcdispatch.results.records import DamagedError
from dcdispatch.results.summary import Summary
from dcdispatch.results.writer import Writer, open_writer
from dcdispatch.runs.job import Job
from dcdispatch.runs.updating import Updater
from dcdispatch.state import State
from dcdispatch.timeline import day_bounds, local


@dataclass(frozen=True)
class Issued:
    revision: Revision
    is_new: bool
    summary: Summary
    later_revisions: list[Revision]

    @property
    def new_revisions(self) -> list[Revision]:
        return [self.revision, *self.later_revisions] if self.is_new else self.later_revisions


def issue_day(job: Job, out: Path, measured: State, now: int) -> Issued:
    """The job's steps are the day. Later days whose starting state changes are revised too."""
    day: date = local(job.grid.start, job.zone).date()
    with open_writer(out, job.marker(), job.grid, power_flow=False) as writer:
        updated = Updater(job, writer, measured=measured).update("dispatch")
        revision, is_new = issue(writer, day, now)
        later = [other for other in issued_days(writer.folder) if other > day]
        revised = [
            issue(writer, other, now)[0] for other in later if _starts_otherwise(writer, other)
        ]
    issued = Issued(revision, is_new, updated.summary, revised)
    for one in issued.new_revisions:
        log.info(
            "issued",
            case=job.case.name,
            date=one.date,
            revision=one.revision,
            not_solved=one.unsolved_steps,
        )
    return issued


def _starts_otherwise(writer: Writer, day: date) -> bool:
    """Whether the day is stored from another state than was issued, and with no more gaps."""
    folder, (start, end) = writer.folder, day_bounds(day, writer.folder.zone)
    try:
        latest, stored = revision_of(folder, day), writer.ledger.after(start)
    except DamagedError as error:
        log.error("later day not revised", date=day.isoformat(), reason=str(error))
        return False
    if (
        latest is None
        or stored is None
        or stored.start >= end
        or stored.start_state == latest.start_state
    ):
        return False
    return folder.missing_steps(start, end) <= latest.missing_steps
