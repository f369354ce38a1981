"""A plan on the linear network, as a mixed-integer programme."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcdispatch.arrays import Flags, Floats, Ints
from dcdispatch.opf.choices.commitment import add_switches, steadied
from dcdispatch.opf.choices.linear_network import Cuts, LinearNetwork
from dcdispatch.opf.choices.milp import Milp
from dcdispatch.opf.problem import PENALTY_WEIGHTS, Problem, Structure

# The limit on HiGHS's effort is a count, so that answers repeat. It shrinks for a larger plan.
MOST_NODES, USUAL_SIZE = 300, 1000
# The shares of the target gap that HiGHS may leave, and that saving starts may cost.
HIGHS_SHARE, STEADINESS_SHARE = 0.7, 0.2


@dataclass(frozen=True)
class Proposal:
    x: Floats
    on: Flags  # by step and switch
    objective: float
    bound: float


class Programme:
    """If it `is_elastic`, limits may be broken at a penalty."""

    def __init__(
        self,
        structure: Structure,
        problem: Problem,
        bounds: tuple[Floats, Floats],
        cuts: Sequence[Cuts],
        is_elastic: bool,
    ) -> None:
        self._structure, self._switching, self._is_bounded = structure, problem.switching, True
        self._milp = milp = Milp()
        steps, coupling, variables = problem.steps, problem.coupling, structure.variables

        # The lines lose what all the balances are given, less the demand.
        weight = structure.true_loss_weight
        cost = steps.cost + weight * (variables.loss + (variables.balance >= 0))
        milp.offset = -weight * steps.demand.sum()
        if is_elastic:
            cost += PENALTY_WEIGHTS[0] * variables.penalties(len(steps))
        lower, upper = (np.where(is_elastic | (variables.penalty == 0), b, 0) for b in bounds)
        self._x = x = milp.add_variables(lower, upper, cost)

        rows = milp.add_constraints(
            coupling.lower, coupling.upper, coupling.penalty if is_elastic else np.inf
        )
        milp.add_terms(rows[coupling.constraint], x.ravel()[coupling.variable], coupling.gain)
        for some in cuts:
            penalty = PENALTY_WEIGHTS[0] * some.penalty if is_elastic else np.inf
            rows = milp.add_constraints(some.lower, some.upper, penalty, penalty)
            milp.add_terms(rows[:, :, None], x[:, None, :], some.coefficients)
        self._on: Ints = np.empty((len(steps), 0), dtype=np.int64)
        if switching := problem.switching:
            self._on = add_switches(
                milp, switching, x[:, switching.columns], upper[:, switching.columns]
            )

    def choose_directions(self, network: LinearNetwork, has_choice: Flags, plenty: float) -> None:
        """Where a pair's reach is not known, `plenty` stands in, and there is no bound."""
        most, least = (reach[has_choice] for reach in network.reach())
        self._is_bounded = bool(np.isfinite(most).all() and np.isfinite(least).all())
        most, least = (
            np.nan_to_num(most.clip(0), posinf=plenty),
            np.nan_to_num(least.clip(None, 0), neginf=-plenty),
        )
        is_positive = self._milp.add_variables(np.zeros(len(most)), 1, 0, is_integer=True)
        positive, negative = self._structure.variables.opposed.T
        for columns, bounds, reach in (
            (positive, (-np.inf, np.zeros_like(most)), -most),
            (negative, (least, np.inf), least),
        ):
            rows = self._milp.add_constraints(*bounds)
            self._milp.add_terms(rows, self._x[:, columns][has_choice], 1)
            self._milp.add_terms(rows, is_positive, reach)

    def solve(self) -> Proposal | None:
        gap = self._structure.settings.target_gap
        nodes = max(MOST_NODES * USUAL_SIZE // max(self._x.size, USUAL_SIZE), 10)
        if (found := self._milp.solve(HIGHS_SHARE * gap, nodes)) is None:
            return None
        bound = found.bound if self._is_bounded else np.nan
        if self._switching:
            most = found.objective + max(STEADINESS_SHARE * gap * abs(found.objective), 1e-9)
            found = steadied(self._milp, self._switching, self._on, found, most)
        return Proposal(found.x[self._x], found.x[self._on] > 0.5, found.objective, bound)
