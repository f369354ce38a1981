"""The sure way to solve a convex subproblem: Mehrotra's predictor-corrector on the same matrix.

It takes over where guessing does not settle, and leaves a guess for the next subproblem. With
batteries it solves every subproblem, each from where the one before stopped.
"""

import numpy as np

from dcdispatch.opf.kernel import blocks
from dcdispatch.opf.kernel.jit import NO, YES, inner
from dcdispatch.opf.kernel.records import STORE, Model, Record, Table
from dcdispatch.opf.kernel.staircase import locate
from dcdispatch.opf.problem import FORBIDDEN

MAX_ITERATIONS = 120
FINAL_GAP = 1e-14
USABLE_GAP = 1e-7
# Keeps the give of a segment far from its bounds finite. A linked one needs more, because its
# give cancels between two rows.
STIFFNESS, LINKED_STIFFNESS = 1e-12, 1e-9
SOFTENINGS = (1e-3, 1.0, 1e3, 1e6)


@inner
def _margin(segment: Record, rows: Table) -> float:
    """The segment's cost less what its rows pay for it."""
    margin: float = segment.cost - rows[segment.row].price
    if segment.linked:
        margin -= segment.link_gain * rows[segment.link].price
    return margin


@inner
def _begin(m: Model, scale: float) -> None:
    """Start well inside the bounds. A bound that does not exist has endless room and no push."""
    blocks.rewind(m)
    rows = m.rows
    for row in rows:
        scale = max(scale, abs(row.price))
    for segment in m.segments:
        lo, hi = segment.lo, segment.hi
        margin = _margin(segment, rows)
        inset = min((hi - lo) / 2, 1.0)
        pressed = min(inset, scale / (abs(margin) + scale))
        if margin > scale and lo > -np.inf:
            segment.x = lo + pressed
        elif margin < -scale and hi < np.inf:
            segment.x = hi - pressed
        else:
            segment.x = min(max(0.0, lo + inset), hi - inset)
        segment.room_lo, segment.room_hi = segment.x - lo, hi - segment.x
        if lo < hi:
            segment.push_lo, segment.push_hi = scale / segment.room_lo, scale / segment.room_hi
        segment.inside = False


@inner
def _resume(m: Model) -> None:
    """Keep the point, but let the room of an offer follow bounds that moved with the voltage."""
    blocks.rewind(m)
    for segment in m.segments[: m.state[0].offers]:
        if segment.exponent > 0 and segment.lo < segment.hi:
            stretch = (segment.hi - segment.lo) / (segment.room_lo + segment.room_hi)
            segment.room_lo *= stretch
            segment.room_hi *= stretch


@inner
def _pose_matrix(m: Model, softening: float) -> None:
    """Eliminate the segments: each adds its give to the compliance of its rows.

    Charge stays an unknown. Eliminated, its give would swamp that of an idle battery in rounding.
    """
    vertices, rows = m.vertices, m.rows
    for vertex in vertices:
        vertex.give = 0.0
    for r in range(len(rows)):
        has_own_voltage = r < len(vertices) and not vertices[r].held
        rows[r].compliance = 0.0 if has_own_voltage else softening * m.state[0].softness
    for entry in m.entries:
        entry.coupling = 0.0
    for segment in m.segments:
        if segment.lo == segment.hi:
            continue
        barrier = segment.push_lo / segment.room_lo + segment.push_hi / segment.room_hi
        scale = max(1.0, abs(rows[segment.row].price))  # rounding in the price grows with it
        segment.give = 1 / (barrier + scale * (LINKED_STIFFNESS if segment.linked else STIFFNESS))
        if rows[segment.row].kind == STORE:
            vertices[segment.row].give += segment.give
            if segment.linked:
                m.entries[segment.entry].carry = -segment.link_gain
            continue
        rows[segment.row].compliance += segment.give
        if segment.linked:
            rows[segment.link].compliance += segment.link_gain**2 * segment.give
            m.entries[segment.entry].coupling += segment.link_gain * segment.give


@inner
def _factorise(m: Model) -> bool:
    """Where several limits pin one voltage, rounding may flip a pivot. Softer rows mend that."""
    for softening in SOFTENINGS:
        _pose_matrix(m, softening)
        if blocks.factorise(m):
            return True
    return False


