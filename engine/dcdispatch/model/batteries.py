"""Planning a day with batteries: which steps take part, and which way each power goes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from dcdispatch.arrays import Flags, Floats
from dcdispatch.case.schema import Battery
from dcdispatch.model.day import Day
from dcdispatch.model.levels import each
from dcdispatch.model.offers import OfferBook
from dcdispatch.model.tariffs import Tariffs, is_better
from dcdispatch.opf.problem import Outcome, Solution, Steps
from dcdispatch.opf.solver import Solver, overdraft

# Charging and discharging at once counts if it burns this much power; if less, the two are netted.
BURNT = 1e-8
# Up to this many overlaps are settled by trying both directions, and the rest by their net power.
CAREFUL_CHOICES = 24
REPRICINGS = 8

SolveDay = Callable[[Steps], Solution]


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
        self._charge, self._discharge = book.having("charge"), book.having("discharge")
        outward, inward = (
            each(batteries, "discharge_efficiency"),
            each(batteries, "charge_efficiency"),
        )
        self._round_trip_waste = 1 / outward - inward

        @cache
        def day_of(count: int) -> tuple[Day, Solver]:
            day = Day(single.network, book, batteries, count, hours)
            return day, Solver(day.network, single.settings, single.backend)

        self._day_of = day_of

    def plan(
        self, steps: Steps, own_steps: int, start_soc: Floats, start_u: Floats | None
    ) -> Solution:
        """Plan the day's `own_steps` and the look-ahead after them.

        A step that cannot be solved is left out, and the others are planned as if it were not there.
        """
        result = Solution.empty(self._single.network, len(steps), self._single.settings)
        taking_part = ~steps.missing
        while (kept := np.flatnonzero(taking_part)).size and kept[0] < own_steps:
            has_target = (kept == kept[-1]) | (kept == kept[kept < own_steps][-1])
            plan = self._choose_prices(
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

    def _choose_prices(self, solve: SolveDay, steps: Steps) -> Solution:
        """Price each inverted tariff by the way that its power went, until none turns round.

        That only ever lowers the bill, but it may stop short of the best plan, so it is begun
        from three prices, and claims no bound.
        """
        inverted = self._tariffs.inverted(steps)
        if not inverted.any():
            return self._choose_directions(solve, steps)
        best, tried = None, set()
        for share in (0.5, 0.0, 1.0):
            plan = solve(self._tariffs.priced(steps, inverted, share))
            for _ in range(REPRICINGS):
                exporting = inverted & (self._tariffs.net(plan) < 0)
                if exporting.tobytes() in tried:
                    break
                tried.add(exporting.tobytes())
                plan = self._choose_directions(
                    solve, self._tariffs.priced(steps, inverted, exporting)
                )
                best = plan if best is None or is_better(plan, best)[0] else best
        assert best is not None
        return replace(best, bound=np.full(len(best), np.nan))

    def _choose_directions(self, solve: SolveDay, steps: Steps) -> Solution:
        """Where burning energy pays, a battery would go both ways at once; shut one of them.

        The first solve allows both, so its bound holds for every real plan.
        """
        plan = solve(steps)
        bound, choices = plan.bound, 0
        while (both := self._burnt(plan) > BURNT).any():
            if choices < CAREFUL_CHOICES:
                both.flat[both.argmax() + 1 :] = False
            discharging = plan.x[:, self._discharge] + plan.x[:, self._charge] > 0
            before, steps = steps, self._one_way(steps, both, discharging)
            plan = solve(steps)
            if choices < CAREFUL_CHOICES:
                opposite = self._one_way(before, both, ~discharging)
                if is_better(other := solve(opposite), plan)[0]:
                    steps, plan = opposite, other
            choices += 1
        return replace(plan, bound=bound)

    def _burnt(self, plan: Solution) -> Floats:
        return (
            np.minimum(plan.x[:, self._discharge], -plan.x[:, self._charge])
            * self._round_trip_waste
        )

    def _one_way(self, steps: Steps, chosen: Flags, discharging: Flags) -> Steps:
        lower, upper = steps.lower.copy(), steps.upper.copy()
        lower[:, self._charge] *= ~(chosen & discharging)
        upper[:, self._discharge] *= ~(chosen & ~discharging)
        return replace(steps, lower=lower, upper=upper)
