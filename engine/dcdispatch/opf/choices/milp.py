"""A mixed-integer linear programme, gathered in blocks and solved by HiGHS."""

from dataclasses import dataclass

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dcdispatch.arrays import Floats, Ints

_OPTIONS: dict[str, bool | float | str] = {
    "output_flag": False,
    # The number of threads is left alone: it is set once for the process, perhaps by the host.
    "parallel": "off",
}


@dataclass(frozen=True)
class Optimum:
    x: Floats
    bound: float


class Milp:
    def __init__(self) -> None:
        self._columns: list[Floats] = []
        self._rows: list[Floats] = []
        self._terms: list[tuple[Ints, Ints, Floats]] = []
        self._width = self._height = 0
        self.offset = 0.0

    def add_variables(
        self, lower: ArrayLike, upper: ArrayLike, cost: ArrayLike, is_integer: bool = False
    ) -> Ints:
        """Returns their numbers, in the shape of their figures."""
        figures = np.array(np.broadcast_arrays(lower, upper, cost, is_integer), dtype=np.float64)
        self._columns.append(figures.reshape(4, -1))
        self._width += figures[0].size
        return np.arange(self._width - figures[0].size, self._width).reshape(figures[0].shape)

    def add_constraints(
        self, lower: ArrayLike, upper: ArrayLike, penalty: ArrayLike = np.inf
    ) -> Ints:
        """Those with a finite penalty may be broken at that cost."""
        figures = np.array(np.broadcast_arrays(lower, upper, penalty), dtype=np.float64)
        self._rows.append(figures[:2].reshape(2, -1))
        self._height += figures[0].size
        numbers = np.arange(self._height - figures[0].size, self._height).reshape(figures[0].shape)
        for bound, sign in ((figures[0], 1.0), (figures[1], -1.0)):
            if (is_soft := np.isfinite(figures[2]) & np.isfinite(bound)).any():
                self.add_terms(
                    numbers[is_soft], self.add_variables(0, np.inf, figures[2][is_soft]), sign
                )
        return numbers

    def add_terms(self, constraints: Ints, variables: Ints, gains: ArrayLike) -> None:
        rows, columns, values = (
            a.ravel() for a in np.broadcast_arrays(constraints, variables, gains)
        )
        self._terms.append((rows[values != 0], columns[values != 0], values[values != 0]))

    def solve(self, gap: float, most_nodes: int) -> Optimum | None:
        """None if no solution was found."""
        (lower, upper, cost, is_integer), (least, most) = (
            np.hstack(self._columns),
            np.hstack(self._rows),
        )
        rows, columns, gains = map(np.concatenate, zip(*self._terms, strict=True))
        matrix = sparse.csc_array((gains, (rows, columns)), (self._height, self._width))
        highs = highspy.Highs()  # type: ignore[no-untyped-call]
        for name, value in (_OPTIONS | {"mip_rel_gap": gap, "mip_max_nodes": most_nodes}).items():
            highs.setOptionValue(name, value)
        highs.passModel(
            self._width, self._height, matrix.nnz,
            int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), self.offset,
            cost, lower, upper, least, most,
            matrix.indptr, matrix.indices, matrix.data, is_integer.astype(np.int32),
        )  # fmt: skip
        highs.run()
        found = highs.getInfo()
        if found.primal_solution_status != highspy.kSolutionStatusFeasible:
            return None
        is_optimal = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        bound = found.objective_function_value if is_optimal else np.nan
        return Optimum(
            np.array(highs.getSolution().col_value),
            found.mip_dual_bound if is_integer.any() else bound,
        )
