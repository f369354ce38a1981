"""Where devices write their variables and constraints, in kW, kWh and money."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcdispatch.common.arrays import Flags, Floats, Ints, aligned
from dcdispatch.model.constraints import NO_CONSTRAINT, ConstraintSet
from dcdispatch.model.expressions import (
    TILT_PER_HOUR,
    Coefficient,
    Expression,
    Quadratic,
    as_quadratic,
)
from dcdispatch.model.inputs import StepInputs
from dcdispatch.model.operation import Operation
from dcdispatch.model.unit_group import UnitGroup
from dcdispatch.model.variable_index import PowerTraits, VariableIndex
from dcdispatch.opf.discrete.least_power import LeastPowers
from dcdispatch.opf.kernel.sums import add_by_balance
from dcdispatch.opf.problem import FORBIDDEN, TIE_BREAK, Switching

HARD = np.inf  # the priority of a constraint that must hold
NO_COST = Quadratic(0.0)


@dataclass(frozen=True)
class DeclaredBlock:
    """The bounds and the cost that a block of variables has in these steps."""

    columns: slice
    lower: Coefficient
    upper: Coefficient
    cost: Quadratic = NO_COST  # for each hour of a step
    is_power: bool = True
    is_hardship: bool = False  # The cost is that of shed load, or of a higher billed peak.


class Formulation:
    """The problem of some steps, while the devices write it.

    A device must declare the same variables each time. Where a call takes `of`, that picks some of
    the device's units, and the other arguments are then for those units alone.
    """

    def __init__(
        self,
        index: VariableIndex,
        inputs: StepInputs,
        hours: float,
        is_end: Flags,
        is_refill_trial: bool = False,
        refill: Operation | None = None,
    ) -> None:
        self.inputs = inputs
        self.steps = len(inputs)
        self.hours = hours
        # By step: it is the last of all, or the last before the look-ahead.
        self.is_end = is_end
        # A refill trial finds how fast a battery that starts under its `min_soc` can be refilled.
        # It counts no cost but the hardships. The plan that follows gets its result as `refill`.
        self.is_refill_trial = is_refill_trial
        self.refill = refill
        # This is the output of all generators together. They are formulated first, and set it.
        self.generation = Expression()

        # This is the most that a kWh can cost. It is set only where a device needs it.
        self.highest_price = 1.0

        self.index = index
        self.blocks: list[DeclaredBlock] = []
        self.constraints = ConstraintSet(self.steps, index.circuit.base_kw)
        self.preferences: list[tuple[Ints, Coefficient]] = []  # columns, and their costs in ties
        self.tilts: list[tuple[Ints, Floats]] = []  # columns, and small costs by step
        self.switchings: list[Switching] = []
        self.least_powers: LeastPowers | None = None  # in kW, if a device sets any
        self.deficits: list[Ints] = []  # the columns that a refill trial brings to zero
        self.demand_pu = aligned(self.steps, index.circuit.balances)  # by step and balance
        self.demand_pu.fill(0)
        self.fixed_loss_pu = np.zeros(self.steps)
        self._per_kw = 1 / index.circuit.base_kw
        if index.circuit.topology.ground is not None:
            self.blocks.append(DeclaredBlock(index.ground().columns, -np.inf, np.inf))

    def add_power(
        self,
        group: UnitGroup[Any],
        name: str,
        lower: Coefficient,
        upper: Coefficient,
        *,
        of: Ints | None = None,
        cost: Quadratic | Coefficient = 0.0,
        loss: Quadratic | Coefficient = 0.0,
        draws: Quadratic | Coefficient = 0.0,
        exponent: Ints | int = 0,
        penalty: Coefficient = 0.0,
        feeds_back: bool = False,
    ) -> Expression:
        """Add and return a variable power in kW, which is positive into each unit's bus.

        `cost` is for each kWh, and `loss` is what the losses objective counts. `draws` is a further
        power that it takes from the unit's feed. Its bounds go as the voltage to the `exponent`.
        With a `penalty`, any use of the variable breaks a limit. While a unit is off, its power
        is 0 whatever the bounds are. One that `feeds_back` is no load, although its device is one.
        """
        traits = PowerTraits(as_quadratic(loss), as_quadratic(draws), exponent, penalty, feeds_back)
        block = self.index.block(group, name, of, traits)
        if group.events:
            is_barred = self._is_barred(group, penalty)[:, block.units]
            lower = np.where(is_barred, 0.0, lower)
            upper = np.where(is_barred, 0.0, upper)
        is_hardship = group.SERVICE.is_demand and not feeds_back
        self.blocks.append(
            DeclaredBlock(block.columns, lower, upper, as_quadratic(cost), is_hardship=is_hardship)
        )
        return block.variable

    def _is_barred(self, group: UnitGroup[Any], penalty: Coefficient) -> Flags:
        """Return, by step and unit, where a power variable must be 0.

        A regulator may pass its limits, at a `penalty`, only in the steps in which it regulates.
        """
        is_barred = group.is_off(self.inputs)
        if np.any(penalty):
            of = group.regulators
            is_barred[:, of] = ~group.is_regulating(self.inputs)[:, of]
        return is_barred

    def add_quantity(
        self,
        group: UnitGroup[Any],
        name: str,
        lower: Coefficient,
        upper: Coefficient,
        *,
        of: Ints | None = None,
        cost: Coefficient = 0.0,
        is_hardship: bool = False,
    ) -> Expression:
        """Add and return a variable in kW or kWh that enters no bus, such as a stored energy.

        Each unit of it adds `cost` to the objective, which is in money or in kWh of losses.
        """
        block = self.index.block(group, name, of, None)
        hourly_cost = Quadratic(cost / self.hours)
        self.blocks.append(
            DeclaredBlock(
                block.columns, lower, upper, hourly_cost, is_power=False, is_hardship=is_hardship
            )
        )
        return block.variable

    def variable(self, group: UnitGroup[Any], name: str) -> Expression:
        """Return a variable that a device has added."""
        return self.index.blocks[group.kind, name].variable

    def range_of(self, total: Expression, from_zero: bool = False) -> tuple[Floats, Floats]:
        """Return, by step, the least and the most that a straight sum of variables can be.

        With `from_zero`, each variable may also lie anywhere between its bounds and 0.
        """
        bounds = np.zeros((2, self.steps, self.index.width))
        for block in self.blocks:
            bounds[0][:, block.columns] = block.lower
            bounds[1][:, block.columns] = block.upper
        least = np.zeros(self.steps)
        most = np.zeros(self.steps)
        for term in total.terms:
            ends = term.gain * bounds[:, :, term.columns]
            least += ends.min(axis=0, initial=0 if from_zero else np.inf).sum(axis=1)
            most += ends.max(axis=0, initial=0 if from_zero else -np.inf).sum(axis=1)
        return least, most

    def add_constraint(
        self,
        expression: Expression,
        lower: Coefficient = -np.inf,
        upper: Coefficient = np.inf,
        *,
        where: Flags | None = None,
        priority: float = HARD,
    ) -> None:
        """Keep an expression within bounds, for each step and unit or for those `where` it is true.

        With a `priority` of about 1, the expression may fall short of `lower` where that cannot be
        helped. Those of lower priority give way first.
        """
        first = expression.terms[0]
        shape = self.steps, 1 if first.is_total else len(first.columns)
        bounds = np.empty((2, *shape))
        bounds[0] = lower
        bounds[1] = upper
        if where is None:
            where = np.ones(shape, dtype=np.bool_)
        numbers = np.where(where, where.cumsum().reshape(shape) - 1, NO_CONSTRAINT)
        self.constrain_sums([(expression, numbers)], *bounds[:, where], priority=priority)

    def constrain_sums(
        self,
        parts: Sequence[tuple[Expression, Ints]],
        lower: Floats,
        upper: Floats,
        *,
        priority: float,
    ) -> None:
        """Keep sums over several steps within bounds. `lower` and `upper` are by sum.

        Each part is an expression and, by step and unit, the number of the sum that it is in.
        """
        self.constraints.add_sums(parts, lower, upper, priority)

    def add_demand(
        self, group: UnitGroup[Any], of: Ints, table: Floats, columns: Ints, factors: Floats
    ) -> None:
        """Add a fixed demand in kW for each unit: its column of the table, times its factor."""
        balances, _ = self.index.balances(group)
        if group.events and (is_off := group.is_off(self.inputs)[:, of]).any():
            table = np.where(is_off, 0.0, table[:, columns])
            columns = np.arange(len(of))
        table = np.ascontiguousarray(table)
        add_by_balance(table, columns, factors * self._per_kw, balances[of], self.demand_pu)

    def add_idle_loss(self, group: UnitGroup[Any], loss_kw: Floats) -> None:
        """Draw a fixed loss from the feeds. It is given by step, for the units that are `lossy`."""
        _, feeds = self.index.balances(group)
        np.add.at(self.demand_pu.T, feeds[group.lossy], loss_kw.T * self._per_kw)
        self.count_fixed_loss(loss_kw.sum(axis=1))

    def count_fixed_loss(self, loss_kw: Floats) -> None:
        """Count a loss, by step, that is part of the objective although no choice can change it."""
        self.fixed_loss_pu += loss_kw * self._per_kw

    def add_switches(self, switching: Switching) -> None:
        """Make variables on or off. Powers are in kW, and costs in money for an hour or a start."""
        self.switchings.append(switching)

    def add_regulation(self, group: UnitGroup[Any]) -> None:
        """Let the units that regulate a voltage pass their ratings, though only on paper.

        The problem then always has a solution, and a step that uses this has `no_solution`.
        """
        of = group.regulators
        if len(of):
            self.add_power(group, "overdraw", 0.0, np.inf, of=of, penalty=FORBIDDEN)
            self.add_power(group, "overfill", -np.inf, 0.0, of=of, penalty=-FORBIDDEN)

    def forbid_both_ways(
        self,
        group: UnitGroup[Any],
        positive: Expression,
        negative: Expression,
        round_trip_loss: Coefficient = 0.0,
    ) -> None:
        """Let no unit use both powers in one step. If it did, it would lose this share of them."""
        loss = np.zeros(len(positive.columns)) + round_trip_loss
        key = group.kind, positive.columns.tobytes()
        self.index.opposed[key] = positive.columns, negative.columns, loss

    def fill_in_order(self, pieces: Sequence[Expression]) -> None:
        """Join pieces into one power, from the lowest up. The middle two are its directions."""
        self.index.pieces = np.column_stack([piece.columns for piece in pieces])

    def prefer(self, variable: Expression, worth: Coefficient) -> None:
        """Settle ties between plans of equal cost.

        A unit of this is worth so many kWh of losses.
        """
        if self.index.minimises_cost:
            self.preferences.append((variable.columns, -TIE_BREAK / self.hours * worth))

    def put_off(self, variable: Expression, weight: Coefficient) -> None:
        """Make a variable slightly dearer the earlier it is. A negative weight brings it forward.

        A forecast may be wrong, so among plans of equal cost it is best to decide late.
        """
        if self.index.minimises_cost and not self.is_refill_trial:
            hours_left = self.hours * np.arange(self.steps, 0, -1)[:, None]
            self.tilts.append(
                (variable.columns, TILT_PER_HOUR * self.highest_price * weight * hours_left)
            )

    def hasten(self, deficit: Expression) -> None:
        """In a refill trial, bring this energy to zero as early as the hardships allow."""
        self.deficits.append(deficit.columns)

    def excess_penalty(self, size_kw: Floats) -> Floats:
        """Return the `penalty` at which a power beyond a limit counts as a share of this size."""
        size_pu = np.where(size_kw > 0, size_kw * self._per_kw, 1)
        return np.clip(1 / size_pu, 1e-2, 1e2)
