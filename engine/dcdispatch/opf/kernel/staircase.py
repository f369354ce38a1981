"""A row's segments in merit order form a staircase of price against value.

On a flat piece one cost sets the price and the value is free. On a riser every segment is at a
bound, so the value is known and the price is free.
"""

import numpy as np

from dcdispatch.opf.kernel.jit import NO, YES, inner
from dcdispatch.opf.kernel.records import Record, Table


@inner
def _side_of(segment: Record, row: Record) -> float:
    """Positive if the segment is cheaper than the row's place, negative if dearer, else zero."""
    side: float = row.side if segment.cost == row.level else row.level - segment.cost
    return side


@inner
def locate(row: Record, segments: Table, level: float, side: float) -> None:
    """Put the row on the piece at price `level`, or just beside it by the sign of `side`."""
    row.level, row.side = level, side
    for s in range(row.first, row.last):
        segment = segments[s]
        beyond = _side_of(segment, row)
        # The price cannot pass the cost of a segment that never runs out.
        if (beyond > 0 and segment.hi == np.inf) or (beyond < 0 and segment.lo == -np.inf):
            row.level, row.side = segment.cost, 0.0

    row.min_value, row.max_value = 0.0, 0.0
    row.min_price, row.max_price = -np.inf, np.inf
    row.flat = False
    for s in range(row.first, row.last):
        segment = segments[s]
        beyond = _side_of(segment, row)
        row.min_value += segment.hi if beyond > 0 else segment.lo
        row.max_value += segment.lo if beyond < 0 else segment.hi
        if segment.lo == segment.hi:
            continue
        if beyond >= 0:
            row.min_price = max(row.min_price, segment.cost)
        if beyond <= 0:
            row.max_price = min(row.max_price, segment.cost)
        if beyond == 0:
            row.flat, row.marginal = True, s


@inner
def _room(segment: Record, amount: float, holders: bool, cost: float) -> float:
    eligible = segment.penalty == 0 if np.isnan(cost) else segment.cost == cost
    if not eligible or segment.is_holder != holders:
        return 0.0
    room: float = segment.hi - segment.x if amount > 0 else segment.x - segment.lo
    return min(room, 1e30)


@inner
def spread(row: Record, segments: Table, amount: float, holders: bool, cost: float) -> float:
    """Share `amount` among the segments of one cost, by their room, and return what is left.

    A cost of NaN stands for every segment that breaks no limit.
    """
    room = 0.0
    for s in range(row.first, row.last):
        room += _room(segments[s], amount, holders, cost)
    if room <= 0:
        return amount
    taken = min(max(amount, -room), room)
    for s in range(row.first, row.last):
        segment = segments[s]
        moved = segment.x + taken * (_room(segment, amount, holders, cost) / room)
        segment.x = min(max(moved, segment.lo), segment.hi)
    return amount - taken


@inner
def allocate(row: Record, segments: Table) -> None:
    """Divide the row's value among its segments. At equal cost, generators go before sources."""
    rest = row.value
    for s in range(row.first, row.last):
        segment = segments[s]
        beyond = _side_of(segment, row)
        wanted = np.inf if beyond > 0 else -np.inf if beyond < 0 else 0.0
        segment.x = min(max(wanted, segment.lo), segment.hi)
        rest -= segment.x
    if row.flat:
        rest = spread(row, segments, rest, NO, row.level)
        spread(row, segments, rest, YES, row.level)
