"""A thermal store turns electricity into heat or cold, and keeps that for a thermal demand.

    -max_kw <= p <= 0,    made = -cop far side(p)
    stored = retention stored before + hours (made - demand + unmet)
    0 <= stored <= capacity, and at the plan's end stored / capacity >= final_soc

Only `p` is electric. Demand is unmet only while the store is empty. That is a violation, and is
not made up for later.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from dcdispatch.case.schema import ThermalStore
from dcdispatch.common.arrays import Flags, Floats
from dcdispatch.model.devices.declarations import DeviceResults, DrawNow, Quantities, StateVariable
from dcdispatch.model.devices.device import Device
from dcdispatch.model.devices.store import EnergyStore
from dcdispatch.model.inputs import StepInputs
from dcdispatch.model.unit_group import SiteFacts
from dcdispatch.model.violations import SOC_MARGIN, Violations, find_violations
from dcdispatch.results.limits import Limit

if TYPE_CHECKING:
    from dcdispatch.model.formulation import Formulation
    from dcdispatch.model.operation import Operation

SOC = StateVariable("soc", "charge", "%", most=1, initial_key="initial_soc")
DEMAND = Limit("demand_kw", "kW", is_floor=True, element="thermal store", elements="thermal stores")
FINAL_SOC = Limit(
    "final_soc",
    "of its capacity",
    is_floor=True,
    element="thermal store",
    elements="thermal stores",
    decimals=3,
)

# Where not all can be had, the demand comes before a battery's band and before any `final_soc`.
DEMAND_PRIORITY = 3.0


class ThermalStores(Device[ThermalStore]):
    """The case's thermal stores, such as cold stores, ice banks and water tanks."""

    LIST = "thermal_stores"
    STATES = (SOC,)
    TRACKED = ("unmet_kw",)
    LIMITS = (DEMAND, FINAL_SOC)

    def __init__(self, facts: SiteFacts) -> None:
        super().__init__(facts)
        self._capacity_kwh = self.each("capacity_kwh")
        self._max_kw = self.series("max_kw")
        self._demand_kw = self.series("demand_kw")
        self._store = EnergyStore(self.each("loss_per_day"))
        # For a power at the bus, this gives the heat or cold that is made. Both are negative.
        self._making = self.each("cop") * self.conversion.inward
        has_final_soc = ~np.isnan(self.each("final_soc"))
        self._target_soc = np.where(has_final_soc, self.each("final_soc"), self.each("initial_soc"))
        # A hedged plan is soon made again, so the default holds only after its look-ahead.
        self._ends_at_midnight = has_final_soc | (not self.is_hedged)

    def describe(self) -> str:
        return f"{len(self.units):,}, {self._capacity_kwh.sum():,g} kWh thermal"

    def _thermal_demand_kw(self, inputs: StepInputs) -> Floats:
        """Return the demand for heat or cold, by step and store."""
        return np.maximum(self._demand_kw(inputs), 0) * inputs.load_scale[:, None]

    def demand_kw(self, inputs: StepInputs) -> Floats:
        """Return the electricity that would just make the thermal demand, by step and store."""
        return -self._making.inverse(-self._thermal_demand_kw(inputs))

    def _owes_final_soc(self, is_end: Flags, is_last: Flags) -> Flags:
        """Return, by step and store, where `final_soc` holds."""
        return np.where(self._ends_at_midnight, is_end[:, None], is_last[:, None])

    def formulate(self, model: "Formulation", start: Quantities) -> None:
        capacity = self._capacity_kwh
        demand_kw = self._thermal_demand_kw(model.inputs)
        loss = self.conversion.inward.minus_x
        power = model.add_power(self, "power", -self._max_kw(model.inputs), 0.0, loss=loss)
        stored = model.add_quantity(self, "stored", 0.0, capacity)
        unmet = model.add_quantity(self, "unmet", 0.0, demand_kw)
        drawn = power.through(self._making) - unmet
        self._store.constrain(model, stored, drawn, start["soc"] * capacity, demand_kw)

        # A shortfall is weighed as electricity, like those of the other devices.
        electric = 1 / self.each("cop")
        per_kwh = 1 / min(self.hours, 1)
        priority = DEMAND_PRIORITY * per_kwh * self.hours
        model.add_constraint(-electric * unmet, 0.0, where=demand_kw > 0, priority=priority)
        is_last = np.arange(model.steps) == model.steps - 1
        is_owed = self._owes_final_soc(model.is_end, is_last) & (self._target_soc > 0)
        target = electric * self._target_soc * capacity
        model.add_constraint(electric * stored, target, where=is_owed, priority=per_kwh)

    def planned_kw(self, operation: "Operation") -> Floats:
        return np.clip(operation.sum_of_powers(self), -self._max_kw(operation.inputs), 0)

    def _power_to_reach(self, soc: Floats, target_soc: Floats, inputs: StepInputs) -> Floats:
        """Return the power within `max_kw` that ends one step nearest to a charge, by store."""
        hours = inputs.hours[0]
        lacking_kwh = (target_soc - self._store.retention(hours) * soc) * self._capacity_kwh
        wanted_kw = np.maximum(lacking_kwh / hours + self._thermal_demand_kw(inputs)[0], 0)
        max_kw: Floats = self._max_kw(inputs)[0]
        return np.maximum(self._making.inverse(-wanted_kw), -max_kw)

    def unplanned_kw(self, start: Quantities, inputs: StepInputs) -> Floats:
        """Return what a thermostat draws to keep each store at its `final_soc`."""
        power_kw = np.zeros((len(inputs), len(self.units)))
        soc = start["soc"]
        for t in np.flatnonzero(~inputs.missing):
            power_kw[t] = self._power_to_reach(soc, self._target_soc, inputs[t : t + 1])
            soc = self.advance({"soc": soc}, inputs[t : t + 1], power_kw[t : t + 1])["soc"][0]
        return power_kw

    def draw_now(self, start: Quantities, inputs: StepInputs, reserve_soc: Floats) -> DrawNow:
        levels = np.zeros((3, len(self.units)))
        levels[1] = np.nan_to_num(reserve_soc)
        levels[2] = 1
        return DrawNow(*-self._power_to_reach(start["soc"], levels, inputs))

    def needed_soc(self, operation: "Operation") -> Floats:
        """Return the stock for later steps whose demand is more than `max_kw` can make."""
        most_made_kw = -self._making(-self._max_kw(operation.inputs))
        demand_kw = np.nan_to_num(self._thermal_demand_kw(operation.inputs))
        lacking_soc = (demand_kw - most_made_kw) * self.hours / self._capacity_kwh
        retention = self._store.retention(self.hours)
        needed = np.zeros(demand_kw.shape)
        for t in range(len(needed) - 1, 0, -1):
            needed[t - 1] = np.clip((needed[t] + lacking_soc[t]) / retention, 0, 1)
        return np.minimum(needed, operation.state(self, "soc"))

    def worth_of_drawing(self, operation: "Operation") -> Floats:
        return -operation.worth_later(self, "power")

    def advance(self, start: Quantities, inputs: StepInputs, power_kw: Floats) -> Quantities:
        capacity = self._capacity_kwh
        drawn_kw = self._making(power_kw) + self._thermal_demand_kw(inputs)
        stored_kwh, lacking_kwh = self._store.bounded_trajectory(
            start["soc"] * capacity, drawn_kw, inputs.hours, capacity
        )
        return {"soc": stored_kwh / capacity, "unmet_kw": lacking_kwh / self.hours}

    def results(self, operation: "Operation") -> DeviceResults:
        power = operation.power_kw(self)
        beyond_converter = self.conversion.inward(power)
        return DeviceResults(
            loss_kw=(beyond_converter - power)[:, self.lossy],
            totals={"load_kw": -beyond_converter.sum(axis=1)},
        )

    def violations(self, operation: "Operation") -> Iterator[Violations]:
        demand_kw = self._thermal_demand_kw(operation.inputs)
        served_kw = demand_kw - operation.state(self, "unmet_kw")
        # The solver's rounding adds up over the steps.
        rounding_kwh = 10 * operation.margin_kw * self.each("cop")
        margin_soc = SOC_MARGIN + rounding_kwh / self._capacity_kwh
        margin_kw = margin_soc * self._capacity_kwh / self.hours
        yield from find_violations(DEMAND, self.names, served_kw, demand_kw, margin_kw)
        is_owed = self._owes_final_soc(operation.is_end, operation.is_last)
        final_soc = np.where(is_owed, operation.state(self, "soc"), np.nan)
        yield from find_violations(FINAL_SOC, self.names, final_soc, self._target_soc, margin_soc)
