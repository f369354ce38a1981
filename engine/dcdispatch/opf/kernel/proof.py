"""A lower bound on the exact, non-convex problem, from its Lagrangian dual.

Any multipliers give a true bound, provided that the Lagrangian is minimised over all voltages
and all variables. It is quadratic in v, so that takes one factorisation.
"""

import numpy as np

from dcdispatch.opf.kernel import scalars
from dcdispatch.opf.kernel.jit import inner
from dcdispatch.opf.kernel.records import CURRENT, DROOP, NODE, VOLTAGE, Model, Record
from dcdispatch.opf.problem import LIMIT_TOLERANCE


@inner
def _true_loss_weight(m: Model) -> float:
    """The tie-break is no part of the objective that is proven."""
    weight: float = 0.0 if m.state[0].minimise_cost else m.state[0].loss_weight
    return weight


@inner
def _line_losses(m: Model) -> float:
    total = 0.0
    for line in m.lines:
        total += line.g * (m.vertices[line.a].u - m.vertices[line.b].u) ** 2
    return total


@inner
def _choose_duals(m: Model, scale: float, shift: float) -> None:
    """Start from the duals, and keep them off the side where an unbounded variable runs away."""
    constraints, weight = m.constraints, _true_loss_weight(m)
    for constraint in constraints:
        constraint.trial = scale * constraint.dual + (
            shift if constraint.kind in (NODE, DROOP) else 0.0
        )
    for variable in m.variables[: m.state[0].decisions]:
        if variable.penalty == 0:
            constraint, cost = (
                constraints[variable.constraint],
                variable.own_cost + weight * variable.loss,
            )
            if variable.hi == np.inf:
                constraint.trial = min(constraint.trial, cost)
            if variable.lo == -np.inf:
                constraint.trial = max(constraint.trial, cost)


@inner
def _decision_terms(m: Model) -> float:
    """Each variable at the bound that minimises its term."""
    constraints, weight = m.constraints, _true_loss_weight(m)
    total = 0.0
    for variable in m.variables[: m.state[0].decisions]:
        margin = variable.own_cost + weight * variable.loss - constraints[variable.constraint].trial
        if variable.penalty != 0 or margin == 0:
            continue
        term = margin * (variable.lo if margin > 0 else variable.hi)
        total += term
        if variable.exponent > 0:
            vertex = m.vertices[variable.constraint]
            vertex.right += variable.exponent * term / (1 + vertex.u)
            if variable.exponent == 2:
                vertex.diagonal += 2 * term / (1 + vertex.u) ** 2
    return total


@inner
def _line_terms(m: Model) -> float:
    """The balances' quadratic part, and current limits written on the current's square."""
    vertices, constraints, loss_weight = m.vertices, m.constraints, _true_loss_weight(m)
    total = 0.0
    for line in m.lines:
        a, b = vertices[line.a], vertices[line.b]
        dual_a, dual_b = constraints[line.a].trial, constraints[line.b].trial
        weight = loss_weight
        if line.has_limit:
            limited = constraints[line.limit]
            limit = m.variables[limited.first].hi
            multiplier = abs(limited.trial) / (2 * limit)
            total += multiplier * (limited.exact - limit) * (limited.exact + limit)
            weight += multiplier * line.g
        pull = line.g * (2 * weight * (a.u - b.u) + dual_a * (1 + a.u) - dual_b * (1 + b.u))
        a.right += pull
        b.right -= pull
        a.diagonal += 2 * line.g * (weight + dual_a)
        b.diagonal += 2 * line.g * (weight + dual_b)
        m.entries[line.entry].scalar -= line.g * (2 * weight + dual_a + dual_b)
    return total


@inner
def _local_term(m: Model, local: Record) -> float:
    """A droop source's power, or a voltage limit written on v squared."""
    vertex = m.vertices[local.node]
    if local.kind == DROOP:
        margin = local.trial - m.constraints[local.node].trial
        vertex.right += margin * local.gain
        vertex.diagonal -= 2 * margin * local.droop_g
        return float(local.trial * local.exact)
    allowed, drop = m.variables[local.first], m.state[0].drop
    limit = drop * (allowed.hi if local.trial > 0 else allowed.lo)
    if not np.isfinite(limit):
        return 0.0
    multiplier = local.trial / (2 * drop * (1 + limit))
    vertex.right += 2 * multiplier * (1 + vertex.u)
    vertex.diagonal += 2 * multiplier
    return float(multiplier * (vertex.u - limit) * (2 + vertex.u + limit))


@inner
def _dual_bound(m: Model, losses: float, scale: float, shift: float) -> float:
    """The Lagrangian at the present voltages, less all that other voltages could save."""
    vertices, constraints = m.vertices, m.constraints
    _choose_duals(m, scale, shift)
    scalars.clear(m)
    total = _true_loss_weight(m) * losses + _decision_terms(m) + _line_terms(m)
    for i in range(len(vertices)):
        if constraints[i].kind != CURRENT:
            total += constraints[i].trial * constraints[i].exact
            vertices[i].right += constraints[i].trial * vertices[i].outflow
    for local in constraints[len(vertices) :]:
        if local.trial != 0 or local.kind != VOLTAGE:
            total += _local_term(m, local)

    depends_on_voltage = _true_loss_weight(m) > 0
    for constraint in constraints:
        depends_on_voltage |= constraint.trial != 0
    if depends_on_voltage:
        if not scalars.eliminate(m):
            return -np.inf
        for vertex in vertices:
            total -= vertex.right**2 / (2 * vertex.diagonal)
    return total


@inner
def is_within_proof(objective: float, bound: float) -> bool:
    return objective - bound <= 1e-7 * max(abs(objective), 1e-6)


@inner
def is_proven(m: Model) -> bool:
    return is_within_proof(m.state[0].objective, m.state[0].bound)


@inner
def appraise(m: Model) -> None:
    """Find the objective of the present dispatch and, if it is wanted, a bound under it."""
    state = m.state[0]
    losses, weight = _line_losses(m), _true_loss_weight(m)
    state.objective, state.bound = weight * losses, -np.inf
    for variable in m.variables[: state.decisions]:
        state.objective += (variable.own_cost + weight * variable.loss) * variable.x
    if not state.prove or state.violation > LIMIT_TOLERANCE:
        return
    # Where energy is free the duals are only the tie-break's, and the quadratic part is
    # singular. Duals raised by the tie-break, or none at all, may then still give a bound.
    for scale, shift in ((1.0, 0.0), (0.0, 0.0), (1.0, state.loss_weight - weight)):
        state.bound = max(state.bound, _dual_bound(m, losses, scale, shift))
        if is_proven(m):
            return
