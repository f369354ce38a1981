"""The quick way through a long series: several stretches of time in step, one in each lane.

It does the common case: least losses, constant power, and no voltage or current limit binding.
A step is kept only if it balances, keeps every limit and is proven optimal. All others are left
as they were, for `solve_steps`.
"""

from typing import Any, NamedTuple

import numpy as np

from dcdispatch.arrays import aligned
from dcdispatch.opf.kernel import attempts, lane_algebra, physics
from dcdispatch.opf.kernel.active_set import PRICE_NOISE, VALUE_NOISE
from dcdispatch.opf.kernel.jit import NO, YES, entry, inner
from dcdispatch.opf.kernel.linearise import SOFTNESS
from dcdispatch.opf.kernel.proof import is_within_proof
from dcdispatch.opf.kernel.records import NODE, RIGID, Model, Table
from dcdispatch.opf.kernel.simd import WIDTH, everywhere, lane_of, larger, smaller, wide
from dcdispatch.opf.kernel.staircase import allocate, locate
from dcdispatch.opf.kernel.steps import Inputs, Outputs, load_step
from dcdispatch.opf.problem import BALANCE_TOLERANCE, Outcome

MOST_ITERATIONS = 12
# After so small a move the matrix is nearly the same, and its factors serve again.
REUSE_BELOW_PU = 1e-4

LANE = np.dtype(
    [("step", np.int64), ("iterations", np.int64), ("change", np.float64)]
    + [(name, np.bool_) for name in ("is_warm", "is_open", "has_stood", "is_kept")],
    align=True,
)


class Lanes(NamedTuple):
    layout: lane_algebra.Layout
    nodes: Table
    blocks: Table
    rows: Any  # for each lane, the rows that have offers
    segments: Any  # for each lane, the offers
    state: Table


def make_lanes(m: Model, layout: lane_algebra.Layout) -> Lanes:
    return Lanes(
        layout=layout,
        nodes=_zeros(len(m.vertices), lane_algebra.NODE),
        blocks=_zeros(len(m.entries), lane_algebra.BLOCK),
        rows=np.zeros((WIDTH, len(m.supplied)), m.rows.dtype),
        segments=np.zeros((WIDTH, m.state[0]["offers"]), m.segments.dtype),
        state=np.zeros(WIDTH, LANE),
    )


def _zeros(count: int, record: np.dtype[np.void]) -> Table:
    table = aligned(count, kind=record)
    table.view(np.uint8).fill(0)
    return table


@inner
def _start_cold(m: Model, lanes: Lanes, k: int) -> None:
    for i in range(len(m.vertices)):
        node = lanes.nodes[i]
        node.u[k], node.price[k], node.supply[k] = m.vertices[i].u, m.rows[i].price, 0.0
        node.compliance[k] = 0.0 if m.rows[i].kind == NODE else RIGID
    for s in range(len(m.supplied)):
        lanes.rows[k, s] = m.rows[m.supplied[s]]
    for s in range(lanes.segments.shape[1]):
        lanes.segments[k, s] = m.segments[s]


@inner
def _load_demand(lanes: Lanes, given: Inputs) -> None:
    """All lanes in one pass over the nodes, which in a large network do not fit the cache."""
    for i, index in enumerate(lanes.layout.index):
        for k in range(WIDTH):
            if index >= 0 and lanes.state[k].is_open:
                lanes.nodes[i].demand[k] = given.demand[lanes.state[k].step, index]


@inner
def _load_offers(lanes: Lanes, k: int, given: Inputs) -> None:
    t, segments = lanes.state[k].step, lanes.segments[k]
    for segment in segments:
        segment.lo, segment.hi = given.lower[t, segment.offer], given.upper[t, segment.offer]
    for row in lanes.rows[k]:
        locate(row, segments, row.level if row.flat else row.price, 0.0)


@inner
def _guess(m: Model, lanes: Lanes, k: int, revise: bool) -> bool:
    """Move each row that has left its piece on to the next, and say whether any had."""
    moved, state = False, m.state[0]
    for s in range(len(m.supplied)):
        row, node = lanes.rows[k, s], lanes.nodes[m.supplied[s]]
        row.value, row.price = (1 + node.u[k]) * node.outflow[k] + node.demand[k], node.price[k]
        price = min(max(row.price, row.min_price), row.max_price)
        if (
            revise
            and row.flat
            and max(row.value - row.max_value, row.min_value - row.value) > VALUE_NOISE
        ):
            moved = True
            locate(row, lanes.segments[k], row.level, row.value - row.max_value)
        elif revise and not row.flat and abs(price - row.price) > PRICE_NOISE:
            moved = True
            locate(row, lanes.segments[k], price, 0.0)
        node.price[k] = row.price = row.level if row.flat else price
        node.supply[k] = min(max(row.value, row.min_value), row.max_value)
        softness = (
            SOFTNESS / (state.loss_weight * state.drop) if lanes.layout.held[m.supplied[s]] else 0.0
        )
        node.compliance[k] = RIGID if row.flat else softness
    return moved


