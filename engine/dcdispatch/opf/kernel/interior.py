"""The sure way to solve a convex subproblem: Mehrotra's predictor-corrector on the same matrix.

It takes over where guessing the active set does not settle. Where steps are coupled it solves
every subproblem, each from where the one before stopped.

A variable is eliminated from the KKT system by its compliance: how far it moves for a unit of
reduced cost. A state variable stays an unknown, as in a Riccati recursion, because its compliance
would swamp that of its neighbours in rounding.
"""

import numpy as np

from dcdispatch.opf.kernel import kkt
from dcdispatch.opf.kernel.jit import NO, YES, inner
from dcdispatch.opf.kernel.records import Model, Record
from dcdispatch.opf.problem import FORBIDDEN

MAX_ITERATIONS = 120
FINAL_GAP = 1e-14
USABLE_GAP = 1e-7
# Keeps the compliance of a variable far from its bounds finite. One in several constraints needs
# more, because its compliance cancels between them.
STIFFNESS, COUPLED_STIFFNESS = 1e-12, 1e-9
SOFTENINGS = (1e-3, 1.0, 1e3, 1e6)


@inner
def _reduced_cost(m: Model, variable: Record) -> float:
    bend = variable.curvature * variable.x + variable.damping * (variable.x - variable.anchor)
    cost: float = variable.cost + bend
    for k in range(variable.first, variable.last):
        cost -= m.terms[k].gain * m.constraints[m.terms[k].constraint].dual
    return cost


@inner
def _begin(m: Model, scale: float) -> None:
    """Start well inside the bounds. A bound that does not exist has endless slack and no dual."""
    kkt.rewind(m)
    for constraint in m.constraints:
        scale = max(scale, abs(constraint.dual))
    for variable in m.variables:
        lo, hi = variable.lo, variable.hi
        margin = _reduced_cost(m, variable)
        inset = min((hi - lo) / 2, 1.0)
        pressed = min(inset, scale / (abs(margin) + scale))
        if margin > scale and lo > -np.inf:
            variable.x = lo + pressed
        elif margin < -scale and hi < np.inf:
            variable.x = hi - pressed
        else:
            variable.x = min(max(0.0, lo + inset), hi - inset)
        variable.slack_lo, variable.slack_hi = variable.x - lo, hi - variable.x
        if lo < hi:
            variable.z_lo, variable.z_hi = scale / variable.slack_lo, scale / variable.slack_hi
        variable.inside, variable.compliance = False, 0.0


@inner
def _resume(m: Model) -> None:
    """Keep the point, but let the slacks follow bounds that moved with the voltage."""
    kkt.rewind(m)
    for variable in m.variables:
        if variable.exponent > 0 and variable.lo < variable.hi:
            stretch = (variable.hi - variable.lo) / (variable.slack_lo + variable.slack_hi)
            variable.slack_lo *= stretch
            variable.slack_hi *= stretch


@inner
def _pose_matrix(m: Model, softening: float) -> None:
    vertices, constraints, terms = m.vertices, m.constraints, m.terms
    for r in range(len(constraints)):
        has_own_voltage = r < len(vertices) and not vertices[r].is_reference
        constraints[r].compliance = 0.0 if has_own_voltage else softening * m.state[0].softness
    for variable in m.variables:
        if variable.lo < variable.hi:
            barrier = variable.z_lo / variable.slack_lo + variable.z_hi / variable.slack_hi
            scale = max(1.0, abs(constraints[variable.constraint].dual))  # rounding grows with it
            stiffness = COUPLED_STIFFNESS if variable.last - variable.first > 1 else STIFFNESS
            curvature = variable.curvature + variable.damping
            variable.compliance = 1 / (barrier + curvature + scale * stiffness)
        if variable.is_state:
            vertices[variable.constraint].state_compliance = variable.compliance
        else:
            for k in range(variable.first, variable.last):
                constraints[terms[k].constraint].compliance += (
                    terms[k].gain ** 2 * variable.compliance
                )
    for product in m.products:
        m.entries[product.entry].coupling = 0.0
    for product in m.products:
        m.entries[product.entry].coupling += product.gain * m.variables[product.variable].compliance


@inner
def _factorise(m: Model) -> bool:
    """Where several limits pin one voltage, rounding may flip a pivot. Softening mends that."""
    for softening in SOFTENINGS:
        _pose_matrix(m, softening)
        if kkt.factorise(m):
            return True
    return False


