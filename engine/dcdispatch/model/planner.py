"""From a case and its profiles over some steps to the best dispatch of each."""

from dataclasses import dataclass, replace

import numpy as np

from dcdispatch.arrays import ByStep, Floats
from dcdispatch.case.schema import CaseData
from dcdispatch.model.batteries import BatteryPlanner
from dcdispatch.model.circuit import Circuit
from dcdispatch.model.levels import Levels, at_bus, each, rated_loads
from dcdispatch.model.offers import OfferBook
from dcdispatch.model.tariffs import Tariffs
from dcdispatch.opf.problem import BackendName, Outcome, Settings, Solution, Steps
from dcdispatch.opf.solver import Solver, overdraft
from dcdispatch.profiles.profiles import Profiles

# The least divisor of the optimality gap, as a share of the objective's size at full load.
GAP_FLOOR = 1e-6


@dataclass(frozen=True)
class Plan(ByStep):
    levels: Levels
    solution: Solution
    price_unit: Floats  # turns the solution's prices into kW of loss for each kW, or cost per kWh
    gap: Floats


class Planner:
    def __init__(
        self,
        case: CaseData,
        profiles: Profiles,
        hours: float,
        backend: BackendName,
        power_flow: bool = False,
        trace: bool = False,
    ) -> None:
        self.case, self.hours, self.power_flow = case, hours, power_flow
        self.circuit = Circuit(case, rated_loads(case, profiles), enforce_limits=not power_flow)
        self.book = book = OfferBook(case, self.circuit, power_flow)
        self.network = self.circuit.network(book.arrays())
        self._settings = Settings(
            minimise_cost=book.minimise_cost,
            full_linearisation=case.solver.linearisation == "full" or power_flow,
            tolerance=case.solver.tolerance_pu,
            max_iterations=case.solver.max_iterations,
            warm_start=case.solver.warm_start,
            prove=not power_flow,
            trace=trace,
        )
        self._solver = Solver(self.network, self._settings, backend)
        self._tariffs = Tariffs(book)
        self._batteries = BatteryPlanner(
            self._solver, book, case.batteries, hours, self.circuit.base_kw
        )

    @property
    def plans_by_day(self) -> bool:
        return bool(self.case.batteries) and not self.power_flow

    def plan(
        self, levels: Levels, own_steps: int, voltages: Floats | None, start_soc: Floats
    ) -> Plan:
        """With batteries, the levels are a day's `own_steps` and then the look-ahead."""
        start_u = None
        if voltages is not None:
            start_u = np.empty(self.network.nodes)
            start_u[self.circuit.node_of_bus] = voltages - 1
        if self.plans_by_day:
            return self._plan_day(levels, own_steps, start_soc, start_u)
        return self._plan_steps(levels, start_u)

    def _plan_steps(self, levels: Levels, start_u: Floats | None) -> Plan:
        steps, going = self.book.steps(levels)
        solution = self._tariffs.solve(self._solver, steps, start_u)
        self._fail_overdrawn(steps, solution)
        return self._with_gap(levels, solution, going, self._fixed_loss(levels))

    def _plan_day(
        self, levels: Levels, own_steps: int, start_soc: Floats, start_u: Floats | None
    ) -> Plan:
        steps, going = self.book.steps(levels)
        dearest = going[~steps.missing].max(initial=0) or 1.0
        steps = replace(steps, cost=steps.cost * (going / dearest)[:, None])
        solution = self._batteries.plan(steps, own_steps, start_soc, start_u)
        self._fail_overdrawn(steps, solution)
        fixed_loss = self._fixed_loss(levels)[solution.converged].sum()
        return self._with_gap(levels, solution, np.full(len(steps), dearest), fixed_loss)[
            :own_steps
        ]

    def _fail_overdrawn(self, steps: Steps, solution: Solution) -> None:
        """A step that needs more than its battery or generator has is no solution."""
        excess = overdraft(self.network, solution)
        failed = np.flatnonzero(excess)
        if failed.size:
            x = solution.x[failed]
            load = steps.demand[failed].sum(axis=1) - x[:, self.network.offers.is_load].sum(axis=1)
            shed = x[:, self.book.having("shed")].sum(axis=1)
            is_short = (x[:, self.book.having("overdraw")].sum(axis=1) > 0) & (load > 0)
            solution[failed] = Solution.empty(self.network, len(failed), self._settings)
            solution.outcome[failed] = Outcome.NO_SOLUTION
            carried = 1 - (excess[failed] + shed)[is_short] / (load + shed)[is_short]
            solution.loadability[failed[is_short]] = np.clip(carried, 0, 1)

    def _fixed_loss(self, levels: Levels) -> Floats:
        """What the converters of constant-power loads lose: in the objective, but no choice."""
        lossy = [
            i for i, u in enumerate(self.case.loads) if u.model == "power" and u.efficiency < 1
        ]
        demand = levels.demand[:, lossy]
        supplied = at_bus(demand, each(self.case.loads, "efficiency")[lossy])
        loss: Floats = (supplied - demand).sum(axis=1) / self.circuit.base_kw
        return loss

    def _with_gap(
        self, levels: Levels, solution: Solution, going: Floats, fixed_loss: Floats
    ) -> Plan:
        size, price_unit = solution.objective, going
        if not self._settings.minimise_cost:
            weight = self._settings.loss_weight(self.network)
            size, price_unit = size + weight * fixed_loss, going / weight
        shortfall = np.maximum(solution.objective - solution.bound, 0)
        return Plan(levels, solution, price_unit, shortfall / np.maximum(np.abs(size), GAP_FLOOR))
