"""One entry of `profiles`: its files read, converted, laid over each other and patched."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dcdispatch import limits
from dcdispatch.arrays import Floats
from dcdispatch.case.profile_keys import EVERY
from dcdispatch.case.schema import CaseData, origin_of, zone_of
from dcdispatch.case.timetables import by_minute
from dcdispatch.errors import Problem, collecting, quoted, refuse
from dcdispatch.profiles.find import find_tables, is_blank
from dcdispatch.profiles.parse.sheet import open_sheet
from dcdispatch.profiles.parse.table import FrameTable, ParquetTable, Table
from dcdispatch.profiles.place.grid import usual_step
from dcdispatch.profiles.place.placer import Placed
from dcdispatch.profiles.plausibility import about_values
from dcdispatch.profiles.reader import TableReader
from dcdispatch.profiles.resample.repetition import Continuation, repeat_days
from dcdispatch.profiles.resample.series import Series, fill_gaps
from dcdispatch.profiles.resample.storage import ArrayStore
from dcdispatch.profiles.resample.timetable import Timetable
from dcdispatch.profiles.uses import Quantity, conversion
from dcdispatch.tabular.files import kind_of
from dcdispatch.timeline import DAY, HOUR, Grid, microseconds, show_duration
from dcdispatch.zones import zone_named

TYPICAL_SAMPLE = 20_000

Span = tuple[int, int]


@dataclass(frozen=True)
class Reading:
    """One profile as it was understood. The figures cover the part that was read."""

    name: str
    file: str
    zone: str
    unit: str | None
    quantity: Quantity
    extent: Grid  # all that the files hold
    values: Series | Timetable
    filled: Series | None  # one where a gap was filled
    missing_steps: int
    filled_steps: int
    least: float
    greatest: float
    typical: float  # the median size of the values that are not zero
    continuation: Continuation | None = None

    @property
    def is_typed(self) -> bool:
        return not self.extent.count


@dataclass(frozen=True)
class _Piece:
    file: str
    zone: str
    placed_grid: Grid
    is_step_known: bool
    raw: Series


class Entry:
    def __init__(self, case: CaseData, index: int, names: list[str], store: ArrayStore) -> None:
        self._case, self._index, self._store = case, index, store
        self.keys = case.profiles[index]
        self._zone = zone_named(self.keys.timezone or case.timezone)
        self._headers = {name: self.keys.columns.get(name, name) for name in names}
        self._pieces: dict[str, list[_Piece]] = {}
        self.offered: dict[str, None] = {}
        self.notes: list[str] = []
        self.spare_grid: Grid | None = None  # the time grid, for a case that uses no column

    @property
    def label(self) -> str:
        if self.keys.by_time:
            return f"the timetable {quoted(self.keys.name)}"
        return str(self.keys.path or f"the DataFrame of profiles entry {self._index + 1}")

    def has(self, name: str) -> bool:
        return name in self._pieces or name == self.keys.name

    def _unit_of(self, name: str) -> str | None:
        return self.keys.unit.get(name) if isinstance(self.keys.unit, dict) else self.keys.unit

    def load(self, window: Span | None, problems: list[Problem]) -> None:
        if self.keys.name is not None:
            self.offered[self.keys.name] = None
            return
        window = self._widened(window)
        for table in self._tables(problems):
            with collecting(problems):
                reader = TableReader(table, self.keys, self._zone, list(self._headers.values()))
                self.offered |= dict.fromkeys(reader.offered)
                if not self._headers:
                    self.spare_grid = span([reader.all_rows.grid, *filter(None, [self.spare_grid])])
                elif reader.found:
                    _ = reader.all_rows  # faults of the stamps are told once, not for each column
                for name, header in self._headers.items():
                    if header in reader.found:
                        with collecting(problems):
                            self._keep(
                                name,
                                reader,
                                *reader.series(header, window, self._unit_of(name)),
                                window,
                            )
                self.notes += [f"{table.name}: {note}." for note in reader.notes]

    def _widened(self, window: Span | None) -> Span | None:
        """Filling a gap needs the values on either side of it."""
        keys = self.keys
        if window is None or keys.typical_year or (keys.gaps != "skip" and keys.max_gap is None):
            return None
        margin = 2 * DAY + 2 * (microseconds(keys.max_gap) if keys.max_gap else 0)
        return window[0] - margin, window[1] + margin

    def _tables(self, problems: list[Problem]) -> Iterator[Table]:
        if self.keys.path is None:
            yield FrameTable(self.keys.data, self.label)
            return
        tables = find_tables(self.keys.path)
        every = [file for files in tables for file in files]
        blank = set(filter(is_blank, every)) if len(every) > 1 else set()
        if len(blank) < len(every):  # or else they are refused
            self.notes += [_passed_over(file) for file in every if file in blank]
            tables = [kept for files in tables if (kept := [f for f in files if f not in blank])]
        for files in tables:
            table: Table | None = None
            with collecting(problems):
                table = self._open(files)
            if table is not None and table.rows == 0 and len(tables) > 1:
                self.notes.append(_passed_over(table.name))
            elif table is not None:
                yield table

    def _open(self, files: list[Path]) -> Table:
        if kind_of(files[0]) == "parquet":
            return ParquetTable(files, zone_is_stated=self.keys.timezone is not None)
        is_long = self.keys.name_column is not None
        return open_sheet(files[0], self.keys, [] if is_long else self._headers.values())

    def _keep(
        self, name: str, reader: TableReader, placed: Placed, values: Floats, window: Span | None
    ) -> None:
        grid = placed.grid
        kept = grid.within(window[0] - grid.step, window[1]) if window else grid
        first = grid.index(kept.start)
        raw = Series(kept, self._store.put(values[first : first + kept.count]))
        piece = _Piece(reader.table.name, reader.placer.zone_used, grid, placed.is_step_known, raw)
        self._pieces.setdefault(name, []).append(piece)

    def _adjusted(self, name: str, values: Floats) -> Floats:
        scale, offset = (
            given.get(name, given.get(EVERY, usual))
            for given, usual in ((self.keys.scale, 1), (self.keys.offset, 0))
        )
        return values if (scale, offset) == (1, 0) else values * scale + offset

    def _typed_reading(self, name: str) -> Reading:
        unit = self._unit_of(name)
        quantity, divisor = conversion(unit, 1)
        table = self._adjusted(name, by_minute(self.keys.by_time) / divisor)
        sizes = np.abs(table[table != 0])
        return Reading(
            name, self.label, self._zone.key, unit, quantity, Grid(0, HOUR, 0),
            Timetable(table, self._zone), None, 0, 0,
            table.min(), table.max(), float(np.median(sizes)) if len(sizes) else 0.0,
        )  # fmt: skip

    def reading(self, name: str) -> Reading:
        if self.keys.by_time:
            return self._typed_reading(name)
        keys, pieces = self.keys, self._with_steps(name)
        unit = self._unit_of(name)
        extent = span([piece.placed_grid for piece in pieces])
        self._check_extent(name, extent, pieces)
        read = [piece for piece in pieces if piece.raw.grid.count]
        grid = extent.within(0, 0)
        if read:
            grid = extent.within(
                min(p.raw.grid.start for p in read), max(p.raw.grid.end for p in read)
            )

        is_as_read = (
            len(read) == 1 and read[0].raw.grid == grid and conversion(unit, grid.hours)[1] == 1
        )
        values = read[0].raw.on(grid) if is_as_read else _overlaid(read, grid, unit)
        adjusted = self._adjusted(name, values)
        is_as_read, values = is_as_read and adjusted is values, adjusted
        filled, continuation = np.zeros(grid.count, dtype=np.bool_), None
        if keys.gaps == "repeat":
            reach = microseconds(keys.max_gap) if keys.max_gap else np.inf
            values, filled, continuation = repeat_days(values, grid, zone_of(self._case), reach)
        elif keys.gaps != "skip":
            longest = microseconds(keys.max_gap) // grid.step if keys.max_gap else None
            values, filled = fill_gaps(values, keys.gaps == "hold", longest)

        def stored(array: Floats) -> Series:
            return Series(grid, self._store.put(array), keys.typical_year)

        is_known = ~np.isnan(values)
        known = values if is_known.all() else values[is_known]
        self.notes += [f"{self.label}: {note}." for note in about_values(name, known, unit)]
        sizes = np.abs(known[known != 0][:: len(known) // TYPICAL_SAMPLE + 1])
        return Reading(
            name=name,
            file=pieces[0].file if len(pieces) == 1 else f"{self.label} ({len(pieces)} files)",
            zone=pieces[-1].zone,
            unit=unit,
            quantity=conversion(unit, 1)[0],
            extent=extent,
            values=replace(read[0].raw, is_typical_year=keys.typical_year)
            if is_as_read and not filled.any()
            else stored(values),
            filled=stored(filled.astype(float)) if filled.any() else None,
            missing_steps=len(values) - len(known),
            filled_steps=int(filled.sum()),
            least=float(known.min()) if len(known) else np.nan,
            greatest=float(known.max()) if len(known) else np.nan,
            typical=float(np.median(sizes)) if len(sizes) else 0.0,
            continuation=continuation,
        )

    def _with_steps(self, name: str) -> list[_Piece]:
        """A file of one row shows no step, so it takes that of the others."""
        pieces = self._pieces[name]
        known = [piece.placed_grid.step for piece in pieces if piece.is_step_known]
        step = min(known, default=usual_step(np.array([p.placed_grid.start for p in pieces])))
        if step is None:
            self.notes.append(
                f"{pieces[0].file}: one row shows no step, so it is taken as 1 h; `step` sets it."
            )
            return pieces
        return [
            piece
            if piece.is_step_known
            else replace(
                piece,
                placed_grid=replace(piece.placed_grid, step=step),
                raw=replace(piece.raw, grid=replace(piece.raw.grid, step=step)),
            )
            for piece in pieces
        ]

    def _check_extent(self, name: str, extent: Grid, pieces: list[_Piece]) -> None:
        place = origin_of(self._case).place(("profiles", self._index))
        held = (
            sum(piece.placed_grid.end - piece.placed_grid.start for piece in pieces) // extent.step
        )
        if extent.count > min(limits.STEPS, max(500_000, 100 * held)):
            fault = (
                f"the files of {quoted(name)} lie so far apart that "
                f"they span {extent.count:,} steps."
            )
            raise refuse(place, fault, "Look for a mistyped year, and move stray files away.")
        for piece in pieces:
            grid = piece.placed_grid
            if grid.step % extent.step or (grid.start - extent.start) % extent.step:
                fault = (
                    f"its stamps are off the {show_duration(extent.step)} "
                    f"grid of the files beside it."
                )
                raise refuse(
                    piece.file,
                    fault,
                    "Export the files of one profile alike, or give their `step`.",
                )
        days = (extent.end - extent.start) / DAY
        if self.keys.typical_year and (not 365 <= days <= 370 or DAY % extent.step):
            remedy = (
                "Give one year, in steps that divide a day. If its months come from different "
                "years, give `start` and `step` in place of its stamps."
            )
            raise refuse(
                place, f"the typical year of {quoted(name)} covers {days:,g} days.", remedy
            )


def _passed_over(file: object) -> str:
    return f"{file}: it is empty, and is passed over."


def _overlaid(pieces: list[_Piece], grid: Grid, unit: str | None) -> Floats:
    values = np.full(grid.count, np.nan)
    for piece in pieces:  # oldest first, so that the newest value stands
        part = grid.within(piece.raw.grid.start, piece.raw.grid.end)
        new = piece.raw.on(part) / conversion(unit, piece.raw.grid.hours)[1]
        np.copyto(values[grid.index(part.start) :][: part.count], new, where=~np.isnan(new))
    return values


def span(grids: list[Grid]) -> Grid:
    """The finest of the grids, stretched over them all."""
    finest = min(grids, key=lambda grid: grid.step)
    return finest.between(min(grid.start for grid in grids), max(grid.end for grid in grids))