@inner
def _recurse(m: Model, lanes: Lanes) -> lane_algebra.Wide:
    """Iterate until every lane has stood or given up, and return the lines' losses."""
    nodes, blocks, state = wide(lanes.nodes), wide(lanes.blocks), m.state[0]
    change, iteration = everywhere(np.inf), 0
    while True:
        losses, any_open, is_stale = lane_algebra.evaluate(m, nodes), False, False
        for k in range(WIDTH):
            lane = lanes.state[k]
            moved = _guess(m, lanes, k, iteration > 0)
            if lane.is_open:
                lane.iterations, lane.change = iteration, lane_of(change, k)
                lane.has_stood = lane.change <= state.tolerance and not moved
                lane.is_open = not lane.has_stood
            any_open |= lane.is_open
            is_stale |= moved or (lane.is_open and lane.change > REUSE_BELOW_PU)
        if not any_open or iteration == min(state.max_iterations, MOST_ITERATIONS):
            return losses
        if is_stale:
            lane_algebra.assemble(m, lanes.layout, nodes, blocks, NO)
            lane_algebra.eliminate(lanes.layout, nodes, blocks)
        else:
            lane_algebra.eliminate_again(m, lanes.layout, nodes, blocks)
        change = lane_algebra.move(lanes.layout, nodes, blocks)
        iteration += 1


@inner
def _offer_terms(lanes: Lanes, k: int) -> tuple[float, float]:
    """The offers' cost, and the least that they add to the Lagrangian; NaN if a limit is broken."""
    cost, least, segments = 0.0, 0.0, lanes.segments[k]
    for row in lanes.rows[k]:
        allocate(row, segments)
        for segment in segments[row.first : row.last]:
            cost += segment.cost * segment.x if segment.penalty * segment.x == 0 else np.nan
            margin = segment.cost - row.price
            if segment.penalty == 0 and margin != 0:
                least += margin * (segment.lo if margin > 0 else segment.hi)
    return cost, least


@inner
def _judge(m: Model, lanes: Lanes, losses: lane_algebra.Wide, out: Outputs) -> None:
    nodes, blocks, weight = wide(lanes.nodes), wide(lanes.blocks), m.state[0].loss_weight
    lane_algebra.assemble(m, lanes.layout, nodes, blocks, YES)
    residual, lagrangian, lowest = everywhere(0.0), weight * losses, everywhere(1.0)
    for node in nodes:
        residual = larger(residual, larger(node.step_y, 0 - node.step_y))
        lagrangian += node.price * (node.demand + (1 + node.u) * node.outflow)
        # Where losses cost something, the global optimum is on the high-voltage root.
        lowest = smaller(lowest, smaller(weight + node.price, 1 + node.u))
    saving, pivot = lane_algebra.least_over_voltages(lanes.layout, nodes, blocks)
    lowest, excess = smaller(lowest, pivot), lane_algebra.excess_over_limits(m, lanes.layout, nodes)

    for k in range(WIDTH):
        lane = lanes.state[k]
        lane.has_stood &= lane_of(lowest, k) > 0 and lane_of(residual, k) <= BALANCE_TOLERANCE
        lane.is_kept = False
        if lane.has_stood and lane_of(excess, k) <= 0:
            cost, least = _offer_terms(lanes, k)
            objective = weight * lane_of(losses, k) + cost
            bound = lane_of(lagrangian - saving, k) + least
            lane.is_kept = is_within_proof(objective, bound)
            if lane.is_kept:
                out.objective[lane.step], out.bound[lane.step] = objective, bound
                out.residual[lane.step] = lane_of(residual, k)
                _store_step(lanes, k, out)
    _store_nodes(lanes, out)


@inner
def _store_step(lanes: Lanes, k: int, out: Outputs) -> None:
    lane, t = lanes.state[k], lanes.state[k].step
    out.outcome[t], out.violation[t], out.warm[t] = Outcome.CONVERGED.value, 0.0, lane.is_warm
    out.iterations[t], out.change[t] = lane.iterations, lane.change
    for segment in lanes.segments[k]:
        out.x[t, segment.offer] = segment.x


@inner
def _store_nodes(lanes: Lanes, out: Outputs) -> None:
    for i, index in enumerate(lanes.layout.index):
        for k in range(WIDTH):
            if index >= 0 and lanes.state[k].is_kept:
                t, node = lanes.state[k].step, lanes.nodes[i]
                out.u[t, index], out.price[t, index] = node.u[k], node.price[k]


@entry
def solve_in_lanes(
    m: Model, lanes: Lanes, given: Inputs, first: int, last: int, out: Outputs
) -> None:
    """Solve from `first` up to `last`. Each lane warms up on the step before its stretch."""
    load_step(m, given, first)
    attempts.forget_prices(m)
    physics.flatten(m)
    length = -((first - last) // WIDTH)
    for turn in range(-1, length):
        for k in range(WIDTH):
            lane = lanes.state[k]
            lane.step, lane.is_warm = first + k * length + turn, lane.has_stood
            lane.is_open, lane.has_stood = (
                0 <= lane.step < last and not given.missing[lane.step],
                False,
            )
            if not lane.is_warm:
                _start_cold(m, lanes, k)
            if lane.is_open:
                _load_offers(lanes, k, given)
        _load_demand(lanes, given)
        losses = _recurse(m, lanes)
        if turn >= 0:
            _judge(m, lanes, losses, out)
