"""One table of a profile entry, read as series on their own grids."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from dcdispatch.arrays import Flags, Floats, Ints
from dcdispatch.case.schema import ProfileSource
from dcdispatch.errors import InputError, counted, quoted, refuse
from dcdispatch.profiles import doubts, irregular
from dcdispatch.profiles.body import rows_with_stamps, rows_without_stamps
from dcdispatch.profiles.sheet import SheetTable
from dcdispatch.profiles.stamps import Stamps, read_stamps
from dcdispatch.profiles.table import Table, as_text
from dcdispatch.profiles.time_columns import find_time_columns
from dcdispatch.profiles.timing import (
    Rows,
    check_repeats,
    fit_grid,
    to_utc,
    usual_step,
    zone_remedy,
)
from dcdispatch.tabular.numbers import find_decimal, parse_numbers
from dcdispatch.tabular.text import fold
from dcdispatch.timeline import HOUR, Grid, microseconds, parse_moment, show_duration

_LARGEST_VALUE = 1e15


@dataclass(frozen=True)
class Placed:
    """Where the rows of one series fall."""

    grid: Grid
    rows: Ints
    steps: Ints
    skipped: Rows  # stamped with a time that the clock skips; they must be empty
    is_step_known: bool = True
    widths: Ints | None = None  # where rows' steps differ in length: each one's in the grid's steps
    longer_step: tuple[int, int] | None = None  # a row from which the step is longer, and that step


class TableReader:
    """`headers` are the columns, or in a long table the names, that the case would use."""

    def __init__(
        self, table: Table, entry: ProfileSource, zone: ZoneInfo, headers: list[str]
    ) -> None:
        self.table, self._entry, self._zone = table, entry, zone
        if table.rows == 0:
            raise refuse(table.name, "the table has no rows.", "Export it again, with its data.")
        self._names: Ints | None = None
        if entry.name_column and entry.value_column:
            names = as_text(table.column(table.require(entry.name_column, "name_column")))
            encoded = names.dictionary_encode()
            self.offered: list[str] = encoded.dictionary.to_pylist()
            self._names = np.asarray(encoded.indices)
            self._value_columns = [table.require(entry.value_column, "value_column")]
            by_folded = {fold(name): index for index, name in enumerate(self.offered)}
            exact = {name: index for index, name in enumerate(self.offered)}
            found = {header: exact.get(header, by_folded.get(fold(header))) for header in headers}
        else:
            self.offered = [header for header in table.headers if header]
            folded = set(map(fold, self.offered))
            found = {header: table.find(header) for header in headers if fold(header) in folded}
            self._value_columns = [index for index in found.values() if index is not None]
        self.found = {header: index for header, index in found.items() if index is not None}
        self.notes: list[str] = []

    def series(
        self, header: str, window: tuple[int, int] | None, unit: str | None
    ) -> tuple[Placed, Floats]:
        """The values on the series' own grid. Those outside the window may be left out."""
        if self._names is None:
            placed, column = self.all_rows, self.found[header]
        else:
            chosen = self._is_data & (self._names == self.found[header])
            placed, column = self._place(np.flatnonzero(chosen)), self._value_columns[0]
        self._check_step(placed, unit)
        self.notes += doubts.about_unit(
            [self.table.headers[column], *self.table.sample(column)[:1]], unit
        )
        rows, steps, grid = placed.rows, placed.steps, placed.grid
        if window is not None and placed.widths is None:
            needed = (steps >= grid.index(window[0] - grid.step + 1)) & (
                steps < grid.index(window[1])
            )
            rows, steps = rows[needed], steps[needed]
        skipped = placed.skipped.numbers
        found = self._numbers(column, np.concatenate([rows, skipped]) if len(skipped) else rows)
        if len(filled := np.flatnonzero(~np.isnan(found[len(rows) :]))):
            fault = (
                f"does not exist in {self._zone.key}, where the clock skips it, yet it has a value."
            )
            raise placed.skipped.refusal(filled, fault, zone_remedy(placed.grid.start, self._zone))
        if len(steps) == grid.count and _is_run(steps):
            return placed, found[: len(rows)]
        values = np.full(grid.count if placed.widths is None else len(placed.widths), np.nan)
        values[steps] = found[: len(rows)]
        if placed.widths is not None:
            values = np.repeat(
                values / placed.widths if doubts.is_energy(unit) else values, placed.widths
            )
        return placed, values

    def _check_step(self, placed: Placed, unit: str | None) -> None:
        if placed.longer_step is not None:
            row, longer = placed.longer_step
            fault = (
                f"rows are {show_duration(longer)} apart from here, "
                f"but the file's step is {show_duration(placed.grid.step)}"
            )
            if doubts.is_energy(unit):
                remedy = "Split the file where its step changes, and put both parts in one folder."
                raise refuse(
                    self.table.place(row), f"{fault}, so their energy would be misread.", remedy
                )
            if self._entry.gaps == "skip":
                self.notes.append(
                    f"at {quoted(self._written_stamp(row))}, {fault}; `gaps: "
                    f"hold` fills the steps between"
                )

    @cached_property
    def all_rows(self) -> Placed:
        rows = np.flatnonzero(self._is_data)
        return self._place(
            rows if self._names is None else rows[self._names[rows] == self._names[rows[0]]]
        )

    @property
    def zone_used(self) -> str:
        stated = self._entry.start is None and self._stamps.is_utc
        return "stamps with offsets" if stated else self._zone.key

    @cached_property
    def _stamp_column(self) -> tuple[pa.Array, bool]:
        columns = find_time_columns(self.table, self._entry, self._value_columns)
        header = " ".join(self.table.headers[index] for index in columns.indices)
        if self._entry.timezone is None and doubts.says_utc(header):
            self._zone = ZoneInfo("UTC")
        if doubts.says_end(header) and "stamps" not in self._entry.model_fields_set:
            self.notes.append(
                f"{quoted(header)} suggests that stamps mark each step's end; if so, "
                f"set `stamps: end`"
            )
        return columns.read(self.table), columns.are_starts

    @cached_property
    def _stamps(self) -> Stamps:
        column, are_starts = self._stamp_column
        stamps = read_stamps(column, self.table, self._zone, self._entry.time_format)
        if stamps.has_24_00 and "stamps" not in self._entry.model_fields_set:
            self.notes.append(
                "24:00 suggests that stamps mark each step's end; if so, set `stamps: end`"
            )
        return replace(stamps, are_starts=are_starts or stamps.are_starts)

    @cached_property
    def _is_data(self) -> Flags:
        if self._entry.start is not None:
            is_data = rows_without_stamps(self.table, self._value_columns)
        else:
            column, _ = self._stamp_column
            is_data = rows_with_stamps(
                self.table, column, self._stamps.readable, self._value_columns
            )
        if isinstance(self.table, SheetTable):
            self.table.check_width(is_data)
            self.table.check_later_headers(is_data)
        return is_data

    def _place(self, numbers: Ints) -> Placed:
        entry = self._entry
        step = microseconds(entry.step) if entry.step else None
        if not len(numbers):
            raise refuse(
                self.table.name, "a series has no rows.", "Export it again, with its data."
            )
        rows = Rows(numbers, self.table.place, self._written_stamp)
        if entry.start is not None and step is not None:
            start = parse_moment(entry.start, self._zone, "start")
            start -= step if entry.stamps == "end" else 0
            nothing = np.zeros(len(numbers), dtype=np.bool_)
            return Placed(
                Grid(start, step, len(numbers)), numbers, np.arange(len(numbers)), rows[nothing]
            )

        written = self._stamps.values[numbers]
        if entry.stamps == "end" and not self._stamps.is_utc:
            written = irregular.with_late_midnights(written, step or usual_step(written) or HOUR)
        readings: list[Placed] = []
        refusal = None
        for before, after in self._shifts(step or usual_step(written) or HOUR):
            try:
                readings.append(self._place_on_grid(written - before, after, step, rows))
            except InputError as error:
                refusal = refusal or error
        if not readings and refusal:
            raise refusal
        return min(readings, key=lambda placed: len(placed.skipped.numbers))

    def _shifts(self, step: int) -> Iterator[tuple[int, int]]:
        """What to take off each stamp, before and after the zone is applied, to reach its start.

        Around a clock change, meters write a step's end in the time of either side.
        """
        if self._entry.stamps == "start" or self._stamps.are_starts:
            yield 0, 0
        else:
            yield from ((step, 0), (0, step))

    def _place_on_grid(self, written: Ints, shift: int, step: int | None, rows: Rows) -> Placed:
        instants, exists = written, np.ones(len(written), dtype=np.bool_)
        remedy = "Keep one row for each stamp."
        if not self._stamps.is_utc:
            instants, exists = to_utc(written, self._zone, rows)
            remedy += " If the clock was set back there, set the file's `timezone` to its zone."
        if self._names is None and np.count_nonzero(np.diff(np.sort(written))) < len(written) / 2:
            remedy += " For a long table, give `name_column` and `value_column`."
        if not exists.any():
            fault = f"does not exist in {self._zone.key}."
            raise rows.refusal(np.arange(1), fault, zone_remedy(int(written[0]), self._zone))
        instants = instants[exists] - shift
        check_repeats(instants, rows[exists], remedy)
        step = step or usual_step(instants)
        kept, skipped = rows[exists], rows[~exists]
        if step and (wall := irregular.clock_readings(instants, step, self._zone)) is not None:
            by_clock = fit_grid(wall, step, kept, ZoneInfo("UTC"))
            edges = irregular.instants_of(np.r_[by_clock.stamps(), by_clock.end], self._zone)
            fine = int(np.gcd.reduce(np.r_[np.diff(edges), HOUR]))
            grid = Grid(int(edges[0]), fine, 0).between(int(edges[0]), int(edges[-1]))
            return Placed(
                grid,
                kept.numbers,
                (wall - by_clock.start) // step,
                skipped,
                widths=np.diff(edges) // fine,
            )
        grid = fit_grid(instants, step or HOUR, kept, self._zone)
        longer = irregular.longer_step(instants, grid.step)
        longer = longer and (int(kept.numbers[longer[0]]), longer[1])
        steps = (instants - grid.start) // grid.step
        return Placed(grid, kept.numbers, steps, skipped, step is not None, longer_step=longer)

    def _written_stamp(self, row: int) -> str:
        text = str(as_text(self._stamp_column[0][row : row + 1])[0])
        return (
            text if self.table.is_sheet else text.replace(".000000000", "").replace(".000000", "")
        )

    @cached_property
    def _decimal(self) -> str:
        columns = (self.table.column(index) for index in self._value_columns)
        text = (
            as_text(_rows_of(c, np.flatnonzero(self._is_data)))
            for c in columns
            if not _is_numeric(c.type)
        )
        remedy = "Set `decimal` to '.' or ','."
        return self._entry.decimal or find_decimal(
            self.table.name, self.table.separator, text, remedy
        )

    def _numbers(self, index: int, rows: Ints) -> Floats:
        if not len(rows):
            return np.empty(0)
        wanted = None
        if not self.table.is_sheet:  # a sheet has been read already
            wanted = np.zeros(self.table.rows, dtype=np.bool_)
            wanted[rows] = True
        column = _rows_of(self.table.column(index, wanted), rows)
        if _is_numeric(column.type):
            values = np.array(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
            unreadable = np.zeros(len(rows), dtype=np.bool_)
        else:
            values, unreadable = parse_numbers(as_text(column), self._decimal)
        if len(faulty := np.flatnonzero(unreadable | (np.abs(values) > _LARGEST_VALUE))):
            fault = (
                f"{quoted(column[int(faulty[0])])} in the column "
                f"{quoted(self.table.headers[index])} is not a number that can be used."
            )
            if len(faulty) > 1:
                fault += f" So it is with {counted(len(faulty) - 1, 'more cell')}."
            remedy = (
                "Write a finite number, with no unit and the file's one `decimal` mark, "
                "or leave the cell empty."
            )
            raise refuse(self.table.place(int(rows[faulty[0]])), fault, remedy)
        return values


def _is_run(numbers: Ints) -> bool:
    """Whether different numbers count up one by one. Most do, and then nothing need be copied."""
    return (
        bool(len(numbers))
        and numbers[-1] - numbers[0] == len(numbers) - 1
        and bool((numbers[1:] > numbers[:-1]).all())
    )


def _rows_of(column: pa.Array, rows: Ints) -> pa.Array:
    return column.slice(rows[0], len(rows)) if _is_run(rows) else column.take(rows)


def _is_numeric(kind: pa.DataType) -> bool:
    tests = ("is_floating", "is_integer", "is_decimal", "is_boolean", "is_null")
    return any(getattr(pa.types, test)(kind) for test in tests)
