"""What the scheduler knows beyond the results: when it last looked, and what held it up."""

import json
from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field

from dcdispatch.case.schema import Schedule
from dcdispatch.results.folder import SCHEDULER_NOTES
from dcdispatch.results.transaction import as_json, replace_file


class Notes(BaseModel):
    """Days are ISO dates, and times are instants. Losing this file loses no schedule."""

    model_config = ConfigDict(defer_build=True)

    name: str
    timezone: str
    schedule: Schedule
    since: str  # no earlier day is owed
    last_round: int
    error: str | None = None  # of the round as a whole
    checked: dict[str, int] = Field(default_factory=dict)
    waiting: dict[str, str] = Field(default_factory=dict)
    failed: dict[str, str] = Field(default_factory=dict)


def read_notes(out: Path) -> Notes | None:
    try:
        return Notes.model_validate(json.loads((out / SCHEDULER_NOTES).read_bytes()))
    except (OSError, ValueError):
        return None


def write_notes(out: Path, notes: Notes) -> None:
    replace_file(out / SCHEDULER_NOTES, as_json(notes.model_dump(mode="json")))
