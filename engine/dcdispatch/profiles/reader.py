"""One table of a profile entry, read as series on their own grids."""

from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np

from dcdispatch.arrays import Floats, Ints
from dcdispatch.case.profile_keys import ProfileSource
from dcdispatch.errors import refuse
from dcdispatch.profiles import plausibility
from dcdispatch.profiles.parse.table import Table, as_text
from dcdispatch.profiles.parse.values import ValueReader, is_run
from dcdispatch.profiles.place.grid import (
    zone_remedy,
)
from dcdispatch.profiles.place.placer import Placed, Placer
from dcdispatch.tabular.text import fold


class TableReader:
    """`headers` are the columns, or in a long table the names, that the case would use."""

    def __init__(
        self, table: Table, entry: ProfileSource, zone: ZoneInfo, headers: list[str]
    ) -> None:
        self.table, self._entry = table, entry
        if table.rows == 0:
            raise refuse(table.name, "the table has no rows.", "Export it again, with its data.")
        self._names: Ints | None = None
        if entry.name_column and entry.value_column:
            name_column = table.require(entry.name_column, "name_column")
            table.check_formulas([name_column])
            names = as_text(table.column(name_column))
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
        self.placer = Placer(table, entry, zone, self._value_columns, self.notes)

    def series(
        self, header: str, window: tuple[int, int] | None, unit: str | None
    ) -> tuple[Placed, Floats]:
        """The values on the series' own grid. Those outside the window may be left out."""
        if self._names is None:
            placed, column = self.all_rows, self.found[header]
        else:
            chosen = self.placer.is_data & (self._names == self.found[header])
            placed, column = self.placer.place(np.flatnonzero(chosen)), self._value_columns[0]
        self.placer.check_step(placed, unit)
        self.notes += plausibility.about_unit(
            [self.table.headers[column], *self.table.sample(column)[:1]], unit
        )
        rows, steps, grid = placed.rows, placed.steps, placed.grid
        if window is not None and placed.widths is None:
            needed = (steps >= grid.index(window[0] - grid.step + 1)) & (
                steps < grid.index(window[1])
            )
            rows, steps = rows[needed], steps[needed]
        skipped = placed.skipped.numbers
        found = self._values.numbers(
            column, np.concatenate([rows, skipped]) if len(skipped) else rows
        )
        if len(filled := np.flatnonzero(~np.isnan(found[len(rows) :]))):
            zone = self.placer.zone
            fault = f"does not exist in {zone.key}, where the clock skips it, yet it has a value."
            raise placed.skipped.refusal(filled, fault, zone_remedy(placed.grid.start, zone))
        if len(steps) == grid.count and is_run(steps):
            return placed, found[: len(rows)]
        values = np.full(grid.count if placed.widths is None else len(placed.widths), np.nan)
        values[steps] = found[: len(rows)]
        if placed.widths is not None:
            values = np.repeat(
                values / placed.widths if plausibility.is_energy(unit) else values, placed.widths
            )
        return placed, values

    @cached_property
    def all_rows(self) -> Placed:
        rows = np.flatnonzero(self.placer.is_data)
        return self.placer.place(
            rows if self._names is None else rows[self._names[rows] == self._names[rows[0]]]
        )

    @cached_property
    def _values(self) -> ValueReader:
        return ValueReader(
            self.table, self._value_columns, self.placer.is_data, self._entry.decimal
        )
