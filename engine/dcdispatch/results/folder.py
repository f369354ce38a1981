"""Reading a results folder. docs/results.md describes the format."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Self
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.parquet as pq

from dcdispatch.case.schema import CaseData
from dcdispatch.errors import StorageError, refuse
from dcdispatch.results import schema
from dcdispatch.results.columns import equals
from dcdispatch.results.schema import LazyTables, Tables
from dcdispatch.results.transaction import pending, read_committed
from dcdispatch.timeline import Grid, local, period_bounds

FORMAT = 1
MARKER, SCHEDULER_NOTES = "dcdispatch.json", "scheduler.json"
OWN_FOLDERS = (*schema.SCHEMAS, "periods", "runs", "issued", "latest")
ALWAYS = (-(2**62), 2**62)

Charges = dict[str, float]


@dataclass(frozen=True)
class Marker:
    """What all the results in a folder have in common."""

    format: int
    name: str
    timezone: str
    step_us: int
    offset_us: int  # of the stamps from a multiple of the step
    period: Literal["month", "day"]


@dataclass(frozen=True)
class Piece:
    """Steps of one local day that were solved together, and from what."""

    start: int
    end: int
    fingerprint: str  # of the case and the profile values; empty once it is partly overwritten
    engine: str
    power_flow: bool
    start_soc: Charges = field(default_factory=dict)
    end_soc: Charges = field(default_factory=dict)
    measured_soc: Charges = field(default_factory=dict)
    lowest_voltage_pu: float | None = None  # these spare a study the table of buses
    highest_voltage_pu: float | None = None


class Folder:
    def __init__(self, path: Path, marker: Marker) -> None:
        self.path, self.marker = path, marker
        self.zone = ZoneInfo(marker.timezone)

    @classmethod
    def find(cls, path: Path) -> Self | None:
        if not path.is_dir() or (keys := read_json(path, MARKER)) is None:
            return None
        if keys.get("format") != FORMAT:
            fault = (
                f"it has results format {keys.get('format')}, "
                f"and this release reads up to {FORMAT}."
            )
            raise refuse(path, fault, "Upgrade dcdispatch to open it. It has not been changed.")
        try:
            return cls(path, Marker(**keys))
        except TypeError as error:
            raise _damaged(path / MARKER, error) from error

    @classmethod
    def open(cls, path: Path) -> Self:
        if (folder := cls.find(path)) is None:
            fault = "there are no results here." if path.exists() else "there is no such folder."
            remedy = f"Name the folder that a run wrote; it holds {MARKER}."
            if path.is_file():
                remedy = "Name a results folder, not a file. `dcdispatch check` shows a case's."
            elif (path / "scenarios").is_dir():
                remedy = (
                    "This is a study. Name one of the folders in scenarios/, "
                    "or open its report.html."
                )
            raise refuse(path, fault, remedy)
        return folder

    def names(self, folder: str, suffix: str) -> list[str]:
        """The files of one subfolder in order, without the suffix."""
        coming = [Path(name) for name in pending(self.path) if Path(name).parent == Path(folder)]
        files = {file.name for file in (*coming, *(self.path / folder).glob(f"*{suffix}"))}
        return sorted(n.removesuffix(suffix) for n in files if n.endswith(suffix) and n[0] != ".")

    def periods(self) -> list[str]:
        return self.names("periods", ".json")

    def period_of(self, instant: int) -> str:
        day = local(instant, self.zone).date().isoformat()
        return day if self.marker.period == "day" else day[:7]

    def split(self, grid: Grid) -> Iterator[tuple[str, Grid]]:
        while grid.count:
            period = self.period_of(grid.start)
            part = grid.within(grid.start, max(period_bounds(period, self.zone)[1], grid.start + 1))
            yield period, part
            grid = grid.within(part.end, grid.end)

    def pieces(self, period: str) -> list[Piece]:
        record = read_json(self.path, f"periods/{period}.json") or {"pieces": []}
        try:
            return [Piece(**piece) for piece in record["pieces"]]
        except (KeyError, TypeError) as error:
            raise _damaged(self.path / "periods" / f"{period}.json", error) from error

    def is_whole(self, period: str) -> bool:
        """Whether every table's file is there, at the size that was written."""
        sizes = (read_json(self.path, f"periods/{period}.json") or {}).get("bytes", {})
        files = {table: self.path / table / f"{period}.parquet" for table in schema.SCHEMAS}
        return all(f.is_file() and f.stat().st_size == sizes.get(t) for t, f in files.items())

    def read(self, table: str, period: str) -> pa.Table:
        name = f"{table}/{period}.parquet"
        labels = [column.name for column in schema.SCHEMAS[table] if column.type == pa.string()]
        try:
            content = pa.BufferReader(read_committed(self.path, name))
            is_large = content.size() > 2**20  # threads only slow a small file down
            return pq.ParquetFile(content, read_dictionary=labels).read(use_threads=is_large)
        except (OSError, pa.ArrowException) as error:
            raise _damaged(self.path / name, error) from error

    def tables(self, period: str) -> Tables:
        return LazyTables(lambda table: self.read(table, period))

    def chunks(self, start: int = ALWAYS[0], end: int = ALWAYS[1]) -> Iterator[Tables]:
        """The stored steps between two instants, a period at a time."""
        for period in self.periods():
            first, after = period_bounds(period, self.zone)
            if first < end and start < after:
                yield schema.window(self.tables(period), start, end)

    def missing_steps(self, start: int, end: int) -> int:
        losses = (tables["losses"] for tables in self.chunks(start, end))
        return sum(
            int(equals(table, "status", schema.Status.MISSING_DATA).sum()) for table in losses
        )

    def last_run(self) -> dict[str, Any] | None:
        runs = self.names("runs", ".json")
        return read_json(self.path, f"runs/{runs[-1]}.json") if runs else None

    def case(self) -> CaseData:
        """The case as the latest run resolved it."""
        if (record := self.last_run()) is None:
            raise refuse(self.path, "it has no record of a run.", "Run the case into it again.")
        return CaseData.model_validate({**record["case"], "profiles": []})


def read_json(root: Path, name: str) -> dict[str, Any] | None:
    try:
        return dict(json.loads(read_committed(root, name)))
    except FileNotFoundError:
        return None
    except (OSError, ValueError, TypeError) as error:
        raise _damaged(root / name, error) from error


def _damaged(file: Path, error: Exception) -> StorageError:
    cause = getattr(error, "strerror", None) or error
    return StorageError(
        f"Cannot read {file}: {cause}. Restore it from a backup, "
        f"or delete it and run its period again."
    )
