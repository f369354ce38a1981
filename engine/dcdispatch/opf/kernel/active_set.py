"""The fast way to solve a subproblem: guess which limits bind, solve, check, and guess again."""

import numpy as np

from dcdispatch.opf.kernel import blocks
from dcdispatch.opf.kernel.jit import inner
from dcdispatch.opf.kernel.records import CURRENT, RIGID, VOLTAGE, Model
from dcdispatch.opf.kernel.staircase import allocate, locate

GUESSES = 12
REFINEMENTS = 6
VALUE_NOISE = 1e-11
PRICE_NOISE = 1e-14
# A row that misses its value by more, after refinement, has nothing left that can move it.
UNREACHABLE = 2e-9


@inner
def _pose(m: Model) -> None:
    """Write each row's guess into the linear system."""
    vertices, rows = m.vertices, m.rows
    softness = m.state[0].softness
    for r in range(len(rows)):
        row = rows[r]
        if row.flat:
            row.compliance, row.miss = RIGID, RIGID * (row.level - row.price)
        else:
            # A row with no voltage of its own to move needs some give to be a pivot.
            has_own_voltage = r < len(vertices) and not vertices[r].held
            row.compliance = 0.0 if has_own_voltage else softness
            row.miss = row.value - row.min_value


@inner
def _largest_miss(m: Model) -> float:
    largest = 0.0
    for row in m.rows:
        if row.flat:
            row.price = row.level
        elif row.compliance > 0:
            largest = max(largest, abs(row.value - row.min_value))
    return largest


@inner
def _solve_guess(m: Model) -> float:
    """Solve, refine away the give of the soft rows, and return how far they still miss."""
    miss = np.inf
    for _ in range(REFINEMENTS):
        blocks.solve(m)
        blocks.take_step(m, 1.0)
        before, miss = miss, _largest_miss(m)
        if miss <= VALUE_NOISE or miss > before / 2:
            break
        blocks.update_slopes(m)
        _pose(m)
    return miss


@inner
def _release_first(m: Model) -> bool:
    """The guess cannot be met, so prices run away. Free the first segment whose cost they reach."""
    rows = m.rows
    fastest = 0.0
    for row in rows:
        fastest = max(fastest, abs(row.step))
    soonest, chosen, level = np.inf, -1, 0.0
    for r in range(len(rows)):
        row = rows[r]
        if not row.flat and abs(row.step) > 1e-9 * fastest:
            cost = row.max_price if row.step > 0 else row.min_price
            reached = (cost - row.base_price) / row.step
            if reached < soonest:
                soonest, chosen, level = reached, r, cost
    if chosen >= 0:
        locate(rows[chosen], m.segments, level, 0.0)
    return chosen >= 0


@inner
def _revise(m: Model) -> bool:
    """Move every row that left its piece on to the next one, and say whether any did."""
    rows, segments = m.rows, m.segments
    moved = False
    worst, worst_row = 0.0, -1
    for r in range(len(rows)):
        row = rows[r]
        if row.flat:
            excess = max(row.value - row.max_value, row.min_value - row.value)
            if excess <= VALUE_NOISE:
                continue
            moved = True
            if row.kind not in (VOLTAGE, CURRENT):
                locate(row, segments, row.level, row.value - row.max_value)
            elif excess > worst:
                # Neighbouring limits break together, and holding the worst often cures the rest.
                worst, worst_row = excess, r
        elif max(row.price - row.max_price, row.min_price - row.price) > PRICE_NOISE:
            moved = True
            locate(row, segments, min(max(row.price, row.min_price), row.max_price), 0.0)
    if worst_row >= 0:
        row = rows[worst_row]
        locate(row, segments, row.level, row.value - row.max_value)
    return moved


@inner
def settle(m: Model) -> bool:
    """Solve the subproblem from the rows' present guesses. False if the guesses do not settle."""
    rows, segments = m.rows, m.segments
    for r in m.supplied:
        locate(rows[r], segments, rows[r].level, rows[r].side)
    for _ in range(GUESSES):
        blocks.rewind(m)
        _pose(m)
        if not blocks.factorise(m):
            return False
        if _solve_guess(m) > UNREACHABLE:
            if not _release_first(m):
                return False
        elif not _revise(m):
            for r in m.supplied:
                allocate(rows[r], segments)
            return True
    return False
