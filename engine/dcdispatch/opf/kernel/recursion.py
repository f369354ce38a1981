"""Algorithm 1: linearise, solve the convex subproblem, and repeat until the voltages stand."""

import numpy as np

from dcdispatch.opf.kernel import blocks, physics
from dcdispatch.opf.kernel.active_set import settle
from dcdispatch.opf.kernel.interior import FINAL_GAP, resume_interior, solve_interior
from dcdispatch.opf.kernel.jit import YES, inner
from dcdispatch.opf.kernel.linearise import is_convex, linearise, set_curvature
from dcdispatch.opf.kernel.proof import appraise
from dcdispatch.opf.kernel.records import Model
from dcdispatch.opf.problem import BALANCE_TOLERANCE

# No voltage moves by more than this share of itself at once, so none jumps to the low root.
LONGEST_MOVE = 0.25
# Below this, a change that no longer shrinks is rounding, or drift along a flat optimum.
STALLED_CHANGE = 1e-7
# A day's early subproblems are solved roughly, each this much closer than the one before.
TIGHTENING = 1e-3
# After this many iterations, an objective that changes by less than this share will do.
PATIENCE, SETTLED_OBJECTIVE = 9, 1e-10
# A day that circles or crawls gets this much more curvature each time, until it stands.
CAUTION_GROWTH = 5.0


@inner
def _solve_subproblem(m: Model, is_first: bool, aim: float) -> bool:
    has_stores = m.state[0].has_stores  # a store ties prices together, which defeats guessing
    set_curvature(m, m.state[0].caution > 0)
    if not has_stores and settle(m):
        return True
    can_resume = has_stores and not is_first
    # Near the answer the exact curvature serves even where it is not convex; the pivots tell.
    if can_resume and resume_interior(m, aim):
        return True
    blocks.rewind(m)
    if not is_convex(m):
        set_curvature(m, YES)
        if can_resume and resume_interior(m, aim):
            return True
    return solve_interior(m, aim)


@inner
def _objective_has_settled(m: Model) -> bool:
    """On a flat optimum the voltages may creep on for ever, to no purpose."""
    state = m.state[0]
    before = state.objective
    appraise(m)
    return bool(abs(state.objective - before) <= SETTLED_OBJECTIVE * max(abs(before), 1e-2))


@inner
def _move(m: Model) -> float:
    """Make the subproblem's answer the next linearisation point; return the largest change."""
    change, damping = 0.0, 1.0
    for vertex in m.vertices:
        change = max(change, abs(vertex.du))
        if damping * abs(vertex.du) > LONGEST_MOVE * (1 + vertex.u):
            damping = LONGEST_MOVE * (1 + vertex.u) / abs(vertex.du)
    for vertex in m.vertices:
        vertex.u += damping * vertex.du
    return change


@inner
def recurse(m: Model) -> bool:
    """True once the voltages stand, on the high root, and the exact balance holds."""
    state = m.state[0]
    before, least, state.objective, state.caution = np.inf, np.inf, np.nan, 0.0
    physics.evaluate(m)
    aim = 1.0 if state.has_stores else FINAL_GAP
    for iteration in range(state.max_iterations):
        aim = max(aim * TIGHTENING, FINAL_GAP)
        linearise(m)
        if not _solve_subproblem(m, iteration == 0, aim):
            return False
        state.change = _move(m)
        if state.iterations < len(m.trace):
            m.trace[state.iterations] = state.change
        state.iterations += 1
        physics.evaluate(m)
        stands = state.change <= state.tolerance or before / 2 < state.change <= STALLED_CHANGE
        if not stands and iteration >= PATIENCE:
            stands = _objective_has_settled(m)
        if stands and aim == FINAL_GAP:
            state.residual = physics.imbalance(m)
            if state.residual <= BALANCE_TOLERANCE:
                state.violation = physics.violation(m)
                return physics.on_high_branch(m)
        if state.has_stores and iteration >= PATIENCE - 1 and state.change > 0.7 * least:
            state.caution = max(CAUTION_GROWTH * state.caution, 1.0)
        before, least = state.change, min(least, state.change)
    return False
