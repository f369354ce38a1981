"""A case's devices together: their inputs and their state. This needs no solver."""

from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from dcdispatch.arrays import Floats
from dcdispatch.case.schema import CaseData
from dcdispatch.model.devices import DEVICES
from dcdispatch.model.devices.device import Device, Quantities
from dcdispatch.model.inputs import Inputs
from dcdispatch.profiles.profiles import Profiles, Samples
from dcdispatch.profiles.uses import uses_of
from dcdispatch.state import State

# The state is handed on rounded, so that a solver's noise does not count as a changed start.
STATE_DIGITS = 9


class Site:
    """In arrays, the state is a row: device by device, and within that quantity by quantity."""

    def __init__(self, case: CaseData, profiles: Profiles, power_flow: bool) -> None:
        self.case, self.power_flow, self._profiles = case, power_flow, profiles
        self.minimise_cost = case.objective == "cost" and not power_flow
        self.devices: list[Device[Any]] = [
            kind(case, profiles, power_flow) for kind in DEVICES if getattr(case, kind.LIST)
        ]
        self.places: dict[tuple[str, str], slice] = {}  # in the row, by kind and quantity
        self._labels: list[tuple[str, str]] = []
        self._initial: list[float] = []
        for device in self.devices:
            for quantity, values in device.initial_state().items():
                first = len(self._labels)
                self._labels += [(quantity, name) for name in device.names]
                self._initial += values.tolist()
                self.places[device.kind, quantity] = slice(first, len(self._labels))

    @property
    def has_state(self) -> bool:
        return bool(self._labels)

    @property
    def is_coupled(self) -> bool:
        return self.has_state and not self.power_flow

    @cached_property
    def needed(self) -> list[int]:
        """The columns of the profiles without which a step is missing."""
        names = {u.profile for u in uses_of(self.case) if self.minimise_cost or u.role != "price"}
        return [i for i, name in enumerate(self._profiles.readings) if name in names]

    def inputs(self, samples: Samples, load_scale: Floats) -> Inputs:
        profiles = np.ones((samples.grid.count, samples.values.shape[1] + 1))
        profiles[:, :-1] = samples.values
        missing = np.asarray(np.isnan(samples.values[:, self.needed]).any(axis=1))
        return Inputs(samples.grid.stamps(), missing, samples.filled, profiles, load_scale)

    def row(self, known: State) -> Floats:
        """What is not known is as the case has it at first."""
        labelled = zip(self._labels, self._initial, strict=True)
        return np.array(
            [known.get(quantity, {}).get(name, value) for (quantity, name), value in labelled]
        )

    def state(self, row: Floats, digits: int | None = STATE_DIGITS) -> State:
        state = State()
        for (quantity, name), value in zip(
            self._labels, (row if digits is None else row.round(digits)).tolist(), strict=True
        ):
            state.setdefault(quantity, {})[name] = value
        return state

    def completed(self, known: State) -> State:
        return self.state(self.row(known), digits=None)

    def part(self, device: Device[Any], row: Floats) -> Quantities:
        return {
            name: row[place] for (kind, name), place in self.places.items() if kind == device.kind
        }

    def recall(self, start: State, dispatch: pa.Table) -> State:
        """The state after these stored rows."""
        row = self.row(start)
        for device in self.devices:
            for quantity, values in device.recall(self.part(device, row), dispatch).items():
                row[self.places[device.kind, quantity]] = values
        return self.state(row, digits=None)
