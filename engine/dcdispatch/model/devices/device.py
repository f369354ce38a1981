"""What every kind of device does, over all its units and all steps at once."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Generic, TypeVar

import numpy as np
import pyarrow as pa

from dcdispatch.arrays import Floats, Ints
from dcdispatch.case.checks import held_voltage
from dcdispatch.case.schema import UNIT_LISTS, CaseData, Unit
from dcdispatch.model.inputs import chosen, each
from dcdispatch.model.violations import Broken
from dcdispatch.profiles.profiles import Profiles

if TYPE_CHECKING:
    from dcdispatch.model.formulation import Formulation
    from dcdispatch.model.operation import Operation

Keys = TypeVar("Keys", bound=Unit)
Quantities = dict[str, Floats]  # the device's part of the state, each by unit


@dataclass(frozen=True)
class Figures:
    """By step. `set_points` are columns of the dispatch table, for each unit that it lists.

    `totals` are the device's parts of the losses table's columns, with `cost` for an hour.
    """

    set_points: dict[str, Floats]
    totals: dict[str, Floats] = field(default_factory=dict)


class Device(ABC, Generic[Keys]):
    LIST: ClassVar[str]  # of the case
    IS_DEMAND: ClassVar[bool] = False

    def __init__(self, case: CaseData, profiles: Profiles, power_flow: bool) -> None:
        self.case, self.profiles, self.power_flow = case, profiles, power_flow
        self.units: Sequence[Keys] = getattr(case, self.LIST)
        self.kind = UNIT_LISTS[self.LIST].KIND
        self.minimise_cost = case.objective == "cost" and not power_flow
        self._by_key: dict[str, Floats] = {}

    def each(self, key: str) -> Floats:
        if key not in self._by_key:
            self._by_key[key] = each(self.units, key)
        return self._by_key[key]

    @cached_property
    def names(self) -> list[str]:
        return [unit.name for unit in self.units]

    @cached_property
    def holders(self) -> Ints:
        return chosen(held_voltage(unit) is not None for unit in self.units)

    @property
    def listed(self) -> Sequence[Keys]:
        """The units that the dispatch table has."""
        return self.units

    @property
    def ratings_kw(self) -> Floats:
        """Each unit's size, by which the problem is scaled."""
        return np.zeros(len(self.units))

    @property
    def has_prices(self) -> bool:
        return False

    @abstractmethod
    def formulate(self, model: "Formulation", start: Quantities) -> None:
        """Its variables, with their costs and losses, and its constraints."""

    def power_kw(self, operation: "Operation") -> Floats:
        """Into each unit's bus."""
        return operation.sum_kw(self)

    def initial_state(self) -> Quantities:
        """Where nothing is stored or measured. A device with a state couples the steps."""
        return {}

    def advance(self, start: Quantities, operation: "Operation") -> Quantities:
        """The state at the end of each step of a plan. A failed step has no power."""
        return {}

    def recall(self, start: Quantities, dispatch: pa.Table) -> Quantities:
        """The state after these stored rows."""
        return {}

    @abstractmethod
    def figures(self, operation: "Operation") -> Figures: ...

    def violations(self, operation: "Operation", figures: Figures) -> Iterator[Broken]:
        return iter(())


def behind_converter(power: Floats, efficiency: Floats) -> Floats:
    """What a converter takes in to give this power out, or gives out if the power is negative."""
    if (efficiency == 1).all():
        return power
    return np.where(power >= 0, power / efficiency, power * efficiency)
