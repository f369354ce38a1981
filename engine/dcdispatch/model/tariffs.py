"""Steps in which exporting pays more than importing costs.

A source's bill is then the lower of two straight lines, which is not convex. Pricing both
directions along one line overstates the bill, except in that line's own direction. So the best
of those convex problems is the true optimum.
"""

from dataclasses import replace

import numpy as np

from dcdispatch.arrays import Flags, Floats
from dcdispatch.model.offers import OfferBook
from dcdispatch.opf.problem import LIMIT_TOLERANCE, Solution, Steps
from dcdispatch.opf.solver import Solver


class Tariffs:
    def __init__(self, book: OfferBook) -> None:
        self._imports, self._exports = book.having("import"), book.having("export")

    def inverted(self, steps: Steps) -> Flags:
        """By step and source."""
        both_ways = (steps.upper[:, self._imports] > 0) & (steps.lower[:, self._exports] < 0)
        pays = steps.cost[:, self._exports] > steps.cost[:, self._imports]
        return both_ways & pays & ~steps.missing[:, None]

    def priced(self, steps: Steps, chosen: Flags, export_share: Floats | Flags | float) -> Steps:
        """Give the chosen sources one price: 0 takes the import's, and 1 the export's."""
        cost, share = steps.cost.copy(), np.asarray(export_share, dtype=np.float64)
        single = (1 - share) * cost[:, self._imports] + share * cost[:, self._exports]
        for offers in (self._imports, self._exports):
            cost[:, offers] = np.where(chosen, single, cost[:, offers])
        return replace(steps, cost=cost)

    def net(self, solution: Solution) -> Floats:
        return solution.x[:, self._imports] + solution.x[:, self._exports]

    def solve(self, solver: Solver, steps: Steps, start_u: Floats | None) -> Solution:
        """Solve independent steps exactly, by trying both prices of each inverted source."""
        inverted = self.inverted(steps)
        if not inverted.any():
            return solver.solve(steps, start_u)
        inverted[:, inverted.any(axis=0).argmax() + 1 :] = False  # one source at a time
        some = np.flatnonzero(inverted.any(axis=1))
        solution = self.solve(solver, self.priced(steps, inverted, 0.0), start_u)
        other = self.solve(solver, self.priced(steps, inverted, 1.0)[some], start_u)
        bound = np.minimum(solution.bound[some], other.bound)
        wins = is_better(other, solution[some])
        solution[some[wins]] = other[wins]
        solution.bound[some] = bound
        return solution


def is_better(one: Solution, other: Solution) -> Flags:
    """Converged before not, then by broken limits, and only then by the objective."""
    margin = LIMIT_TOLERANCE + 1e-6 * other.violation
    breaks_less = one.violation < other.violation - margin
    breaks_no_more = one.violation <= other.violation + margin
    wins = breaks_less | (breaks_no_more & (one.objective < other.objective))
    return one.converged & (wins | ~other.converged)
