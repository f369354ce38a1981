"""A meter's register: a step's energy is its rise."""

import numpy as np

from dcdispatch.arrays import Flags, Floats, Ints
from dcdispatch.profiles.resample.series import fill_gaps
from dcdispatch.timeline import DAY, HOUR

FEWEST_RISES = 6
# No step's own energy is this many times its change from the step before, time after time.
PLAIN_HEIGHT = 500
DROPOUT_DEPTH = 50  # in usual rises


def rises(readings: Floats) -> Floats:
    """A fall is a reset, and its step is missing."""
    change = np.diff(readings)
    return np.where(change >= 0, change, np.nan)


def without_dropouts(readings: Floats) -> Floats:
    """A logger that loses its meter may write 0. Unlike a reset, that ends with a leap back."""
    known = np.flatnonzero(~np.isnan(readings))
    values = readings[known]
    change = np.diff(values)
    if not (change < 0).any() or not (change > 0).any():
        return readings
    mended, usual = readings.copy(), np.quantile(change[change > 0], 0.5, method="lower")
    for fall in np.flatnonzero(change < -DROPOUT_DEPTH * usual):
        after = values[fall + 1 :]
        back = int((after > values[fall] / 2).argmax())
        if back and after[back] >= values[fall] and after[back - 1] == after[0]:
            mended[known[fall + 1 : fall + 1 + back]] = np.nan
    return mended


def bridged(readings: Floats, longest: int | None) -> tuple[Floats, Flags]:
    """The rises, with that over each gap spread evenly, which keeps the energy; and where."""
    filled, _ = fill_gaps(readings, False, longest and max(longest - 1, 0))
    found = rises(filled)
    return found, np.isnan(np.diff(readings)) & ~np.isnan(found)


def between_edges(readings: Floats, widths: Ints) -> Floats:
    """Readings that are these many steps apart, at each of those steps."""
    edges = np.r_[0, widths[:-1].cumsum()]
    found: Floats = np.interp(np.arange(edges[-1] + 1), edges, readings)
    found[edges] = readings
    return found


def is_register(values: Floats, step: int) -> bool | None:
    """True if these energies plainly are one, None if they could be, and False if not."""
    known = values[~np.isnan(values)]
    change = np.diff(known)
    up, falls, days = change[change > 0], np.flatnonzero(change < 0), len(known) * step / DAY
    if len(up) < max(FEWEST_RISES, len(change) / 5) or known.min() < 0:
        return False
    resets = np.count_nonzero(known[falls + 1] <= known[falls] / 4)
    is_high = np.median(known) > PLAIN_HEIGHT * np.median(up)
    if resets > min(days + 1, len(up) / 4) or len(falls) - resets > len(up) / 50 * is_high:
        return False
    is_uneven = len(np.unique((up / up.max()).round(6))) > 3  # unlike a pattern that was typed
    is_long = step <= HOUR and days >= (1.9 if resets else 1) and len(up) >= FEWEST_RISES * days
    return True if (is_high and len(up) >= 2 * FEWEST_RISES) or (is_uneven and is_long) else None
