"""The units of one kind, with their keys as arrays. A device adds its equations to this."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Generic, TypeVar

import numpy as np

from dcdispatch.case.schema import UNIT_LISTS, CaseData, Unit, zone_of
from dcdispatch.case.unit_keys import Service
from dcdispatch.clock.timeline import HOUR
from dcdispatch.common.arrays import Floats, Ints
from dcdispatch.model.conversion import Conversion
from dcdispatch.model.inputs import StepInputs, UnitSeries, indices_where, values_of
from dcdispatch.profiles.profiles import Profiles

__all__ = ["Keys", "Service", "SiteFacts", "UnitGroup"]

Keys = TypeVar("Keys", bound=Unit)


@dataclass(frozen=True)
class SiteFacts:
    """What every device is built from."""

    case: CaseData
    profiles: Profiles  # A device reads their names, units and ranges, and never their values.
    step: int
    is_hedged: bool = False  # Plans are made from forecasts, and allow for their errors.


class UnitGroup(Generic[Keys]):
    """The units in one list of a case."""

    LIST: ClassVar[str]  # the list's key in the case, such as "batteries"
    SERVICE: ClassVar[Service]  # as the keys of its units declare it

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if getattr(cls, "LIST", None) in UNIT_LISTS:
            cls.SERVICE = UNIT_LISTS[cls.LIST].SERVICE

    def __init__(self, facts: SiteFacts) -> None:
        self.case = facts.case
        self.profiles = facts.profiles
        self.step = facts.step
        self.hours = facts.step / HOUR
        self.zone = zone_of(self.case)
        self.units: Sequence[Keys] = getattr(self.case, self.LIST)
        self.kind = UNIT_LISTS[self.LIST].KIND
        self.minimises_cost = self.case.objective == "cost"
        self.is_hedged = facts.is_hedged
        self.hedge_columns: dict[str, slice] = {}  # The site fills these in.
        self._values_by_key: dict[str, Floats] = {}

    def each(self, key: str) -> Floats:
        """Return each unit's value of a key, with NaN where it has none.

        Do not change the array.
        """
        if key not in self._values_by_key:
            self._values_by_key[key] = values_of(self.units, key)
        return self._values_by_key[key]

    def series(self, key: str, absent: float = np.nan) -> UnitSeries:
        """Return a key that may be a number or a profile.

        Call the result with the steps' inputs.
        """
        return UnitSeries.of_key(self.units, key, absent, self.profiles)

    def hedge(self, inputs: StepInputs, key: str) -> Floats:
        """Return what the site's history chose for a key, by step and unit, or NaN if nothing."""
        if key not in self.hedge_columns:
            return np.full((len(inputs), len(self.state_names)), np.nan)
        return inputs.hedges[:, self.hedge_columns[key]]

    @cached_property
    def names(self) -> list[str]:
        """The units' names."""
        return [unit.name for unit in self.units]

    @property
    def state_names(self) -> list[str]:
        """The names under which states and hedges are kept. By default they are the units'."""
        return self.names

    @cached_property
    def regulators(self) -> Ints:
        """The units that regulate a voltage, and so take up the network's balance."""
        return indices_where(unit.regulated_voltage is not None for unit in self.units)

    @cached_property
    def conversion(self) -> Conversion:
        """The units' converters."""
        return Conversion(self.case, self.units)

    @cached_property
    def lossy(self) -> Ints:
        """The units that can lose power, and so have rows in the `conversion` table."""
        return np.flatnonzero(self.conversion.can_lose)
