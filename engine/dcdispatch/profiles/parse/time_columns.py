"""Which columns of a table hold its stamps."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from dcdispatch.case.profile_keys import ProfileSource
from dcdispatch.errors import listing, refuse
from dcdispatch.profiles.parse.table import Table, as_text
from dcdispatch.tabular.calendar_text import COMPACT, has_clock, looks_like_clock, looks_like_date
from dcdispatch.tabular.text import fold

_TIME_HEADER = re.compile(
    r"(time|date|datetime|timestamp|stamp|ts|dt|epoch|unix|zeit|datum|zeitstempel|start|index)\b.*"
)
_COUNT = rf"1\d{{9}}(\d{{3}})?|4\d{{4}}([.,]\d+)?|{COMPACT}"  # epochs, and spreadsheets' days
_END = re.compile(r"\b(end|ends|ending|ende|bis|until|to$)\b")
_CALENDAR_HEADERS = ("year", "month", "day", "hour", "minute")
_CLOCK_HEADERS = ("time", "hour", "uhrzeit", "stunde", "zeit")


@dataclass(frozen=True)
class TimeColumns:
    indices: tuple[int, ...]  # a stamp; a date and a time; or year, month, day, hour and minute
    are_starts: bool = False  # a column of ends stands beside them
    others: tuple[int, ...] = ()  # columns of whole stamps besides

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
    samples = {i: table.sample(i) for i in range(len(table.headers)) if i not in taken}
    named = tuple(table.require(name, "time_column") for name in entry.time_column)
    found = TimeColumns(named) if named else _search(table, samples)
    others = (i for i in samples if i not in found.indices and any(map(has_clock, samples[i][:9])))
    return replace(found, others=() if found.are_starts else tuple(others))


def words_of(header: str) -> str:
    """As in `startsAt`, `start_time` or `data.time`."""
    return fold(re.sub(r"[_.]|(?<=[a-z]{2})(?=[A-Z][a-z]|UTC)", " ", header))


def says_end(header: str) -> bool:
    return bool(_END.search(words_of(header)))


def _search(table: Table, samples: dict[int, list[str]]) -> TimeColumns:
    words = {i: words_of(table.headers[i]) for i in samples}

    def mostly(test: Callable[[str], bool]) -> list[int]:
        # Digits in a short file's titles and notes must not outvote its stamps.
        cells = {i: [c for c in sample if re.search(r"\d", c)] for i, sample in samples.items()}
        return [i for i in cells if cells[i] and sum(map(test, cells[i])) >= len(cells[i]) / 2]

    dates, clocks = mostly(looks_like_date), mostly(looks_like_clock)
    by_word = {word: index for index, word in words.items()}
    if not dates and all(word in by_word for word in _CALENDAR_HEADERS[:4]):
        return TimeColumns(tuple(by_word[word] for word in _CALENDAR_HEADERS if word in by_word))
    named = [index for index, word in words.items() if _TIME_HEADER.fullmatch(word)]
    counts = mostly(lambda cell: bool(re.fullmatch(_COUNT, cell)))
    named.sort(key=lambda index: index not in counts)
    dates = dates or [index for index in [*named, *counts] if index not in clocks][:1]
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
    in_utc = [
        i for i in stamps if "utc" in words[i].split() or "".join(samples[i][:1]).endswith("Z")
    ]
    # Two zones an hour apart would look like each step's start and end.
    in_local = [i for i in stamps if "local" in words[i].split()]
    is_two_zones = 1 in (len(in_utc), len(in_local)) and not any(says_end(words[i]) for i in stamps)
    if not is_two_zones and (start := _start_of_pair(stamps, samples)) is not None:
        return TimeColumns((start,), are_starts=True)
    moving = [
        i for i in stamps if len(set(samples[i])) == max(len(set(samples[k])) for k in stamps)
    ]
    plain = [index for index in stamps if words[index] == "time"]
    for chosen in (stamps, plain, moving, [i for i in in_utc or in_local if is_two_zones]):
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
