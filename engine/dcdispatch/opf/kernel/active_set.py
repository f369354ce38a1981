"""The fast way to solve a subproblem: guess which limits bind, solve, check, and guess again."""

import numpy as np

from dcdispatch.opf.kernel import kkt
from dcdispatch.opf.kernel.jit import inner
from dcdispatch.opf.kernel.merit_order import (
    allocate,
    excess_value,
    follow_dual,
    follow_value,
    guess_active_set,
    guessed_value,
    has_left_range,
)
from dcdispatch.opf.kernel.records import CURRENT, RIGID, VOLTAGE, Model

GUESSES = 12
# In so many of them, where a limit is broken anyway, the others cross their bounds all at once.
BOLD_GUESSES = 4
REFINEMENTS = 6
VALUE_NOISE = 1e-11
# A constraint that misses its value by more, after refinement, has nothing left that can move it.
UNREACHABLE = 2e-9


@inner
def _pose(m: Model) -> None:
    """Write each constraint's guess into the linear system."""
    vertices, constraints = m.vertices, m.constraints
    softness = m.state[0].softness
    for r in range(len(constraints)):
        constraint = constraints[r]
        if constraint.is_marginal:
            constraint.compliance = RIGID
            constraint.miss = RIGID * (constraint.marginal_cost - constraint.dual)
        else:
            # A constraint with no voltage of its own to move needs some compliance to be a pivot.
            has_own_voltage = r < len(vertices) and not vertices[r].is_reference
            constraint.compliance = constraint.elasticity or (0.0 if has_own_voltage else softness)
            constraint.miss = constraint.value - guessed_value(constraint)


@inner
def _largest_miss(m: Model) -> float:
    largest = 0.0
    for constraint in m.constraints:
        if constraint.is_marginal:
            constraint.dual = constraint.marginal_cost
        elif constraint.compliance > 0:
            largest = max(largest, abs(constraint.value - guessed_value(constraint)))
    return largest


@inner
def _solve_guess(m: Model) -> float:
    """Solve, refine away the constraints' softness, and return how far they still miss."""
    miss = np.inf
    for _ in range(REFINEMENTS):
        kkt.solve(m)
        kkt.take_step(m, 1.0)
        before, miss = miss, _largest_miss(m)
        if miss <= VALUE_NOISE or miss > before / 2:
            break
        kkt.update_slopes(m)
        _pose(m)
    return miss


@inner
def _release_first(m: Model) -> bool:
    """The guess cannot be met, so duals run away. Free the first variable whose cost they reach."""
    constraints = m.constraints
    fastest = 0.0
    for constraint in constraints:
        fastest = max(fastest, abs(constraint.step))
    soonest, chosen, marginal_cost = np.inf, -1, 0.0
    for r in range(len(constraints)):
        constraint = constraints[r]
        if not constraint.is_marginal and abs(constraint.step) > 1e-9 * fastest:
            cost = constraint.max_dual if constraint.step > 0 else constraint.min_dual
            reached = (cost - constraint.base_dual) / constraint.step
            if reached < soonest:
                soonest, chosen, marginal_cost = reached, r, cost
    if chosen >= 0:
        guess_active_set(constraints[chosen], m.variables, marginal_cost, 0.0)
    return chosen >= 0


@inner
def _breaks_a_limit(m: Model) -> bool:
    for limit in m.constraints:
        if limit.kind in (VOLTAGE, CURRENT) and limit.is_marginal and limit.marginal_cost != 0:
            return True
    return False


@inner
def _revise(m: Model, is_bold: bool) -> bool:
    """Move each guess that no longer holds one place on, and say whether any moved."""
    constraints, variables = m.constraints, m.variables
    moved = False
    worst, worst_constraint = 0.0, -1
    for r in range(len(constraints)):
        constraint = constraints[r]
        if not constraint.is_marginal:
            if has_left_range(constraint):
                moved = True
                follow_dual(constraint, variables)
            continue
        excess = excess_value(constraint)
        if excess <= VALUE_NOISE:
            continue
        moved = True
        if constraint.kind not in (VOLTAGE, CURRENT):
            follow_value(constraint, variables)
        elif is_bold:
            beyond = constraint.first + (1 if constraint.value > constraint.max_value else 2)
            cost = variables[beyond].cost if constraint.marginal_cost == 0 else 0.0
            guess_active_set(constraint, variables, cost, 0.0)
        elif excess > worst:
            # Neighbouring limits break together, and holding the worst often cures the rest.
            worst, worst_constraint = excess, r
    if worst_constraint >= 0:
        follow_value(constraints[worst_constraint], variables)
    return moved


@inner
def settle(m: Model) -> bool:
    """Solve the subproblem from the present guesses. False if they do not settle."""
    constraints, variables = m.constraints, m.variables
    for r in m.balances:
        guess_active_set(
            constraints[r], variables, constraints[r].marginal_cost, constraints[r].side
        )
    for guess in range(GUESSES):
        kkt.rewind(m)
        _pose(m)
        if not kkt.factorise(m):
            return False
        if _solve_guess(m) > UNREACHABLE:
            if not _release_first(m):
                return False
        elif not _revise(m, guess < BOLD_GUESSES and _breaks_a_limit(m)):
            for r in m.balances:
                allocate(constraints[r], variables)
            return True
    return False
