"""A load draws its demand behind a converter, less what is shed.

served = demand v^exponent - shed,  0 <= shed <= demand v^exponent
p = -served / efficiency,  cost = shed_cost_per_kwh shed
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dcdispatch.arrays import Floats, Ints
from dcdispatch.case.schema import VOLTAGE_EXPONENTS, Load
from dcdispatch.model.devices.device import Context, Device, Figures, Quantities, behind_converter
from dcdispatch.model.inputs import Inputs, Series, chosen, each

if TYPE_CHECKING:
    from dcdispatch.model.formulation import Formulation
    from dcdispatch.model.operation import Operation


class Loads(Device[Load]):
    """Most loads are plain: nothing but a fixed demand. No array is made for those."""

    LIST = "loads"
    IS_DEMAND = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        is_plain = [
            u.model == "power" and u.efficiency == 1 and u.shed_cost_per_kwh is None
            for u in self.units
        ]
        self._plain, self._other = chosen(is_plain), chosen(not plain for plain in is_plain)
        others = [self.units[i] for i in self._other]
        self._plain_demand, self._other_demand = (
            self._series(self._plain),
            self._series(self._other),
        )
        self._efficiency = each(others, "efficiency")
        self._exponent = np.array([VOLTAGE_EXPONENTS[u.model] for u in others], dtype=np.int64)
        # These three count among the others.
        self._steady, self._varying = chosen(self._exponent == 0), chosen(self._exponent > 0)
        self._sheddable = chosen(u.shed_cost_per_kwh is not None for u in others)
        self._shed_cost = each(self.listed, "shed_cost_per_kwh")

    def _series(self, of: Ints) -> Series:
        units = (self.units[i] for i in of)
        return Series(
            [(1.0 if u.power_kw is None else u.power_kw, u.profile) for u in units], self.profiles
        )

    @property
    def listed(self) -> Sequence[Load]:
        return [unit for unit in self.units if unit.shed_cost_per_kwh is not None]

    @property
    def ratings_kw(self) -> Floats:
        """Where the profile is the demand, its peak."""
        metered = {unit.profile for unit in self.units if unit.power_kw is None}
        peaks = {
            name: self.profiles.peak(name) for name in self.profiles.readings if name in metered
        }
        sizes = [peaks[str(u.profile)] if u.power_kw is None else u.power_kw for u in self.units]
        return np.abs(np.array(sizes, dtype=np.float64))

    def demand_kw(self, inputs: Inputs) -> Floats:
        """Of each load, at nominal voltage."""
        return self._series(np.arange(len(self.units)))(inputs) * inputs.load_scale[:, None]

    def formulate(self, model: "Formulation", start: Quantities) -> None:
        scale, plain, efficiency = (
            model.inputs.load_scale[:, None],
            self._plain_demand,
            self._efficiency,
        )
        model.demand(self, self._plain, model.inputs.profiles * scale, plain.columns, plain.factors)
        if not len(self._other):
            return
        demand = self._other_demand(model.inputs) * scale
        drawn = behind_converter(demand, efficiency)

        if len(some := self._steady):
            model.demand(self, self._other[some], drawn, some, np.ones(len(some)))
            model.fixed_loss((drawn - demand)[:, some].sum(axis=1))
        if len(some := self._varying):
            fixed, of, exponent = -drawn[:, some], self._other[some], self._exponent[some]
            model.power(
                self, "draw", fixed, fixed, of=of, loss=efficiency[some] - 1, exponent=exponent
            )
        if self.minimise_cost and len(some := self._sheddable):
            most, of, exponent = (
                np.maximum(drawn[:, some], 0),
                self._other[some],
                self._exponent[some],
            )
            model.power(
                self,
                "shed",
                0.0,
                most,
                of=of,
                cost=self._shed_cost * efficiency[some],
                exponent=exponent,
            )

    def _served_and_shed(self, operation: "Operation") -> tuple[Floats, Floats]:
        """Of the loads that are not plain, behind their converters."""
        served = self._other_demand(operation.inputs) * operation.inputs.load_scale[:, None]
        varying = [self.units[i] for i in self._other[self._varying]]
        served[:, self._varying] *= operation.voltage_pu(varying) ** self._exponent[self._varying]
        shed = np.zeros((len(served), len(self._sheddable)))
        if self.minimise_cost and len(self._sheddable):
            shed = operation.kw(self, "shed") * self._efficiency[self._sheddable]
        served[:, self._sheddable] -= shed
        return served, shed

    def power_kw(self, operation: "Operation") -> Floats:
        power = -self.demand_kw(operation.inputs)
        power[:, self._other] = -behind_converter(
            self._served_and_shed(operation)[0], self._efficiency
        )
        return power

    def figures(self, operation: "Operation") -> Figures:
        inputs, (served, shed) = operation.inputs, self._served_and_shed(operation)
        drawn = behind_converter(served, self._efficiency)
        totals = {
            "load_kw": self._plain_demand.total(inputs) * inputs.load_scale + served.sum(axis=1),
            "shed_kw": shed.sum(axis=1),
            "conversion_loss_kw": (drawn - served).sum(axis=1),
            "shed_cost": (shed * self._shed_cost).sum(axis=1),
        }
        return Figures({"power_kw": -drawn[:, self._sheddable]}, totals)
