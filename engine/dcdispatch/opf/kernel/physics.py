"""The exact network: its balance, its power flow, and the most that it can carry."""

import numpy as np

from dcdispatch.opf.kernel import scalars
from dcdispatch.opf.kernel.jit import inner
from dcdispatch.opf.kernel.records import CURRENT, DROOP, NODE, VOLTAGE, Model, Record
from dcdispatch.opf.problem import BALANCE_TOLERANCE, FORBIDDEN

FLOW_ITERATIONS = 60


@inner
def droop_slope(gauge: Record, u: float) -> float:
    """The derivative in u of a droop source's power, g v (u0 - u)."""
    slope: float = gauge.droop_g * (gauge.droop_u - u - (1 + u))
    return slope


@inner
def evaluate(m: Model) -> None:
    """Find each row's exact quantity at the present voltages, and rescale voltage-bound offers."""
    vertices, rows = m.vertices, m.rows
    for vertex in vertices:
        vertex.outflow = 0.0
    for line in m.lines:
        a, b = vertices[line.a], vertices[line.b]
        current = line.g * (a.u - b.u)
        a.outflow += current
        b.outflow -= current
        if line.metered:
            rows[line.meter].exact = current
    for i in range(len(vertices)):
        if rows[i].kind != CURRENT:
            rows[i].exact = (1 + vertices[i].u) * vertices[i].outflow + rows[i].demand

    per_drop = 1 / m.state[0].drop
    for gauge in rows[len(vertices) :]:
        u = vertices[gauge.node].u
        if gauge.kind == VOLTAGE:
            gauge.exact, gauge.gain = u * per_drop, per_drop
        else:
            gauge.exact = gauge.droop_g * (1 + u) * (gauge.droop_u - u)
            gauge.gain = droop_slope(gauge, u)
            rows[gauge.node].exact -= gauge.exact

    for segment in m.segments[: m.state[0].offers]:
        if segment.exponent > 0:
            v = 1 + vertices[segment.row].u
            factor = v if segment.exponent == 1 else v * v
            share = (
                (segment.x - segment.lo) / (segment.hi - segment.lo)
                if segment.lo < segment.hi
                else 0.0
            )
            segment.lo, segment.hi = segment.rated_lo * factor, segment.rated_hi * factor
            segment.x = segment.lo + share * (segment.hi - segment.lo)


@inner
def imbalance(m: Model) -> float:
    """Put each row's shortfall of supply in `miss`, and return the largest."""
    rows = m.rows
    for row in rows:
        row.miss = 0.0 if row.kind in (VOLTAGE, CURRENT) else row.exact
    for segment in m.segments[: m.state[0].offers]:
        rows[segment.row].miss -= segment.x
        if segment.linked:
            rows[segment.link].miss -= segment.link_gain * segment.x
    largest, total = 0.0, 0.0
    for row in rows:
        largest = max(largest, abs(row.miss))
        total += row.miss
    return largest if np.isfinite(total) else np.inf


@inner
def violation(m: Model) -> float:
    """The measure of broken limits: the weighted sum of the excesses."""
    segments = m.segments
    total = 0.0
    for segment in segments[: m.state[0].offers]:
        total += segment.penalty * segment.x
    for row in m.rows:
        if row.kind in (VOLTAGE, CURRENT):
            allowed, above = segments[row.first], segments[row.first + 1]
            total += above.penalty * max(row.exact - allowed.hi, allowed.lo - row.exact, 0.0)
    return total


@inner
def on_high_branch(m: Model) -> bool:
    """Factorise the power flow's Jacobian, with the misses as right-hand side.

    It is positive definite at the high-voltage root, and at no other.
    """
    vertices, rows = m.vertices, m.rows
    scalars.clear(m)
    for line in m.lines:
        vertices[line.a].diagonal += line.g
        vertices[line.b].diagonal += line.g
        m.entries[line.entry].scalar -= line.g
    for i in range(len(vertices)):
        vertex = vertices[i]
        if not vertex.u > -1:
            return False
        per_v = 1 / (1 + vertex.u)
        vertex.diagonal += vertex.outflow * per_v
        vertex.right = -rows[i].miss * per_v
    for r in m.supplied:
        if rows[r].kind == DROOP:
            vertex = vertices[rows[r].node]
            vertex.diagonal -= rows[r].gain / (1 + vertex.u)
    for segment in m.segments[: m.state[0].offers]:
        if segment.exponent > 0:
            vertex = vertices[segment.row]
            vertex.diagonal -= segment.exponent * segment.x / (1 + vertex.u) ** 2
    return scalars.eliminate(m)


@inner
def flatten(m: Model) -> None:
    """Set every free voltage to the highest that a unit holds."""
    vertices, rows = m.vertices, m.rows
    highest = -1.0
    for r in m.supplied:
        if rows[r].kind == DROOP:
            highest = max(highest, rows[r].droop_u)
        elif rows[r].kind == NODE and vertices[r].held:
            highest = max(highest, vertices[r].u)
    for vertex in vertices:
        if not vertex.held:
            vertex.u = highest


@inner
def power_flow(m: Model) -> bool:
    """Find the voltages that carry the offers as they stand; held nodes take up the rest.

    This is Newton's method in v squared, where the balance of constant-power nodes is convex
    with an M-matrix for its Jacobian. So it descends on to the high root if there is one, and
    losing definiteness on the way proves that there is none.
    """
    change, before = np.inf, np.inf
    for _ in range(FLOW_ITERATIONS):
        evaluate(m)
        imbalance(m)
        if not on_high_branch(m):
            return False
        if change <= 1e-13 * m.state[0].drop or before / 2 <= change <= 1e-10:
            return True
        scalars.substitute(m)
        before, change = change, 0.0
        for vertex in m.vertices:
            v = 1 + vertex.u
            squared = v * (v + 2 * vertex.right)
            if not squared > 0:
                return False
            vertex.u += 2 * v * vertex.right / (v + np.sqrt(squared))
            change = max(change, abs(vertex.right))
    return False


@inner
def _scale_loads(m: Model, factor: float) -> None:
    for row in m.rows:
        if row.kind == NODE:
            row.demand *= factor
    for segment in m.segments[: m.state[0].offers]:
        if segment.is_load:
            segment.rated_lo *= factor
            segment.rated_hi *= factor


@inner
def can_carry(m: Model) -> bool:
    """Whether any dispatch carries the load, voltage, current and source limits aside.

    More generation only raises voltages, so it is enough to try all of it at once.
    """
    rows, segments = m.rows, m.segments
    for segment in segments[: m.state[0].offers]:
        segment.lo, segment.hi = segment.rated_lo, segment.rated_hi
        segment.x = min(segment.hi, 1e2) if segment.penalty == 0 else 0.0
    flatten(m)
    if not power_flow(m):
        return False
    for r in m.supplied:
        row = rows[r]
        if row.kind == NODE and m.vertices[r].held:
            capacity = 0.0
            for s in range(row.first, row.last):
                capacity += segments[s].hi if segments[s].penalty < FORBIDDEN else 0.0
            if row.exact > capacity + BALANCE_TOLERANCE:
                return False
    return True


@inner
def loadability(m: Model) -> float:
    """The largest share of the load that the network carries, by bisection. Spoils the loads."""
    carried, too_much, present = 0.0, 1.0, 1.0
    for _ in range(60):
        trial = (carried + too_much) / 2
        _scale_loads(m, trial / present)
        present = trial
        if can_carry(m):
            carried = trial
        else:
            too_much = trial
        if too_much - carried <= 1e-6 * too_much:
            break
    return carried
