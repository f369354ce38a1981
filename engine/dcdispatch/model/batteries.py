"""Planning a day with batteries: finding the steps that can take part."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from dcdispatch.arrays import Flags, Floats
from dcdispatch.case.schema import Battery
from dcdispatch.model.day import Day
from dcdispatch.model.directions import Directions, SolveDay
from dcdispatch.model.offers import OfferBook
from dcdispatch.model.tariffs import Tariffs
from dcdispatch.opf.problem import Outcome, Solution, Steps
from dcdispatch.opf.solver import Solver, overdraft

# A day that has failed this often is no longer searched for its very best directions.
THOROUGH_PLANS = 3


class BatteryPlanner:
    def __init__(
        self,
        single: Solver,
        book: OfferBook,
        batteries: Sequence[Battery],
        hours: float,
        base_kw: float,
    ) -> None:
        self._single, self._base_kw = single, base_kw
        self._tariffs = Tariffs(book)
        self._discharge = book.having("discharge")
        self._directions = Directions(book, batteries)

        @cache
        def day_of(count: int) -> tuple[Day, Solver]:
            day = Day(single.network, book, batteries, count, hours)
            return day, Solver(day.network, single.settings, single.backend)

        self._day_of = day_of

    def plan(
        self, steps: Steps, own_steps: int, start_soc: Floats, start_u: Floats | None
    ) -> Solution:
        """Plan the day's `own_steps` and the look-ahead after them.

        A step that cannot be solved is left out, and the others are planned without it.
        """
        result = Solution.empty(self._single.network, len(steps), self._single.settings)
        taking_part, setbacks = ~steps.missing, 0
        while (kept := np.flatnonzero(taking_part)).size and kept[0] < own_steps:
            has_target = (kept == kept[-1]) | (kept == kept[kept < own_steps][-1])
            solve = self._solver_for(start_soc, has_target, start_u)
            plan = self._directions.choose(
                solve, steps[kept], is_thorough=setbacks < THOROUGH_PLANS
            )
            if not self._fails(plan).any():
                result[kept] = plan
                break
            blamed, verdict = self._blame(steps[kept], plan)
            result[kept[blamed]], taking_part[kept[blamed]] = verdict[blamed], False
            setbacks += 1
        return result

    def _fails(self, solution: Solution) -> Flags:
        return ~solution.converged | (overdraft(self._single.network, solution) > 0)

    def _blame(self, steps: Steps, plan: Solution) -> tuple[Flags, Solution]:
        """The steps to leave out of a plan that failed, and what to say of them."""
        alone = self._tariffs.solve(self._single, steps, None)  # with all the charge in the world
        if (blamed := self._fails(alone)).any():
            return blamed, alone
        if plan.converged[0]:
            # Without the first step that overdraws, the charge may last for the others.
            return np.arange(len(plan)) == self._fails(plan).argmax(), plan
        # Steps that only a battery can carry are the likely cause, but that proves nothing.
        upper = steps.upper.copy()
        upper[:, self._discharge[~self._single.network.offers.is_holder[self._discharge]]] = 0
        blamed = self._fails(self._tariffs.solve(self._single, replace(steps, upper=upper), None))
        plan.outcome[:], plan.loadability[:] = Outcome.NOT_CONVERGED, np.nan
        return blamed | ~blamed.any(), plan

    def _solver_for(self, start_soc: Floats, has_target: Flags, start_u: Floats | None) -> SolveDay:
        day, solver = self._day_of(len(has_target))
        start = None if start_u is None else np.tile(start_u, len(has_target))

        def solve(steps: Steps) -> Solution:
            stacked = day.stack(steps, start_soc, has_target, self._base_kw)
            return day.unstack(solver.solve(stacked, start), solver.settings)

        return solve
