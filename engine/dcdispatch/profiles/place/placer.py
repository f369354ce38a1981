"""Where the rows of a table fall in time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from dcdispatch.arrays import Flags, Ints
from dcdispatch.case.profile_keys import ProfileSource
from dcdispatch.errors import InputError, quoted, refuse
from dcdispatch.profiles import plausibility
from dcdispatch.profiles.parse.data_rows import rows_with_stamps, rows_without_stamps
from dcdispatch.profiles.parse.sheet import SheetTable
from dcdispatch.profiles.parse.stamps import Stamps, read_stamps, reading_its_zone
from dcdispatch.profiles.parse.table import Table, as_text
from dcdispatch.profiles.parse.time_columns import find_time_columns
from dcdispatch.profiles.place import irregular
from dcdispatch.profiles.place.grid import (
    Rows,
    check_repeats,
    fit_grid,
    to_utc,
    usual_step,
    zone_remedy,
)
from dcdispatch.timeline import HOUR, UTC_ZONE, Grid, microseconds, parse_moment, show_duration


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


class Placer:
    """Doubts about the stamps are added to `notes`."""

    def __init__(
        self,
        table: Table,
        entry: ProfileSource,
        zone: ZoneInfo,
        value_columns: list[int],
        notes: list[str],
    ) -> None:
        self._table, self._entry, self.zone = table, entry, zone
        self._value_columns, self._notes = value_columns, notes

    @property
    def zone_used(self) -> str:
        stated = self._entry.start is None and self._stamps.is_utc
        return "stamps with offsets" if stated else self.zone.key

    @cached_property
    def _stamp_column(self) -> tuple[pa.Array, bool]:
        columns = find_time_columns(self._table, self._entry, self._value_columns)
        self._table.check_formulas(columns.indices)
        header = " ".join(self._table.headers[index] for index in columns.indices)
        if self._entry.timezone is None and plausibility.says_utc(header):
            self.zone = UTC_ZONE
        if plausibility.says_end(header) and "stamps" not in self._entry.model_fields_set:
            self._notes.append(
                f"{quoted(header)} suggests that stamps mark each step's end; if so, "
                f"set `stamps: end`"
            )
        return columns.read(self._table), columns.are_starts

    @cached_property
    def _stamps(self) -> Stamps:
        column, are_starts = self._stamp_column
        time_format = self._entry.time_format
        if time_format and self._entry.timezone is None:
            time_format = reading_its_zone(time_format)
        stamps = read_stamps(column, self._table, self.zone, time_format)
        if stamps.has_24_00 and "stamps" not in self._entry.model_fields_set:
            self._notes.append(
                "24:00 suggests that stamps mark each step's end; if so, set `stamps: end`"
            )
        return replace(stamps, are_starts=are_starts or stamps.are_starts)

    @cached_property
    def is_data(self) -> Flags:
        if self._entry.start is not None:
            is_data = rows_without_stamps(self._table, self._value_columns)
        else:
            column, _ = self._stamp_column
            is_data = rows_with_stamps(
                self._table, column, self._stamps.readable, self._value_columns
            )
            self._table.check_formulas(self._value_columns, is_data)
        if isinstance(self._table, SheetTable):
            self._table.check_width(is_data)
            self._table.check_later_headers(is_data)
        return is_data

    def place(self, numbers: Ints) -> Placed:
        entry = self._entry
        step = microseconds(entry.step) if entry.step else None
        if not len(numbers):
            raise refuse(
                self._table.name, "a series has no rows.", "Export it again, with its data."
            )
        rows = Rows(numbers, self._table.place, self._written_stamp)
        if entry.start is not None and step is not None:
            start = parse_moment(entry.start, self.zone, "start")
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
            instants, exists = to_utc(written, self.zone, rows)
            remedy += " If the clock was set back there, set the file's `timezone` to its zone."
        if (
            self._entry.name_column is None
            and np.count_nonzero(np.diff(np.sort(written))) < len(written) / 2
        ):
            remedy += " For a long table, give `name_column` and `value_column`."
        if not exists.any():
            fault = f"does not exist in {self.zone.key}."
            raise rows.refusal(np.arange(1), fault, zone_remedy(int(written[0]), self.zone))
        instants = instants[exists] - shift
        check_repeats(instants, rows[exists], remedy)
        step = step or usual_step(instants)
        kept, skipped = rows[exists], rows[~exists]
        if step and (wall := irregular.clock_readings(instants, step, self.zone)) is not None:
            by_clock = fit_grid(wall, step, kept, UTC_ZONE)
            edges = irregular.instants_of(np.r_[by_clock.stamps(), by_clock.end], self.zone)
            fine = int(np.gcd.reduce(np.r_[np.diff(edges), HOUR]))
            grid = Grid(int(edges[0]), fine, 0).between(int(edges[0]), int(edges[-1]))
            return Placed(
                grid,
                kept.numbers,
                (wall - by_clock.start) // step,
                skipped,
                widths=np.diff(edges) // fine,
            )
        grid = fit_grid(instants, step or HOUR, kept, self.zone)
        longer = irregular.longer_step(instants, grid.step)
        longer = longer and (int(kept.numbers[longer[0]]), longer[1])
        steps = (instants - grid.start) // grid.step
        return Placed(grid, kept.numbers, steps, skipped, step is not None, longer_step=longer)

    def _written_stamp(self, row: int) -> str:
        text = str(as_text(self._stamp_column[0][row : row + 1])[0])
        return (
            text if self._table.is_sheet else text.replace(".000000000", "").replace(".000000", "")
        )

    def check_step(self, placed: Placed, unit: str | None) -> None:
        if placed.longer_step is not None:
            row, longer = placed.longer_step
            fault = (
                f"rows are {show_duration(longer)} apart from here, "
                f"but the file's step is {show_duration(placed.grid.step)}"
            )
            if plausibility.is_energy(unit):
                remedy = "Split the file where its step changes, and put both parts in one folder."
                raise refuse(
                    self._table.place(row), f"{fault}, so their energy would be misread.", remedy
                )
            if self._entry.gaps == "skip":
                self._notes.append(
                    f"at {quoted(self._written_stamp(row))}, {fault}; `gaps: "
                    f"hold` fills the steps between"
                )
