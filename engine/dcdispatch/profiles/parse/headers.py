"""Where a sheet's header is, under whatever titles stand above it, and where its tables begin."""

import re
from itertools import combinations_with_replacement

import numpy as np
import pyarrow.compute as pc

from dcdispatch.tabular.calendar_text import looks_like_date
from dcdispatch.tabular.cells import Cells, Head
from dcdispatch.tabular.numbers import ANY_NUMBER
from dcdispatch.tabular.text import fold

MOST_HEADER_ROWS = 8
MOST_ROWS_BETWEEN_DATA = 20_000
_NUMBER = re.compile(ANY_NUMBER, re.IGNORECASE)


def is_value(cell: str) -> bool:
    return len(cell) < 100 and (bool(_NUMBER.fullmatch(cell)) or looks_like_date(cell))


def header_by_name(head: Head, headers: set[str]) -> int | None:
    """The row with the most wanted headers, of those that have values soon after them."""
    best, found = (0, 0, False), None
    for index, row in enumerate(head):
        named = len({fold(cell.removeprefix("# ")) for cell in row} & headers)
        if not named or any(map(looks_like_date, row)):
            continue
        below = [later for later in head[index + 1 :] if any(later)][:20]
        has_values = [any(map(is_value, later)) for later in below]
        only_names = all(fold(cell) in headers or not is_value(cell) for cell in row)
        score = (named, only_names * sum(map(bool, row)), any(has_values[:1]))
        if any(has_values) and score > best:
            best, found = score, index
    return found


def header_by_shape(head: Head) -> int | None:
    """The fullest row of words that has mostly values under it."""
    rows = [(index, row) for index, row in enumerate(head) if any(row)]
    counts = [(sum(map(bool, row)), sum(map(is_value, row))) for _, row in rows]
    candidates = [
        (filled, index)
        for (index, _), (filled, values), (_, below) in zip(rows, counts, counts[1:], strict=False)
        if not values and below
    ]
    return max(candidates)[1] if candidates else None


def header_rows(head: Head, row: int) -> range:
    """This row, and those beside it that head the columns too."""

    def heads(index: int) -> bool:
        cells = head[index] if 0 <= index < len(head) else ()
        is_wide = any(cells[1:]) and not cells[0].startswith("#")
        # A figure in a header, such as a serial number, has a word before it.
        is_data = any(map(is_value, cells)) and (index > row or is_value(cells[0]))
        return is_wide and not is_data and not any(map(looks_like_date, cells))

    first, last = row, row + 1
    while heads(last) and last - first < MOST_HEADER_ROWS:
        last += 1
    while heads(first - 1) and last - first < MOST_HEADER_ROWS:
        first -= 1
    return range(first, last)


def labels_by_column(rows: Head) -> list[list[str]]:
    """Above the last row, a cell also heads the empty ones to its right, as if merged."""
    labels: list[list[str]] = [[] for _ in rows[0]]
    for number, row in enumerate(rows):
        left, spans = "", number < len(rows) - 1 and sum(map(bool, row[1:])) > 1
        for index, cell in enumerate(row):
            label = cell.removeprefix("# ") or (left if spans and rows[-1][index] else "")
            left = label if index else ""
            labels[index] += [label] if label else []
    return labels


def joins_of(labels: list[str]) -> list[str]:
    spans = combinations_with_replacement(range(len(labels)), 2)
    return [" ".join(labels[first : last + 1]) for first, last in spans]


def stacked_tables(cells: Cells) -> list[Cells]:
    """Each begins with the rows of words above its data. Tables without dates count as notes."""
    rows = np.arange(len(cells))
    for column in cells.columns:
        has_figure = pc.match_substring_regex(column.take(rows), r"^[-+−(]?[.,]?\d")
        rows = rows[~np.asarray(has_figure, dtype=np.bool_)]
    rows = rows[:MOST_ROWS_BETWEEN_DATA]
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1) if len(rows) else []
    starts, dated = [], []
    for run in runs:
        words = [row for row in map(cells.row, run[-MOST_HEADER_ROWS:]) if any(row)]
        below = cells.row(run[-1] + 1) if run[-1] + 1 < len(cells) else []
        width = min(sum(map(bool, below)), 2)
        if width and any(
            sum(map(bool, row)) >= width and not any(map(is_value, row)) for row in words
        ):
            starts.append(int(run[0]))
            dated.append(any(map(looks_like_date, below)))
    if any(dated):  # a small table of facts stays with the data below it
        follows_data = [True, *dated[: len(dated) - 1]]
        last = max(index for index, has_dates in enumerate(dated) if has_dates)
        starts = [start for start, is_new in zip(starts, follows_data, strict=True) if is_new]
        count = sum(follows_data[: last + 1])
    else:
        count = len(starts)
    edges = [0, *starts[1:], len(cells)]
    return [cells.between(edges[n], edges[n + 1]) for n in range(max(count, 1))]
