"""Find the table in a text file or a workbook, under whatever titles stand above it."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pyarrow as pa

from dcdispatch.arrays import Flags
from dcdispatch.case.profile_keys import ProfileSource
from dcdispatch.errors import InputError, listing, quoted, refuse
from dcdispatch.profiles.parse.table import Table
from dcdispatch.tabular.calendar_text import looks_like_date
from dcdispatch.tabular.cells import Cells, is_empty
from dcdispatch.tabular.files import read_sheets
from dcdispatch.tabular.formulas import RECALCULATE
from dcdispatch.tabular.numbers import ANY_NUMBER
from dcdispatch.tabular.text import fold

HEADER_SEARCH_ROWS = 200
_NUMBER = re.compile(ANY_NUMBER, re.IGNORECASE)


class SheetTable(Table):
    is_sheet = True

    def __init__(self, cells: Cells, header: int) -> None:
        self._cells, self._first = cells, header + 1
        self.name, self.separator = cells.place(), cells.separator
        self.headers = [cell.removeprefix("# ") for cell in cells.row(header)]
        self.rows = len(cells) - self._first

    def column(self, index: int, wanted: Flags | None = None) -> pa.Array:
        return self._cells.columns[index][self._first :]

    def place(self, row: int) -> str:
        return self._cells.place(self._first + row)

    def check_formulas(self, columns: Collection[int], counts: Flags | None = None) -> None:
        for row, column in sorted(self._cells.uncalculated):
            own = row - self._first
            if column in columns and own >= 0 and (counts is None or counts[own]):
                raise _uncalculated(self._cells, row, quoted(self.headers[column]))

    def check_width(self, is_data: Flags) -> None:
        """A cell beyond the last header means that the row's cells have slipped."""
        width = max(index for index, header in enumerate(self.headers) if header) + 1
        for index in range(width, len(self.headers)):
            stray = is_data & ~is_empty(self.column(index))
            if self.separator is not None and stray.any():
                row = int(stray.argmax())
                fault = (
                    f"the row has a cell, {quoted(self.column(index)[row])}, "
                    f"beyond the last header."
                )
                remedy = (
                    "If a comma split a number, put the numbers in quotes or separate the cells "
                    "with semicolons. Otherwise give that column a header."
                )
                raise refuse(self.place(row), fault, remedy)

    def check_later_headers(self, is_data: Flags) -> None:
        """Joined exports repeat their header. One that differs begins another table."""
        data = np.flatnonzero(is_data)
        for row in np.flatnonzero(~is_data[: data[-1]])[:HEADER_SEARCH_ROWS] if len(data) else ():
            cells = [fold(cell) for cell in self._cells.row(self._first + row)]
            own = [fold(header) for header in self.headers]
            if (
                row > data[0]
                and cells != own
                and any(a and a == b for a, b in zip(cells, own, strict=True))
            ):
                fault = "a second table, with other headers, begins here."
                raise refuse(
                    self.place(row), fault, "Give each table a file or a sheet of its own."
                )


def _uncalculated(cells: Cells, row: int, column: str) -> InputError:
    fault = f"{column} holds a formula that was never worked out."
    return refuse(cells.place(row), fault, RECALCULATE)


def open_sheet(path: Path, entry: ProfileSource, wanted: Collection[str]) -> SheetTable:
    """`wanted` are the headers that the case would use, which mark the header row."""
    keys = [*entry.time_column, entry.name_column, entry.value_column]
    headers = {fold(header) for header in [*wanted, *keys] if header}
    sheets = list(read_sheets(path, entry.sheet, entry.encoding))
    found = [(cells, row) for cells in sheets if (row := _header_by_name(cells, headers)) >= 0]
    if len(found) > 1:
        fault = f"the sheets {listing(cells.sheet for cells, _ in found)} could each be the one."
        raise refuse(path, fault, "Name one with `sheet`.")
    found = found or [(cells, row) for cells in sheets if (row := _header_by_shape(cells)) >= 0]
    if not found:
        for cells in (cells for cells in sheets if cells.uncalculated):
            raise _uncalculated(cells, min(cells.uncalculated)[0], "a cell")
        fault = "no header row with data below it was found."
        raise refuse(path, fault, "Head the columns with `time` and the profiles' names.")
    return SheetTable(*found[0])


def _head(cells: Cells) -> list[tuple[str, ...]]:
    columns = (column[:HEADER_SEARCH_ROWS].to_pylist() for column in cells.columns)
    return list(zip(*columns, strict=True))


def _is_value(cell: str) -> bool:
    return len(cell) < 100 and (bool(_NUMBER.fullmatch(cell)) or looks_like_date(cell))


def _header_by_name(cells: Cells, headers: set[str]) -> int:
    """The row with the most wanted headers, of those that have values soon after them."""
    head = _head(cells)
    best, found = (0, 0, False), -1
    for index, row in enumerate(head):
        named = len({fold(cell.removeprefix("# ")) for cell in row} & headers)
        if not named or any(map(looks_like_date, row)):
            continue
        below = [later for later in head[index + 1 :] if any(later)][:20]
        has_values = [any(map(_is_value, later)) for later in below]
        only_names = all(fold(cell) in headers or not _is_value(cell) for cell in row)
        score = (named, only_names * sum(map(bool, row)), any(has_values[:1]))
        if any(has_values) and score > best:
            best, found = score, index
    return found


def _header_by_shape(cells: Cells) -> int:
    """The fullest row of words that has mostly values under it."""
    rows = [(index, row) for index, row in enumerate(_head(cells)) if any(row)]
    counts = [(sum(map(bool, row)), sum(map(_is_value, row))) for _, row in rows]
    candidates = [
        (filled, index)
        for (index, _), (filled, values), (_, below) in zip(rows, counts, counts[1:], strict=False)
        if not values and below
    ]
    return max(candidates)[1] if candidates else -1
