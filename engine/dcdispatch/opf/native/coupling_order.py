"""The order in which a plan's coupling constraints and its steps' nodes are eliminated.

A long sum is a constraint on the powers of several steps, such as the energy of a vehicle's visit.
Whatever the order, long sums leave a dense block in the factor. There are three orders:

1. The steps go first. The block is then all the long sums that overlap in time.
2. The long sums go first, and then the steps in turn. The block is all the balances that one spans.
3. The long sums go first, and then the nodes in turn, each with all its steps. The block is a node
   and its neighbour, over a stretch of time in which the long sums overlap without a break.

The work grows with the square of the block's size, so the order with the smallest block is chosen.

A vehicle that feeds back also has a state in each step of its long sum, and those constraints go
with the sum. In the first order, they would leave a dense block in every step, and not just once.
"""

from typing import NamedTuple

import numpy as np

from dcdispatch.common.arrays import Flags, Ints, runs_of
from dcdispatch.opf.problem import Coupling, Variables

# A balance has two unknowns and a long sum has one. So a block of balances is as much work as a
# block of this many times as many sums.
WORK_OF_A_BALANCE = 1.5
NODE_AND_NEIGHBOUR = 2
# A block of states in every step is as much work as a block of this many times as many steps for
# every state.
WORK_OF_A_STATE = 2


class CouplingOrder(NamedTuple):
    """The order of elimination for one pattern of coupling constraints."""

    constraints: Ints  # their numbers, in that order
    early: int  # how many of them go before the steps' nodes
    is_node_by_node: bool  # Otherwise the nodes go step by step.


def coupling_order(variables: Variables, coupling: Coupling) -> CouplingOrder:
    """Return the order of elimination that needs the least work.

    The constraints that are not early go by their last steps. Eliminating one then joins only those
    that span the same moment. Also, a state must go forwards in time. Backwards, the rounding in an
    idle unit's compliance would be inverted.
    """
    step, column = np.divmod(coupling.variable, len(variables))
    balance = variables.balance[column]
    last_step = np.full(len(coupling), -1)
    np.maximum.at(last_step, coupling.constraint, step)
    first_step = last_step.copy()
    np.minimum.at(first_step, coupling.constraint, step)
    has_state = np.zeros(len(coupling), dtype=np.bool_)
    has_state[coupling.constraint[balance < 0]] = True

    is_long_sum = ~has_state & (first_step < last_step)
    is_within_sum = np.zeros(len(coupling), dtype=np.bool_)
    sums_go_first = False
    is_node_by_node = False
    if is_long_sum.any():
        first = first_step[is_long_sum]
        last = last_step[is_long_sum]
        sums_by_step = _spans_by_step(first, last)
        balances_per_step = len(np.unique(balance[is_long_sum[coupling.constraint]]))
        longest_stretch = np.diff(runs_of(sums_by_step > 0)).max()
        mean_span = np.mean(last - first + 1)
        step_by_step = WORK_OF_A_BALANCE * balances_per_step * mean_span
        node_by_node = WORK_OF_A_BALANCE * NODE_AND_NEIGHBOUR * longest_stretch
        sums_go_first = sums_by_step.max() > min(step_by_step, node_by_node)
        is_within_sum = has_state & _shares_a_variable(coupling, is_long_sum)
        states_by_step = np.bincount(last_step[is_within_sum], minlength=1)
        sums_go_first |= WORK_OF_A_STATE * states_by_step.max() > mean_span
        is_node_by_node = bool(sums_go_first and node_by_node < step_by_step)

    is_early = (is_long_sum | is_within_sum) & sums_go_first
    order = np.lexsort((has_state, last_step, ~is_early))
    return CouplingOrder(order, int(is_early.sum()), is_node_by_node)


def _shares_a_variable(coupling: Coupling, is_chosen: Flags) -> Flags:
    """Return, by constraint, whether it has a variable of one of the chosen constraints."""
    is_shared = np.zeros(coupling.variable.max() + 1, dtype=np.bool_)
    is_shared[coupling.variable[is_chosen[coupling.constraint]]] = True
    return np.bincount(coupling.constraint, is_shared[coupling.variable], len(coupling)) > 0


def _spans_by_step(first_step: Ints, last_step: Ints) -> Ints:
    """Return, by step, how many of these spans it lies in."""
    steps = last_step.max() + 2
    beginnings = np.bincount(first_step, minlength=steps)
    ends = np.bincount(last_step + 1, minlength=steps)
    return (beginnings - ends).cumsum()
