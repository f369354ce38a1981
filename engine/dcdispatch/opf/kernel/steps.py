"""The kernel's entry points: the time loop, and the judging of an answer found elsewhere."""

from typing import Any, NamedTuple

import numpy as np

from dcdispatch.arrays import Floats
from dcdispatch.opf.kernel import attempts, physics
from dcdispatch.opf.kernel.jit import FIRST, NO, YES, entry, inner
from dcdispatch.opf.kernel.proof import appraise
from dcdispatch.opf.kernel.records import CURRENT, NODE, VOLTAGE, Model
from dcdispatch.opf.kernel.staircase import spread
from dcdispatch.opf.problem import BALANCE_TOLERANCE, Outcome


class Inputs(NamedTuple):
    """`Steps`, in a form that numba takes."""

    missing: Any
    demand: Any
    lower: Any
    upper: Any
    cost: Any


class Outputs(NamedTuple):
    """`Solution`, likewise."""

    outcome: Any
    u: Any
    x: Any
    price: Any
    objective: Any
    violation: Any
    bound: Any
    loadability: Any
    residual: Any
    change: Any
    iterations: Any
    warm: Any
    conic: Any
    trace: Any


@inner
def load_step(m: Model, given: Inputs, t: int) -> None:
    for row in m.rows:
        if row.kind not in (VOLTAGE, CURRENT):
            row.demand = given.demand[t, row.index]
    for segment in m.segments[: m.state[0].offers]:
        segment.lo = segment.rated_lo = given.lower[t, segment.offer]
        segment.hi = segment.rated_hi = given.upper[t, segment.offer]
        segment.own_cost = given.cost[t, segment.offer]
        segment.x = min(max(segment.x, segment.lo), segment.hi)
    attempts.set_costs(m, len(m.segments[: m.state[0].offers]))


@inner
def _set_voltages(m: Model, u: Floats) -> None:
    for i in range(len(m.vertices)):
        if not m.vertices[i].held:
            m.vertices[i].u = u[m.rows[i].index]


@inner
def _store(m: Model, out: Outputs, t: int) -> None:
    state = m.state[0]
    out.outcome[t] = Outcome.CONVERGED.value
    for r in range(len(m.rows)):
        row = m.rows[r]
        if row.kind == NODE:
            out.u[t, row.index] = m.vertices[r].u
        if row.kind not in (VOLTAGE, CURRENT):
            out.price[t, row.index] = row.price
    for segment in m.segments[: state.offers]:
        out.x[t, segment.offer] = segment.x
    out.bound[t] = state.bound if state.bound > -np.inf else np.nan
    out.objective[t], out.violation[t] = state.objective, state.violation
    out.residual[t] = state.residual


@inner
def _store_progress(m: Model, out: Outputs, t: int) -> None:
    state = m.state[0]
    out.iterations[t], out.change[t] = state.iterations, state.change
    for k in range(out.trace.shape[1]):
        out.trace[t, k] = m.trace[k] if k < state.iterations else np.nan


@inner
def _diagnose(m: Model, out: Outputs, t: int) -> bool:
    """Record a step that no dispatch can carry, and say whether this is one."""
    if physics.can_carry(m):
        return False
    out.outcome[t], out.loadability[t] = Outcome.NO_SOLUTION.value, physics.loadability(m)
    return True


@inner
def _solve_cold(m: Model, out: Outputs, t: int) -> None:
    out.outcome[t] = Outcome.NOT_CONVERGED.value
    if _diagnose(m, out, t):
        return
    converged = attempts.try_cold(m, YES) or attempts.try_cold(m, NO)
    _store_progress(m, out, t)
    while converged:
        appraise(m)
        _store(m, out, t)
        _store_progress(m, out, t)
        converged = attempts.needs_heavier_penalty(m) and attempts.try_heavier_penalty(m)


@entry
def solve_steps(m: Model, given: Inputs, start_u: Floats, out: Outputs) -> None:
    """Solve the steps that are still open, each from the one before; the first from `start_u`."""
    state = m.state[0]
    has_voltages, has_prices = len(start_u) > 0, False
    if has_voltages:
        _set_voltages(m, start_u)
    for t in range(len(given.missing)):
        if given.missing[t]:
            has_voltages = False
            continue
        if out.outcome[t] == Outcome.CONVERGED.value:
            has_voltages, has_prices = True, False
            continue
        if t > 0 and has_voltages and not has_prices:
            _set_voltages(m, out.u[t - 1])
        load_step(m, given, t)
        if has_voltages and state.warm_start:
            if not has_prices:
                attempts.forget_prices(m)
            out.warm[t] = attempts.try_warm(m)
        if out.warm[t]:
            _store(m, out, t)
            _store_progress(m, out, t)
        else:
            load_step(m, given, t)
            _solve_cold(m, out, t)
        has_voltages = out.outcome[t] == Outcome.CONVERGED.value
        has_prices = state.penalty_weight == attempts.PENALTY_WEIGHTS[0]


@entry
def close_step(m: Model, given: Inputs, u: Floats, x: Floats, prices: Floats, out: Outputs) -> None:
    """Close one step's dispatch with an exact power flow, then check it and bound it.

    With no dispatch, or one that does not close, find out whether any would have.
    """
    state = m.state[0]
    load_step(m, given, FIRST)
    out.outcome[0] = Outcome.NOT_CONVERGED.value
    if len(x) > 0:
        _set_voltages(m, u)
        physics.evaluate(m)
        for segment in m.segments[: state.offers]:
            segment.x = min(max(x[segment.offer], segment.lo), segment.hi)
        if physics.power_flow(m):
            for r in m.supplied:
                spread(m.rows[r], m.segments, m.rows[r].miss, YES, np.nan)
            state.residual, state.violation = physics.imbalance(m), physics.violation(m)
            if state.residual <= BALANCE_TOLERANCE:
                for row in m.rows:
                    row.price = prices[row.index]
                appraise(m)
                _store(m, out, FIRST)
                return
    _diagnose(m, out, FIRST)
