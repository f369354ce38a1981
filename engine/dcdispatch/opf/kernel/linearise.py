"""The convex subproblem at the present voltages: the paper's equations 12 to 17, as a move."""

from dcdispatch.opf.kernel import scalars
from dcdispatch.opf.kernel.jit import inner
from dcdispatch.opf.kernel.records import DROOP, NODE, Model

# Rows that must hold get this share of the compliance that the network itself offers.
SOFTNESS = 1e-9
# A line's curvature is never weighted below this share of its weight in the objective.
CURVATURE_FLOOR = 1e-2


@inner
def linearise(m: Model) -> None:
    """The rows' Jacobian A and the Lagrangian's gradient. A node's row is equation 13 times v."""
    vertices, entries, rows = m.vertices, m.entries, m.rows
    state = m.state[0]
    for row in rows:
        row.base_price = row.price
    for entry in entries:
        entry.down, entry.up, entry.coupling = 0.0, 0.0, 0.0
    for i in range(len(vertices)):
        vertex, row = vertices[i], rows[i]
        vertex.jacobian = -row.demand / (1 + vertex.u) if row.kind == NODE else 0.0
        vertex.gradient = 2 * state.loss_weight * vertex.outflow + row.price * vertex.jacobian

    for segment in m.segments[: state.offers]:
        row = rows[segment.row]
        if row.kind == NODE and (state.full or segment.is_load):
            vertex = vertices[segment.row]
            current = segment.x / (1 + vertex.u)
            vertex.jacobian += (1.0 - segment.exponent) * current
            vertex.gradient += (row.price + segment.exponent * (segment.cost - row.price)) * current

    for gauge in rows[len(vertices) :]:
        vertex = vertices[gauge.node]
        vertex.gradient += gauge.price * gauge.gain
        if gauge.kind == DROOP:
            vertex.jacobian += (1 + vertex.u) * gauge.droop_g
            vertex.gradient += (1 + vertex.u) * gauge.droop_g * rows[gauge.node].price

    for line in m.lines:
        a, b, entry = vertices[line.a], vertices[line.b], entries[line.entry]
        at_a, at_b = line.g * (1 + a.u), line.g * (1 + b.u)
        a.jacobian += at_a
        b.jacobian += at_b
        entry.up -= at_a if line.a < line.b else at_b
        entry.down -= at_b if line.a < line.b else at_a
        # Added to one end and taken from the other, so rounding on a stiff line cancels.
        pull = at_a * rows[line.a].price - at_b * rows[line.b].price
        if line.metered:
            pull += line.g * rows[line.meter].price
            to_a, to_b = entries[line.entry_a], entries[line.entry_b]
            if line.a < line.b:
                to_a.down, to_b.up = line.g, -line.g
            else:
                to_a.up, to_b.down = line.g, -line.g
        a.gradient += pull
        b.gradient -= pull


@inner
def set_curvature(m: Model, convex: bool) -> None:
    """H: the losses' own curvature, plus what the linearisation dropped, weighted by the prices.

    The addition vanishes at the fixed point. In full it makes the recursion Newton's method.
    With `convex`, each negative part is turned round or left out.
    """
    vertices, entries, rows = m.vertices, m.entries, m.rows
    state = m.state[0]
    floor = CURVATURE_FLOOR * (max(state.loss_weight, 1.0) if state.caution else state.loss_weight)
    boost = 1 + state.caution
    as_printed = not state.full and not state.minimise_cost
    for entry in entries:
        entry.hessian = 0.0
    for vertex in vertices:
        vertex.hessian, vertex.diagonal = 0.0, 0.0

    heaviest = state.loss_weight if len(m.lines) else 1.0
    for r in m.supplied:
        if rows[r].kind == NODE:
            heaviest = max(heaviest, abs(rows[r].price))
    for line in m.lines:
        a, b = vertices[line.a], vertices[line.b]
        price_a, price_b = rows[line.a].price, rows[line.b].price
        if as_printed and abs(price_a + price_b) < 2 * state.loss_weight:
            price_a, price_b = 0.0, 0.0
        weight = state.loss_weight + (price_a + price_b) / 2
        if convex:
            weight = boost * max(abs(weight), floor)
        heaviest = max(heaviest, abs(weight))
        a.hessian += 2 * weight * line.g
        b.hessian += 2 * weight * line.g
        entries[line.entry].hessian -= 2 * weight * line.g
        a.diagonal += line.g * (price_a - price_b)
        b.diagonal -= line.g * (price_a - price_b)
    state.softness = SOFTNESS / (heaviest * state.drop)

    for r in m.supplied:
        if rows[r].kind == DROOP:
            weight = rows[rows[r].node].price - rows[r].price
            weight = boost * max(abs(weight), floor) if convex else weight
            vertices[rows[r].node].hessian += 2 * weight * rows[r].droop_g
    for segment in m.segments[: state.offers]:
        if segment.exponent == 2:
            vertex = vertices[segment.row]
            margin = segment.cost - rows[segment.row].price
            vertex.diagonal += 2 * margin * segment.x / (1 + vertex.u) ** 2
    for vertex in vertices:
        vertex.hessian += max(vertex.diagonal, 0.0) if convex else vertex.diagonal


@inner
def is_convex(m: Model) -> bool:
    scalars.clear(m)
    for vertex in m.vertices:
        vertex.diagonal += vertex.hessian
    for entry in m.entries:
        entry.scalar = entry.hessian
    return scalars.eliminate(m)
