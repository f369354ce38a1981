"""Issued schedules: a day's set-points in local time, in numbered revisions that never change."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import model_validator

from dcdispatch.case.values import Stamp
from dcdispatch.clock.timeline import HOUR, day_bounds, local, parse_moment
from dcdispatch.common.arrays import runs_of
from dcdispatch.common.state import State
from dcdispatch.results import columns, schema
from dcdispatch.results.folder import Folder
from dcdispatch.results.records import DamagedError, damaged, read_record, with_states, written
from dcdispatch.results.schema import Status
from dcdispatch.results.transaction import Content, as_json, pending, read_committed
from dcdispatch.results.writer import Writer
from dcdispatch.tabular.writing import csv_bytes, parquet_bytes, spreadsheet_text

_COLUMNS = ("time", "unit", "kind", "bus", "status", "power_kw", "voltage_v", "soc")
_DECIMALS = 6


@dataclass(frozen=True)
class Revision:
    """The record of one issued version of a day's schedule."""

    date: str
    revision: int
    issued_at: Stamp
    fingerprint: str
    statuses: dict[str, int]  # This counts the steps with each status.
    start_state: State
    # Release 0.2.0 noted none of these.
    shed_kwh: float | None = None
    holds_from: Stamp | None = None  # `start_state` and `statuses` begin with this step.
    informed_at: Stamp | None = None  # The plan knows of the measurements up to this time.
    filled_steps: int = 0
    ignored_measurements: tuple[str, ...] = ()
    # Release 0.4.0 noted neither of these.
    filled_spans: tuple[tuple[int, int], ...] = ()  # Each run of filled steps has a start and end.
    # For each profile that is repeated, this is the time of its newest real value.
    newest_values: dict[str, Stamp] = field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _from_record(cls, record: Any) -> Any:
        """Return the stored keys with the starting state put together again."""
        return with_states(record, "start")

    @property
    def stem(self) -> str:
        """The path of the revision's files within the folder, without a suffix."""
        return f"issued/{self.date}/r{self.revision:04}"

    def start(self, zone: ZoneInfo) -> int:
        """Return the first instant that this revision planned. Earlier steps were kept."""
        return parse_moment(self.holds_from or self.date, zone, "holds_from")

    def is_filled(self, instant: int) -> bool | None:
        """Return whether this instant's step used a filled value, or None if that is unknown."""
        if self.filled_steps and not self.filled_spans:
            return None
        return any(start <= instant < end for start, end in self.filled_spans)

    @property
    def missing_steps(self) -> int:
        """The number of steps with missing data."""
        return self.statuses.get(Status.MISSING_DATA, 0)

    @property
    def unsolved_steps(self) -> int:
        """The number of steps whose status is not `solved`."""
        return sum(self.statuses.values()) - self.statuses.get(Status.SOLVED, 0)


def issued_days(folder: Folder) -> list[date]:
    """Return the days for which a schedule is issued, in order."""
    names = set(folder.names("issued", ""))
    for file in pending(folder.path):
        if file.startswith("issued/"):
            names.add(Path(file).parent.name)
    days = []
    for name in names:
        # Anything else in the folder is ignored, even a date that is written another way.
        if len(name) == len("2026-01-01"):
            with suppress(ValueError):
                days.append(date.fromisoformat(name))
    return sorted(days)


def _revision_numbers(folder: Folder, day: date, suffix: str) -> list[int]:
    """Return the numbers of a day's revisions that have a file with this suffix, in order."""
    names = folder.names(f"issued/{day}", suffix)
    return sorted(int(name[1:]) for name in names if re.fullmatch(r"r[0-9]{4,}", name))


def _read_revision(folder: Folder, day: date, number: int) -> Revision | None:
    return read_record(folder.path, f"issued/{day}/r{number:04}.json", Revision)


def revision_of(folder: Folder, day: date, first: bool = False) -> Revision | None:
    """Return a day's latest revision, or with `first` its first. Return None if it has none."""
    numbers = _revision_numbers(folder, day, ".json")
    if not numbers:
        return None
    return _read_revision(folder, day, numbers[0] if first else numbers[-1])


