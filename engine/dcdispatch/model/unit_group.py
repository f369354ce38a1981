"""The units of one kind, with their keys as arrays. A device adds its equations to this."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from dcdispatch.case.events import LiveNetwork
from dcdispatch.case.schema import UNIT_LISTS, CaseData, Unit, zone_of
from dcdispatch.case.unit_keys import Service
from dcdispatch.clock.timeline import HOUR
from dcdispatch.common.arrays import Flags, Floats, Ints
from dcdispatch.model.conversion import Conversion
from dcdispatch.model.events import SiteEvents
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
    events: SiteEvents | None = None  # It is None if nothing is ever switched or changed.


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
        self.events = facts.events
        self.hedge_columns: dict[str, slice] = {}  # The site fills these in.
        self._values_by_key: dict[str, Floats] = {}

    def each(self, key: str) -> Floats:
        """Return each unit's value of a key, with NaN where it has none.

        Do not change the array.
        """
        if key not in self._values_by_key:
            self._values_by_key[key] = values_of(self.units, key)
        return self._values_by_key[key]

    def series(self, key: str, absent: float = np.nan) -> Callable[[StepInputs], Floats]:
        """Return a key that may be a number or a profile, and that events may set.

        Call the result with the steps' inputs. A power rating is 0 while its unit is off.
        """
        written = UnitSeries.of_key(self.units, key, absent, self.profiles)
        if self.events is None:
            return written
        is_rating = key in UNIT_LISTS[self.LIST].RATING_KEYS

        def under_events(inputs: StepInputs) -> Floats:
            values = self.with_events(inputs, key, written(inputs), absent)
            return self.unless_off(inputs, values) if is_rating else values

        return under_events

    def with_events(
        self, inputs: StepInputs, key: str, values: Floats, absent: float = np.nan
    ) -> Floats:
        """Return a key's values by step and unit, changed in place wherever an event sets it."""
        for steps, condition in self.events.conditions(inputs) if self.events else ():
            for change in condition.changes:
                if change.kind == self.LIST and change.key == key:
                    new_value = absent if change.value is None else change.value
                    values[steps, self.place_of[change.name]] = new_value
        return values

    def all_values(self, key: str) -> list[list[Any]]:
        """Return, by unit, a key's written value and then each value that an event gives it."""
        values = [[getattr(unit, key, None)] for unit in self.units]
        for change in self.events.changes if self.events else ():
            if change.kind == self.LIST and change.key == key:
                values[self.place_of[change.name]].append(change.value)
        return values

    def ever_has(self, key: str) -> Ints:
        """Return the units for which a key has a value, as written or in some event."""
        by_unit = self.all_values(key)
        return indices_where(any(value is not None for value in values) for values in by_unit)

    def is_off(self, inputs: StepInputs) -> Flags:
        """Return, by step and unit, where it is out of service or cut off."""
        if self.events is None:
            return np.tile(self.each("in_service") == 0, (len(inputs), 1))
        return self._flags(inputs, lambda network: network.off)

    def is_cut_off(self, inputs: StepInputs) -> Flags:
        """Return, by step and unit, where it is in service, but its bus has no voltage."""
        return self._flags(inputs, lambda network: network.cut_off)

    def is_regulating(self, inputs: StepInputs) -> Flags:
        """Return, by step and unit, where it regulates a voltage."""
        flags = self._flags(inputs, lambda network: network.regulating)
        if self.events is None:
            flags[:, self.regulators] = True
        return flags

    def unless_off(self, inputs: StepInputs, values: Floats, of: Ints | None = None) -> Floats:
        """Return values by step and unit, or for the units `of`, with 0 where a unit is off."""
        if self.events is None:
            return values
        is_off = self.is_off(inputs)
        return np.where(is_off if of is None else is_off[:, of], 0.0, values)

    def _flags(
        self, inputs: StepInputs, names_in: Callable[[LiveNetwork], Collection[str]]
    ) -> Flags:
        """Return, by step and unit, where its name is among those that the step's network gives."""
        flags = np.zeros((len(inputs), len(self.units)), dtype=np.bool_)
        for steps, condition in self.events.conditions(inputs) if self.events else ():
            for name in names_in(condition.network):
                if name in self.place_of:
                    flags[steps, self.place_of[name]] = True
        return flags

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
    def place_of(self) -> dict[str, int]:
        """Each unit's position, by its name."""
        return {name: place for place, name in enumerate(self.names)}

    @cached_property
    def regulators(self) -> Ints:
        """The units that ever regulate a voltage, and then take up the network's balance."""
        if self.events:
            have_one = self.ever_has("voltage_pu")
            return have_one[[self.names[i] not in self.events.never_in_service for i in have_one]]
        return indices_where(unit.regulated_voltage is not None for unit in self.units)

    @cached_property
    def conversion(self) -> Conversion:
        """The units' converters."""
        return Conversion(self.case, self.units)

    @cached_property
    def lossy(self) -> Ints:
        """The units that can lose power, and so have rows in the `conversion` table."""
        return np.flatnonzero(self.conversion.can_lose)