@inner
def _direction(m: Model, target: float) -> float:
    """Aim every product of slack and dual at `target`, and return the longest step that fits.

    With a target above zero, the second-order terms of the direction before are corrected for.
    """
    constraints, terms = m.constraints, m.terms
    for constraint in constraints:
        constraint.miss = constraint.value
    for variable in m.variables:
        expected = variable.x
        if variable.lo < variable.hi:
            if target > 0:
                variable.dz_lo = (target - variable.dx * variable.dz_lo) / variable.slack_lo
                variable.dz_hi = (target + variable.dx * variable.dz_hi) / variable.slack_hi
            else:
                variable.dz_lo, variable.dz_hi = 0.0, 0.0
            variable.pull = variable.dz_lo - variable.dz_hi - _reduced_cost(m, variable)
            expected += variable.compliance * variable.pull
        for k in range(variable.first, variable.last):
            constraints[terms[k].constraint].miss -= terms[k].gain * expected
    kkt.solve(m)

    fastest = 0.0
    for variable in m.variables:
        if variable.lo == variable.hi:
            continue
        pull = variable.pull
        if variable.is_state:
            variable.dx = variable.compliance * pull + m.vertices[variable.constraint].step_u
        else:
            for k in range(variable.first, variable.last):
                pull += terms[k].gain * constraints[terms[k].constraint].step
            variable.dx = variable.compliance * pull
        shrink_lo, shrink_hi = -variable.dx / variable.slack_lo, variable.dx / variable.slack_hi
        variable.dz_lo -= variable.z_lo * (1 - shrink_lo)
        variable.dz_hi -= variable.z_hi * (1 - shrink_hi)
        fastest = max(fastest, shrink_lo, shrink_hi)
        if variable.z_lo > 0 and -variable.dz_lo > fastest * variable.z_lo:
            fastest = -variable.dz_lo / variable.z_lo
        if variable.z_hi > 0 and -variable.dz_hi > fastest * variable.z_hi:
            fastest = -variable.dz_hi / variable.z_hi
    return 1 / fastest


@inner
def _gap_after(m: Model, length: float) -> tuple[float, float]:
    """The mean product of slack and dual, now and after a step of this length."""
    now, after, bounds = 0.0, 0.0, 0
    for variable in m.variables:
        if variable.lo == variable.hi:
            continue
        dx = length * variable.dx
        if variable.lo > -np.inf:
            now += variable.slack_lo * variable.z_lo
            after += (variable.slack_lo + dx) * (variable.z_lo + length * variable.dz_lo)
            bounds += 1
        if variable.hi < np.inf:
            now += variable.slack_hi * variable.z_hi
            after += (variable.slack_hi - dx) * (variable.z_hi + length * variable.dz_hi)
            bounds += 1
    return now / max(bounds, 1), after / max(bounds, 1)


@inner
def _advance(m: Model, length: float) -> None:
    kkt.take_step(m, length)
    kkt.update_slopes(m)
    for variable in m.variables:
        if variable.lo == variable.hi:
            continue
        dx = length * variable.dx
        # A bound binds if its slack shrinks faster than its dual (Tapia's indicator).
        at_lo = variable.dx * variable.z_lo < variable.dz_lo * variable.slack_lo
        at_hi = -variable.dx * variable.z_hi < variable.dz_hi * variable.slack_hi
        variable.inside = not (at_lo or at_hi)
        variable.x += dx
        variable.slack_lo += dx
        variable.slack_hi -= dx
        variable.z_lo += length * variable.dz_lo
        variable.z_hi += length * variable.dz_hi


@inner
def _iterate(m: Model, resume: bool, aim: float) -> bool:
    """Go on until the gap, and what is left of the starting error, are down to `aim`."""
    unmet = 1.0  # what is left of the starting point's error in the linear equations
    gap = np.inf
    for _ in range(MAX_ITERATIONS // 4 if resume else MAX_ITERATIONS):
        if not _factorise(m):
            break
        reach = _direction(m, 0.0)
        gap, predicted = _gap_after(m, min(reach, 1.0))
        if gap > 0:
            centring = max((predicted / gap) ** 3, 1e-6)
            reach = _direction(m, max(centring * gap, aim / 10))
        length = min(1.0, 0.995 * reach)
        if not length > 1e-9:
            break
        _advance(m, length)
        m.state[0].interior_iterations += 1
        unmet *= 1 - length
        if gap <= 1e2 * aim and unmet <= 1e2 * aim:
            break
    for variable in m.variables:
        variable.x = min(max(variable.x, variable.lo), variable.hi)
    return max(gap, unmet) <= max(1e2 * aim, 0.0 if resume else USABLE_GAP)


@inner
def resume_interior(m: Model, aim: float) -> bool:
    _resume(m)
    return _iterate(m, YES, aim)


@inner
def solve_interior(m: Model, aim: float) -> bool:
    """Expect duals of order one and, failing that, those of the heaviest penalty."""
    for scale in (1.0, FORBIDDEN * m.state[0].penalty_weight):
        _begin(m, scale)
        if _iterate(m, NO, aim):
            return True
    return False
