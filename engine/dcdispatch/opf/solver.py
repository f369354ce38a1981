"""The two backends behind one interface, for independent steps and for plans.

A backend solves only the problem without discrete choices, which is called convex here. The
functions of `discrete/` make the choices, by calling a backend several times.
"""

from dataclasses import replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dcdispatch.common.arrays import Flags, Floats
from dcdispatch.opf.certifier import Certifier
from dcdispatch.opf.discrete.convexity import Solve, with_concave_costs, with_pieces_in_order
from dcdispatch.opf.discrete.directions import best_directions, best_pricing
from dcdispatch.opf.discrete.extended_network import ExtendedNetwork
from dcdispatch.opf.discrete.fixed_voltage import better_of, is_in_doubt, with_fixed_voltages
from dcdispatch.opf.discrete.least_power import PlanWithLeastPowers
from dcdispatch.opf.discrete.least_power_search import keeping_least_powers
from dcdispatch.opf.discrete.search import ChoiceSearch
from dcdispatch.opf.native.plans import NativePlans
from dcdispatch.opf.native.steps import NativeSteps
from dcdispatch.opf.problem import (
    BALANCE_TOLERANCE,
    BackendName,
    Coupling,
    Outcome,
    PlanProblem,
    Solution,
    Steps,
    Structure,
)

if TYPE_CHECKING:
    from dcdispatch.opf.conic.recursion import ConicBackend


class PlanFailures(NamedTuple):
    """The steps that keep a plan from being an answer."""

    fails: Flags  # by step; all false if the plan is an answer
    verdict: Solution  # In the rows of the failing steps, it says how they fail.
    fail_in_turn: bool  # The later ones may succeed once the first is left out.