def revision_at(folder: Folder, day: date, instant: int) -> Revision | None:
    """Return the last revision that planned this instant, or else the day's first."""
    for number in reversed(_revision_numbers(folder, day, ".json")):
        revision = _read_revision(folder, day, number)
        if revision and revision.start(folder.zone) <= instant:
            return revision
    return revision_of(folder, day, first=True)


def may_have_been_followed(folder: Folder, day: date, now: int) -> bool:
    """Return whether the day has begun, and was issued before it was over."""
    start, end = day_bounds(day, folder.zone)
    if now <= start:
        return False
    first = revision_of(folder, day, first=True)
    return first is not None and parse_moment(first.issued_at, folder.zone, "issued_at") < end


def count_steps_with(table: pa.Table, statuses: Iterable[Status], since: int) -> int:
    """Return how many of a table's steps have one of these statuses, from this instant on."""
    time = columns.instants(table)
    is_counted = np.isin(columns.texts(table, "status"), [status.value for status in statuses])
    return len(np.unique(time[is_counted & (time >= since)]))


def set_points(folder: Folder, revision: Revision) -> pa.Table:
    """Return a revision's table of set-points. Raise a `DamagedError` if it cannot be read."""
    name = f"{revision.stem}.parquet"
    try:
        content = pa.BufferReader(read_committed(folder.path, name))
        return pq.ParquetFile(content).read(use_threads=False)
    except (OSError, pa.ArrowException) as error:
        raise damaged(folder.path, name, error) from error


def check_files(folder: Folder, revision: Revision) -> None:
    """Raise a `DamagedError` unless the latest revision's files and their copies all agree."""
    text = _as_csv(set_points(folder, revision), folder)
    table = read_committed(folder.path, f"{revision.stem}.parquet")
    for name, content in _files(revision, text, table).items():
        try:
            stored = read_committed(folder.path, name)
        except OSError as error:
            raise damaged(folder.path, name, error) from error
        if stored == content:
            continue
        # Newer zone data may write the same instants with other offsets.
        if name.endswith("parquet") or _without_times(stored) != _without_times(text):
            raise damaged(folder.path, name, "it is not as it was issued")


def _without_times(text: bytes) -> list[bytes]:
    """Return the lines of a schedule's CSV file without their first cell, which is the time."""
    return [line.partition(b",")[2] for line in text.splitlines()]


def _files(revision: Revision, text: bytes, table: Content) -> dict[str, Content]:
    """Return a revision's CSV and Parquet files by name, with their copies in `latest/`."""
    files: dict[str, Content] = {}
    for stem in (revision.stem, f"latest/{revision.date}"):
        files[f"{stem}.csv"] = text
        files[f"{stem}.parquet"] = table
    return files


def issue(
    writer: Writer,
    day: date,
    since: int,
    now: int,
    newest_values: Mapping[str, int],
    forecasts: Mapping[str, Content],
    ignored: Sequence[str] = (),
) -> tuple[Revision, bool]:
    """Issue the day as it is stored, and return the revision in force and whether it is new.

    If the latest revision already says the same, nothing is written. Steps before `since` stay as
    they were issued. `newest_values` and the `ignored` measurements only go into the record.
    The files of the plan's `forecasts` are written along with a new revision.
    """
    folder = writer.folder
    latest = revision_of(folder, day)
    start, end = day_bounds(day, folder.zone)
    stored = writer.ledger.at(since) or writer.ledger.after(since)
    assert stored is not None
    tables = schema.window(folder.tables(folder.period_of(start)), start, end)
    table = _set_points_of(tables)
    table = table.set_column(0, "time", table["time"].cast(pa.timestamp("us", tz=folder.zone.key)))
    if latest and since > start:
        # If the issued steps cannot be read, the stored ones take their place.
        with suppress(DamagedError):
            elapsed = schema.between(set_points(folder, latest), start, since)
            elapsed = with_rule_fields(elapsed).cast(table.schema)
            table = pa.concat_tables([elapsed, schema.between(table, since, end)])
    text = _as_csv(table, folder)
    if (
        latest
        and latest.fingerprint == stored.fingerprint
        and _is_intact_and_same(folder, latest, text)
    ):
        return latest, False

    zone = folder.zone
    planned = schema.window(tables, stored.start, end)
    informed_at = latest.informed_at if latest else None
    if stored.measured_state:
        informed_at = iso_time(min(now, stored.start), zone)
    shed_kw = np.nansum(columns.values(tables["losses"], "shed_kw"))
    is_filled = columns.flags(planned["convergence"], "filled")
    filled_spans = stored.start + folder.metadata.step_us * runs_of(is_filled)
    revision = Revision(
        date=day.isoformat(),
        revision=_next_number(folder, day),
        issued_at=iso_time(now, zone),
        fingerprint=stored.fingerprint,
        statuses=dict(Counter(columns.texts(planned["losses"], "status"))),
        start_state=stored.start_state,
        shed_kwh=round(float(shed_kw) * folder.metadata.step_us / HOUR, 3),
        holds_from=iso_time(stored.start, zone),
        informed_at=informed_at,
        filled_steps=int(is_filled.sum()),
        ignored_measurements=tuple(ignored),
        filled_spans=tuple((first, after) for first, after in filled_spans.tolist()),
        newest_values={name: iso_time(instant, zone) for name, instant in newest_values.items()},
    )
    files = _files(revision, text, parquet_bytes(table))
    writer.commit({**files, **forecasts, f"{revision.stem}.json": as_json(written(vars(revision)))})
    return revision, True


