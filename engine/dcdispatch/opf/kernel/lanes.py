"""The quick way through a long series: several stretches of time in step, one in each lane.

It does the common case: constant power, straight costs, and no voltage or current limit binding.
A step is kept only if it balances, keeps every limit and is proven optimal. All others are left
as they were, for `solve_steps`.
"""

from typing import Any, NamedTuple

import numpy as np

from dcdispatch.opf.kernel import attempts, lane_algebra, physics
from dcdispatch.opf.kernel.active_set import VALUE_NOISE
from dcdispatch.opf.kernel.jit import NO, YES, entry, inner
from dcdispatch.opf.kernel.linearise import SOFTNESS
from dcdispatch.opf.kernel.merit_order import (
    allocate,
    clear_market,
    excess_value,
    follow_dual,
    follow_value,
    guess_active_set,
    guessed_value,
    has_left_range,
)
from dcdispatch.opf.kernel.proof import clamp_dual, is_within_proof, least_of, true_loss_weight
from dcdispatch.opf.kernel.records import NODE, RIGID, Inputs, Model, Table
from dcdispatch.opf.kernel.simd import WIDTH, everywhere, lane_of, larger, smaller, wide
from dcdispatch.opf.kernel.steps import Outputs, load_step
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
    constraints: Any  # for each lane, the constraints that have variables
    variables: Any  # for each lane, the variables
    state: Table


def make_lanes(m: Model, layout: lane_algebra.Layout) -> Lanes:
    return Lanes(
        layout=layout,
        nodes=lane_algebra.zeros(lane_algebra.NODE, len(m.vertices)),
        blocks=lane_algebra.zeros(lane_algebra.BLOCK, len(m.entries)),
        constraints=np.zeros((WIDTH, len(m.balances)), m.constraints.dtype),
        variables=np.zeros((WIDTH, m.state[0]["decisions"]), m.variables.dtype),
        state=np.zeros(WIDTH, LANE),
    )


@inner
def _start_cold(m: Model, lanes: Lanes, k: int) -> None:
    for i in range(len(m.vertices)):
        node = lanes.nodes[i]
        node.u[k], node.dual[k], node.supply[k] = m.vertices[i].u, m.constraints[i].dual, 0.0
        node.compliance[k] = 0.0 if m.constraints[i].kind == NODE else RIGID
    for s in range(len(m.balances)):
        lanes.constraints[k, s] = m.constraints[m.balances[s]]
    for s in range(lanes.variables.shape[1]):
        lanes.variables[k, s] = m.variables[s]


@inner
def _load_demand(lanes: Lanes, given: Inputs) -> None:
    """All lanes in one pass over the nodes, which in a large network do not fit the cache."""
    for i, index in enumerate(lanes.layout.index):
        for k in range(WIDTH):
            if index >= 0 and lanes.state[k].is_open:
                lanes.nodes[i].demand[k] = given.demand[lanes.state[k].step, index]


@inner
def _load_variables(m: Model, lanes: Lanes, k: int, given: Inputs) -> None:
    t, variables = lanes.state[k].step, lanes.variables[k]
    for variable in variables:
        variable.lo, variable.hi = given.lower[t, variable.column], given.upper[t, variable.column]
        variable.own_cost = given.cost[t, variable.column]
        attempts.set_cost(m, variable)
    for constraint in lanes.constraints[k]:
        cost = variables[constraint.marginal].cost if constraint.is_marginal else constraint.dual
        guess_active_set(constraint, variables, cost, 0.0)


@inner
def _revise(m: Model, lanes: Lanes, k: int, has_solved: bool) -> bool:
    """Move each guess that no longer holds one place on, and say whether any moved."""
    moved = False
    for s in range(len(m.balances)):
        constraint, node = lanes.constraints[k, s], lanes.nodes[m.balances[s]]
        constraint.value = (1 + node.u[k]) * node.outflow[k] + node.demand[k]
        constraint.dual = node.dual[k]
        if has_solved and constraint.is_marginal and excess_value(constraint) > VALUE_NOISE:
            moved = True
            follow_value(constraint, lanes.variables[k])
        elif has_solved and not constraint.is_marginal and has_left_range(constraint):
            moved = True
            follow_dual(constraint, lanes.variables[k])
    return moved


@inner
def _find_price(lanes: Lanes, k: int, losses: float, is_new: bool) -> None:
    """Prices jump from step to step, and without a marginal variable the duals would run away."""
    has_marginal = False
    for constraint in lanes.constraints[k]:
        has_marginal |= constraint.is_marginal
    if is_new or not has_marginal:
        need = losses
        for node in lanes.nodes:
            need += node.demand[k]
        clear_market(lanes.constraints[k], lanes.variables[k], need, lanes.constraints[k, -1].dual)


@inner
def _pose(m: Model, lanes: Lanes, k: int) -> None:
    state = m.state[0]
    softness = SOFTNESS / ((1.0 if state.minimise_cost else state.loss_weight) * state.drop)
    for s in range(len(m.balances)):
        constraint, node = lanes.constraints[k, s], lanes.nodes[m.balances[s]]
        dual = min(max(constraint.dual, constraint.min_dual), constraint.max_dual)
        if constraint.is_marginal:
            constraint.dual, node.compliance[k] = constraint.marginal_cost, RIGID
            node.supply[k] = min(max(constraint.value, constraint.min_value), constraint.max_value)
        else:
            give = constraint.elasticity or softness * lanes.layout.held[m.balances[s]]
            constraint.dual, node.compliance[k] = dual, give
            node.supply[k] = guessed_value(constraint)
        node.dual[k] = constraint.dual


