"""Issued schedules: a day's set-points in local time, in numbered revisions that never change."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import model_validator

from dcdispatch.case.values import Stamp
from dcdispatch.results import columns, schema
from dcdispatch.results.folder import Folder
from dcdispatch.results.records import DamagedError, damaged, read_record, with_states, written
from dcdispatch.results.schema import Status
from dcdispatch.results.transaction import Content, as_json, pending, read_committed
from dcdispatch.results.writer import Writer
from dcdispatch.state import State
from dcdispatch.tabular.writing import csv_bytes, parquet_bytes, spreadsheet_text
from dcdispatch.timeline import HOUR, day_bounds, local

_COLUMNS = ("time", "unit", "kind", "bus", "status", "power_kw", "voltage_v", "soc")
_DECIMALS = 6


@dataclass(frozen=True)
class Revision:
    date: str
    revision: int
    issued_at: Stamp
    fingerprint: str
    statuses: dict[str, int]
    start_state: State
    shed_kwh: float | None = None  # release 0.2.0 did not note it

    @model_validator(mode="before")
    @classmethod
    def _from_record(cls, record: Any) -> Any:
        return with_states(record, "start")

    @property
    def stem(self) -> str:
        return f"issued/{self.date}/r{self.revision:04}"

    @property
    def missing_steps(self) -> int:
        return self.statuses.get(Status.MISSING_DATA, 0)

    @property
    def unsolved_steps(self) -> int:
        return sum(self.statuses.values()) - self.statuses.get(Status.SOLVED, 0)


def issued_days(folder: Folder) -> list[date]:
    coming = {Path(name).parent.name for name in pending(folder.path) if name.startswith("issued/")}
    days = []
    for name in coming | {path.name for path in (folder.path / "issued").glob("????-??-??")}:
        with suppress(ValueError):
            days.append(date.fromisoformat(name))
    return sorted(days)


def _numbers(folder: Folder, day: date, suffix: str) -> list[int]:
    names = folder.names(f"issued/{day}", suffix)
    return sorted(int(name[1:]) for name in names if re.fullmatch(r"r[0-9]{4,}", name))


def revision_of(folder: Folder, day: date, first: bool = False) -> Revision | None:
    """The latest revision of the day, or else its first."""
    if not (numbers := _numbers(folder, day, ".json")):
        return None
    return read_record(
        folder.path, f"issued/{day}/r{numbers[0 if first else -1]:04}.json", Revision
    )


def set_points(folder: Folder, revision: Revision) -> pa.Table:
    name = f"{revision.stem}.parquet"
    try:
        content = pa.BufferReader(read_committed(folder.path, name))
        return pq.ParquetFile(content).read(use_threads=False)
    except (OSError, pa.ArrowException) as error:
        raise damaged(folder.path, name, error) from error


def check_files(folder: Folder, revision: Revision) -> None:
    """Raise unless the day's latest revision, and the copies of it, still say the same."""
    text = _as_csv(set_points(folder, revision), folder)
    table = read_committed(folder.path, f"{revision.stem}.parquet")
    for name, content in _files(revision, text, table).items():
        try:
            stored = read_committed(folder.path, name)
        except OSError as error:
            raise damaged(folder.path, name, error) from error
        if stored != content and (name.endswith("parquet") or _untimed(stored) != _untimed(text)):
            raise damaged(folder.path, name, "it is not as it was issued")


def _untimed(text: bytes) -> list[bytes]:
    """Newer zone data may write the same instants with other offsets."""
    return [line.partition(b",")[2] for line in text.splitlines()]


def _files(revision: Revision, text: bytes, table: Content) -> dict[str, Content]:
    forms = {"csv": text, "parquet": table}
    stems = revision.stem, f"latest/{revision.date}"
    return {f"{stem}.{end}": content for stem in stems for end, content in forms.items()}


def issue(writer: Writer, day: date, now: int) -> tuple[Revision, bool]:
    """Issue the day as it is stored, unless the latest revision says the same; say if it is new."""
    folder = writer.folder
    start, end = day_bounds(day, folder.zone)
    tables = schema.window(folder.tables(folder.period_of(start)), start, end)
    stored = writer.ledger.after(start)
    assert stored is not None
    table = schema.joined("dispatch", [tables["dispatch"]]).select(_COLUMNS)
    table = table.set_column(0, "time", table["time"].cast(pa.timestamp("us", tz=folder.zone.key)))
    text = _as_csv(table, folder)

    latest = revision_of(folder, day)
    if latest and latest.fingerprint == stored.fingerprint and _holds(folder, latest, text):
        return latest, False
    # A revision that has lost its record keeps its number.
    taken = [n for end in (".json", ".csv", ".parquet") for n in _numbers(folder, day, end)]
    shed_kw = np.nansum(columns.values(tables["losses"], "shed_kw"))
    revision = Revision(
        date=day.isoformat(),
        revision=max(taken, default=0) + 1,
        issued_at=local(now, folder.zone).isoformat(timespec="seconds"),
        fingerprint=stored.fingerprint,
        statuses=dict(Counter(columns.texts(tables["losses"], "status"))),
        start_state=stored.start_state,
        shed_kwh=round(float(shed_kw) * folder.marker.step_us / HOUR, 3),
    )
    files = _files(revision, text, parquet_bytes(table))
    writer.commit({**files, f"{revision.stem}.json": as_json(written(vars(revision)))})
    return revision, True


def _holds(folder: Folder, revision: Revision, text: bytes) -> bool:
    try:
        check_files(folder, revision)
    except DamagedError:
        return False
    return read_committed(folder.path, f"{revision.stem}.csv") == text


def _as_csv(table: pa.Table, folder: Folder) -> bytes:
    cells = [[local(instant, folder.zone).isoformat() for instant in columns.instants(table)]]
    for name in _COLUMNS[1:]:
        values = table[name].to_pylist()
        if table[name].type == pa.string():
            cells.append([spreadsheet_text(value) for value in values])
        else:
            cells.append(
                ["" if v is None else f"{round(v, _DECIMALS) + 0:.{_DECIMALS}f}" for v in values]
            )
    return csv_bytes([_COLUMNS, *zip(*cells, strict=True)])
