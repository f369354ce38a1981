"""Readings at any instants, each of which holds until the next."""

from dataclasses import dataclass

import numpy as np

from dcdispatch.arrays import Floats, Ints
from dcdispatch.timeline import SECOND, Grid

# A first reading this late still stands for its step.
LATE_START = 10 * SECOND


@dataclass(frozen=True)
class Samples:
    """In order of time, with one at each instant."""

    instants: Ints
    values: Floats

    @classmethod
    def of(cls, parts: list[tuple[Ints, Floats]]) -> "Samples":
        """Of two at one instant, the later in these lists stands."""
        instants, values = map(np.concatenate, zip(*parts, strict=True))
        if not (instants[1:] > instants[:-1]).all():
            order = np.argsort(instants, kind="stable")
            order = order[np.diff(instants[order], append=np.iinfo(np.int64).max // 2) > 0]
            instants, values = instants[order], values[order]
        return cls(instants, values)

    def span(self, pattern: Grid) -> Grid:
        """From the first whole step, up to and with that of the last reading."""
        early = min(LATE_START, pattern.step // 10)
        return pattern.between(int(self.instants[0]) - early, int(self.instants[-1]) + 1)

    def means(self, grid: Grid, longest: int | None) -> Floats:
        """NaN for a step in any part of which no reading holds."""
        starts = grid.stamps()
        before = np.searchsorted(self.instants, starts)
        edges = np.insert(self.instants, before, starts)
        source = np.insert(np.arange(len(self.instants)), before, before - 1).clip(0)
        lengths, values = np.diff(edges, append=grid.end), self.values[source]
        if longest is not None:
            is_stale = edges + lengths - self.instants[source] > longest
            values[is_stale & (source < len(self.instants) - 1)] = np.nan
        values[lengths == 0] = 0
        values *= lengths / grid.step
        return np.add.reduceat(values, before + np.arange(grid.count))

    def at_edges(self, grid: Grid, longest: int | None) -> Floats:
        """At each step's start and, unless the last reading is just there, at the grid's end."""
        count = grid.count + (self.instants[-1] > grid.end - grid.step)
        edges = np.r_[grid.stamps(), grid.end][:count]
        source = (np.searchsorted(self.instants, edges, "right") - 1).clip(0)
        is_stale = (edges - self.instants[source] > (longest or np.inf)) & (edges < grid.end)
        return np.where(is_stale, np.nan, self.values[source])

    def longest_hold(self) -> tuple[int, int, float]:
        """Of a value that is not 0: its instant and its length; and the usual length of any."""
        lengths = np.diff(self.instants, append=self.instants[-1])
        longest = int((lengths * (np.nan_to_num(self.values) != 0)).argmax())
        is_held = np.nan_to_num(self.values[longest]) != 0
        return (
            int(self.instants[longest]),
            int(lengths[longest] * is_held),
            float(np.median(lengths)),
        )