@inner
def _recurse(m: Model, lanes: Lanes) -> lane_algebra.Wide:
    """Iterate until every lane has stood or given up, and return the lines' losses."""
    nodes, blocks, state = wide(lanes.nodes), wide(lanes.blocks), m.state[0]
    change, iteration = everywhere(np.inf), 0
    while True:
        losses, any_open, is_stale = lane_algebra.evaluate(m.lines, nodes), False, False
        for k in range(WIDTH):
            lane = lanes.state[k]
            moved = _revise(m, lanes, k, iteration > 0)
            if state.minimise_cost and lane.is_open:
                _find_price(lanes, k, lane_of(losses, k), iteration == 0)
            _pose(m, lanes, k)
            if lane.is_open:
                lane.iterations, lane.change = iteration, lane_of(change, k)
                lane.has_stood = lane.change <= state.tolerance and not moved
                lane.is_open = not lane.has_stood
            any_open |= lane.is_open
            is_stale |= moved or (lane.is_open and lane.change > REUSE_BELOW_PU)
        if not any_open or iteration == min(state.max_iterations, MOST_ITERATIONS):
            return losses
        if is_stale:
            lane_algebra.assemble(m.lines, state.loss_weight, lanes.layout, nodes, blocks, NO)
            lane_algebra.eliminate(lanes.layout, nodes, blocks, len(nodes))
        else:
            lane_algebra.eliminate_again(m, lanes.layout, nodes, blocks)
        change = lane_algebra.move(lanes.layout, nodes, blocks, len(nodes))
        iteration += 1


@inner
def _conclude(m: Model, lanes: Lanes, k: int) -> None:
    """Divide each balance among its variables, and choose the duals for the proof."""
    for s in range(len(m.balances)):
        constraint = lanes.constraints[k, s]
        allocate(constraint, lanes.variables[k])
        constraint.trial = constraint.dual
        for variable in lanes.variables[k, constraint.first : constraint.last]:
            clamp_dual(constraint, variable, true_loss_weight(m))
        lanes.nodes[m.balances[s]].dual[k] = constraint.trial


@inner
def _decision_terms(m: Model, lanes: Lanes, k: int) -> tuple[float, float]:
    """The variables' cost, and the least that they add to the Lagrangian; NaN beyond a limit."""
    cost, least, variables = 0.0, 0.0, lanes.variables[k]
    for constraint in lanes.constraints[k]:
        for variable in variables[constraint.first : constraint.last]:
            x, curvature = variable.x, variable.curvature
            slope = variable.own_cost + true_loss_weight(m) * variable.loss
            cost += (slope + curvature * x / 2) * x if variable.penalty * x == 0 else np.nan
            if variable.penalty == 0:
                least += least_of(slope - constraint.trial, curvature, variable.lo, variable.hi)
    return cost, least


@inner
def _judge(m: Model, lanes: Lanes, losses: lane_algebra.Wide, out: Outputs) -> None:
    nodes, blocks, weight = wide(lanes.nodes), wide(lanes.blocks), true_loss_weight(m)
    for k in range(WIDTH):
        _conclude(m, lanes, k)
    conductors = m.lines[: m.state[0].conductors]
    lane_algebra.assemble(conductors, weight, lanes.layout, nodes, blocks, YES)
    lane_algebra.fold_across(weight, lanes.layout, nodes)
    residual, lagrangian, lowest = everywhere(0.0), weight * losses, everywhere(1.0)
    for node in nodes:
        residual = larger(residual, larger(node.step_y, 0 - node.step_y))
        lagrangian += node.dual * (node.demand + (1 + node.u) * node.outflow)
        # Where losses cost something, the global optimum is on the high-voltage root.
        lowest = smaller(lowest, smaller(weight + node.dual, 1 + node.u))
    saving, pivot = lane_algebra.least_over_voltages(lanes.layout, nodes, blocks)
    lowest, excess = smaller(lowest, pivot), lane_algebra.excess_over_limits(m, lanes.layout, nodes)

    for k in range(WIDTH):
        lane = lanes.state[k]
        lane.has_stood &= lane_of(lowest, k) > 0 and lane_of(residual, k) <= BALANCE_TOLERANCE
        lane.is_kept = False
        if lane.has_stood and lane_of(excess, k) <= 0:
            cost, least = _decision_terms(m, lanes, k)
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
    for variable in lanes.variables[k]:
        out.x[t, variable.column] = variable.x


@inner
def _store_nodes(lanes: Lanes, out: Outputs) -> None:
    for i, index in enumerate(lanes.layout.index):
        for k in range(WIDTH):
            if index >= 0 and lanes.state[k].is_kept:
                t, node = lanes.state[k].step, lanes.nodes[i]
                out.u[t, index], out.dual[t, index] = node.u[k], node.dual[k]


@entry
def solve_in_lanes(
    m: Model, lanes: Lanes, given: Inputs, first: int, last: int, out: Outputs
) -> None:
    """Solve from `first` up to `last`. Each lane warms up on the step before its stretch."""
    load_step(m, given, first)
    attempts.forget_duals(m)
    physics.flatten(m)
    length = -((first - last) // WIDTH)
    for turn in range(-1, length):
        for k in range(WIDTH):
            lane = lanes.state[k]
            lane.step, lane.is_warm = first + k * length + turn, lane.has_stood
            lane.is_open = 0 <= lane.step < last and not given.missing[lane.step]
            lane.has_stood = False
            if not lane.is_warm:
                _start_cold(m, lanes, k)
            if lane.is_open:
                _load_variables(m, lanes, k, given)
        _load_demand(lanes, given)
        losses = _recurse(m, lanes)
        if turn >= 0:
            _judge(m, lanes, losses, out)
