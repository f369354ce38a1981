"""`start` and `step`: rows are counted, and that is held against whatever stamps they have."""

from contextlib import suppress
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow.compute as pc

from dcdispatch.arrays import Ints
from dcdispatch.case.profile_keys import ProfileSource
from dcdispatch.errors import InputError
from dcdispatch.profiles.parse.data_rows import rows_without_stamps
from dcdispatch.profiles.parse.stamps import Stamps
from dcdispatch.profiles.parse.stated_zone import statements_in
from dcdispatch.profiles.parse.table import Table, as_text
from dcdispatch.profiles.parse.time_columns import words_of
from dcdispatch.profiles.place.clock_changes import both_readings
from dcdispatch.profiles.place.grid import Placed, Rows
from dcdispatch.profiles.place.placer import ValuesOf
from dcdispatch.profiles.place.stamped import Stamped
from dcdispatch.profiles.place.zoning import choose_zone
from dcdispatch.tabular.numbers import parse_numbers
from dcdispatch.timeline import (
    DAY,
    HOUR,
    MINUTE,
    UTC_ZONE,
    Grid,
    microseconds,
    on_the_clock,
    parse_moment,
    show,
)

YEAR = 12 * 31 * DAY  # as `_time_of_year` counts
_CLOCK = r"(?i)(?:^|[^\d:+-])(?P<hour>\d\d?):(?P<minute>\d\d)(?::\d\d)? ?(?P<half>[ap]m)?"


class RowCounter:
    """Like `Placer`, for an entry with `start`."""

    has_offsets = False

    def __init__(
        self,
        table: Table,
        entry: ProfileSource,
        zone: ZoneInfo,
        values: list[int],
        notes: list[str],
    ) -> None:
        self._table, self._entry, self.zone = table, entry, zone
        self._values, self._notes = values, notes
        self.is_data = rows_without_stamps(table, values)
        table.check_rows(self.is_data)

    def place(self, numbers: Ints, values_of: ValuesOf, together: Ints | None = None) -> Placed:
        """`start` is in the zone that the file states, if only then do the stamps agree."""
        entry, usual = self._entry, self.zone
        assert entry.start is not None
        assert entry.step is not None
        step, (stamps, has_dates, stated, doubt) = microseconds(entry.step), self._read(numbers)
        grids = {
            zone: Grid(parse_moment(entry.start, zone, "start"), step, len(numbers))
            for zone in (usual, stated)
        }
        if stamps is not None:
            off = {
                zone: _misfits(grid, stamps, stated, has_dates, lambda n: values_of(numbers[n]))
                for zone, grid in grids.items()
            }
            self.zone = usual if len(off[stated]) or entry.timezone else stated
            if len(wrong := off[self.zone]):
                doubt = self._disagreement(grids[self.zone], numbers, int(wrong[0]), stated)
        elif grids[usual] != grids[stated]:
            doubt = f"it speaks of {stated.key}, but `start` is in {usual.key}; check `timezone`"
        self._notes += filter(None, [doubt])
        grid, rows = grids[self.zone], Rows(numbers[:0], self._table.place, str)
        grid = Grid(grid.start - step * (entry.stamps == "end"), step, grid.count)
        return Placed(grid, numbers, np.arange(len(numbers)), rows)

    def check_step(self, placed: Placed, unit: str | None) -> None:
        """Counted rows have one step."""

    def _read(self, numbers: Ints) -> tuple[Stamps | None, bool, ZoneInfo, str | None]:
        """The rows' stamps, whether they have dates, their zone, and a doubt about that."""
        table, entry = self._table, self._entry
        with suppress(InputError):
            found = Stamped(table, entry, self.zone, self._values)
            values, readable = found.stamps.values[numbers], found.stamps.readable[numbers]
            if readable.mean() > 0.9 and len(np.unique(values)) > min(len(values) / 2, 1000):
                return Stamps(values, readable, found.stamps.is_utc), True, found.zone, found.doubt
        start = parse_moment(entry.start or "", UTC_ZONE, "start")
        others = [index for index in range(len(table.headers[:10])) if index not in self._values]
        statements, is_set = statements_in(table, others), entry.timezone is not None
        zone, doubt = choose_zone(statements, self.zone, is_set, np.array([start]))
        return _clocks_in(table, numbers, others), False, zone, doubt if zone is self.zone else None

    def _disagreement(self, grid: Grid, numbers: Ints, first: int, stated: ZoneInfo) -> str:
        row = self._table.place(int(numbers[first])).rpartition(", ")[2]
        return (
            f"`start` and `step` put {row} at {show(grid.start + first * grid.step, stated)} "
            f"({stated.key}), which is not what its stamp says; leave both out to go by the "
            "stamps, or check them and `timezone`"
        )


def _clocks_in(table: Table, rows: Ints, columns: list[int]) -> Stamps | None:
    """Times of day, from the first of these columns that has them."""
    for index in columns:
        cells = as_text(table.column(index)).take(rows)
        hour, minute, half = (
            pc.fill_null(p, "") for p in pc.extract_regex(cells, _CLOCK).flatten()
        )
        hours, minutes = (parse_numbers(part, ".")[0] for part in (hour, minute))
        if np.isnan(hours).all() and words_of(table.headers[index]) in ("hour", "hr", "stunde"):
            hours, minutes = parse_numbers(cells, ".")[0], np.zeros(len(rows))
            hours = np.where(np.nanmin(hours, initial=99) > 0, hours - (hours <= 24).all(), hours)
        halves = np.array(pc.utf8_lower(half).to_pylist())
        hours = np.where(halves == "", hours, hours % 12 + 12 * (halves == "pm"))
        if (readable := hours <= 24).mean() > 0.9:
            values = np.nan_to_num(hours * HOUR + minutes * MINUTE).clip(0, DAY).astype(np.int64)
            return Stamps(values, readable, is_utc=False)
    return None


def _misfits(
    grid: Grid, stamps: Stamps, zone: ZoneInfo, has_dates: bool, values_of: ValuesOf
) -> Ints:
    """The rows whose stamps are a step or more from where they are put. Years do not count."""
    clock = grid.stamps() if stamps.is_utc else on_the_clock(grid.stamps(), zone)
    clocks = [clock, grid.stamps() + clock[0] - grid.start]  # a file may ignore clock changes
    if has_dates and not stamps.is_utc:
        skipped = np.flatnonzero(np.greater(*both_readings(stamps.values, zone)) & stamps.readable)
        if len(skipped) and np.isnan(values_of(skipped)).all():
            del clocks[1]  # but this one does not
    found, cycle = [], YEAR if has_dates else DAY
    for expected in clocks:
        error = (_time_of_year(stamps.values) - _time_of_year(expected)) % cycle
        is_off = np.minimum(error, cycle - error) >= max(grid.step, HOUR * (not has_dates))
        found.append(np.flatnonzero(is_off & stamps.readable))
    fewest = min(found, key=len)
    return fewest if len(fewest) > 1 or grid.count < 3 else fewest[:0]


def _time_of_year(instants: Ints) -> Ints:
    moments = instants.astype("datetime64[us]")
    months = moments.astype("datetime64[M]")
    into_month = (moments - months).astype(np.int64)
    return np.asarray(months.astype(np.int64) % 12 * 31 * DAY + into_month)
