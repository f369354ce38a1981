"""A lower bound on the exact, non-convex problem, from its Lagrangian dual.

Any multipliers give a true bound, provided that the Lagrangian is minimised over all voltages
and all variables. It is quadratic in v, so that takes one factorisation. Its last pivot in each
part of the network need not be positive, as one voltage is easily minimised over a range. That
pivot is 0 where the part floats, and often a little less where droop holds it.
"""

import numpy as np

from dcdispatch.opf.kernel import poles, scalars
from dcdispatch.opf.kernel.jit import NO, YES, inner
from dcdispatch.opf.kernel.records import CURRENT, DROOP, NODE, VOLTAGE, Model, Record
from dcdispatch.opf.kernel.terms import slope_of
from dcdispatch.opf.problem import LIMIT_TOLERANCE

# Of a line's curvature, what a node with droop at either end may take.
LENT_SHARE = 0.25


@inner
def true_loss_weight(m: Model) -> float:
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
    for r in range(len(m.constraints)):
        constraint = m.constraints[r]
        is_priced = constraint.kind == DROOP or (
            constraint.kind == NODE and not m.vertices[r].is_neutral
        )
        constraint.trial = scale * constraint.dual + shift * is_priced


@inner
def clamp_dual(constraint: Record, variable: Record, loss_weight: float) -> None:
    """Keep the trial dual off the side where an unbounded variable runs away."""
    if variable.penalty == 0 and variable.curvature == 0:
        cost = variable.own_cost + loss_weight * variable.loss
        if variable.hi == np.inf:
            constraint.trial = min(constraint.trial, cost)
        if variable.lo == -np.inf:
            constraint.trial = max(constraint.trial, cost)


@inner
def least_of(slope: float, curvature: float, lo: float, hi: float) -> float:
    """Of slope x + curvature x² / 2, for x in this range."""
    if curvature == 0:
        return 0.0 if slope == 0 else slope * (lo if slope > 0 else hi)
    if curvature > 0:
        lo = hi = min(max(-slope / curvature, lo), hi)
    return min(lo * (slope + curvature * lo / 2), hi * (slope + curvature * hi / 2))


@inner
def _decision_terms(m: Model) -> float:
    """Each variable where its term is least."""
    constraints, weight = m.constraints, true_loss_weight(m)
    total = 0.0
    for variable in m.variables[: m.state[0].decisions]:
        if variable.penalty != 0:
            continue
        margin, curvature = variable.own_cost + weight * variable.loss, variable.curvature
        for term in m.terms[variable.first : variable.last]:
            margin -= constraints[term.constraint].trial * term.linear
            curvature -= 2 * constraints[term.constraint].trial * term.square
            leeway = (
                m.vertices[term.constraint].leeway if term.constraint < len(m.vertices) else 0.0
            )
            if leeway > 0 and variable.lo < variable.hi:
                leeway *= max(slope_of(term, variable.lo) ** 2, slope_of(term, variable.hi) ** 2)
                margin, curvature = margin + 2 * leeway * variable.x, curvature - 2 * leeway
                total -= leeway * variable.x**2
        if variable.exponent == 0:
            total += least_of(margin, curvature, variable.lo, variable.hi)
            continue
        if curvature < 0:
            return -np.inf
        # Its tangent lies under it, and is least at a bound, which is a power of v.
        least = least_of(margin + curvature * variable.x, 0.0, variable.lo, variable.hi)
        total += least - curvature * variable.x**2 / 2
        vertex = m.vertices[variable.constraint]
        vertex.right += variable.exponent * least / (1 + vertex.u)
        if variable.exponent == 2:
            vertex.diagonal += 2 * least / (1 + vertex.u) ** 2
    return total


@inner
def _line_terms(m: Model) -> float:
    """The balances' quadratic part, and current limits written on the current's square."""
    vertices, constraints, loss_weight = m.vertices, m.constraints, true_loss_weight(m)
    total = 0.0
    for limited in constraints[: len(vertices)]:
        if limited.kind == CURRENT:
            limit = m.variables[limited.first].hi
            total += abs(limited.trial) * (limited.exact**2 - limit**2) / (2 * limit)
    for line in m.lines[: m.state[0].conductors]:
        a, b = vertices[line.a], vertices[line.b]
        dual_a, dual_b = constraints[line.a].trial, constraints[line.b].trial
        weight = loss_weight
        if line.has_limit:
            limited = constraints[line.limit]
            weight += abs(limited.trial * line.g) / (2 * m.variables[limited.first].hi)
        pull = line.g * (2 * weight * (a.u - b.u) + dual_a * (1 + a.u) - dual_b * (1 + b.u))
        a.right += pull
        b.right -= pull
        a.diagonal += 2 * line.g * (weight + a.price)
        b.diagonal += 2 * line.g * (weight + b.price)
        m.entries[line.entry].scalar -= line.g * (2 * weight + a.price + b.price)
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
def _droop_stiffness(m: Model, node: int) -> float:
    """The least by which the current into the node's lines falls, for each unit that it rises."""
    vertex, constraint, stiffness = m.vertices[node], m.constraints[node], 0.0
    for r in m.balances:
        if m.constraints[r].kind == DROOP and m.constraints[r].node == node:
            stiffness += m.constraints[r].droop_g
    drawn, v = constraint.demand, 1 + vertex.u
    for term in m.terms:
        if term.constraint == node and (term.linear != 1 or term.square != 0):
            return 0.0
    for variable in m.variables[constraint.first : constraint.last]:
        if variable.lo < variable.hi and variable.penalty == 0:
            return 0.0
        drawn -= variable.x if variable.exponent == 0 else 0.0
        stiffness -= variable.x / v**2 if variable.exponent == 2 else 0.0
    return float(max(stiffness - (drawn / (v * (1 + vertex.min_u)) if drawn > 0 else 0.0), 0.0))


