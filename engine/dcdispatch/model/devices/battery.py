"""A battery carries energy from step to step, and hands its charge to the next plan.

p = discharge + charge,  discharge >= 0 >= charge, and one of them is 0
stored = stored before - hours (discharge / discharge_efficiency + charge charge_efficiency)
min_soc <= stored / capacity <= max_soc, and at the plan's end stored / capacity >= final_soc
cost = wear_cost_per_kwh discharge
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from dcdispatch.arrays import Floats
from dcdispatch.case.schema import Battery
from dcdispatch.model.devices.device import Device, Figures, Quantities
from dcdispatch.model.linear import at_first_step
from dcdispatch.model.violations import SOC_MARGIN, Broken, broken
from dcdispatch.results import columns

if TYPE_CHECKING:
    from dcdispatch.model.formulation import Formulation
    from dcdispatch.model.operation import Operation


class Batteries(Device[Battery]):
    LIST = "batteries"

    @property
    def ratings_kw(self) -> Floats:
        return self.each("max_discharge_kw")

    @property
    def has_prices(self) -> bool:
        return bool(self.each("wear_cost_per_kwh").any())

    def formulate(self, model: "Formulation", start: Quantities) -> None:
        if self.power_flow:
            model.hold_voltage(self, is_rated=False)
            return
        outward, inward = 1 / self.each("discharge_efficiency"), self.each("charge_efficiency")
        wear, most_out = self.each("wear_cost_per_kwh"), self.each("max_discharge_kw")
        discharge = model.power(self, "discharge", 0.0, most_out, cost=wear, loss=outward - 1)
        charge = model.power(self, "charge", -self.each("max_charge_kw"), 0.0, loss=inward - 1)
        model.one_way(self, discharge, charge, burn=outward - inward)
        model.hold_voltage(self)

        # The charge may lie outside its band only as far as it started there, and is steered back.
        capacity, least, most = (
            self.each("capacity_kwh"),
            self.each("min_soc"),
            self.each("max_soc"),
        )
        floor, ceiling = self._reach(start["soc"])
        stored = model.quantity(self, "stored", floor * capacity, ceiling * capacity)
        taken = model.hours * outward * discharge + model.hours * inward * charge
        at_start = at_first_step(start["soc"] * capacity, model.steps)
        model.require(stored - stored.before() + taken, at_start, at_start)

        wanted = np.where(model.is_end[:, None], np.maximum(least, self.each("target_soc")), least)
        is_open = (wanted > floor) | (most < ceiling)
        model.require(
            stored,
            wanted * capacity,
            np.where(most < ceiling, most * capacity, np.inf),
            where=is_open,
            is_soft=True,
        )

    def _reach(self, start_soc: Floats) -> tuple[Floats, Floats]:
        return np.minimum(self.each("min_soc"), start_soc), np.maximum(
            self.each("max_soc"), start_soc
        )

    def power_kw(self, operation: "Operation") -> Floats:
        power = operation.sum_kw(self)
        if self.power_flow:
            return power
        return np.minimum(
            np.maximum(power, -self.each("max_charge_kw")), self.each("max_discharge_kw")
        )

    def from_cells(self, power: Floats) -> Floats:
        """What the cells give up for this power at the bus; negative while they charge."""
        outward, inward = self.each("discharge_efficiency"), self.each("charge_efficiency")
        return np.where(power > 0, power / outward, power * inward)

    def initial_state(self) -> Quantities:
        return {"soc": self.each("initial_soc")}

    def advance(self, start: Quantities, operation: "Operation") -> Quantities:
        spent = self.from_cells(self.power_kw(operation)).cumsum(axis=0) * operation.hours
        soc = start["soc"] - spent / self.each("capacity_kwh")
        return {"soc": soc if self.power_flow else np.clip(soc, *self._reach(start["soc"]))}

    def recall(self, start: Quantities, dispatch: pa.Table) -> Quantities:
        rows = zip(columns.texts(dispatch, "unit"), columns.values(dispatch, "soc"), strict=True)
        last = {name: soc for name, soc in rows if not np.isnan(soc)}
        return {
            "soc": np.array(
                [last.get(*known) for known in zip(self.names, start["soc"], strict=True)]
            )
        }

    def figures(self, operation: "Operation") -> Figures:
        power = self.power_kw(operation)
        totals = {
            "conversion_loss_kw": (self.from_cells(power) - power).sum(axis=1),
            "cost": (np.maximum(power, 0) * self.each("wear_cost_per_kwh")).sum(axis=1),
        }
        return Figures({"power_kw": power, "soc": operation.state(self, "soc")}, totals)

    def violations(self, operation: "Operation", figures: Figures) -> Iterator[Broken]:
        power, soc = figures.set_points["power_kw"], figures.set_points["soc"]
        for limit, value in (("max_discharge_kw", power), ("max_charge_kw", -power)):
            yield from broken(limit, self.names, value, self.each(limit), operation.margin_kw)
        for limit in ("min_soc", "max_soc"):
            yield from broken(limit, self.names, soc, self.each(limit), SOC_MARGIN)
        at_end = np.where(operation.is_end[:, None], soc, np.nan)
        yield from broken("final_soc", self.names, at_end, self.each("target_soc"), SOC_MARGIN)
