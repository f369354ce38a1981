"""Stamps that recur: harmless where the values do too, and otherwise a fault with some cause."""

import re
from collections.abc import Callable, Collection
from zoneinfo import ZoneInfo

import numpy as np

from dcdispatch.arrays import Flags, Floats, Ints
from dcdispatch.errors import listing, quoted
from dcdispatch.profiles.parse.headers import is_value
from dcdispatch.profiles.parse.table import Table, as_text
from dcdispatch.profiles.parse.time_columns import words_of
from dcdispatch.profiles.place.clock_changes import both_readings

MOST_KEYS = 1000
_KEY_HEADER = re.compile(
    r"\b(id|entity|name|sensor|meter|channel|device|tag|topic|series|register|field|variable)\b"
)


def first_and_again(stamps: Ints) -> tuple[Ints, Ints]:
    """For each row that repeats a stamp: the row that had it before, and itself."""
    if (stamps[1:] > stamps[:-1]).all():
        return np.empty(0, np.int64), np.empty(0, np.int64)
    order = np.argsort(stamps, kind="stable")
    repeats = np.flatnonzero(np.diff(stamps[order]) == 0)
    return order[repeats], order[repeats + 1]


def copies(stamps: Ints, zone: ZoneInfo, values_of: Callable[[Ints], Floats]) -> Flags:
    """The rows that only repeat another. An hour that the clock repeats may be there twice."""
    is_copy, some = np.zeros(len(stamps), dtype=np.bool_), np.union1d(*first_and_again(stamps))
    if not len(some):
        return is_copy
    bits = np.nan_to_num(values_of(some) + 0.0, nan=np.inf).view(np.int64)
    _, firsts = np.unique(np.column_stack([stamps[some], bits]), axis=0, return_index=True)
    is_copy[some], is_copy[some[firsts]] = True, False
    twice = some[np.less(*both_readings(stamps[some], zone))]
    for stamp in np.unique(stamps[twice]):
        own = twice[stamps[twice] == stamp]
        is_copy[own[1]] &= np.count_nonzero(~is_copy[own]) > 1
    return is_copy


def remedy_by_keys(table: Table, first: Ints, again: Ints, taken: Collection[int]) -> str:
    """Names the columns that tell these rows apart."""
    keys = {}
    for index in (index for index in range(len(table.headers[:50])) if index not in taken):
        cells = as_text(table.column(index))
        one, other = (cells.take(rows[:200]).to_pylist() for rows in (first, again))
        is_label = not any(map(is_value, one)) or _KEY_HEADER.search(words_of(table.headers[index]))
        is_of_the_clock = re.search(r"utc|offset|zone|\bdst", words_of(table.headers[index]))
        if is_label and one != other and table.headers[index] and not is_of_the_clock:
            keys[table.headers[index]] = one[0]
    chosen = ", ".join(f"{quoted(header)}: {quoted(value)}" for header, value in keys.items())
    return f"Choose rows with `where`, as in `where: {{{chosen}}}`." if keys else ""


def doubt_mixed_series(table: Table, rows: Ints, taken: Collection[int]) -> str | None:
    """Samples of several sensors never share a stamp, so nothing else would tell."""
    for index, header in enumerate(table.headers):
        if index not in taken and _KEY_HEADER.search(words_of(header)):
            names = as_text(table.column(index)).take(rows).unique()
            if 1 < len(names) <= min(MOST_KEYS, len(rows) / 2):
                return f"its rows have {listing(names, 3)} as their {quoted(header)}"
    return None
