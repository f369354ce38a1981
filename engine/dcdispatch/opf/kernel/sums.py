"""Passes over every step and load or line, compiled: NumPy would make large arrays on the way.

Unsigned indices spare the test for a negative one.
"""

import numpy as np

from dcdispatch.arrays import Floats, Ints
from dcdispatch.opf.kernel.jit import entry


@entry
def sum_by_row(by_load: Floats, loads: Ints, rows: Ints, scale: float, by_row: Floats) -> None:
    """In each step, the sum of the chosen loads in each row."""
    for t in range(len(by_load)):
        given, sums = by_load[t], by_row[t]
        sums[:] = 0
        for i in range(len(loads)):
            sums[np.uint64(rows[i])] += scale * given[np.uint64(loads[i])]


@entry
def sum_of_squared_falls(u: Floats, ends: Ints, weights: Floats, totals: Floats) -> None:
    """In each step, over the lines, each with its weight."""
    for t in range(len(u)):
        step, total = u[t], 0.0
        for line in range(len(weights)):
            fall = step[np.uint64(ends[line, 0])] - step[np.uint64(ends[line, 1])]
            total += weights[line] * fall * fall
        totals[t] = total
