"""Which way each source and battery goes in each step of a day. No convex problem can say."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from dcdispatch.arrays import Flags, Floats
from dcdispatch.case.schema import Battery
from dcdispatch.model.levels import each
from dcdispatch.model.offers import OfferBook
from dcdispatch.model.tariffs import Tariffs, is_better
from dcdispatch.opf.problem import LIMIT_TOLERANCE, Solution, Steps

# Charging and discharging at once counts if it burns this much power; if less, the two are netted.
BURNT = 1e-8
# Each search may solve the day about this often. It then keeps the best plan that it has found.
SEARCH_BUDGET = 48

SolveDay = Callable[[Steps], Solution]


class Directions:
    def __init__(self, book: OfferBook, batteries: Sequence[Battery]) -> None:
        self._tariffs = Tariffs(book)
        self._charge, self._discharge = book.having("charge"), book.having("discharge")
        outward, inward = (each(batteries, f"{way}_efficiency") for way in ("discharge", "charge"))
        self._round_trip_waste = 1 / outward - inward

    def choose(self, solve: SolveDay, steps: Steps, is_thorough: bool) -> Solution:
        budget = SEARCH_BUDGET if is_thorough else 0
        inverted = self._tariffs.inverted(steps)
        if not inverted.any():
            return self._branch(solve, steps, budget)
        exporting = self._search_tariffs(solve, steps, inverted, budget)
        plan = self._branch(solve, self._tariffs.priced(steps, inverted, exporting), budget)
        return replace(plan, bound=np.full(len(plan), np.nan))  # the search proves nothing

    def _search_tariffs(self, solve: SolveDay, steps: Steps, inverted: Flags, budget: int) -> Flags:
        """Where exporting pays more than importing costs, find the steps in which to export.

        Pricing a step by the way that its power went only ever lowers the bill. That is begun
        from three prices, and then from the best plan with one step turned round at a time.
        """
        plans: dict[bytes, Solution] = {}

        def descend(share: Flags | float) -> tuple[Flags, Solution]:
            visited = set()
            while (key := np.asarray(share).tobytes()) not in visited:
                visited.add(key)
                if key not in plans:
                    plans[key] = solve(self._tariffs.priced(steps, inverted, share))
                share = inverted & (self._tariffs.net(plans[key]) < 0)
            return np.asarray(share), plans[key]

        def starts() -> Iterator[Flags]:
            yield from (np.zeros_like(inverted), inverted)
            for index in np.flatnonzero(inverted):
                turned = exporting.copy()
                turned.flat[index] ^= True
                yield turned

        exporting, best = descend(0.5)
        for start in starts():
            if len(plans) >= budget:
                break
            found, plan = descend(start)
            if is_better(plan, best)[0]:
                exporting, best = found, plan
        return exporting

    def _branch(self, solve: SolveDay, steps: Steps, budget: int) -> Solution:
        """Branch and bound, depth first, on batteries that would burn energy by going both ways.

        The least bound of the branches that were ended or left holds for every real plan.
        """
        branches, bounds, solves = [(steps, solve(steps))], [], 1
        best = None
        if branches[0][1].violation[0] > LIMIT_TOLERANCE:
            budget //= 4  # such days are slow to solve, and have no proof to gain
        while branches:
            steps, plan = branches.pop()
            both, can_search = self._burnt(plan) > BURNT, solves < budget
            is_promising = best is None or is_better(plan, best)[0]
            if not (both.any() and is_promising and can_search):
                bounds.append(plan.bound[0])
            if not both.any():
                best = plan if is_promising else best
            elif is_promising and (can_search or best is None):
                children = self._children(solve, steps, plan, both, can_search)
                branches += children
                solves += len(children)
        assert best is not None
        return replace(best, bound=np.full(len(best), np.min(bounds)))

    def _children(
        self, solve: SolveDay, steps: Steps, plan: Solution, both: Flags, can_search: bool
    ) -> list[tuple[Steps, Solution]]:
        """Both ways for the first overlap, the better last; or else every overlap by its net."""
        discharging = plan.x[:, self._discharge] + plan.x[:, self._charge] > 0
        if can_search:
            both.flat[both.argmax() + 1 :] = False
        children = []
        for ways in (~discharging, discharging) if can_search else (discharging,):
            lower, upper = steps.lower.copy(), steps.upper.copy()
            lower[:, self._charge] *= ~(both & ways)
            upper[:, self._discharge] *= ~(both & ~ways)
            narrowed = replace(steps, lower=lower, upper=upper)
            child = solve(narrowed)
            children.append((narrowed, replace(child, bound=np.fmax(child.bound, plan.bound))))
        return children[::-1] if is_better(children[0][1], children[-1][1])[0] else children

    def _burnt(self, plan: Solution) -> Floats:
        overlap = np.minimum(plan.x[:, self._discharge], -plan.x[:, self._charge])
        return overlap * self._round_trip_waste
