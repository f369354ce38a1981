"""The search for a plan's discrete choices: which switches are on, and which way each pair goes.

It begins with the relaxed plan, which is the convex problem without any choice. In each round,
HiGHS proposes choices on the linear network, and the exact problem is solved with them. The next
round is linearised at that plan. The search ends when a choice recurs, or when the best plan is
within the target gap of the bound.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property

import numpy as np

from dcdispatch.common.arrays import Flags, Floats, Ints
from dcdispatch.opf.discrete.convexity import Solve
from dcdispatch.opf.discrete.directions import (
    burns,
    can_overlap,
    net_directions,
    overlap_pays,
    with_one_price,
)
from dcdispatch.opf.discrete.extended_network import ExtendedNetwork
from dcdispatch.opf.discrete.fixed_choices import solve_with_choices
from dcdispatch.opf.discrete.flow_range import FlowRange
from dcdispatch.opf.discrete.gap import allowed_gap, is_within_gap, keeps_limits
from dcdispatch.opf.discrete.least_power import PlanWithLeastPowers
from dcdispatch.opf.discrete.linear_network import LinearNetwork, NetworkCuts
from dcdispatch.opf.discrete.programme import STEADINESS_SHARE, Programme, Proposal
from dcdispatch.opf.problem import (
    PlanProblem,
    Solution,
    Structure,
)

MOST_ROUNDS = 6
# In a plan with more pairs than this, only those that look likely to overlap get a choice.
MOST_PAIRS_ALL_CHOSEN = 600
# In a plan with more steps than this, switches change only by blocks of steps.
MOST_STEPS_SWITCHED_SINGLY = 400
# The blocks' means have misled HiGHS if the exact plan costs this share more than it expected.
MOST_SURPRISE = 0.01
# The first round has tangents at the off, middle and full output of at most this many switches.
MOST_SWITCHES_PROBED = 4
# A limit joins the linear network once some plan has come this near to it.
NEAR_LIMIT = 1e-6


class SearchStage(Enum):
    """How the next round states the network. A search only ever moves down this list."""

    # With safe cuts, which exclude no true dispatch. So HiGHS's bound is a true one.
    BOUNDING = auto()
    # With plain tangents at the latest plan. They are more accurate there, but give no bound.
    REFINING = auto()
    # With plain tangents, and limits that may be broken at a penalty.
    ELASTIC = auto()
    DONE = auto()


class Resolution(Enum):
    """How finely HiGHS sees time. A search only ever moves down this list."""

    MEANS = auto()  # It sees only the mean of each block of steps.
    BLOCKS = auto()  # It sees every step, but switches only where a block begins.
    STEPS = auto()  # It may switch in any step. Only then is its bound a true one.


@dataclass
class _Rounds:
    """What one round of the search hands to the next."""

    relaxed: Solution
    latest: Solution  # The last plan that converged. The next round is linearised there.
    has_choice: Flags  # by step and pair, whether HiGHS chooses its direction
    watched: Flags  # by limit, whether it is in the linear network
    safe_cuts: list[NetworkCuts] = field(default_factory=list)  # They stay true in every round.
    visited_x: list[Floats] = field(default_factory=list)  # where each round was linearised
    tried: set[bytes] = field(default_factory=set)  # the choices that were solved exactly
    excluded: list[Flags] = field(default_factory=list)  # switch patterns not to propose again


class ChoiceSearch:
    """One search for the choices of one plan.

    `solve` solves the plan's convex problem. `extended_network` is called only if HiGHS is needed.
    """

    def __init__(
        self,
        structure: Structure,
        extended_network: Callable[[], ExtendedNetwork],
        solve: Solve,
        problem: PlanProblem,
    ) -> None:
        self._structure = structure
        self._variables = structure.variables
        self._extended_network = extended_network
        self._solve = solve
        self._problem = problem
        self._steps = problem.steps
        self._has_switches = problem.switching is not None
        self._overlap_pays = overlap_pays(self._variables, self._steps)
        self._has_modes = isinstance(problem, PlanWithLeastPowers)
        is_long = len(self._steps) > MOST_STEPS_SWITCHED_SINGLY and not self._has_modes
        is_coarse = is_long and structure.settings.block_steps > 1 and _can_stay_on(problem)
        self._resolution = Resolution.MEANS if is_coarse else Resolution.STEPS
        self._best: Solution | None = None
        self._bound = np.nan

    def run(self, start_u: Floats | None) -> Solution:
        """Return the best plan that is found, with a bound that is true for any choices."""
        relaxed = self._solve_relaxed(start_u)
        if not relaxed.converged[0]:
            return relaxed

        if not (self._overlap_pays.any() or self._has_switches):
            is_burning = burns(self._variables, relaxed.x)
            if not is_burning.any():
                if self._is_within_gap(relaxed) or not keeps_limits(relaxed):
                    return relaxed
                self._best = relaxed
            elif np.isfinite(self._bound):
                # The net directions are often good enough, and then HiGHS is not needed.
                self._best = self._solve_rounded(relaxed, is_burning)

        if not self._is_within_gap(self._best):
            self._choose(relaxed)
        best = self._best
        if best is None or not best.converged[0]:
            best = self._last_resort(relaxed)
        return self._with_bound(best, relaxed)

    def improve(self, relaxed: Solution, known: Solution) -> Solution:
        """Return a plan that is no worse than `known`. `relaxed` is that without least powers."""
        self._bound = relaxed.bound[0]
        self._best = known
        self._choose(relaxed)
        return self._with_bound(self._best, relaxed)

    def _with_bound(self, best: Solution, relaxed: Solution) -> Solution:
        """Return the best plan, changed in place so that it has the search's bound."""
        best.bound[:] = np.minimum(self._bound, best.objective[0])
        best.warm[:] = relaxed.warm
        best.has_choices[:] = True
        return best

    def _solve_relaxed(self, start_u: Floats | None) -> Solution:
        """Return the plan without choices, and take its bound if that is a true one."""
        if self._overlap_pays.any():
            # The mean of a pair's two prices keeps it from overlapping, but gives no bound.
            at_mean_prices = with_one_price(self._variables, self._steps, self._overlap_pays, 0.5)
            return self._solve(at_mean_prices, start_u)
        relaxed = self._solve(self._steps, start_u)
        self._bound = relaxed.bound[0]
        return relaxed

    def _choose(self, relaxed: Solution) -> None:
        """Improve the best plan and the bound, round by round."""
        watched = np.zeros(self._structure.network.limits, dtype=np.bool_)
        rounds = _Rounds(relaxed, relaxed, self._likely_overlaps(relaxed), watched)
        if self._best is relaxed:
            # The relaxed plan is valid, and counts as the choice of no direction at all.
            rounds.tried.add(np.zeros(rounds.has_choice.shape, dtype=np.int64).tobytes())
            if not self._burning_pays(relaxed):
                rounds.has_choice[:] = False  # Only a better bound is wanted.
        stage = self._first_stage(relaxed)
        if self._resolution is Resolution.MEANS:
            if self._means_suffice(stage, rounds):
                return
            self._resolution = Resolution.BLOCKS
        for _ in range(MOST_ROUNDS):
            if stage is SearchStage.DONE:
                break
            stage = self._run_round(stage, rounds)

    def _first_stage(self, relaxed: Solution) -> SearchStage:
        """Return the stage in which the rounds begin."""
        if not keeps_limits(relaxed):
            return SearchStage.ELASTIC
        if self._structure.network.poles is None:
            return SearchStage.BOUNDING
        # A bipolar network has no safe cuts, so rounds can improve its plan but never its bound.
        wants_only_a_bound = self._best is relaxed and not self._burning_pays(relaxed)
        return SearchStage.DONE if wants_only_a_bound else SearchStage.REFINING

    def _means_suffice(self, stage: SearchStage, rounds: _Rounds) -> bool:
        """Try the best choices for the blocks' means, and return whether they suit the steps."""
        proposal = self._propose(stage, rounds)
        if proposal is None:
            return False
        directions = net_directions(self._variables, proposal.x) * rounds.has_choice
        plan = self._try_choices(directions, proposal, rounds.latest)
        surprise = plan.objective[0] - proposal.objective
        return keeps_limits(plan) and bool(surprise <= MOST_SURPRISE * abs(proposal.objective))

    def _run_round(self, stage: SearchStage, rounds: _Rounds) -> SearchStage:
        """Let HiGHS propose choices, solve the plan with them, and return the next stage."""
        is_bounding = stage is SearchStage.BOUNDING
        proposal = self._propose(stage, rounds)
        if proposal is None and self._resolution is Resolution.BLOCKS:
            # Switching in single steps may keep the limits where switching by blocks cannot.
            self._resolution = Resolution.STEPS
            proposal = self._propose(stage, rounds)
        if proposal is None:
            return SearchStage.REFINING if is_bounding else SearchStage.ELASTIC
        if is_bounding:
            self._bound = np.fmax(self._bound, proposal.bound)

        directions = net_directions(self._variables, proposal.x) * rounds.has_choice
        choice = directions.tobytes() + proposal.on.tobytes() + proposal.modes.tobytes()
        is_new = choice not in rounds.tried
        if is_new:
            rounds.tried.add(choice)
            plan = self._try_choices(directions, proposal, rounds.latest)
            if self._confirms(plan, proposal):
                return SearchStage.DONE
            if plan.converged[0]:
                rounds.latest = plan
            rounds.has_choice |= self._likely_overlaps(rounds.latest)
            rounds.has_choice |= burns(self._variables, proposal.x)
        return self._next_stage(stage, rounds, proposal, is_new)

    def _next_stage(
        self, stage: SearchStage, rounds: _Rounds, proposal: Proposal, is_new: bool
    ) -> SearchStage:
        """Return the stage that follows a round. `is_new` says that its choice was not a repeat."""
        has_any_choice = rounds.has_choice.any() or self._has_switches or self._has_modes
        if self._is_within_gap(self._best) or not has_any_choice:
            return SearchStage.DONE
        if stage is SearchStage.BOUNDING:
            # Safe cuts let HiGHS burn what no line could. Where that pays, they mislead it.
            still_helps = is_new and not self._burning_pays(rounds.latest)
            return stage if still_helps else SearchStage.REFINING

        promises_more = False
        if self._structure.network.poles and self._has_switches and self._best is not None:
            # Bipolar tangents cannot be kept, so HiGHS would go back and forth between two plans.
            rounds.excluded.append(proposal.on)
            worth_trying = self._best.objective[0] - allowed_gap(
                self._structure.settings, self._best
            )
            promises_more = proposal.objective < worth_trying
        return stage if is_new or promises_more else SearchStage.DONE

    @cached_property
    def _flow_range(self) -> FlowRange:
        return FlowRange(self._extended_network(), self._steps)

    @cached_property
    def _linear_network(self) -> LinearNetwork:
        return LinearNetwork(self._extended_network(), self._steps, self._flow_range)

    def _propose(self, stage: SearchStage, rounds: _Rounds) -> Proposal | None:
        """Return HiGHS's choices on the network linearised at the latest plan, if it finds any."""
        latest = rounds.latest
        extended = self._extended_network()
        u = extended.with_droop_voltages(latest.u)
        rounds.visited_x.append(latest.x)
        rounds.watched |= (self._structure.network.excess(latest.u) > -NEAR_LIMIT).any(axis=0)

        is_safe = stage is SearchStage.BOUNDING
        new_cuts = self._linear_network.cuts(u, rounds.watched, is_safe)
        if is_safe:
            if not rounds.safe_cuts:
                rounds.safe_cuts += self._first_cuts(rounds.relaxed, rounds.watched)
            rounds.safe_cuts.append(new_cuts)
            cuts = rounds.safe_cuts
            bounds = self._flow_range.lower, self._flow_range.upper
            tangent_points = rounds.visited_x
        else:
            cuts = [new_cuts]
            bounds = extended.bounds_at(self._steps, u)
            tangent_points = [latest.x]

        is_elastic = stage is SearchStage.ELASTIC
        is_fine = self._resolution is Resolution.STEPS
        block_steps = 1 if is_fine else self._structure.settings.block_steps
        programme = Programme(self._structure, self._problem, bounds, cuts, is_elastic, block_steps)
        if self._resolution is Resolution.MEANS:
            programme.average_blocks()
        large_power = 4 * max(np.abs(latest.x).sum(axis=1).max(), 1)
        programme.add_direction_choices(self._flow_range, rounds.has_choice, large_power)
        programme.approximate_squares(self._flow_range, tangent_points, is_safe, large_power)
        for on in rounds.excluded:
            programme.exclude(on)
        return programme.solve()

    def _first_cuts(self, relaxed: Solution, watched: Flags) -> Iterator[NetworkCuts]:
        """Yield safe cuts where the choices may take the plan, so that HiGHS knows the losses."""
        extended = self._extended_network()
        if not len(extended.free):
            return
        voltages = [self._flow_range.lowest_flow, self._flow_range.highest_flow]
        switching = self._problem.switching
        if switching is not None:
            for k, column in enumerate(switching.columns[:MOST_SWITCHES_PROBED]):
                full = self._steps.upper[:, column]
                middle = (np.minimum(switching.least[:, k], full) + full) / 2
                for output in (0, middle, full):
                    x = relaxed.x.copy()
                    x[:, column] = output
                    voltages.append(extended.flow_at(self._steps, x, relaxed.u))
        for u in voltages:
            if np.isfinite(u).all():
                yield self._linear_network.cuts(u, watched, is_safe=True)

    def _try_choices(self, directions: Ints, proposal: Proposal, near: Solution) -> Solution:
        """Return the exact plan with these choices, and keep it if it is the best so far."""
        problem = self._problem
        if isinstance(problem, PlanWithLeastPowers):
            problem = problem.with_modes(proposal.modes)
        plan = solve_with_choices(
            self._variables, self._solve, problem, directions, proposal.on, near.u
        )
        if self._best is None or self._is_better(plan, self._best):
            self._best = plan
        return plan

    def _is_better(self, plan: Solution, other: Solution) -> bool:
        if isinstance(self._problem, PlanWithLeastPowers):
            return self._problem.is_better(plan, other)
        return bool(plan.is_better(other)[0])

    def _solve_rounded(self, relaxed: Solution, chosen: Flags) -> Solution:
        """Return the exact plan in which the chosen pairs keep their relaxed net directions."""
        directions = net_directions(self._variables, relaxed.x) * chosen
        return solve_with_choices(
            self._variables, self._solve, self._problem, directions, None, relaxed.u
        )

    def _last_resort(self, relaxed: Solution) -> Solution:
        """Return the plan to give where none of HiGHS's proposals has converged."""
        if self._has_switches:  # Rounding could break a minimum time.
            return Solution.failed(self._structure, len(relaxed))
        return self._solve_rounded(relaxed, self._overlap_pays)

    def _has_negative_price(self, plan: Solution) -> Flags:
        """Return, by step, whether wasting power at some node would lower the objective."""
        prices = self._structure.network.prices(plan.dual)
        return np.asarray((prices < -self._structure.loss_weight - 1e-6).any(axis=1))

    def _burning_pays(self, plan: Solution) -> bool:
        """Return whether wasting power in any step would lower the objective."""
        return bool(self._has_negative_price(plan).any())

    def _likely_overlaps(self, plan: Solution) -> Flags:
        """Return, by step and pair, where a plan near this one needs its direction chosen."""
        could_burn = can_overlap(self._variables, self._steps) & (self._variables.burn > 0)
        if self._has_switches or self._has_modes or could_burn.sum() > MOST_PAIRS_ALL_CHOSEN:
            could_burn &= burns(self._variables, plan.x) | self._has_negative_price(plan)[:, None]
        return could_burn | self._overlap_pays

    def _is_within_gap(self, plan: Solution | None) -> bool:
        """Return whether the plan keeps the limits, and is near enough to the bound."""
        if plan is None or not keeps_limits(plan):
            return False
        return is_within_gap(self._structure.settings, plan, self._bound)

    def _confirms(self, plan: Solution, proposal: Proposal) -> bool:
        """Return whether the linear network was right, so another round would find the same."""
        error = abs(plan.objective[0] - proposal.objective)
        gap = allowed_gap(self._structure.settings, plan)
        return keeps_limits(plan) and bool(error <= STEADINESS_SHARE / 2 * gap)


def _can_stay_on(problem: PlanProblem) -> bool:
    """Return whether any switch can be on in two steps in a row. Only then do blocks save work."""
    if problem.switching is None:
        return False
    can_be_on = problem.steps.upper[:, problem.switching.columns] > 0
    return bool((can_be_on[1:] & can_be_on[:-1]).any())
