"""Issued schedules: a day's set-points in local time, in numbered revisions that never change."""

import re
from collections import Counter
from dataclasses import asdict, dataclass
from datetime import date
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from dcdispatch.results import columns, schema
from dcdispatch.results.folder import Charges, Folder, read_json
from dcdispatch.results.schema import Status
from dcdispatch.results.transaction import Content, as_json, pending, read_committed
from dcdispatch.results.writer import Writer
from dcdispatch.tabular.writing import csv_bytes, parquet_bytes, spreadsheet_text
from dcdispatch.timeline import day_bounds, local

_COLUMNS = ("time", "unit", "kind", "bus", "status", "power_kw", "voltage_v", "soc")
_DECIMALS = 6


@dataclass(frozen=True)
class Revision:
    date: str
    revision: int
    issued_at: str
    fingerprint: str
    statuses: dict[str, int]
    start_soc: Charges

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
    names = coming | {path.name for path in (folder.path / "issued").glob("????-??-??")}
    return sorted(date.fromisoformat(name) for name in names if name.replace("-", "").isdigit())


def revision_of(folder: Folder, day: date, first: bool = False) -> Revision | None:
    """The latest revision of the day, or else its first."""
    names = [name for name in folder.names(f"issued/{day}", ".json") if re.fullmatch(r"r\d+", name)]
    if not names:
        return None
    name = (min if first else max)(names, key=lambda name: int(name[1:]))
    return Revision(**(read_json(folder.path, f"issued/{day}/{name}.json") or {}))


def set_points(folder: Folder, revision: Revision) -> pa.Table:
    return pq.ParquetFile(
        pa.BufferReader(read_committed(folder.path, f"{revision.stem}.parquet"))
    ).read()


def issue(writer: Writer, day: date, now: int) -> tuple[Revision, bool]:
    """Issue the day as it is stored, unless the latest revision says the same; say if it is new."""
    folder = writer.folder
    start, end = day_bounds(day, folder.zone)
    tables = schema.window(folder.tables(folder.period_of(start)), start, end)
    piece = writer.ledger.after(start)
    assert piece is not None
    table = schema.joined("dispatch", [tables["dispatch"]]).select(_COLUMNS)
    table = table.set_column(0, "time", table["time"].cast(pa.timestamp("us", tz=folder.zone.key)))
    text = _as_csv(table, folder)

    latest = revision_of(folder, day)
    if latest and latest.fingerprint == piece.fingerprint and _stored_csv(folder, latest) == text:
        return latest, False
    revision = Revision(
        date=day.isoformat(),
        revision=latest.revision + 1 if latest else 1,
        issued_at=local(now, folder.zone).isoformat(timespec="seconds"),
        fingerprint=piece.fingerprint,
        statuses=dict(Counter(columns.texts(tables["losses"], "status"))),
        start_soc=piece.start_soc,
    )
    forms: dict[str, Content] = {"csv": text, "parquet": parquet_bytes(table)}
    files = {
        f"{stem}.{end}": forms[end] for stem in (revision.stem, f"latest/{day}") for end in forms
    }
    writer.commit({**files, f"{revision.stem}.json": as_json(asdict(revision))})
    return revision, True


def _stored_csv(folder: Folder, revision: Revision) -> bytes | None:
    try:
        return read_committed(folder.path, f"{revision.stem}.csv")
    except FileNotFoundError:
        return None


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
