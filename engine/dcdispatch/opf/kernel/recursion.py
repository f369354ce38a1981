"""Algorithm 1: linearise, solve the convex subproblem, and repeat until the voltages stand."""

import numpy as np

from dcdispatch.opf.kernel import blocks, physics
from dcdispatch.opf.kernel.active_set import settle
from dcdispatch.opf.kernel.interior import solve_interior
from dcdispatch.opf.kernel.jit import inner
from dcdispatch.opf.kernel.linearise import is_convex, linearise, set_curvature
from dcdispatch.opf.kernel.records import Model
from dcdispatch.opf.problem import BALANCE_TOLERANCE

# No voltage moves by more than this share of itself at once, so none jumps to the low root.
LONGEST_MOVE = 0.25
# Below this, a change that no longer shrinks is rounding, or drift along a flat optimum.
STALLED_CHANGE = 1e-7


@inner
def _solve_subproblem(m: Model) -> bool:
    can_guess = not m.state[0].has_stores  # a store ties prices together across the staircases
    set_curvature(m, np.bool_(False))
    if can_guess and settle(m):
        return True
    blocks.rewind(m)
    if not is_convex(m):
        set_curvature(m, np.bool_(True))
    return solve_interior(m)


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
    before = np.inf
    physics.evaluate(m)
    for _ in range(state.max_iterations):
        linearise(m)
        if not _solve_subproblem(m):
            return False
        state.change = _move(m)
        if state.iterations < len(m.trace):
            m.trace[state.iterations] = state.change
        state.iterations += 1
        physics.evaluate(m)
        if state.change <= state.tolerance or before / 2 < state.change <= STALLED_CHANGE:
            state.residual = physics.imbalance(m)
            if state.residual <= BALANCE_TOLERANCE:
                state.violation = physics.violation(m)
                return physics.on_high_branch(m)
        before = state.change
    return False
