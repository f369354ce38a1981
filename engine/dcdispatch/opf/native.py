"""The native backend: the compiled recursion, over stretches of time on all cores."""

import numpy as np

from dcdispatch.arrays import Floats
from dcdispatch.machine import on_all_cores
from dcdispatch.opf.kernel.build import build_model
from dcdispatch.opf.kernel.jit import IS_COMPILED
from dcdispatch.opf.kernel.lane_algebra import pack
from dcdispatch.opf.kernel.lanes import make_lanes, solve_in_lanes
from dcdispatch.opf.kernel.records import Model
from dcdispatch.opf.kernel.steps import Inputs, Outputs, close_step, solve_steps
from dcdispatch.opf.problem import Network, Outcome, Settings, Solution, Steps

# The most steps that a thread takes at once. It is fixed, so that the answers do not depend on
# the number of cores.
STRETCH = 384
# With fewer steps, warming the lanes up takes longer than they save.
FEWEST_STEPS_FOR_LANES = 16

_NOTHING = np.empty(0)


class NativeBackend:
    def __init__(self, network: Network, settings: Settings) -> None:
        self._network, self._settings = network, settings
        self._model = build_model(network, settings)
        is_plain = not (network.stores or len(network.droop_node) or network.offers.exponent.any())
        is_usual = settings.prove and settings.warm_start and settings.full_linearisation
        suits_lanes = is_plain and is_usual and not (settings.minimise_cost or settings.trace)
        self._layout = pack(self._model) if suits_lanes and IS_COMPILED else None

    def solve(self, steps: Steps, start_u: Floats | None) -> Solution:
        solution = Solution.empty(self._network, len(steps), self._settings, is_blank=False)
        layout = self._layout if len(steps) >= FEWEST_STEPS_FOR_LANES else None
        given, out = _inputs(steps), _outputs(solution)

        def solve_stretch(first: int) -> None:
            model, stretch = self._fresh_model(), slice(first, min(first + STRETCH, len(steps)))
            start = _NOTHING if start_u is None else start_u
            if layout is not None:
                # The very first step starts from the caller's voltages, which no lane has.
                lanes = make_lanes(model, layout)
                solve_in_lanes(model, lanes, given, max(first, 1), stretch.stop, out)
            left = first + np.flatnonzero(solution.outcome[stretch] != Outcome.CONVERGED.value)
            if not left.size:
                return
            solution.u[left], solution.price[left] = np.nan, np.nan
            if first > 0:
                # Solving the step before once more lets the stretch begin warm, like the rest.
                before = Solution.empty(self._network, 1, self._settings)
                solve_steps(model, _inputs(steps[first - 1 : first]), _NOTHING, _outputs(before))
                start = before.u[0] if before.converged[0] else _NOTHING
            solve_steps(model, _inputs(steps[stretch]), start, _outputs(solution[stretch]))

        on_all_cores(solve_stretch, range(0, len(steps), STRETCH))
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
