"""The convex subproblem in cvxpy: the paper's equations 12 to 17, built once.

Line currents are variables of their own. That is the same model as G v, and keeps it well
scaled when resistances differ by orders of magnitude.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from dcdispatch.arrays import Floats, Ints
from dcdispatch.opf.problem import Network

# Clarabel is asked for more than it can always give. "Almost solved" then means 1e-6, and the
# exact check that follows decides whether that was enough.
_ACCURACY = {
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12),
    **dict.fromkeys(("reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"), 1e-6),
    # At the default of 0.99 it stalls near 1e-6 in about one solve in a hundred.
    "max_step_fraction": 0.9,
    "static_regularization_constant": 1e-10,
}
_STURDY = {"static_regularization_constant": 1e-8, "equilibrate_enable": False}


@dataclass(frozen=True)
class Subproblem:
    """The figures of one linearisation. Voltages are u / drop."""

    per_v: Floats  # by row: turns its offers' power into current
    row_slope: Floats  # by row: the current that it needs is constant + slope * its voltage
    row_constant: Floats
    lower: Floats
    upper: Floats
    cost: Floats
    voltage_cost: Floats
    voltage_curvature: Floats
    current_cost: Floats
    current_curvature: Floats
    penalty_weight: float


@dataclass(frozen=True)
class Answer:
    u: Floats
    x: Floats
    current: Floats
    prices: Floats  # of the rows, then the banded nodes, then the limited lines


def selector(columns: Ints, width: int) -> sparse.csr_array:
    """The matrix that picks these elements out of a vector."""
    picked = (np.ones(len(columns)), (np.arange(len(columns)), columns))
    return sparse.csr_array(picked, shape=(len(columns), width))


class ConicModel:
    """With `elastic`, limits may be broken at a penalty; without, they are constraints."""

    def __init__(self, network: Network, elastic: bool) -> None:
        self._network, self._elastic = network, elastic
        offers = len(network.offers.row)
        # cvxpy 1.6 has no empty vectors, and a network of busbars alone has no lines.
        lines = max(len(network.g), 1)
        self._voltage = cp.Variable(network.nodes)
        self._current = cp.Variable(lines)
        self._x = cp.Variable(offers)

        sizes = {
            **dict.fromkeys(("per_v", "row_slope", "row_constant"), network.rows),
            **dict.fromkeys(("lower", "upper", "cost"), offers),
            **dict.fromkeys(("voltage_cost", "voltage_curvature"), network.nodes),
            **dict.fromkeys(("current_cost", "current_curvature"), lines),
        }
        self._given = {
            name: cp.Parameter(size, nonneg=name.endswith("curvature"))
            for name, size in sizes.items()
        }
        self._penalty_weight = cp.Parameter(nonneg=True)
        self._violation: cp.Expression = cp.Constant(0)
        self._limits: list[tuple[slice, float, cp.Constraint]] = []

        self._balance = self._current_balance()
        constraints = [self._balance, *self._ohms_law(), *self._held_voltages(), *self._boxes()]
        self._add_limits()
        constraints += [constraint for _, _, constraint in self._limits]
        self._problem = cp.Problem(cp.Minimize(self._objective()), constraints)
        assert self._problem.is_dpp(), "cvxpy would compile the problem again at every solve"

    def solve(self, figures: Subproblem) -> Answer | None:
        """None if the subproblem is infeasible or Clarabel gives up."""
        for name, parameter in self._given.items():
            values = np.nan_to_num(getattr(figures, name), posinf=0, neginf=0)
            parameter.value = values if len(values) else np.ones(1)
        self._penalty_weight.value = figures.penalty_weight
        if not any(self._run_clarabel(settings) for settings in (_ACCURACY, _STURDY)):
            return None
        if self._problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return None

        network = self._network
        prices = np.zeros(network.rows + len(network.banded_nodes) + len(network.limited_lines))
        prices[: network.rows] = self._balance.dual_value * figures.per_v
        for rows, sign, constraint in self._limits:
            prices[rows] += sign * constraint.dual_value
        return Answer(
            u=network.drop * np.asarray(self._voltage.value),
            x=np.asarray(self._x.value),
            current=np.asarray(self._current.value)[: len(network.g)],
            prices=prices,
        )

    def _run_clarabel(self, settings: Mapping[str, float]) -> bool:
        """False if it broke down in rounding, or ran out of iterations."""
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")  # see the status
                self._problem.solve(solver=cp.CLARABEL, warm_start=False, **settings)
        except cp.SolverError:
            return False
        return bool(self._problem.status != cp.USER_LIMIT)

    def _objective(self) -> cp.Expression:
        """Equation 12, with the costs of offers and the curvature that the recursion adds."""
        given = self._given
        objective: cp.Expression = (
            given["current_curvature"] @ cp.square(self._current)
            + given["current_cost"] @ self._current
            + given["voltage_curvature"] @ cp.square(self._voltage)
            + given["voltage_cost"] @ self._voltage
            + given["cost"] @ self._x
            + self._penalty_weight * self._violation
        )
        return objective

    def _incidence(self, width: int) -> sparse.csr_array:
        return selector(self._network.line_from, width) - selector(self._network.line_to, width)

    def _current_balance(self) -> cp.Constraint:
        """Equation 13."""
        network, offers, given = self._network, self._network.offers, self._given
        links = selector(np.maximum(offers.link, 0), network.rows).T * offers.link_gain
        supply = (selector(offers.row, network.rows).T + links) @ self._x
        watched = np.r_[np.arange(network.nodes), network.droop_node, np.zeros(network.stores, int)]
        need = given["row_constant"] + cp.multiply(given["row_slope"], self._voltage[watched])
        if len(network.g):
            need += self._incidence(network.rows).T @ self._current
        return need - cp.multiply(given["per_v"], supply) == 0

    def _ohms_law(self) -> list[cp.Constraint]:
        network = self._network
        if not len(network.g):
            return []
        fall = cp.multiply(1 / (network.g * network.drop), self._current)
        return [self._incidence(network.nodes) @ self._voltage == fall]

    def _held_voltages(self) -> list[cp.Constraint]:
        """Equation 17."""
        network = self._network
        held = np.flatnonzero(~np.isnan(network.held_u))
        return [self._voltage[held] == network.held_u[held] / network.drop] if len(held) else []

    def _boxes(self) -> list[cp.Constraint]:
        """Equations 14 and 15. A bound that does not exist gets no row."""
        offers, constraints = self._network.offers, []
        shut = (offers.penalty != 0) & (not self._elastic)
        if shut.any():
            constraints.append(self._x[shut] == 0)
        if (chosen := offers.has_lower & ~shut).any():
            constraints.append(self._x[chosen] >= self._given["lower"][chosen])
        if (chosen := offers.has_upper & ~shut).any():
            constraints.append(self._x[chosen] <= self._given["upper"][chosen])
        self._violation += offers.penalty @ self._x if self._elastic else 0
        return constraints

    def _add_limits(self) -> None:
        """Equation 16, and the limits on line currents."""
        network = self._network
        banded, limited = network.banded_nodes, network.limited_lines
        bands = slice(network.rows, network.rows + len(banded))
        meters = slice(bands.stop, bands.stop + len(limited))
        for sign, limit in ((1.0, network.max_u), (-1.0, network.min_u)):
            if len(banded) and np.isfinite(limit):
                excess = sign * (self._voltage[banded] - limit / network.drop)
                self._add_limit(bands, sign, excess, np.full(len(banded), network.drop))
            if len(limited):
                excess = sign * self._current[limited] - network.max_current[limited]
                self._add_limit(meters, sign, excess, 1 / network.max_current[limited])

    def _add_limit(self, rows: slice, sign: float, excess: cp.Expression, weight: Floats) -> None:
        if self._elastic:
            allowance = cp.Variable(len(weight), nonneg=True)
            self._violation += weight @ allowance
            excess = excess - allowance
        self._limits.append((rows, sign, excess <= 0))
