"""What the scheduler knows beyond the results: when it last looked, and what held it up."""

from datetime import date
from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field

from dcdispatch.case.schema import Schedule
from dcdispatch.case.values import Zone
from dcdispatch.results.folder import SCHEDULER_STATE_FILE
from dcdispatch.results.records import read_record
from dcdispatch.results.transaction import as_json, replace_file


class SchedulerState(BaseModel):
    """The content of scheduler.json. Losing that file loses no schedule.

    Days as keys are ISO dates, and times are instants.
    """

    model_config = ConfigDict(defer_build=True)

    name: str
    timezone: Zone
    schedule: Schedule
    since: date  # No earlier day is owed.
    last_round: int
    is_measured: bool = False  # The case has measurements.
    error: str | None = None  # of the last round as a whole
    checked: dict[str, int] = Field(default_factory=dict)  # when each day was last looked at
    waiting: dict[str, str] = Field(default_factory=dict)  # what each day is waiting for
    ignored: dict[str, list[str]] = Field(default_factory=dict)  # measurements, with the reasons
    failed: dict[str, str] = Field(default_factory=dict)  # why a day's job failed
    reviewed: date | None = None  # the last day whose reports were written again after its end


def read_scheduler_state(out: Path) -> SchedulerState | None:
    """Return the state that the scheduler left in a results folder, if it has run there."""
    return read_record(out, SCHEDULER_STATE_FILE, SchedulerState) if out.is_dir() else None


def write_scheduler_state(out: Path, state: SchedulerState) -> None:
    """Replace the scheduler's state in a results folder."""
    replace_file(out / SCHEDULER_STATE_FILE, as_json(state.model_dump(mode="json")))
