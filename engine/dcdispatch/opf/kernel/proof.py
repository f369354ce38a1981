"""A lower bound on the exact, non-convex problem, from its Lagrangian dual.

Any multipliers give a true bound, provided that the Lagrangian is minimised over all voltages
and all offers. It is quadratic in v, so that takes one factorisation.
"""

import numpy as np

from dcdispatch.opf.kernel import scalars
from dcdispatch.opf.kernel.jit import inner
from dcdispatch.opf.kernel.records import CURRENT, DROOP, NODE, STORE, VOLTAGE, Model, Record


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
    """Start from the prices, and keep them off the side where an unbounded offer runs away."""
    rows, weight = m.rows, _true_loss_weight(m)
    for row in rows:
        row.dual = scale * row.price + (shift if row.kind in (NODE, DROOP) else 0.0)
    for segment in m.segments[: m.state[0].offers]:
        if segment.penalty == 0:
            row, cost = rows[segment.row], segment.own_cost + weight * segment.waste
            if segment.hi == np.inf:
                row.dual = min(row.dual, cost)
            if segment.lo == -np.inf:
                row.dual = max(row.dual, cost)


@inner
def _offer_terms(m: Model) -> float:
    """Each offer at the bound that minimises its term."""
    rows, weight = m.rows, _true_loss_weight(m)
    total = 0.0
    for segment in m.segments[: m.state[0].offers]:
        margin = segment.own_cost + weight * segment.waste - rows[segment.row].dual
        if segment.linked:
            margin -= segment.link_gain * rows[segment.link].dual
        if segment.penalty != 0 or margin == 0:
            continue
        term = margin * (segment.lo if margin > 0 else segment.hi)
        total += term
        if segment.exponent > 0:
            vertex = m.vertices[segment.row]
            vertex.right += segment.exponent * term / (1 + vertex.u)
            if segment.exponent == 2:
                vertex.diagonal += 2 * term / (1 + vertex.u) ** 2
    return total


@inner
def _line_terms(m: Model) -> float:
    """The balances' quadratic part, and current limits written on the current's square."""
    vertices, rows, loss_weight = m.vertices, m.rows, _true_loss_weight(m)
    total = 0.0
    for line in m.lines:
        a, b = vertices[line.a], vertices[line.b]
        dual_a, dual_b = rows[line.a].dual, rows[line.b].dual
        weight = loss_weight
        if line.metered:
            meter = rows[line.meter]
            limit = m.segments[meter.first].hi
            multiplier = abs(meter.dual) / (2 * limit)
            total += multiplier * (meter.exact - limit) * (meter.exact + limit)
            weight += multiplier * line.g
        pull = line.g * (2 * weight * (a.u - b.u) + dual_a * (1 + a.u) - dual_b * (1 + b.u))
        a.right += pull
        b.right -= pull
        a.diagonal += 2 * line.g * (weight + dual_a)
        b.diagonal += 2 * line.g * (weight + dual_b)
        m.entries[line.entry].scalar -= line.g * (2 * weight + dual_a + dual_b)
    return total


@inner
def _gauge_term(m: Model, gauge: Record) -> float:
    """A droop source's power, or a voltage limit written on v squared."""
    vertex = m.vertices[gauge.node]
    if gauge.kind == DROOP:
        margin = gauge.dual - m.rows[gauge.node].dual
        vertex.right += margin * gauge.gain
        vertex.diagonal -= 2 * margin * gauge.droop_g
        return float(gauge.dual * gauge.exact)
    allowed, drop = m.segments[gauge.first], m.state[0].drop
    limit = drop * (allowed.hi if gauge.dual > 0 else allowed.lo)
    if not np.isfinite(limit):
        return 0.0
    multiplier = gauge.dual / (2 * drop * (1 + limit))
    vertex.right += 2 * multiplier * (1 + vertex.u)
    vertex.diagonal += 2 * multiplier
    return float(multiplier * (vertex.u - limit) * (2 + vertex.u + limit))


@inner
def _dual_bound(m: Model, losses: float, scale: float, shift: float) -> float:
    """The Lagrangian at the present voltages, less all that other voltages could save."""
    vertices, rows = m.vertices, m.rows
    _choose_duals(m, scale, shift)
    scalars.clear(m)
    total = _true_loss_weight(m) * losses + _offer_terms(m) + _line_terms(m)
    for i in range(len(vertices)):
        if rows[i].kind != CURRENT:
            total += rows[i].dual * rows[i].exact
            vertices[i].right += rows[i].dual * vertices[i].outflow
    for gauge in rows[len(vertices) :]:
        if gauge.dual != 0 or gauge.kind != VOLTAGE:
            total += _gauge_term(m, gauge)

    depends_on_voltage = _true_loss_weight(m) > 0
    for row in rows:
        depends_on_voltage |= row.dual != 0 and row.kind != STORE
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
    for segment in m.segments[: state.offers]:
        state.objective += (segment.own_cost + weight * segment.waste) * segment.x
    if not state.prove:
        return
    # Where energy is free the prices are only the tie-break's, and the quadratic part is
    # singular. Prices raised by the tie-break, or none at all, may then still give a bound.
    for scale, shift in ((1.0, 0.0), (0.0, 0.0), (1.0, state.loss_weight - weight)):
        state.bound = max(state.bound, _dual_bound(m, losses, scale, shift))
        if is_proven(m):
            return
