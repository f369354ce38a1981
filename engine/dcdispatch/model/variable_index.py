"""The problem's columns: which variable stands where. They stay the same from plan to plan."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcdispatch.common.arrays import Flags, Floats, Ints
from dcdispatch.model.expressions import Coefficient, Expression, Quadratic, Term
from dcdispatch.model.network.circuit import Circuit
from dcdispatch.model.unit_group import UnitGroup
from dcdispatch.opf.problem import Variables

# To the tie-break of the cost objective, even a perfect converter loses this share, so that it
# does not send power both ways at once.
LEAST_LOSS = 1e-2
_NO_BALANCE = -1
_NOTHING = Quadratic(0.0)


@dataclass(frozen=True)
class PowerTraits:
    """What a power variable does besides entering its bus. Each field is by unit, in kW."""

    loss: Quadratic = _NOTHING  # outside the lines
    draws: Quadratic = _NOTHING  # from the unit's feed
    exponent: Ints | int = 0  # Its bounds go as the voltage to this power.
    penalty: Coefficient = 0.0  # This is not zero if any use of it breaks a limit.
    feeds_back: bool = False  # It is no load, although its device is one.


@dataclass(frozen=True)
class Block:
    """One variable for each of some units of a device."""

    units: Ints
    columns: slice
    variable: Expression
    is_power: bool  # Otherwise it enters no balance.
    names: list[str]  # of all the device's units
    fields: dict[str, Any]  # those of the solver's `Variables`, by column


@dataclass
class VariableIndex:
    """The blocks of variables by device kind and name. The first formulation fills it in."""

    circuit: Circuit
    minimises_cost: bool
    blocks: dict[tuple[str, str], Block] = field(default_factory=dict)
    # By kind and variable: the columns of two directions, and the loss if both were used at once.
    opposed: dict[tuple[str, bytes], tuple[Ints, Ints, Floats]] = field(default_factory=dict)
    pieces: Ints = field(default_factory=lambda: np.empty((0, 2), np.int64))
    width: int = 0
    _balances: dict[str, tuple[Ints, Ints]] = field(default_factory=dict)

    def balances(self, group: UnitGroup[Any]) -> tuple[Ints, Ints]:
        """Return, for each unit, the balance that its power enters and the one that feeds it."""
        if group.kind not in self._balances:
            feeds = self.circuit.nodes_of(unit.feed for unit in group.units)
            self._balances[group.kind] = self.circuit.balances_of(group.units), feeds
        return self._balances[group.kind]

    def block(
        self, group: UnitGroup[Any], name: str, of: Ints | None, traits: PowerTraits | None
    ) -> Block:
        """Return a device's block of this name, and add it if it is new.

        The block is for the units `of`, or for all. Without `traits`, it enters no balance.
        """
        key = group.kind, name
        if key in self.blocks:
            return self.blocks[key]
        units = np.arange(len(group.units)) if of is None else of
        is_power = traits is not None
        traits = traits or PowerTraits()
        balances, feeds = self.balances(group)
        draws_power = (traits.draws.linear != 0) | (traits.draws.square != 0)
        fields = self._fields(traits) | {
            "balance": balances[units] if is_power else _NO_BALANCE,
            "far": np.where(draws_power, feeds[units], _NO_BALANCE),
            "is_load": group.SERVICE.is_demand and not traits.feeds_back,
            "is_regulator": np.isin(units, group.regulators) & is_power,
        }
        return self._add(key, units, is_power, group.names, fields)

    def ground(self) -> Block:
        """Return the variable by which the ground takes up whatever the neutrals give it."""
        key = "ground", "current"
        if key in self.blocks:
            return self.blocks[key]
        fields = self._fields(PowerTraits()) | {
            "balance": self.circuit.topology.ground or 0,
            "far": _NO_BALANCE,
            "is_load": False,
            "is_regulator": False,
        }
        return self._add(key, np.arange(1), is_power=True, names=[""], fields=fields)

    def belongs_to(self, names: Collection[str]) -> Flags:
        """Return, by column, whether it is a variable of one of the units with these names."""
        flags = [
            block.names[unit] in names for block in self.blocks.values() for unit in block.units
        ]
        return np.array(flags, dtype=np.bool_)

    def variables(self) -> Variables:
        """Return all the blocks as the solver takes them."""
        blocks = list(self.blocks.values())
        fields = {
            name: np.concatenate([block.fields[name] for block in blocks])
            for name in blocks[0].fields
        }
        no_pairs = np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
        parts = zip(no_pairs, *self.opposed.values(), strict=True)
        positive, negative, burn = map(np.concatenate, parts)
        least = LEAST_LOSS if self.minimises_cost else 0.0
        fields["loss"][positive] = np.maximum(fields["loss"][positive], least)
        fields["loss"][negative] = np.minimum(fields["loss"][negative], -least)
        opposed = np.column_stack([positive, negative])
        return Variables(**fields, opposed=opposed, burn=burn, pieces=self.pieces)

    def _fields(self, traits: PowerTraits) -> dict[str, Any]:
        """Return the traits per unit of the circuit's base power."""
        base_kw = self.circuit.base_kw
        return {
            "far_gain": -traits.draws.linear,
            "far_square": -traits.draws.square * base_kw,
            "exponent": traits.exponent,
            "loss": traits.loss.linear,
            "square_loss": traits.loss.square * base_kw,
            "penalty": traits.penalty,
        }

    def _add(
        self,
        key: tuple[str, str],
        units: Ints,
        is_power: bool,
        names: list[str],
        fields: dict[str, Any],
    ) -> Block:
        columns = slice(self.width, self.width + len(units))
        variable = Expression((Term(np.arange(columns.start, columns.stop)),))
        by_column = {name: np.full(len(units), value) for name, value in fields.items()}
        self.blocks[key] = Block(units, columns, variable, is_power, names, by_column)
        self.width = columns.stop
        return self.blocks[key]
