"""The native backend: the compiled recursion, over stretches of time on all cores."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from dcdispatch.arrays import Floats
from dcdispatch.machine import cores
from dcdispatch.opf.kernel.build import build_model
from dcdispatch.opf.kernel.records import Model
from dcdispatch.opf.kernel.steps import Inputs, Outputs, close_step, solve_steps
from dcdispatch.opf.problem import Network, Settings, Solution, Steps

# A fixed length, so that the answers do not depend on the number of cores.
STRETCH = 192

_NOTHING = np.empty(0)


class NativeBackend:
    def __init__(self, network: Network, settings: Settings) -> None:
        self._network, self._settings = network, settings
        self._model = build_model(network, settings)

    def solve(self, steps: Steps, start_u: Floats | None) -> Solution:
        solution = Solution.empty(self._network, len(steps), self._settings)

        def solve_stretch(first: int) -> None:
            model = self._fresh_model()
            start = _NOTHING if start_u is None else start_u
            if first > 0:
                # Solving the step before once more lets the stretch begin warm, like the rest.
                before = Solution.empty(self._network, 1, self._settings)
                solve_steps(model, _inputs(steps[first - 1 : first]), _NOTHING, _outputs(before))
                start = before.u[0] if before.converged[0] else _NOTHING
            stretch = slice(first, first + STRETCH)
            solve_steps(model, _inputs(steps[stretch]), start, _outputs(solution[stretch]))

        firsts = range(0, len(steps), STRETCH)
        if len(firsts) == 1:
            solve_stretch(0)
        else:
            with ThreadPoolExecutor(cores()) as pool:
                list(pool.map(solve_stretch, firsts))
        return solution

    def close(
        self, step: Steps, u: Floats = _NOTHING, x: Floats = _NOTHING, prices: Floats = _NOTHING
    ) -> Solution:
        """Judge a dispatch for one step or, given none, only whether the load can be carried."""
        solution = Solution.empty(self._network, 1, self._settings)
        close_step(self._fresh_model(), _inputs(step), u, x, prices, _outputs(solution))
        return solution

    def _fresh_model(self) -> Model:
        # Through bytes, because numpy copies records one field at a time.
        return Model(*(table.view(np.uint8).copy().view(table.dtype) for table in self._model))


def _inputs(steps: Steps) -> Inputs:
    # Another memory layout would be another type to numba, and cost a second compilation.
    return Inputs(
        *(np.require(getattr(steps, name), requirements=["C", "W"]) for name in Inputs._fields)
    )


def _outputs(solution: Solution) -> Outputs:
    return Outputs(*(getattr(solution, name) for name in Outputs._fields))
