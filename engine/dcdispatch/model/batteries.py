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
        self._tariffs = Tariffs(book.having("import"), book.having("export"))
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
        taking_part = ~steps.missing
        while (kept := np.flatnonzero(taking_part)).size and kept[0] < own_steps:
            has_target = (kept == kept[-1]) | (kept == kept[kept < own_steps][-1])
            plan = self._directions.choose(
                self._solver_for(start_soc, has_target, start_u), steps[kept]
            )
            if not plan.converged[0]:
                alone = self._solve_alone(steps[kept])
                failed = ~alone.converged
                result[kept] = plan
                result.outcome[kept] = Outcome.NOT_CONVERGED
                if not failed.any():
                    break
                result[kept[failed]] = alone[failed]
                taking_part[kept[failed]] = False
            elif (overdrawn := np.flatnonzero(overdraft(self._single.network, plan))).size:
                first = kept[overdrawn[:1]]  # with it left out, the charge may last for the others
                result[first], taking_part[first] = plan[overdrawn[:1]], False
            else:
                result[kept] = plan
                break
        return result

    def _solve_alone(self, steps: Steps) -> Solution:
        """Find the steps to blame: with the batteries at full power or, failing that, idle."""
        alone = self._tariffs.solve(self._single, steps, None)
        if not alone.converged.all():
            return alone
        movable = ~self._single.network.offers.is_holder[self._discharge]
        upper = steps.upper.copy()
        upper[:, self._discharge[movable]] = 0
        return self._tariffs.solve(self._single, replace(steps, upper=upper), None)

    def _solver_for(self, start_soc: Floats, has_target: Flags, start_u: Floats | None) -> SolveDay:
        day, solver = self._day_of(len(has_target))
        start = None if start_u is None else np.tile(start_u, len(has_target))

        def solve(steps: Steps) -> Solution:
            stacked = day.stack(steps, start_soc, has_target, self._base_kw)
            return day.unstack(solver.solve(stacked, start), solver.settings)

        return solve
