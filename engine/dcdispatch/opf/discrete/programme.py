"""A plan on the linear network, as a mixed-integer programme."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dcdispatch.common.arrays import Flags, Floats, Ints
from dcdispatch.opf.discrete.commitment import add_running_times, add_switches, with_fewer_starts
from dcdispatch.opf.discrete.flow_range import FlowRange
from dcdispatch.opf.discrete.least_power import PlanWithLeastPowers, add_modes, modes_chosen
from dcdispatch.opf.discrete.linear_network import NetworkCuts
from dcdispatch.opf.discrete.milp import Milp
from dcdispatch.opf.problem import (
    PENALTY_WEIGHTS,
    Coupling,
    PlanProblem,
    Steps,
    Structure,
    Switching,
)

# The limit on HiGHS's effort is a count of its nodes, so that answers repeat. For a plan with
# more variables than usual, it shrinks in proportion.
MOST_NODES = 300
FEWEST_NODES = 10
USUAL_VARIABLES = 1000
# These are the shares of the target gap that HiGHS may leave, and that saving starts may cost.
HIGHS_SHARE = 0.7
STEADINESS_SHARE = 0.2
# Spread over a variable's range, this many tangents miss under 0.4% of its largest square.
TANGENTS = 9


@dataclass(frozen=True)
class Proposal:
    """The plan that HiGHS finds on the linear network."""

    x: Floats  # by step and variable
    on: Flags  # by step and switch
    modes: Ints  # by entry of the least powers
    objective: float
    bound: float  # It is NaN if some range had to be guessed, or if switches change by blocks.


class Programme:
    """The programme of one round of the search.

    `bounds` are the variables' lower and upper bounds, by step and variable. If it `is_elastic`,
    limits may be broken at a penalty. Switches change only every `block_steps` steps. Where a
    method takes `large_power`, that stands in for a bound that is infinite. The proposal then has
    no bound.
    """

    def __init__(
        self,
        structure: Structure,
        problem: PlanProblem,
        bounds: tuple[Floats, Floats],
        cuts: Sequence[NetworkCuts],
        is_elastic: bool,
        block_steps: int,
    ) -> None:
        self._structure = structure
        self._variables = structure.variables
        self._switching = problem.switching
        self._is_elastic = is_elastic
        self._block_steps = block_steps
        # Switching by blocks leaves out some true plans, which may be cheaper.
        self._has_true_bound = block_steps == 1
        self._curved = np.flatnonzero(self._variables.square_loss)  # the variables with an x²
        may_be_used = is_elastic | (self._variables.penalty == 0)
        self._lower = np.where(may_be_used, bounds[0], 0)
        self._upper = np.where(may_be_used, bounds[1], 0)

        # From here on, the arrays have the numbers of the programme's variables, by step.
        self._milp = Milp()
        self._x = self._add_x(problem.steps)
        self._squares = self._add_squares(problem.steps)
        floating_w = self._add_floating_voltages()
        self._unknowns = np.hstack([self._x, self._squares[:, self._curved], floating_w])
        self._add_coupling(problem.coupling)
        self._add_network(cuts)
        self._on: Ints = np.empty((len(problem.steps), 0), dtype=np.int64)
        if problem.switching is not None:
            self._on = self._add_switching(problem.switching)
        self._modes: Ints = np.empty((2, 0), dtype=np.int64)
        if isinstance(problem, PlanWithLeastPowers):
            self._modes = add_modes(self._milp, problem, self._x)

    def _add_x(self, steps: Steps) -> Ints:
        """Add and return the plan's own variables, with their costs."""
        variables = self._variables
        loss_weight = self._structure.true_loss_weight
        # The lines lose what all the balances are given, less the demand.
        supplied = np.bincount(variables.terms.column, variables.terms.gain, len(variables))
        self._milp.offset = -loss_weight * steps.demand.sum()
        cost = steps.cost + loss_weight * (variables.loss + supplied)
        if self._is_elastic:
            cost += PENALTY_WEIGHTS[0] * variables.penalties(len(steps))
        return self._milp.add_variables(self._lower, self._upper, cost)

    def _add_squares(self, steps: Steps) -> Ints:
        """Add and return a variable in place of each x². Only the curved columns are filled in."""
        variables = self._variables
        supplied = np.bincount(variables.terms.column, variables.terms.square, len(variables))
        cost = np.zeros_like(steps.cost)
        cost += self._structure.true_loss_weight * (variables.square_loss + supplied)
        if steps.square_cost.size:
            cost += steps.square_cost
        # The square of a variable that breaks a limit is left out.
        most = np.where(variables.penalty == 0, np.inf, 0)[self._curved]
        squares = np.zeros_like(self._x)
        squares[:, self._curved] = self._milp.add_variables(-most, most, cost[:, self._curved])
        return squares

    def _add_floating_voltages(self) -> Ints:
        """Add and return each floating node's squared voltage, within its band."""
        network = self._structure.network
        least_w = (1 + network.min_u[network.is_floating]).clip(0) ** 2
        most_w = (1 + network.max_u[network.is_floating]).clip(0) ** 2
        return self._milp.add_variables(least_w, most_w, np.zeros((len(self._x), len(most_w))))

    def _add_coupling(self, coupling: Coupling) -> None:
        """Add the coupling constraints. The soft ones give way only if it is elastic."""
        cost_under = coupling.penalty if self._is_elastic else np.inf
        rows = self._milp.add_constraints(coupling.lower, coupling.upper, cost_under)
        row_by_term = rows[coupling.constraint]
        self._milp.add_terms(row_by_term, self._x.ravel()[coupling.variable], coupling.gain)
        self._milp.add_terms(row_by_term, self._squares.ravel()[coupling.variable], coupling.square)

    def _add_network(self, all_cuts: Sequence[NetworkCuts]) -> None:
        """Add the cuts that stand for the balances, and for the voltage and current limits."""
        for cuts in all_cuts:
            penalty = PENALTY_WEIGHTS[0] * cuts.penalty if self._is_elastic else np.inf
            rows = self._milp.add_constraints(cuts.lower, cuts.upper, penalty, penalty)
            self._milp.add_terms(rows[:, :, None], self._unknowns[:, None, :], cuts.coefficients)

    def _add_switching(self, switching: Switching) -> Ints:
        """Add the switches and their followers, and return the variables that say what is on."""
        columns = switching.columns
        followers = switching.followers
        power = self._x[:, columns]
        on = add_switches(self._milp, switching, power, self._upper[:, columns], self._block_steps)
        # On a network the losses break the ties, and the counts would only slow HiGHS down.
        if self._structure.is_linear and self._block_steps == 1:
            add_running_times(self._milp, switching, on)
        # A follower equals its lower bound times `on`.
        rows = self._milp.add_constraints(np.zeros((len(on), len(followers))), 0)
        self._milp.add_terms(rows, self._x[:, followers], 1)
        self._milp.add_terms(rows, on[:, switching.followed], -self._lower[:, followers])
        return on

    def add_direction_choices(
        self, flow_range: FlowRange, has_choice: Flags, large_power: float
    ) -> None:
        """Let a pair go only one way, wherever `has_choice` is true by step and pair."""
        least_net, most_net = flow_range.net_power_range
        least = least_net[has_choice]
        most = most_net[has_choice]
        self._has_true_bound &= bool(np.isfinite(most).all() and np.isfinite(least).all())
        most = np.nan_to_num(most.clip(0), posinf=large_power)
        least = np.nan_to_num(least.clip(None, 0), neginf=-large_power)
        milp = self._milp
        positive, negative = self._variables.opposed.T
        is_positive = milp.add_variables(np.zeros(len(most)), 1, 0, is_integer=True)

        # The positive variable is at most `most` times is_positive.
        rows = milp.add_constraints(-np.inf, np.zeros_like(most))
        milp.add_terms(rows, self._x[:, positive][has_choice], 1)
        milp.add_terms(rows, is_positive, -most)
        # The negative variable is at least `least` times (1 - is_positive).
        rows = milp.add_constraints(least, np.inf)
        milp.add_terms(rows, self._x[:, negative][has_choice], 1)
        milp.add_terms(rows, is_positive, least)

    def approximate_squares(
        self, flow_range: FlowRange, points: Sequence[Floats], is_safe: bool, large_power: float
    ) -> None:
        """Tie each variable that stands for an x² to its x. `points` are values of all x.

        If it `is_safe`, it lies under the chord across the range of x, and above the tangents at
        the points and across that range. Otherwise it lies on the tangent at the one point.
        """
        columns = self._curved[self._variables.penalty[self._curved] == 0]
        if not len(columns):
            return

        def compare_with_line(a: Floats, b: Floats, least: float, most: float) -> None:
            """Keep x², less the line that meets it at a and at b, between `least` and `most`."""
            rows = self._milp.add_constraints(least - a * b, most - a * b)
            self._milp.add_terms(rows, self._squares[:, columns], 1)
            self._milp.add_terms(rows, self._x[:, columns], -(a + b))

        touching = [point[:, columns] for point in points]
        if is_safe:
            lower, upper = self._finite_range(flow_range, columns, large_power)
            compare_with_line(lower, upper, -np.inf, 0)
            touching += list(np.linspace(lower, upper, TANGENTS))
        for x in touching:
            compare_with_line(x, x, 0, np.inf if is_safe else 0)

    def _finite_range(
        self, flow_range: FlowRange, columns: Ints, large_power: float
    ) -> tuple[Floats, Floats]:
        """Return the least and the most that these variables can be, by step and column."""
        positive, negative = self._variables.opposed.T
        least_net, most_net = flow_range.net_power_range
        lower = self._lower.copy()
        upper = self._upper.copy()
        lower[:, negative] = least_net.clip(None, 0)
        upper[:, positive] = most_net.clip(0)
        least = lower[:, columns]
        most = np.maximum(upper, lower)[:, columns]
        self._has_true_bound &= bool(np.isfinite(most - least).all())
        return np.nan_to_num(least, neginf=-large_power), np.nan_to_num(most, posinf=large_power)

    def average_blocks(self) -> None:
        """Replace each block of steps by its mean, which makes the programme much smaller."""
        self._milp.average(self._unknowns, self._block_steps)

    def exclude(self, on: Flags) -> None:
        """Require that some switch differs, in some step, from this pattern by step and switch."""
        row = self._milp.add_constraints(np.array([1.0 - on.sum()]), np.inf)
        self._milp.add_terms(row, self._on.ravel(), np.where(on, -1.0, 1.0).ravel())

    def solve(self) -> Proposal | None:
        """Return the best plan that HiGHS finds, with needless starts taken out, or None."""
        target_gap = self._structure.settings.target_gap
        nodes = MOST_NODES * USUAL_VARIABLES // max(self._x.size, USUAL_VARIABLES)
        best = self._milp.solve(HIGHS_SHARE * target_gap, max(nodes, FEWEST_NODES))
        if best is None:
            return None
        bound = best.bound if self._has_true_bound else np.nan
        if self._switching is not None:
            allowance = max(STEADINESS_SHARE * target_gap * abs(best.objective), 1e-9)
            most = best.objective + allowance
            search = partial(with_fewer_starts, self._milp, self._switching, self._on, best, most)
            best = self._milp.on_one_thread(search)
        modes = modes_chosen(best.x[self._modes])
        return Proposal(best.x[self._x], best.x[self._on] > 0.5, modes, best.objective, bound)
