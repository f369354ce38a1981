"""Rounding a relaxed plan to least powers, by sharing its totals out again among the visits.

A plan's cost and its limits go by the total power of each step, and less so by that at each bus.
So each visit in turn moves its energy into fewer steps, and the later ones make up for what that
did to the totals. Only the modes are kept. The exact plan is then solved with them.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dcdispatch.common.arrays import Flags, Floats, Ints
from dcdispatch.opf.discrete.least_power import Mode, PlanWithLeastPowers

# An error at one bus counts this much, beside the same error in the step's total.
WEIGHT_OF_A_BUS = 0.5
# A relaxed power within this share of its range from a bound is there because of the prices.
AT_A_BOUND = 1e-4


class _Run(NamedTuple):
    """Entries of one visit, among which energy can move freely."""

    entries: Ints
    is_last: bool  # of its visit


def shared_out(problem: PlanWithLeastPowers, x: Floats) -> Iterator[Ints]:
    """Yield modes by entry for the relaxed plan `x`, without end. Each pass refines the last."""
    entries = problem.least_powers
    least = np.abs(entries.least)
    most = entries.most(problem.steps)
    net = entries.sizes(x) - entries.opposite_sizes(x)
    relaxed = net.clip(0, most)
    is_empty = relaxed < AT_A_BOUND * most
    is_full = relaxed > (1 - AT_A_BOUND) * most
    runs = list(_runs(entries.visit, gives=net < -AT_A_BOUND * most))

    sizes = relaxed.copy()
    modes = np.full(len(sizes), Mode.OFF.value)
    # These say how much less the visits take than in the relaxed plan.
    lack_by_step = np.zeros(len(x))
    lack_by_bus = np.zeros((entries.balance.max() + 1, len(x)))
    while True:
        postponed = 0.0  # what the visit's earlier runs could not take
        for of, is_last in runs:
            steps = entries.step[of]
            lack_at_bus = lack_by_bus[entries.balance[of[0]]]
            lack = (lack_by_step[steps] + WEIGHT_OF_A_BUS * lack_at_bus[steps]) / (
                1 + WEIGHT_OF_A_BUS
            )
            wanted = sizes[of] + lack
            # Steps that the prices filled come first, and those that they left empty come last.
            rank = is_full[of].astype(np.int64) - is_empty[of]
            # An event may leave a step no power at all.
            loading = np.divide(wanted, most[of], out=np.zeros(len(of)), where=most[of] > 0)
            order = np.lexsort((-loading, -rank))
            total = relaxed[of].sum() + postponed
            has_exemption = is_last and entries.has_exemption[entries.visit[of[0]]]
            choose = _modes_with_exemption if has_exemption else _modes_without_exemption
            wanted_count = int((is_full[of] | (~is_empty[of] & (wanted >= least[of] / 2))).sum())
            modes[of] = choose(order, wanted_count, least[of], most[of], total, entries.tolerance)

            lower = np.where(is_full[of], np.minimum(relaxed[of], most[of]), least[of])
            lower *= modes[of] == Mode.ON
            new_sizes = _nearest(wanted, lower, most[of] * (modes[of] != Mode.OFF), total)
            lack_by_step[steps] += sizes[of] - new_sizes
            lack_at_bus[steps] += sizes[of] - new_sizes
            sizes[of] = new_sizes
            postponed = 0.0 if is_last else max(total - new_sizes.sum(), 0)
        yield modes.copy()


def rounded_down(problem: PlanWithLeastPowers, x: Floats) -> Ints:
    """Return modes by entry that force no step to take more than it does in the plan `x`."""
    entries = problem.least_powers
    net = entries.sizes(x) - entries.opposite_sizes(x)
    is_on = net >= np.abs(entries.least) - entries.tolerance
    modes = np.where(is_on, Mode.ON, Mode.OFF)
    # Each visit's largest power among the others is exempt.
    order = np.lexsort((-net, is_on, entries.visit))
    firsts = order[np.diff(entries.visit[order], prepend=-1) > 0]
    modes[firsts[entries.has_exemption[entries.visit[firsts]]]] = Mode.EXEMPT
    return modes


def can_take_exactly(least: Floats, most: Floats, total: float, tolerance: float) -> bool:
    """Return whether some of these entries can take this total, with none under its least."""
    order = np.arange(len(least))
    modes = _modes_without_exemption(order, 0, least, most, total, tolerance)
    return bool(most[modes == Mode.ON].sum() >= total - tolerance)


def _runs(visit: Ints, gives: Flags) -> Iterator[_Run]:
    """Yield each visit's entries, split wherever it gives power.

    Energy that moved to before such a step could overfill the vehicle.
    """
    taking = np.flatnonzero(~gives)
    is_new_visit = np.diff(visit[taking], prepend=-1, append=-1) != 0
    follows_a_gap = np.diff(taking, prepend=-1, append=-1) != 1
    for first, end in pairwise(np.flatnonzero(is_new_visit | follows_a_gap)):
        yield _Run(taking[first:end], bool(is_new_visit[end]))


def _modes_with_exemption(
    order: Ints, wanted_count: int, least: Floats, most: Floats, total: float, tolerance: float
) -> Ints:
    """Return modes that can take the total: the first entries of `order` on, and the next exempt.

    The number of those that are used is as near to `wanted_count` as the total allows.
    """
    fewest_on = int(np.searchsorted(most[order].cumsum(), total - tolerance))
    most_on = int(np.searchsorted(least[order].cumsum(), total - tolerance))
    count = min(max(wanted_count - 1, fewest_on), most_on, len(order) - 1)
    modes = np.full(len(order), Mode.OFF.value)
    modes[order[:count]] = Mode.ON
    modes[order[count]] = Mode.EXEMPT
    return modes


def _modes_without_exemption(
    order: Ints, wanted_count: int, least: Floats, most: Floats, total: float, tolerance: float
) -> Ints:
    """Return modes that can take the total with each entry on or off, or else a little less."""
    is_part_step = least[order] < least.max()
    # A step that the visit only partly fills may be just what is needed, or just too much.
    parts_first = order[np.argsort(~is_part_step, kind="stable")]
    parts_last = order[np.argsort(is_part_step, kind="stable")]
    for tried in (order, parts_first, parts_last, order):
        fewest_on = int(np.searchsorted(np.r_[0, most[tried].cumsum()], total - tolerance))
        most_on = int(np.searchsorted(least[tried].cumsum(), total + tolerance))
        if fewest_on <= most_on:
            break
    modes = np.full(len(order), Mode.OFF.value)
    modes[tried[: min(max(wanted_count, fewest_on), most_on)]] = Mode.ON
    return modes


def _nearest(wanted: Floats, lower: Floats, upper: Floats, total: float) -> Floats:
    """Return the values within the bounds that have this total, and are nearest to `wanted`."""
    # All values shift alike until they meet a bound, so their sum is linear between these shifts.
    shifts = np.sort(np.concatenate([lower - wanted, upper - wanted]))
    totals = np.minimum(np.maximum(wanted + shifts[:, None], lower), upper).sum(axis=1)
    return np.asarray(
        np.minimum(np.maximum(wanted + np.interp(total, totals, shifts), lower), upper)
    )
