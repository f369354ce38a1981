"""Which columns of a table hold its stamps."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from dcdispatch.case.profile_keys import ProfileSource
from dcdispatch.errors import listing, refuse
from dcdispatch.profiles.parse.table import Table, as_text
from dcdispatch.tabular.calendar_text import has_clock, looks_like_clock, looks_like_date
from dcdispatch.tabular.text import fold

_TIME_HEADER = re.compile(
    r"(time|date|datetime|timestamp|stamp|ts|epoch|unix|zeit|datum|zeitstempel|start|index)\b.*"
)
_CALENDAR_HEADERS = ("year", "month", "day", "hour", "minute")
_CLOCK_HEADERS = ("time", "hour", "uhrzeit", "stunde", "zeit")


@dataclass(frozen=True)
class TimeColumns:
    indices: tuple[int, ...]  # a stamp; a date and a time; or year, month, day, hour and minute
    are_starts: bool = False  # a column of ends stands beside them

    def read(self, table: Table) -> pa.Array:
        """The stamps as one column."""
        columns = [table.column(index) for index in self.indices]
        if len(columns) == 1:
            return columns[0]
        texts = [as_text(column) for column in columns]
        if len(texts) == 2:
            # A spreadsheet gives a date its midnight.
            day = pc.replace_substring_regex(texts[0], r"[T ]0?0:00(:00(\.0+)?)?$", "")
            return pc.utf8_trim(pc.binary_join_element_wise(day, texts[1], " "), " ")
        day = pc.binary_join_element_wise(*texts[:3], "-")
        clock = pc.binary_join_element_wise(*(pc.utf8_lpad(t, 2, "0") for t in texts[3:]), ":")
        joined = pc.binary_join_element_wise(day, clock, " ")
        return pc.if_else(pc.equal(texts[2], ""), texts[0], joined)


def find_time_columns(table: Table, entry: ProfileSource, taken: Collection[int]) -> TimeColumns:
    """`taken` are the columns of values."""
    if entry.time_column:
        return TimeColumns(tuple(table.require(name, "time_column") for name in entry.time_column))
    samples = {i: table.sample(i) for i in range(len(table.headers)) if i not in taken}
    words = {i: fold(table.headers[i]).replace("_", " ").strip() for i in samples}

    def mostly(test: Callable[[str], bool]) -> list[int]:
        # Digits in a short file's titles and notes must not outvote its stamps.
        cells = {i: [c for c in sample if re.search(r"\d", c)] for i, sample in samples.items()}
        return [i for i in cells if cells[i] and sum(map(test, cells[i])) >= len(cells[i]) / 2]

    dates, clocks = mostly(looks_like_date), mostly(looks_like_clock)
    by_word = {word: index for index, word in words.items()}
    if not dates and all(word in by_word for word in _CALENDAR_HEADERS[:4]):
        return TimeColumns(tuple(by_word[word] for word in _CALENDAR_HEADERS if word in by_word))
    named = [index for index, word in words.items() if _TIME_HEADER.fullmatch(word)]
    dates = dates or [index for index in named if index not in clocks][:1]
    if not dates:
        remedy = (
            f"Name it with `time_column`; the columns are {listing(filter(None, table.headers))}. "
            "If the stamps are absent or have no year, give `start` and `step`."
        )
        raise refuse(table.name, "no column of time stamps was found.", remedy)

    stamps = [index for index in dates if any(map(has_clock, samples[index]))]
    clocks = clocks or [by_word[word] for word in _CLOCK_HEADERS if word in by_word]
    clocks = [index for index in clocks if index not in dates and samples[index]]
    if not stamps and clocks:
        start = _start_of_pair(clocks, samples)
        day = dates[clocks.index(start)] if start is not None and len(dates) == 2 else dates[0]
        return TimeColumns((day, clocks[0] if start is None else start), start is not None)
    return _choose(table, stamps or dates, samples, words)


def _choose(
    table: Table, stamps: list[int], samples: dict[int, list[str]], words: dict[int, str]
) -> TimeColumns:
    if (start := _start_of_pair(stamps, samples)) is not None:
        return TimeColumns((start,), are_starts=True)
    for chosen in (stamps, [index for index in stamps if words[index] == "time"]):
        if len(chosen) == 1:
            return TimeColumns((chosen[0],))
    fault = f"the columns {listing(table.headers[index] for index in stamps)} all hold stamps."
    raise refuse(table.name, fault, "Name the right one with `time_column`.")


def _start_of_pair(columns: list[int], samples: dict[int, list[str]]) -> int | None:
    """Of two columns "from" and "to", the first: each row ends where another one starts."""
    if len(columns) != 2:
        return None
    starts, ends = (samples[index] for index in columns)
    chained = sum(end in starts and end != start for start, end in zip(starts, ends, strict=False))
    later = sum(end > start for start, end in zip(starts, ends, strict=False))
    if chained < (len(starts) - 1) / 2:
        return None
    return columns[0] if later >= len(starts) / 2 else columns[1]