@inner
def _lend_to_droops(m: Model) -> None:
    """Droop ties a node's voltage to its lines' currents, so their curvature can serve for its.

    With moves d from the present voltages, stiffness² d² <= G sum of g (d - neighbour's d)² in
    every dispatch, where G is the sum of g. This adds that inequality, with a multiplier.
    """
    constraints, vertices = m.constraints, m.vertices
    for r in m.balances:
        node = constraints[r].node
        is_first = constraints[r].kind == DROOP and not vertices[node].is_reference
        for other in m.balances:
            is_first &= (
                other >= r or constraints[other].kind != DROOP or constraints[other].node != node
            )
        weight = 2 * LENT_SHARE * (true_loss_weight(m) + constraints[node].trial)
        stiffness = _droop_stiffness(m, node) if is_first and weight > 0 else 0.0
        if stiffness == 0:
            continue
        total_g = 0.0
        for line in m.lines:
            if line.a == node or line.b == node:
                total_g += line.g
                vertices[line.a].diagonal -= weight * line.g
                vertices[line.b].diagonal -= weight * line.g
                m.entries[line.entry].scalar += weight * line.g
        vertices[node].diagonal += weight * stiffness**2 / total_g if total_g > 0 else 0.0


@inner
def dual_bound(m: Model, losses: float, lends: bool, keeps_bands: bool) -> float:
    """For the trial duals: the Lagrangian here, less all that other voltages could save."""
    vertices, constraints = m.vertices, m.constraints
    for variable in m.variables[: m.state[0].decisions]:
        clamp_dual(constraints[variable.constraint], variable, true_loss_weight(m))
    scalars.clear(m, NO)
    poles.set_prices(m, true_loss_weight(m))
    total = true_loss_weight(m) * losses + _decision_terms(m) + _line_terms(m)
    for i in range(len(vertices)):
        if constraints[i].kind != CURRENT:
            total += constraints[i].trial * constraints[i].exact
            vertices[i].right += constraints[i].trial * vertices[i].outflow
    for local in constraints[len(vertices) :]:
        if local.trial != 0 or local.kind != VOLTAGE:
            total += _local_term(m, local)

    if m.state[0].is_bipolar:
        poles.fold_across(m)
    elif lends:
        _lend_to_droops(m)

    depends_on_voltage = true_loss_weight(m) > 0
    for constraint in constraints:
        depends_on_voltage |= constraint.trial != 0
    if depends_on_voltage:
        if not scalars.eliminate(m, keeps_bands):
            return -np.inf
        for vertex in vertices:
            if vertex.is_last and keeps_bands:
                lo, hi = vertex.min_u - vertex.u, vertex.max_u - vertex.u
                total += least_of(vertex.right, vertex.diagonal, lo, hi)
            else:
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
    losses, weight = _line_losses(m), true_loss_weight(m)
    state.objective, state.bound = weight * losses, -np.inf
    for variable in m.variables[: state.decisions]:
        mean_cost = variable.own_cost + weight * variable.loss + variable.curvature * variable.x / 2
        state.objective += mean_cost * variable.x
    if not state.prove or state.violation > LIMIT_TOLERANCE:
        return
    # Where energy is free the duals are only the tie-break's, and the quadratic part is
    # singular. Duals raised by the tie-break, or none at all, may then still give a bound.
    tie_break = state.loss_weight - weight
    for scale, shift, lends in (
        (1.0, 0.0, NO),
        (0.0, 0.0, NO),
        (1.0, tie_break, YES),
        (1.0, 0.0, YES),
    ):
        _choose_duals(m, scale, shift)
        if state.is_bipolar and lends and shift == 0:
            poles.even_out(m)
        bound = dual_bound(m, losses, lends, YES)
        state.bound = max(state.bound, bound)
        if is_proven(m):
            return
