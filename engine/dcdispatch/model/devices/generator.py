"""A generator gives any power up to what is available.

min(min_kw, available) <= p <= available,  or p = available if it is not curtailable
cost = cost_per_kwh p,  loss = p (1 / efficiency - 1)
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from dcdispatch.arrays import Floats
from dcdispatch.case.schema import CaseData, Generator
from dcdispatch.model.devices.device import Device, Figures, Quantities, behind_converter
from dcdispatch.model.inputs import Inputs, Series
from dcdispatch.model.violations import Broken, broken
from dcdispatch.profiles.profiles import Profiles

if TYPE_CHECKING:
    from dcdispatch.model.formulation import Formulation
    from dcdispatch.model.operation import Operation


class Generators(Device[Generator]):
    LIST = "generators"

    def __init__(self, case: CaseData, profiles: Profiles, power_flow: bool) -> None:
        super().__init__(case, profiles, power_flow)
        in_kw = [u.profile is not None and profiles.is_power(u.profile) for u in self.units]
        factors = np.where(in_kw, 1.0, self.each("max_kw"))
        self._yield = Series(
            list(zip(factors, (u.profile for u in self.units), strict=True)), profiles
        )
        self._cap = np.where(in_kw, self.each("max_kw"), np.inf)
        self._floor = np.where(self.each("curtailable"), self.each("min_kw"), np.inf)
        self._loss = 1 / self.each("efficiency") - 1

    @property
    def ratings_kw(self) -> Floats:
        return self.each("max_kw")

    @property
    def has_prices(self) -> bool:
        return bool(self.each("cost_per_kwh").any())

    def _range(self, inputs: Inputs) -> tuple[Floats, Floats]:
        # An inverter's standby draw at night often shows as a slightly negative yield.
        available = np.minimum(np.maximum(self._yield(inputs), 0), self._cap)
        return np.minimum(self._floor, available), available

    def formulate(self, model: "Formulation", start: Quantities) -> None:
        least, available = self._range(model.inputs)
        if self.power_flow:
            least[:, self.holders] = 0
            model.power(self, "output", least, least)
        else:
            model.power(
                self, "output", least, available, cost=self.each("cost_per_kwh"), loss=self._loss
            )
        model.hold_voltage(self, is_rated=not self.power_flow)

    def power_kw(self, operation: "Operation") -> Floats:
        power = operation.sum_kw(self)
        return power if self.power_flow else np.clip(power, *self._range(operation.inputs))

    def figures(self, operation: "Operation") -> Figures:
        power, (_, available) = self.power_kw(operation), self._range(operation.inputs)
        totals = {
            "conversion_loss_kw": (behind_converter(power, self.each("efficiency")) - power).sum(
                axis=1
            ),
            "curtailed_kw": np.maximum(available - power, 0).sum(axis=1),
            "cost": (power * self.each("cost_per_kwh")).sum(axis=1),
        }
        return Figures({"power_kw": power, "available_kw": available}, totals)

    def violations(self, operation: "Operation", figures: Figures) -> Iterator[Broken]:
        if self.power_flow:  # a plan keeps them, or has no solution
            for limit, bound in zip(
                ("min_kw", "max_kw"), self._range(operation.inputs), strict=True
            ):
                yield from broken(
                    limit, self.names, figures.set_points["power_kw"], bound, operation.margin_kw
                )