@inner
def _direction(m: Model, target: float) -> float:
    """Aim every product of room and push at `target`, and return the longest step that fits.

    With a target above zero, the second-order terms of the direction before are corrected for.
    """
    rows = m.rows
    for row in rows:
        row.miss = row.value
    for segment in m.segments:
        expected = segment.x
        if segment.lo < segment.hi:
            aim_lo = target - segment.dx * segment.dpush_lo if target > 0 else 0.0
            aim_hi = target + segment.dx * segment.dpush_hi if target > 0 else 0.0
            segment.dpush_lo, segment.dpush_hi = aim_lo / segment.room_lo, aim_hi / segment.room_hi
            segment.pull = segment.dpush_lo - segment.dpush_hi - _margin(segment, rows)
            expected += segment.give * segment.pull
        rows[segment.row].miss -= expected
        if segment.linked:
            rows[segment.link].miss -= segment.link_gain * expected
    blocks.solve(m)

    fastest = 0.0
    for segment in m.segments:
        if segment.lo == segment.hi:
            continue
        paid = rows[segment.row].step
        if rows[segment.row].kind == STORE:
            paid = m.vertices[segment.row].step_u / m.vertices[segment.row].give
        elif segment.linked:
            paid += segment.link_gain * rows[segment.link].step
        segment.dx = segment.give * (segment.pull + paid)
        shrink_lo, shrink_hi = -segment.dx / segment.room_lo, segment.dx / segment.room_hi
        segment.dpush_lo -= segment.push_lo * (1 - shrink_lo)
        segment.dpush_hi -= segment.push_hi * (1 - shrink_hi)
        fastest = max(fastest, shrink_lo, shrink_hi)
        if segment.push_lo > 0:
            fastest = max(fastest, -segment.dpush_lo / segment.push_lo)
        if segment.push_hi > 0:
            fastest = max(fastest, -segment.dpush_hi / segment.push_hi)
    return 1 / fastest


@inner
def _gap_after(m: Model, length: float) -> float:
    """The mean product of room and push after a step of this length."""
    total, bounds = 0.0, 0
    for segment in m.segments:
        if segment.lo == segment.hi:
            continue
        dx = length * segment.dx
        if segment.lo > -np.inf:
            total += (segment.room_lo + dx) * (segment.push_lo + length * segment.dpush_lo)
            bounds += 1
        if segment.hi < np.inf:
            total += (segment.room_hi - dx) * (segment.push_hi + length * segment.dpush_hi)
            bounds += 1
    return total / max(bounds, 1)


@inner
def _advance(m: Model, length: float) -> None:
    blocks.take_step(m, length)
    blocks.update_slopes(m)
    for segment in m.segments:
        if segment.lo == segment.hi:
            continue
        dx = length * segment.dx
        # A bound binds if its room shrinks faster than its push (Tapia's indicator).
        at_lo = segment.dx * segment.push_lo < segment.dpush_lo * segment.room_lo
        at_hi = -segment.dx * segment.push_hi < segment.dpush_hi * segment.room_hi
        segment.inside = not (at_lo or at_hi)
        segment.x += dx
        segment.room_lo += dx
        segment.room_hi -= dx
        segment.push_lo += length * segment.dpush_lo
        segment.push_hi += length * segment.dpush_hi


@inner
def _leave_guess(m: Model) -> None:
    segments = m.segments
    for row in m.rows:
        level = row.price
        for s in range(row.first, row.last):
            segment = segments[s]
            segment.x = min(max(segment.x, segment.lo), segment.hi)
            if segment.inside:
                level = segment.cost
        locate(row, segments, level, 0.0)


@inner
def _iterate(m: Model, resume: bool, aim: float) -> bool:
    """Go on until the gap, and what is left of the starting error, are down to `aim`."""
    unmet = 1.0  # what is left of the starting point's error in the linear equations
    gap = np.inf
    for _ in range(MAX_ITERATIONS // 4 if resume else MAX_ITERATIONS):
        if not _factorise(m):
            break
        reach = _direction(m, 0.0)
        gap = _gap_after(m, 0.0)
        if gap > 0:
            centring = max((_gap_after(m, min(reach, 1.0)) / gap) ** 3, 1e-6)
            reach = _direction(m, max(centring * gap, aim / 10))
        length = min(1.0, 0.995 * reach)
        if not length > 1e-9:
            break
        _advance(m, length)
        unmet *= 1 - length
        if gap <= 1e2 * aim and unmet <= 1e2 * aim:
            break
    _leave_guess(m)
    return max(gap, unmet) <= max(1e2 * aim, 0.0 if resume else USABLE_GAP)


@inner
def resume_interior(m: Model, aim: float) -> bool:
    _resume(m)
    return _iterate(m, YES, aim)


@inner
def solve_interior(m: Model, aim: float) -> bool:
    """Expect prices of order one and, failing that, those of the heaviest penalty."""
    for scale in (1.0, FORBIDDEN * m.state[0].penalty_weight):
        _begin(m, scale)
        if _iterate(m, NO, aim):
            return True
    return False
