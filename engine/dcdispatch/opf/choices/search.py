"""The choices of a plan: HiGHS makes them on the linear network, and the exact solve follows.

That is repeated, linearised at the latest plan, until a choice recurs or the best plan is within
the target gap of the bound.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from dcdispatch.arrays import Flags, Floats, Ints
from dcdispatch.opf.choices.linear_network import Cuts, Graph, LinearNetwork
from dcdispatch.opf.choices.milp import Milp
from dcdispatch.opf.choices.pricing import can_overlap, overlap_pays, priced
from dcdispatch.opf.problem import (
    GAP_FLOOR,
    LIMIT_TOLERANCE,
    PENALTY_WEIGHTS,
    Coupling,
    Solution,
    Steps,
    Structure,
)

SolveConvex = Callable[[Steps, Floats | None], Solution]

# An overlap counts if it burns this much power; if less, the two variables are netted.
BURNT = 1e-8
# The limits on effort are counts, so that answers repeat. The nodes are for a plan of a day's size.
MOST_ROUNDS, MOST_NODES, USUAL_SIZE = 6, 2000, 500
# In a plan with more pairs than this, only those that look likely to overlap get a choice.
MOST_PAIRS_ALL_CHOSEN = 600


class Search:
    """A direction is 1 for a pair's positive variable, -1 for its negative, or 0 for either."""

    def __init__(
        self,
        structure: Structure,
        graph: Callable[[], Graph],
        solve: SolveConvex,
        steps: Steps,
        coupling: Coupling,
    ) -> None:
        self._structure, self._variables, self._graph = structure, structure.variables, graph
        self._solve, self._steps, self._coupling = solve, steps, coupling
        self._positive, self._negative = self._variables.opposed.T
        self._pays = overlap_pays(self._variables, steps)

    def run(self, start_u: Floats | None) -> Solution:
        pays = self._pays.any()
        steps = priced(self._variables, self._steps, self._pays, 0.5) if pays else self._steps
        relaxed = self._solve(steps, start_u)
        if not relaxed.converged[0]:
            return relaxed
        bound = np.nan if pays else relaxed.bound[0]
        best = None if pays or self._burns(relaxed).any() else relaxed
        if best is None and np.isfinite(bound):
            best = self._exact(self._directions_of(relaxed.x) * self._burns(relaxed), relaxed)
        if best is relaxed and not self._keeps_limits(relaxed):
            return relaxed
        if best is None or not self._is_close(best, bound):
            best, bound = self._choose(relaxed, best, bound)
        best.bound[:], best.warm[:] = np.minimum(bound, best.objective[0]), relaxed.warm
        return best

    def _choose(
        self, relaxed: Solution, best: Solution | None, bound: float
    ) -> tuple[Solution, float]:
        latest, tried = relaxed, set[bytes]()
        watched = np.zeros(self._structure.network.limits, dtype=np.bool_)
        has_choice = self._likely_overlaps(relaxed)
        if best is relaxed:
            tried.add(np.zeros(has_choice.shape, dtype=np.int64).tobytes())
            has_choice &= self._burning_pays(relaxed).any()  # or else only the bound is wanted
        graph, linear = self._graph(), self._linear
        safe = [
            linear.cuts(u, watched, is_safe=True) for u in linear.extremes if np.isfinite(u).all()
        ]
        is_elastic = not self._keeps_limits(relaxed)
        is_safe = not is_elastic
        for _ in range(MOST_ROUNDS):
            watched |= (self._structure.network.excess(latest.u) > -1e-6).any(axis=0)
            cuts = linear.cuts(graph.extended(latest.u), watched, is_safe)
            safe += [cuts] if is_safe else []
            found = self._milp(safe if is_safe else [cuts], latest, has_choice, is_safe, is_elastic)
            if found is None:
                is_safe, is_elastic = False, is_elastic or not is_safe
                continue
            directions, proven = found
            bound = np.fmax(bound, proven) if is_safe else bound
            is_new = directions.tobytes() not in tried
            if is_new and (best is None or not self._is_close(best, bound)):
                tried.add(directions.tobytes())
                plan = self._exact(directions, latest)
                best = plan if best is None or plan.is_better(best)[0] else best
                latest = plan if plan.converged[0] else latest
                has_choice |= self._likely_overlaps(latest)
            if (best and self._is_close(best, bound)) or not (
                has_choice.any() and (is_new or is_safe)
            ):
                break
            # Safe cuts let HiGHS burn what no line could. Where that pays, they mislead it.
            is_safe = is_safe and is_new and not self._burning_pays(latest).any()
        if best is None or not best.converged[0]:
            best = self._exact(self._directions_of(relaxed.x) * self._pays, relaxed)
        return best, bound

    @cached_property
    def _linear(self) -> LinearNetwork:
        return LinearNetwork(self._graph(), self._steps)

    def _milp(
        self, cuts: list[Cuts], at: Solution, has_choice: Flags, is_safe: bool, is_elastic: bool
    ) -> tuple[Ints, float] | None:
        """The directions that HiGHS chooses, and its bound."""
        steps, coupling, variables, milp = self._steps, self._coupling, self._variables, Milp()
        lower, upper = self._linear.lower, self._linear.upper
        if not is_safe:
            lower, upper = (
                self._graph().scaled(b, self._graph().extended(at.u))
                for b in (steps.lower, steps.upper)
            )
        # The lines lose what all the balances are given, less the demand.
        weight = self._structure.true_loss_weight
        in_lines = variables.balance >= 0
        cost, milp.offset = (
            steps.cost + weight * (variables.loss + in_lines),
            -weight * steps.demand.sum(),
        )
        softness = PENALTY_WEIGHTS[0] if is_elastic else np.inf
        is_open = is_elastic | (variables.penalty == 0)
        x = milp.add_variables(
            np.where(is_open, lower, 0),
            np.where(is_open, upper, 0),
            cost + is_elastic * PENALTY_WEIGHTS[0] * variables.penalties(len(steps)),
        )
        rows = milp.add_constraints(
            coupling.lower, coupling.upper, coupling.penalty if is_elastic else np.inf
        )
        milp.add_terms(rows[coupling.constraint], x.ravel()[coupling.variable], coupling.gain)
        for some in cuts:
            rows = milp.add_constraints(some.lower, some.upper, softness * some.penalty)
            milp.add_terms(rows[:, :, None], x[:, None, :], some.coefficients)

        most, least = (reach[has_choice] for reach in self._linear.reach())
        is_bounded = np.isfinite(most).all() and np.isfinite(least).all()
        plenty = 4 * max(np.abs(at.x).sum(axis=1).max(), 1.0)
        most, least = (
            np.nan_to_num(most.clip(0), posinf=plenty),
            np.nan_to_num(least.clip(None, 0), neginf=-plenty),
        )
        is_positive = milp.add_variables(np.zeros(len(most)), 1, 0, is_integer=True)
        for columns, bounds, reach in (
            (self._positive, (-np.inf, np.zeros_like(most)), -most),
            (self._negative, (least, np.inf), least),
        ):
            rows = milp.add_constraints(*bounds)
            milp.add_terms(rows, x[:, columns][has_choice], 1)
            milp.add_terms(rows, is_positive, reach)

        nodes = max(MOST_NODES * USUAL_SIZE // max(x.size, USUAL_SIZE), 10)
        if (optimum := milp.solve(self._structure.settings.target_gap / 2, nodes)) is None:
            return None
        directions = self._directions_of(optimum.x[x]) * has_choice
        return directions, optimum.bound if is_bounded else np.nan

    def _exact(self, directions: Ints, near: Solution) -> Solution:
        """The plan with these directions. Any pair that then burns is held to its net direction."""
        directions = directions.copy()
        while True:
            lower, upper = self._steps.lower.copy(), self._steps.upper.copy()
            is_held = self._variables.burn > 0
            lower[:, self._negative] = np.where(
                is_held & (directions > 0), 0, lower[:, self._negative]
            )
            upper[:, self._positive] = np.where(
                is_held & (directions < 0), 0, upper[:, self._positive]
            )
            steps = priced(self._variables, self._steps, self._pays, directions >= 0)
            plan = self._solve(replace(steps, lower=lower, upper=upper), near.u)
            if not (burns := self._burns(plan)).any():
                overlap = (
                    np.minimum(plan.x[:, self._positive], -plan.x[:, self._negative]) * self._pays
                )
                plan.x[:, self._positive] -= overlap
                plan.x[:, self._negative] += overlap
                plan.objective[:] += ((self._steps.cost - steps.cost) * plan.x).sum()
                return plan
            directions[burns] = np.where(self._directions_of(plan.x) > 0, 1, -1)[burns]

    def _directions_of(self, x: Floats) -> Ints:
        net = x[:, self._positive] + x[:, self._negative]
        return np.where(np.abs(net) > BURNT, np.sign(net), 0).astype(np.int64)

    def _burns(self, plan: Solution) -> Flags:
        overlap = np.minimum(plan.x[:, self._positive], -plan.x[:, self._negative])
        return overlap * self._variables.burn > BURNT

    def _burning_pays(self, plan: Solution) -> Flags:
        return np.asarray((plan.dual < -self._structure.loss_weight - 1e-6).any(axis=1))

    def _likely_overlaps(self, plan: Solution) -> Flags:
        could_burn = can_overlap(self._variables, self._steps) & (self._variables.burn > 0)
        if could_burn.sum() > MOST_PAIRS_ALL_CHOSEN:
            could_burn &= self._burns(plan) | self._burning_pays(plan)[:, None]
        return could_burn | self._pays

    @staticmethod
    def _keeps_limits(plan: Solution) -> bool:
        return bool(plan.violation[0] <= LIMIT_TOLERANCE)

    def _is_close(self, plan: Solution, bound: float) -> bool:
        settings, objective = self._structure.settings, plan.objective[0]
        allowed = max(settings.target_gap * max(abs(objective), GAP_FLOOR), 1e-7 * len(plan))
        return self._keeps_limits(plan) and bool(objective - bound <= allowed)
