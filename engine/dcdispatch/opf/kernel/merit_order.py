"""The active set of a constraint whose variables enter no other: a place in their merit order.

Cheaper variables are at their upper bounds, and dearer ones at their lower. Either one is marginal:
its cost is the dual, and the value is free. Or none is, so the value is known and the dual is free.
"""

import numpy as np

from dcdispatch.opf.kernel.jit import NO, YES, inner
from dcdispatch.opf.kernel.records import Record, Table


@inner
def _side_of(variable: Record, constraint: Record) -> float:
    """Positive if the variable is cheaper than the guess, negative if dearer, else zero."""
    side: float = (
        constraint.side
        if variable.cost == constraint.marginal_cost
        else constraint.marginal_cost - variable.cost
    )
    return side


@inner
def guess_active_set(
    constraint: Record, variables: Table, marginal_cost: float, side: float
) -> None:
    """Put the constraint at this cost in its merit order, or just beside it by `side`'s sign."""
    constraint.marginal_cost, constraint.side = marginal_cost, side
    for s in range(constraint.first, constraint.last):
        variable = variables[s]
        beyond = _side_of(variable, constraint)
        # The dual cannot pass the cost of a variable that never runs out.
        if (beyond > 0 and variable.hi == np.inf) or (beyond < 0 and variable.lo == -np.inf):
            constraint.marginal_cost, constraint.side = variable.cost, 0.0

    constraint.min_value, constraint.max_value = 0.0, 0.0
    constraint.min_dual, constraint.max_dual = -np.inf, np.inf
    constraint.is_marginal = False
    for s in range(constraint.first, constraint.last):
        variable = variables[s]
        beyond = _side_of(variable, constraint)
        constraint.min_value += variable.hi if beyond > 0 else variable.lo
        constraint.max_value += variable.lo if beyond < 0 else variable.hi
        if variable.lo == variable.hi:
            continue
        if beyond >= 0:
            constraint.min_dual = max(constraint.min_dual, variable.cost)
        if beyond <= 0:
            constraint.max_dual = min(constraint.max_dual, variable.cost)
        if beyond == 0:
            constraint.is_marginal, constraint.marginal = True, s


@inner
def _room(variable: Record, amount: float, holders: bool, cost: float) -> float:
    eligible = variable.penalty == 0 if np.isnan(cost) else variable.cost == cost
    if not eligible or variable.is_holder != holders:
        return 0.0
    room: float = variable.hi - variable.x if amount > 0 else variable.x - variable.lo
    return min(room, 1e30)


@inner
def spread(
    constraint: Record, variables: Table, amount: float, holders: bool, cost: float
) -> float:
    """Share `amount` among the variables of one cost, by their room, and return what is left.

    A cost of NaN stands for every variable that breaks no limit.
    """
    room = 0.0
    for s in range(constraint.first, constraint.last):
        room += _room(variables[s], amount, holders, cost)
    if room <= 0:
        return amount
    taken = min(max(amount, -room), room)
    for s in range(constraint.first, constraint.last):
        variable = variables[s]
        moved = variable.x + taken * (_room(variable, amount, holders, cost) / room)
        variable.x = min(max(moved, variable.lo), variable.hi)
    return amount - taken


@inner
def allocate(constraint: Record, variables: Table) -> None:
    """Divide the value among the variables. At equal cost, a voltage's holder goes last."""
    rest = constraint.value
    for s in range(constraint.first, constraint.last):
        variable = variables[s]
        beyond = _side_of(variable, constraint)
        wanted = np.inf if beyond > 0 else -np.inf if beyond < 0 else 0.0
        variable.x = min(max(wanted, variable.lo), variable.hi)
        rest -= variable.x
    if constraint.is_marginal:
        rest = spread(constraint, variables, rest, NO, constraint.marginal_cost)
        spread(constraint, variables, rest, YES, constraint.marginal_cost)
