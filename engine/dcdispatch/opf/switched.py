"""Steps whose network changes: lines open and close, and other units regulate the voltage.

The backends know one network for all steps. Independent steps therefore get a solver for each
topology. A plan gets one network that holds a copy of each of its topologies, and of each power
variable. In each step one copy is in use. The others idle without load, at a cost that no choice
can change, and that is taken off again. So the flows are exact, and the bound stays true.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dcdispatch.common.arrays import Floats, Ints
from dcdispatch.opf.network_copies import NetworkCopies, Topology
from dcdispatch.opf.problem import BackendName, PlanProblem, Solution, Steps, Structure
from dcdispatch.opf.solver import PlanFailures, Solver

MOST_SOLVERS_KEPT = 16


class SwitchedSolvers:
    """The solvers for the topologies of one structure, and for their combinations in plans."""

    def __init__(self, structure: Structure, backend: BackendName) -> None:
        self.structure = structure
        self._backend = backend
        self._kept: dict[tuple[tuple[Topology, ...], bytes], tuple[NetworkCopies, Solver]] = {}

    def of(
        self, topologies: Sequence[Topology], shared_columns: Ints
    ) -> tuple[NetworkCopies, Solver]:
        """Return the copies of these topologies and their solver. See `NetworkCopies`."""
        key = tuple(topologies), shared_columns.tobytes()
        if key not in self._kept:
            if len(self._kept) == MOST_SOLVERS_KEPT:
                del self._kept[next(iter(self._kept))]
            copies = NetworkCopies(self.structure, topologies, shared_columns)
            self._kept[key] = copies, Solver(copies.structure, self._backend)
        return self._kept[key]


class SwitchedSolver:
    """Takes the place of a `Solver` for some steps, each of which has one of the `topologies`.

    In its solutions, a dead node's voltage is NaN and its dual is 0.
    """

    def __init__(
        self, solvers: SwitchedSolvers, topologies: Sequence[Topology], topology_of_step: Ints
    ) -> None:
        self._solvers = solvers
        self._topologies = topologies
        self._topology_of_step = topology_of_step

    def solve_steps(self, steps: Steps, start_u: Floats | None = None) -> Solution:
        """Return the optimum of each independent step."""
        solution = Solution.empty(self._solvers.structure, len(steps))
        for number, topology in enumerate(self._topologies):
            rows = np.flatnonzero(self._topology_of_step == number)
            copies, solver = self._solvers.of([topology], np.empty(0, np.int64))
            in_use = np.zeros(len(rows), dtype=np.int64)
            first_u = _if_known(start_u) if rows[0] == 0 else None
            solved = solver.solve_steps(copies.steps(steps[rows], in_use), first_u)
            solution[rows] = copies.original_solution(solved, in_use)
        return solution

    def solve_plan(self, problem: PlanProblem, start_u: Floats | None) -> Solution:
        """Return the best plan that is found."""
        copies, solver = self._of_plan(problem)
        first_u = _if_known(start_u) if len(self._topologies) == 1 else None
        solved = solver.solve_plan(copies.problem(problem, self._topology_of_step), first_u)
        return copies.original_solution(solved, self._topology_of_step)

    def failures(self, problem: PlanProblem, plan: Solution) -> PlanFailures:
        """Return the steps that keep this plan from being an answer, and how they fail."""
        copies, solver = self._of_plan(problem)
        in_use = self._topology_of_step
        copied_plan = replace(
            Solution.empty(copies.structure, len(plan)),
            outcome=plan.outcome.copy(),
            x=copies.spread(plan.x, in_use),
            iterations=plan.iterations.copy(),
            change=plan.change.copy(),
            conic=plan.conic.copy(),
        )
        failures = solver.failures(copies.problem(problem, in_use), copied_plan)
        return failures._replace(verdict=copies.original_solution(failures.verdict, in_use))

    def _of_plan(self, problem: PlanProblem) -> tuple[NetworkCopies, Solver]:
        switching = problem.switching
        shared_columns = np.empty(0, np.int64)
        if switching is not None and len(self._topologies) > 1:
            shared_columns = np.union1d(switching.columns, switching.followers)
        return self._solvers.of(self._topologies, shared_columns)


def _if_known(start_u: Floats | None) -> Floats | None:
    """Return the voltages of a warm start, unless some node had none."""
    return None if start_u is None or np.isnan(start_u).any() else start_u
