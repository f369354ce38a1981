"""Which rows of a state file are read: all of a short one, and the recent ones of a long one."""

from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from statistics import median_low
from zoneinfo import ZoneInfo

from dcdispatch.case.log_table import LogRow, LogTable
from dcdispatch.case.table_headers import as_key
from dcdispatch.case.tables import read_table
from dcdispatch.clock.timeline import HOUR, parse_moment
from dcdispatch.common.errors import InputError
from dcdispatch.tabular.archives import packing_of
from dcdispatch.tabular.calendar_text import as_iso, settle_dates
from dcdispatch.tabular.files import kind_of
from dcdispatch.tabular.log_file import LogFile, LogLine
from dcdispatch.tabular.text import tidy

# Every row this close to the time of interest is read. That covers the hour that a clock repeats.
CONTEXT = 2 * HOUR
_KIND = "measurements"
_STAMPS = ("time", "until", "leaves_at")
_LINES_THAT_DATE_A_BLOCK = 5
_BLOCKS_THAT_SHOW_THE_DATE_ORDER = 30


def read_rows(
    path: Path,
    keys: list[str],
    zone: ZoneInfo,
    span: tuple[int, int],
    useful_since: Mapping[str, int],
    usable_unit: Callable[[LogRow], str | None],
    state_columns: Mapping[str, Collection[str]],
) -> list[LogRow]:
    """Return the rows that matter for the time `span`, in the file's order.

    A unit with no reading near that time is looked for further back, as far as `useful_since` gives
    for it. `usable_unit` returns the unit of a row that holds a reading from before the span.
    `state_columns` has the columns in which each unit's readings would stand.
    """
    table = _log_table(path, keys)
    if table is None or table.file.is_short:
        return _all_rows(path, keys, table)
    header = _header_keys(table)
    wanted = {
        name: since for name, since in useful_since.items() if header & {*state_columns[name]}
    }
    return _LongLog(table, zone).rows_near(span, wanted, usable_unit)


def read_rows_since(
    path: Path, keys: list[str], zone: ZoneInfo, since: int, column: str
) -> Iterator[LogRow]:
    """Yield at least the rows from this time on, in the file's order.

    A log whose header lacks this column is not read any further.
    """
    table = _log_table(path, keys)
    if table is not None and column not in _header_keys(table):
        return
    if table is None or table.file.is_short:
        yield from _all_rows(path, keys, table)
    else:
        yield from _LongLog(table, zone).rows_since(since)


def _log_table(path: Path, keys: list[str]) -> LogTable | None:
    """Return the file as a log, or None if it is another kind of table, such as a workbook."""
    if kind_of(path) == "text" and packing_of(path) is None:
        return LogTable.find(LogFile(path), _KIND, keys)
    return None


def _header_keys(table: LogTable) -> set[str]:
    return {as_key(header) for header in table.header.cells(table.separator)}


def _all_rows(path: Path, keys: list[str], table: LogTable | None) -> list[LogRow]:
    if table is not None:
        rows = table.rows(table.file.all_lines())
    else:
        rows = [LogRow(place, values) for place, values in read_table(path, _KIND, keys)]
    settle_dates([row.values for row in rows], _STAMPS)
    return rows


def unit_of_row(row: LogRow) -> str:
    """Return the name of the unit that a row is about."""
    return tidy(row.values.get("unit") or row.values.get("battery", ""))


def instant_of_row(row: LogRow, zone: ZoneInfo, column: str = "time") -> int:
    """Return a row's time. A local time that the clock shows twice is taken as the first."""
    written = row.values.get(column, "")
    return parse_moment(as_iso(written, zone) or written, zone, row.place)


class _LongLog:
    """A state file that is too long to read whole. Its rows are taken to be in order of time."""

    def __init__(self, table: LogTable, zone: ZoneInfo) -> None:
        self._table = table
        self._file = table.file
        self._zone = zone
        stride = max(self._file.block_count // _BLOCKS_THAT_SHOW_THE_DATE_ORDER, 1)
        blocks = range(1, self._file.block_count, stride)
        samples = [line for block in blocks for line in self._file.lines(block, most=1)]
        self._sample_stamps = [row.values.get("time", "") for row in table.rows(samples)]

    def rows_near(
        self,
        span: tuple[int, int],
        useful_since: Mapping[str, int],
        usable_unit: Callable[[LogRow], str | None],
    ) -> list[LogRow]:
        start, end = span
        last = self._file.block_count - 1
        # The first block shows a unit whose readings stopped long ago, so that it is told as stale.
        by_block = {block: self._rows(self._file.lines(block)) for block in (0, last)}
        wanted = dict(useful_since)
        newest_time = min(start, self._start_of(last) or start)
        reached = end  # The blocks from this time on have been searched.
        for block in range(self._last_block_before(end + CONTEXT), 0, -1):
            wanted = {name: since for name, since in wanted.items() if since <= reached}
            is_near = reached >= newest_time - CONTEXT
            if not (is_near or wanted):
                break
            if block not in by_block:
                lines = self._file.lines(block, mentioning=None if is_near else wanted)
                by_block[block] = self._rows(lines)
            for row in reversed(by_block[block]):
                if wanted:
                    wanted.pop(usable_unit(row) or "", None)
            reached = self._start_of(block) or reached
        return [row for block in sorted(by_block) for row in by_block[block]]

    def rows_since(self, since: int) -> Iterator[LogRow]:
        for block in range(self._last_block_before(since - CONTEXT), self._file.block_count):
            yield from self._rows(self._file.lines(block))

    def _last_block_before(self, instant: int) -> int:
        """Return the last block that starts by this instant. It gallops back from the end."""
        later = self._file.block_count
        stride = 1
        while later - stride > 0 and (self._start_of(later - stride) or 0) > instant:
            later -= stride
            stride *= 2
        earlier = max(later - stride, 0)
        while later - earlier > 1:
            middle = (earlier + later) // 2
            if (self._start_of(middle) or 0) > instant:
                later = middle
            else:
                earlier = middle
        return earlier

    def _start_of(self, block: int) -> int | None:
        """Return the time of a block's first lines. The median passes over a damaged one."""
        instants = []
        for row in self._rows(self._file.lines(block, most=_LINES_THAT_DATE_A_BLOCK)):
            try:
                instants.append(instant_of_row(row, self._zone))
            except InputError:
                continue
        return median_low(instants) if instants else None

    def _rows(self, lines: list[LogLine]) -> list[LogRow]:
        rows = self._table.rows(lines) if lines else []
        samples = ({"time": stamp} for stamp in self._sample_stamps)
        settle_dates([*(row.values for row in rows), *samples], _STAMPS)
        return rows
