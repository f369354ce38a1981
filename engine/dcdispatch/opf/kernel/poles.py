"""What the proof needs in a bipolar network, whose Lagrangian is not quadratic as it stands.

A neutral's balance is linear, so its curvature may be weighted by any price. It gets the geometric
mean of its poles', which makes the three conductors' terms convex together.

A unit across poles a and b meets the price (dual_a a + dual_b b) / (a + b). What that adds beyond
its tangent is bounded here by squares, and the ties are left out.
"""

import numpy as np

from dcdispatch.opf.kernel.jit import inner
from dcdispatch.opf.kernel.records import DROOP, NODE, RIGID, Model, Record

# For any positive voltages, (a - b) / (a + b) moves by at most this times |(da, db)| / (a + b).
STEEPEST_SKEW = 5.7
# The share of the network's curvature that pays for a choice across the poles, where that must be.
SPARED_SHARE = 0.05
HOLDING = 1e9  # times the network's curvature


@inner
def _count_choices(m: Model) -> None:
    """By vertex: how many variables can move, and the size of the powers that follow v."""
    vertices = m.vertices
    for variable in m.variables[: m.state[0].decisions]:
        can_move = variable.lo < variable.hi and variable.penalty == 0
        for term in m.terms[variable.first : variable.last]:
            if term.constraint < len(vertices):
                vertices[term.constraint].choices += can_move
                if variable.exponent > 0:
                    size = np.inf if can_move or term.square else abs(variable.x * term.linear)
                    vertices[term.constraint].following += size
    for local in m.constraints[len(vertices) :]:
        if local.kind == DROOP:
            vertices[local.node].following += local.droop_g * (1 + vertices[local.node].u) ** 2


@inner
def _agree(m: Model, i: int) -> None:
    """The price across is the mean of the poles'. Where it has no choice, a pole's follows."""
    across, constraints = m.vertices[i], m.constraints
    a, b = m.vertices[across.positive], m.vertices[across.negative]
    span = 2 + a.u + b.u
    paid = constraints[across.positive].trial * (1 + a.u)
    paid += constraints[across.negative].trial * (1 + b.u)
    if across.is_reference:
        free = across.negative if a.is_reference else across.positive
        constraints[free].trial += (constraints[i].trial * span - paid) / (1 + m.vertices[free].u)
    else:
        constraints[i].trial = paid / span


@inner
def _excess_price(pole: Record, price: float) -> float:
    """The curvature that a pole's fixed power loses, if the pole's own curvature has this price."""
    if pole.choices or pole.following:
        return np.inf
    loss = (pole.price - price) * pole.outflow
    return 0.0 if loss <= 0 else float(loss / (1 + pole.min_u))


@inner
def _bound_skew(m: Model, across: Record) -> None:
    a, b = m.vertices[across.positive], m.vertices[across.negative]
    skew, span = abs(a.price - b.price) / 2, 2 + a.u + b.u
    if skew == 0 or np.int64(a.held) + np.int64(b.held) + np.int64(across.held) > 1:
        return
    at_a, at_b = _excess_price(a, across.price), _excess_price(b, across.price)
    if (across.choices or across.following) and at_a + at_b < np.inf:
        # With the common price in both poles' curvature, the unit across meets it at any voltage.
        a.price = b.price = across.price
    else:
        steepest = skew * STEEPEST_SKEW / span
        power = abs(across.outflow) * (1 + across.u) + 4 * across.following
        at_a = 1.5 * steepest * power / span
        if across.choices:
            spared = SPARED_SHARE * abs(m.state[0].loss_weight + across.price) / m.state[0].drop
            at_a, across.leeway = at_a + spared, across.choices * steepest**2 / (4 * spared)
        at_b = at_a
    a.diagonal -= 2 * at_a
    b.diagonal -= 2 * at_b


@inner
def set_prices(m: Model, weight: float) -> None:
    """From the trial duals: what weights each vertex's curvature.

    A variable's term must then give up `leeway` times the square of its move.
    """
    vertices, is_bipolar = m.vertices, m.state[0].is_bipolar
    for i in range(len(vertices) if is_bipolar else 0):
        if vertices[i].is_across:
            _agree(m, i)
    for i in range(len(vertices)):
        vertex = vertices[i]
        vertex.price = m.constraints[i].trial
        vertex.choices = vertex.following = vertex.leeway = 0.0
    if is_bipolar:
        _count_choices(m)
        for vertex in vertices:
            if vertex.is_across:
                _bound_skew(m, vertex)
        for vertex in vertices:
            if vertex.is_neutral:
                product = (weight + vertices[vertex.positive].price) * (
                    weight + vertices[vertex.negative].price
                )
                vertex.price = np.sqrt(max(product, 0.0)) - weight


@inner
def even_out(m: Model) -> None:
    """One trial dual for both poles of a bus. That is convex, if it is not the best."""
    for i in range(len(m.vertices)):
        vertex, constraints = m.vertices[i], m.constraints
        if constraints[i].kind == NODE:
            mean = (constraints[vertex.positive].dual + constraints[vertex.negative].dual) / 2
            constraints[i].trial = 0.0 if vertex.is_neutral else mean


@inner
def fold_across(m: Model) -> None:
    """Each voltage across is the mean of two others, so its slope and curvature go to those."""
    state = m.state[0]
    for across in m.vertices:
        if across.is_across:
            holding = HOLDING * abs(state.loss_weight + across.price) / state.drop
            quarter = (holding if across.held else across.diagonal) / 4
            m.entries[across.between].scalar += quarter
            for pole in (across.positive, across.negative):
                m.vertices[pole].right += across.right / 2
                m.vertices[pole].diagonal += quarter
            across.diagonal, across.right = RIGID, 0.0
