"""What the solvers take and give."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Literal, Self

import numpy as np

from dcdispatch.arrays import ByStep, Flags, Floats, Ints, aligned

# A step balances, and keeps its limits, to these margins. The stored figures are promised to
# 1e-7, and the room between is for their rounding.
BALANCE_TOLERANCE = 2e-8
LIMIT_TOLERANCE = 2e-8

# Under the cost objective, losses count this much of the going price, to settle ties.
TIE_BREAK = 1e-7

# The penalty of an offer that stands for the impossible, such as a battery beyond its rating.
FORBIDDEN = 1e3

BackendName = Literal["auto", "native", "conic"]


class Outcome(IntEnum):
    """How a solve ended. Whether a converged step keeps its limits is judged from its figures."""

    CONVERGED = 0
    NO_SOLUTION = 1
    NOT_CONVERGED = 2
    MISSING_DATA = 3


@dataclass(frozen=True)
class Offers:
    """What the optimiser may choose: each offer is one power, within bounds, at one cost.

    A generator is one offer. A source or a battery is one for each direction.
    """

    row: Ints
    link: Ints  # a store's row that the offer also enters, or -1
    link_gain: Floats
    exponent: Ints  # the bounds scale with v to this power
    waste: Floats  # converter loss for each unit of x
    penalty: Floats  # non-zero where using the offer breaks a limit; signed like x
    is_load: Flags
    is_holder: Flags  # belongs to a unit that holds a voltage, and so takes up any imbalance
    has_lower: Flags
    has_upper: Flags


@dataclass(frozen=True)
class Network:
    """All that stays the same from step to step.

    Offers meet demand in rows: one for each node, then each droop source, then each store.
    """

    held_u: Floats  # NaN where the node's voltage is free
    min_u: float
    max_u: float
    line_from: Ints
    line_to: Ints
    g: Floats
    max_current: Floats
    droop_node: Ints
    droop_g: Floats
    droop_u: Floats
    stores: int
    offers: Offers
    drop: float  # the size of u under full load; it scales the unknowns

    @property
    def nodes(self) -> int:
        return len(self.held_u)

    @property
    def rows(self) -> int:
        return self.nodes + len(self.droop_node) + self.stores

    @property
    def banded_nodes(self) -> Ints:
        """The nodes whose voltage has a limit and is free to move."""
        has_band = np.isfinite(self.min_u) or np.isfinite(self.max_u)
        return np.flatnonzero(np.isnan(self.held_u) & has_band)

    @property
    def limited_lines(self) -> Ints:
        return np.flatnonzero(np.isfinite(self.max_current))


@dataclass(frozen=True)
class Settings:
    minimise_cost: bool = False
    full_linearisation: bool = True
    tolerance: float = 1e-10
    max_iterations: int = 20
    warm_start: bool = True
    prove: bool = True
    trace: bool = False  # keep the voltage change of every iteration

    @property
    def most_traced(self) -> int:
        """A step may be solved again, from another start or under heavier penalties."""
        return 4 * self.max_iterations

    def loss_weight(self, network: Network) -> float:
        """The weight of losses in the objective, chosen so that prices are of order one."""
        waste = float(np.abs(network.offers.waste).max())
        return TIE_BREAK if self.minimise_cost else 1 / (network.drop + waste)


@dataclass(frozen=True)
class Steps(ByStep):
    """All that changes with time."""

    missing: Flags
    demand: Floats  # by row
    lower: Floats  # by offer, like the next two
    upper: Floats
    cost: Floats  # in units of the step's going price


@dataclass(frozen=True)
class Solution(ByStep):
    """Figures are NaN where the step did not converge."""

    outcome: Ints
    u: Floats
    x: Floats
    price: Floats  # by row
    objective: Floats
    violation: Floats  # the measure of broken limits that was minimised
    bound: Floats  # no dispatch within the limits has a lower objective; NaN without a proof
    loadability: Floats  # the share of the load that a step without a solution could carry
    residual: Floats
    change: Floats
    iterations: Ints
    warm: Flags
    conic: Flags
    trace: Floats  # the voltage change of each iteration, if asked for

    @classmethod
    def empty(cls, network: Network, steps: int, settings: Settings, is_blank: bool = True) -> Self:
        """Unless it `is_blank`, the caller must fill in or blank every step's `u` and `price`."""

        def large(columns: int) -> Floats:
            return unknown(columns) if is_blank else aligned(steps, columns)

        def unknown(*columns: int) -> Floats:
            return np.full((steps, *columns), np.nan)

        return cls(
            outcome=np.full(steps, Outcome.MISSING_DATA, dtype=np.int64),
            u=large(network.nodes),
            x=unknown(len(network.offers.row)),
            price=large(network.rows),
            objective=unknown(),
            violation=unknown(),
            bound=unknown(),
            loadability=unknown(),
            residual=unknown(),
            change=unknown(),
            iterations=np.zeros(steps, dtype=np.int64),
            warm=np.zeros(steps, dtype=np.bool_),
            conic=np.zeros(steps, dtype=np.bool_),
            trace=unknown(settings.most_traced if settings.trace else 0),
        )

    @property
    def converged(self) -> Flags:
        return np.equal(self.outcome, Outcome.CONVERGED)
