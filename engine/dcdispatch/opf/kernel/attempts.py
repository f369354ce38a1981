"""One step, from a warm start through ever more careful attempts."""

from dcdispatch.opf.kernel import physics
from dcdispatch.opf.kernel.jit import inner
from dcdispatch.opf.kernel.proof import appraise, is_proven
from dcdispatch.opf.kernel.records import DROOP, NODE, Model
from dcdispatch.opf.kernel.recursion import recurse
from dcdispatch.opf.kernel.staircase import locate
from dcdispatch.opf.problem import LIMIT_TOLERANCE

# Breaking a limit costs this much, against an objective of order one. The first weight is kind
# to the arithmetic and nearly always enough; the others decide the steps where it is not.
PENALTY_WEIGHTS = (1e4, 1e8, 1e11)
# Once the penalty is this large, no dispatch that keeps the limits can have been passed over.
DECISIVE_PENALTY = 1e3


@inner
def set_costs(m: Model, count: int) -> None:
    state = m.state[0]
    for segment in m.segments[:count]:
        losses = state.loss_weight * segment.waste
        segment.cost = segment.own_cost + losses + state.penalty_weight * segment.penalty


@inner
def _set_penalty(m: Model, weight: float) -> None:
    m.state[0].penalty_weight = weight
    set_costs(m, len(m.segments))


@inner
def forget_prices(m: Model) -> None:
    """Guess that no limit binds, and that power costs everywhere what it does from a holder."""
    _set_penalty(m, PENALTY_WEIGHTS[0])
    going = 0.0
    for segment in m.segments[: m.state[0].offers]:
        segment.x = min(max(0.0, segment.lo), segment.hi)
        if segment.is_holder and segment.penalty == 0 and segment.hi > max(segment.lo, 0.0):
            going = segment.cost
    for row in m.rows:
        row.price = going if row.kind in (NODE, DROOP) else 0.0
        locate(row, m.segments, row.price, 0.0)


@inner
def _losses_cost_something(m: Model) -> bool:
    """Rival optima arise where burning energy in a line would pay."""
    for line in m.lines:
        if m.rows[line.a].price + m.rows[line.b].price <= -2 * m.state[0].loss_weight:
            return False
    return True


@inner
def try_warm(m: Model) -> bool:
    """Keep a warm answer only if the start cannot have mattered."""
    state = m.state[0]
    for r in m.supplied:
        row = m.rows[r]
        row.level, row.side = (m.segments[row.marginal].cost if row.flat else row.price), 0.0
    state.iterations = 0
    if not recurse(m) or state.violation > LIMIT_TOLERANCE:
        return False
    appraise(m)
    return not state.prove or is_proven(m) or _losses_cost_something(m)


@inner
def try_cold(m: Model, flat: bool) -> bool:
    """Start from flat voltages, or else from the power flow with every generator at its cap."""
    forget_prices(m)
    if flat:
        physics.flatten(m)
    else:
        physics.can_carry(m)
    m.state[0].iterations = 0
    return recurse(m)


@inner
def needs_heavier_penalty(m: Model) -> bool:
    state = m.state[0]
    if state.violation <= LIMIT_TOLERANCE or state.penalty_weight == PENALTY_WEIGHTS[-1]:
        return False
    is_first = state.penalty_weight == PENALTY_WEIGHTS[0]
    return bool(is_first or state.violation * state.penalty_weight < DECISIVE_PENALTY)


@inner
def try_heavier_penalty(m: Model) -> bool:
    before = m.state[0].penalty_weight
    weight = PENALTY_WEIGHTS[1] if before == PENALTY_WEIGHTS[0] else PENALTY_WEIGHTS[2]
    _set_penalty(m, weight)
    for row in m.rows:
        level = m.segments[row.marginal].cost if row.flat else row.level
        locate(row, m.segments, level, row.side)
        row.price = row.level if row.flat else row.price * weight / before
    return recurse(m)
