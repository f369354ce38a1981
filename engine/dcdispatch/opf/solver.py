"""The two backends behind one interface."""

from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from dcdispatch.arrays import Floats
from dcdispatch.opf.native import NativeBackend
from dcdispatch.opf.problem import (
    BALANCE_TOLERANCE,
    FORBIDDEN,
    BackendName,
    Network,
    Outcome,
    Settings,
    Solution,
    Steps,
)


class Backend(Protocol):
    def solve(self, steps: Steps, start_u: Floats | None) -> Solution:
        """Solve the steps in order, the first from `start_u` and each later one from the last."""


class Solver:
    def __init__(self, network: Network, settings: Settings, backend: BackendName) -> None:
        self.network, self.settings, self.backend = network, settings, backend
        # The paper's fixed point is not the optimum, so its multipliers prove little. The full
        # linearisation's bound shows how far short it really falls.
        self._prover: Solver | None = None
        if settings.prove and not settings.full_linearisation:
            self._prover = Solver(network, replace(settings, full_linearisation=True), backend)
            self.settings = replace(settings, prove=False)

    @cached_property
    def _native(self) -> Backend:
        return NativeBackend(self.network, self.settings)

    @cached_property
    def _conic(self) -> Backend:
        from dcdispatch.opf.conic import ConicBackend  # noqa: PLC0415 (cvxpy is slow to import)

        return ConicBackend(self.network, self.settings)

    def solve(self, steps: Steps, start_u: Floats | None = None) -> Solution:
        solution = (self._conic if self.backend == "conic" else self._native).solve(steps, start_u)
        if self.backend == "auto":
            for t in np.flatnonzero(solution.outcome == Outcome.NOT_CONVERGED):
                solution[t : t + 1] = self._conic.solve(steps[t : t + 1], None)
        if self._prover is not None:
            best = self._prover.solve(steps, start_u)
            both = solution.converged & best.converged
            solution.bound[both], solution.price[both] = best.bound[both], best.price[both]
        return solution


def overdraft(network: Network, solution: Solution) -> Floats:
    """The power by which each step leans on offers that do not exist; zero if it does not."""
    forbidden = np.abs(network.offers.penalty) >= FORBIDDEN
    power: Floats = np.abs(solution.x[:, forbidden]).sum(axis=1)
    return np.where(power > BALANCE_TOLERANCE, power, 0.0)
