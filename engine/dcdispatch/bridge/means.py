"""Means over equal periods, of readings that come at any time."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Generic, TypeVar

from dcdispatch.clock.timeline import MINUTE

# A reading holds until the next, but no longer than this. Some devices report every five minutes.
LONGEST_SILENCE = 11 * MINUTE

Key = TypeVar("Key", bound=Hashable)


@dataclass
class RunningMean:
    """What is known of one quantity within one period. Times are instants, or microseconds."""

    since: int  # the first instant that is covered
    until: int  # the last one
    covered: int = 0
    integral: float = 0.0

    @property
    def mean(self) -> float:
        """The mean over the time that is covered."""
        return self.integral / self.covered


@dataclass
class _Level:
    """A value that holds until the next reading, or until it `lapses`."""

    value: float
    counted_until: int
    lapses: int


class PeriodMeans(Generic[Key]):
    """The means of several quantities, over periods of one `length`.

    One of them starts at `origin`.
    """

    def __init__(self, length: int, origin: int, now: int) -> None:
        self.length = length
        self._origin = origin
        self.start = self._start_of(now)  # of the period that is open
        self.running: dict[Key, RunningMean] = {}
        self._levels: dict[Key, _Level] = {}
        self._closed: list[tuple[int, dict[Key, RunningMean]]] = []

    def add(self, key: Key, time: int, value: float | None) -> None:
        """Let a quantity have this value from this time on. None says that it is unknown."""
        self._close_periods(time)
        self._count(key, time)
        before = self._levels.pop(key, None)
        if value is not None:
            # A reading may have waited while the value before it was still being counted.
            since = max(time, before.counted_until if before else self.start)
            self._levels[key] = _Level(value, since, time + LONGEST_SILENCE)

    def forget_all(self, time: int) -> None:
        """Let every quantity be unknown from this time on."""
        for key in list(self._levels):
            self.add(key, time, None)

    def advance(self, now: int) -> list[tuple[int, dict[Key, RunningMean]]]:
        """Return the start and the means of each period that has ended since the last call."""
        self._close_periods(now)
        self._count_all(now)
        closed = self._closed
        self._closed = []
        return closed

    def _start_of(self, time: int) -> int:
        return time - (time - self._origin) % self.length

    def _close_periods(self, now: int) -> None:
        if now < self.start - MINUTE:  # The clock was set back, so what is open has no true time.
            self.running = {}
            self._levels = {}
            self.start = self._start_of(now)
        while now >= self.start + self.length:
            end = self.start + self.length
            self._count_all(end)
            if self.running:
                self._closed.append((self.start, self.running))
            self.running = {}
            self.start = end if self._levels else self._start_of(now)

    def _count_all(self, time: int) -> None:
        for key in list(self._levels):
            self._count(key, time)

    def _count(self, key: Key, time: int) -> None:
        """Add a quantity's present value to its mean, up to this time."""
        level = self._levels.get(key)
        if level is None:
            return
        until = min(time, level.lapses)
        if until > level.counted_until:
            running = self.running.setdefault(key, RunningMean(level.counted_until, until))
            running.until = until
            running.covered += until - level.counted_until
            running.integral += level.value * (until - level.counted_until)
            level.counted_until = until
        if time >= level.lapses:
            del self._levels[key]