class Solver:
    """The solver for one structure. It keeps what it has laid out from one solve to the next.

    Where a method takes `start_u`, that is the voltages by node for a warm start, or None.
    """

    def __init__(self, structure: Structure, backend: BackendName) -> None:
        # The paper's fixed point is not the optimum, so its duals prove little. A second solver
        # with the full linearisation gives a bound that shows how far short it really falls.
        self._prover: Solver | None = None
        settings = structure.settings
        if settings.prove and not settings.full_linearisation:
            full = replace(structure, settings=replace(settings, full_linearisation=True))
            self._prover = Solver(full, backend)
            structure = replace(structure, settings=replace(settings, prove=False))
        self.structure = structure
        self._backend = backend
        # Most plans have no choice to make, so this is built only when it is first called.
        self._extended_network = cache(partial(ExtendedNetwork, structure))

    @cached_property
    def _certifier(self) -> Certifier:
        return Certifier(self.structure)

    @cached_property
    def _native_steps(self) -> NativeSteps:
        return NativeSteps(self.structure)

    @cached_property
    def _native_plans(self) -> NativePlans:
        return NativePlans(self.structure, self._certifier)

    @cached_property
    def _conic(self) -> "ConicBackend":
        # cvxpy is slow to import, and most runs never need it.
        from dcdispatch.opf.conic.recursion import ConicBackend  # noqa: PLC0415

        return ConicBackend(self.structure, self._certifier)

    @cached_property
    def _fixed_voltage_solver(self) -> "Solver":
        return Solver(with_fixed_voltages(self.structure), self._backend)

    def solve_steps(self, steps: Steps, start_u: Floats | None = None) -> Solution:
        """Return the optimum of each independent step. Each starts from the one before."""
        solution = self._steps_with_choices(steps, start_u)
        doubtful = np.flatnonzero(is_in_doubt(self.structure, solution))
        if len(doubtful):
            fixed = self._fixed_voltage_solver._steps_with_choices(steps[doubtful], None)
            solution[doubtful] = better_of(solution[doubtful], fixed)
        network = self.structure.network
        if network.poles is not None:
            solution.bound[:] -= network.cost_of_ties(solution.u, solution.dual)
        if self._prover is not None:
            proven = self._prover.solve_steps(steps, start_u)
            solution.take_proof(proven, solution.converged & proven.converged)
        return self._fail_overdrawn_steps(steps, solution)

    def solve_plan(self, problem: PlanProblem, start_u: Floats | None) -> Solution:
        """Return the best plan that is found. It is an answer only if it has no `failures`."""
        assert self.structure.is_coupled, "plans need a Structure with is_coupled=True"

        def solve_convex(steps: Steps, start_u: Floats | None) -> Solution:
            return self._convex_plan(steps, problem.coupling, start_u)

        solve = self._with_converters(solve_convex, is_one_plan=True)
        search_of = partial(ChoiceSearch, self.structure, self._extended_network, solve)
        if isinstance(problem, PlanWithLeastPowers):
            solution = keeping_least_powers(self.structure, search_of, problem, start_u)
        else:
            solution = search_of(problem).run(start_u)
        if is_in_doubt(self.structure, solution)[0]:
            solution = better_of(solution, self._fixed_voltage_solver.solve_plan(problem, None))
        network = self.structure.network
        if network.poles is not None:
            solution.bound[:] -= network.cost_of_ties(solution.u, solution.dual).sum()
        if self._prover is not None:
            proven = self._prover.solve_plan(problem, start_u)
            solution.take_proof(proven, solution.converged & proven.converged)
        return solution

    def failures(self, problem: PlanProblem, plan: Solution) -> PlanFailures:
        """Return the steps that keep this plan from being an answer, and how they fail."""
        steps = problem.steps
        is_overdrawn = self._overdraft(plan) > 0
        if plan.converged[0] and not is_overdrawn.any():
            return PlanFailures(is_overdrawn, plan, fail_in_turn=False)
        # A step that fails without the coupling constraints cannot be saved by any plan.
        uncoupled = self.solve_steps(steps)
        if not uncoupled.converged.all():
            return PlanFailures(~uncoupled.converged, uncoupled, fail_in_turn=False)
        if plan.converged[0]:
            verdict = self._fail_overdrawn_steps(steps, plan)
            return PlanFailures(is_overdrawn, verdict, fail_in_turn=True)
        # Steps that only coupled variables can carry are the likely cause, but that proves nothing.
        fails = self._needs_coupled_variables(problem)
        if not fails.any():
            fails[:] = True
        plan.outcome[:] = Outcome.NOT_CONVERGED
        plan.loadability[:] = np.nan
        return PlanFailures(fails, plan, fail_in_turn=False)

    def _needs_coupled_variables(self, problem: PlanProblem) -> Flags:
        """Return, by step, whether it fails if no coupled unit but a regulator gives power."""
        steps = problem.steps
        is_coupled = np.zeros(steps.upper.shape, dtype=np.bool_)
        is_coupled.flat[problem.coupling.variable] = True
        is_withheld = is_coupled & ~self.structure.variables.is_regulator
        upper = np.where(is_withheld, np.clip(0, steps.lower, steps.upper), steps.upper)
        return ~self.solve_steps(replace(steps, upper=upper)).converged

    def _steps_with_choices(self, steps: Steps, start_u: Floats | None) -> Solution:
        """Return the optimum of independent steps, in which no unit goes both ways at once."""
        variables = self.structure.variables
        solve = self._with_converters(self._convex_steps, is_one_plan=False)
        solve_without_burning = partial(best_directions, variables, solve)
        return best_pricing(variables, solve_without_burning, steps, start_u)

    def _with_converters(self, solve: Solve, is_one_plan: bool) -> Solve:
        """Return `solve`, extended to the two ways in which converters are not convex."""
        variables = self.structure.variables
        solve = partial(with_concave_costs, variables, solve, is_one_plan)
        return partial(with_pieces_in_order, variables, solve, is_one_plan)

    def _convex_steps(self, steps: Steps, start_u: Floats | None) -> Solution:
        """Return the backend's answer for independent steps. `auto` retries failures in conic."""
        if self._backend == "conic":
            return self._conic.solve_in_turn(steps, start_u)
        solution = self._native_steps.solve(steps, start_u)
        if self._backend == "auto":
            for t in np.flatnonzero(solution.outcome == Outcome.NOT_CONVERGED):
                solution[t : t + 1] = self._conic.solve_in_turn(steps[t : t + 1], None)
        return solution

    def _convex_plan(self, steps: Steps, coupling: Coupling, start_u: Floats | None) -> Solution:
        """Return the backend's answer for coupled steps. `auto` retries a failure in conic."""
        if self._backend == "conic":
            return self._conic.solve(steps, coupling, start_u)
        solution = self._native_plans.solve(steps, coupling, start_u)
        if self._backend == "auto" and not solution.converged[0]:
            is_hopeless = (self._certifier.diagnose(steps).outcome == Outcome.NO_SOLUTION).any()
            return solution if is_hopeless else self._conic.solve(steps, coupling, None)
        return solution

    def _overdraft(self, solution: Solution) -> Floats:
        """Return, by step, the power that regulators give or take beyond what they really can."""
        power: Floats = np.abs(solution.x[:, self.structure.variables.is_forbidden]).sum(axis=1)
        return np.where(power > BALANCE_TOLERANCE, power, 0.0)

    def _fail_overdrawn_steps(self, steps: Steps, solution: Solution) -> Solution:
        """Return the solution, changed in place so that overdrawn steps have `NO_SOLUTION`."""
        overdraft = self._overdraft(solution)
        failed = np.flatnonzero(overdraft)
        if failed.size:
            loadability = self._loadability(steps[failed], solution.x[failed], overdraft[failed])
            solution[failed] = Solution.empty(self.structure, len(failed))
            solution.outcome[failed] = Outcome.NO_SOLUTION
            solution.loadability[failed] = loadability
        return solution

    def _loadability(self, steps: Steps, x: Floats, overdraft: Floats) -> Floats:
        """Return the share of the wanted load that each overdrawn step could carry.

        It is NaN where the trouble is a surplus, and not a lack of power.
        """
        variables = self.structure.variables
        load_terms = variables.terms[variables.is_load[variables.terms.column]]
        served = steps.demand.sum(axis=1) - load_terms.at(x).sum(axis=1)
        can_be_shed = (steps.lower < steps.upper) & variables.is_load
        forgone = x - np.where(steps.cost > 0, steps.lower, 0)
        shed = np.where(can_be_shed, forgone, 0).sum(axis=1)
        is_short = (x[:, variables.is_forbidden].sum(axis=1) > 0) & (served > 0)
        carried = 1 - (overdraft + shed)[is_short] / (served + shed)[is_short]
        loadability = np.full(len(steps), np.nan)
        loadability[is_short] = np.clip(carried, 0, 1)
        return loadability
