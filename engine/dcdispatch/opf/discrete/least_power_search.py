"""The search for a plan that keeps its least powers.

The plan without them gives the bound. Sharing its powers out again mostly comes within the target
gap of that, and the more surely the larger the fleet is. Where it does not, and the plan is small,
HiGHS chooses the modes.
"""

from collections.abc import Callable
from itertools import islice

import numpy as np

from dcdispatch.common.arrays import Floats, Ints
from dcdispatch.opf.discrete.gap import is_within_gap, keeps_limits
from dcdispatch.opf.discrete.least_power import PlanWithLeastPowers
from dcdispatch.opf.discrete.search import ChoiceSearch
from dcdispatch.opf.discrete.sharing_out import rounded_down, shared_out
from dcdispatch.opf.problem import LIMIT_TOLERANCE, PlanProblem, Solution, Structure

# The plan is solved after each pass of sharing out but the first, until it is good enough.
MOST_PASSES = 4
# HiGHS needs two binary variables for each entry, and gets no plan with more entries than this.
# With twice as many it takes half a minute, and finds next to nothing that sharing out does not.
MOST_ENTRIES_FOR_HIGHS = 300


def keeping_least_powers(
    structure: Structure,
    search_of: Callable[[PlanProblem], ChoiceSearch],
    problem: PlanWithLeastPowers,
    start_u: Floats | None,
) -> Solution:
    """Return the best plan that is found, with a bound that is true for any modes.

    `search_of` returns the search for a plan's other choices.
    """
    relaxed = search_of(problem.relaxed()).run(start_u)
    if not relaxed.converged[0] or problem.least_powers.are_kept(relaxed.x):
        return relaxed
    bound = float(relaxed.bound[0])
    best = Solution.failed(structure, len(relaxed))
    tried: set[bytes] = set()

    def better_with(modes: Ints) -> Solution:
        if modes.tobytes() in tried:
            return best
        tried.add(modes.tobytes())
        plan = search_of(problem.with_modes(modes)).run(relaxed.u)
        return plan if problem.is_better(plan, best) else best

    def breaks_more(plan: Solution) -> bool:
        margin = LIMIT_TOLERANCE + 1e-6 * relaxed.violation[0]
        keeps_limits_as_well = problem.excess(plan) <= problem.excess(relaxed) + margin
        return not (keeps_limits_as_well and plan.violation[0] <= relaxed.violation[0] + margin)

    def is_good_enough(plan: Solution) -> bool:
        # Where the relaxed plan has no bound, or breaks limits, it is still the one to match.
        has_bound = np.isfinite(bound) and keeps_limits(relaxed)
        aim = bound if has_bound else relaxed.objective[0]
        return not breaks_more(plan) and is_within_gap(structure.settings, plan, aim)

    for modes in islice(shared_out(problem, relaxed.x), 1, MOST_PASSES):
        best = better_with(modes)
        if is_good_enough(best):
            break
    if breaks_more(best):
        # A vehicle must rather go short than break a limit of the network.
        best = better_with(rounded_down(problem, relaxed.x))
    if not is_good_enough(best) and len(problem.least_powers.step) <= MOST_ENTRIES_FOR_HIGHS:
        return search_of(problem).improve(relaxed, best)
    if best.converged[0]:
        best.bound[:] = np.minimum(bound, best.objective[0])
    best.warm[:] = relaxed.warm
    best.has_choices[:] = True
    return best