def _set_points_of(tables: schema.Tables) -> pa.Table:
    """Return the stored steps' set-points, each with its fields of the control rule."""
    table = schema.joined("dispatch", [tables["dispatch"]]).select(_COLUMNS)
    control = schema.joined("control", [tables["control"]])
    row_of = {key: row for row, key in enumerate(_steps_and_units(control))}
    rows = np.array([row_of.get(key, -1) for key in _steps_and_units(table)], dtype=np.int64)
    fields = control.take(columns.column(rows, pa.int64(), rows >= 0))
    for name in schema.RULE_FIELDS:
        table = table.append_column(name, fields[name])
    return table


def _steps_and_units(table: pa.Table) -> Iterable[tuple[int, str]]:
    return zip(columns.instants(table).tolist(), table["unit"].to_pylist(), strict=True)


def with_rule_fields(table: pa.Table) -> pa.Table:
    """Return issued set-points with all the rule's fields. Release 0.4.0 issued none."""
    for name in schema.RULE_FIELDS:
        if name not in table.column_names:
            field_type = schema.SCHEMAS["control"].field(name).type
            table = table.append_column(name, pa.nulls(table.num_rows, field_type))
    return table


def iso_time(instant: int, zone: ZoneInfo) -> str:
    """Return the local time in ISO 8601, to the second and with its offset from UTC."""
    return local(instant, zone).isoformat(timespec="seconds")


def _next_number(folder: Folder, day: date) -> int:
    """Return the number for a day's next revision. One that has lost its record still counts."""
    taken = []
    for suffix in (".json", ".csv", ".parquet"):
        taken += _revision_numbers(folder, day, suffix)
    return max(taken, default=0) + 1


def _is_intact_and_same(folder: Folder, revision: Revision, text: bytes) -> bool:
    """Return whether a revision's files are undamaged, and its CSV file has this content."""
    try:
        check_files(folder, revision)
    except DamagedError:
        return False
    return read_committed(folder.path, f"{revision.stem}.csv") == text


def _as_csv(table: pa.Table, folder: Folder) -> bytes:
    """Return the content of a schedule's CSV file, with local times."""
    cells = [[local(instant, folder.zone).isoformat() for instant in columns.instants(table)]]
    for name in table.column_names[1:]:
        values = table[name].to_pylist()
        if table[name].type == pa.string():
            cells.append([spreadsheet_text(value or "") for value in values])
        else:
            cells.append([_number_cell(value) for value in values])
    return csv_bytes([table.column_names, *zip(*cells, strict=True)])


def _number_cell(value: float | None) -> str:
    """Return a number with fixed decimals and never as a negative zero, or "" for None."""
    return "" if value is None else f"{value:z.{_DECIMALS}f}"
