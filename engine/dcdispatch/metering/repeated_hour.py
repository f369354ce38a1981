"""Placing a log's local times in the hour that the clock shows twice in autumn."""

from datetime import datetime
from zoneinfo import ZoneInfo

from dcdispatch.clock.timeline import MINUTE, instant_of, local
from dcdispatch.tabular.calendar_text import as_iso

# Rows may be this far out of order without the clock having been set back.
DISORDER = 5 * MINUTE


class RepeatedHour:
    """Tells the hour's second pass from its first, by the order of the rows that it is shown.

    No row can be later than `latest`. A file that is written anew for each reading has no order,
    but `written_at`, the time of its last change, tells instead.
    """

    def __init__(self, zone: ZoneInfo, latest: int, written_at: int) -> None:
        self._zone = zone
        self._latest = latest
        self._written_at = written_at
        self._times: dict[str, list[int]] = {}  # of each unit's last two rows
        self._second_pass_at = 0  # the time of the last row that was placed in a second pass

    def instant(self, unit: str, stamp: str, first: int) -> int:
        """Return the instant of the next row. `first` is its stamp, read as the first pass."""
        second = instant_of(local(first, self._zone).replace(fold=1))
        is_ambiguous = first < second <= self._latest and not _has_offset(stamp, self._zone)
        times = self._times.get(unit, [])
        instant = first
        if is_ambiguous and self._is_second_pass(times, first, second):
            instant = second
            self._second_pass_at = second
        self._times[unit] = [*times[-1:], instant]
        return instant

    def _is_second_pass(self, times: list[int], first: int, second: int) -> bool:
        shift = second - first
        if abs(second - self._second_pass_at) < shift:  # Another row has shown the change.
            return True
        if not times:
            return abs(self._written_at - second) <= DISORDER
        if first < times[-1] - DISORDER:
            return times[-1] <= second + DISORDER
        # A unit that is read once an hour shows the same stamp twice, and that is no correction.
        is_hourly = len(times) > 1 and times[-1] - times[-2] >= shift - DISORDER
        return is_hourly and first <= times[-1] + DISORDER


def _has_offset(stamp: str, zone: ZoneInfo) -> bool:
    return datetime.fromisoformat(as_iso(stamp, zone) or stamp.strip()).tzinfo is not None
