"""A flexible load needs some energy during each visit, and does not mind when.

Its power is -far side(served), where `served` is behind the converter and negative while it feeds
back. The case's rows with one name are one unit. The device's parts are in the files beside this:
its visits in `flexible_load_stays`, its equations in `flexible_load_plan`, and what a measurement
says in `flexible_load_readings`.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dcdispatch.case.schema import FlexibleLoad
from dcdispatch.case.visits import Visit
from dcdispatch.clock.timeline import DAY, HOUR
from dcdispatch.common.arrays import Flags, Floats, Ints
from dcdispatch.common.errors import counted, listing
from dcdispatch.model.devices.declarations import (
    DeviceResults,
    Quantities,
    SinceMeasurement,
    StateVariable,
)
from dcdispatch.model.devices.device import Device
from dcdispatch.model.devices.flexible_load_readings import NeedReading
from dcdispatch.model.devices.flexible_load_stays import (
    DUE_AT,
    HAD_LOW_STEP,
    LEAVES_AT,
    NEEDED_KWH,
    REPLACED_UNTIL,
    SPARE_LEFT,
    Fleet,
    instant_of_hours,
)
from dcdispatch.model.inputs import StepInputs
from dcdispatch.model.unit_group import SiteFacts
from dcdispatch.model.violations import Violations, find_violations
from dcdispatch.results.limits import Limit

if TYPE_CHECKING:
    from dcdispatch.model.formulation import Formulation
    from dcdispatch.model.operation import Operation

NEEDED = StateVariable(NEEDED_KWH, "energy", "kWh", is_headline=False, departure_column="leaves_at")
ENERGY = Limit("energy_kwh", "kWh", is_floor=True)

FURTHEST_DEADLINE = 366 * DAY
# Many chargers report whole kWh.
ENERGY_RESOLUTION_KWH = 1.0
_ALL = slice(None)


class FlexibleLoads(Device[FlexibleLoad]):
    """The case's flexible loads, such as vehicles."""

    LIST = "flexible_loads"
    STATES = (NEEDED,)
    MEMORY = (DUE_AT, LEAVES_AT, REPLACED_UNTIL)
    # The first two are given in the last known step of a visit, and the third is 1 if it ends then.
    TRACKED = ("due_kwh", "delivered_kwh", "is_over")
    HEDGES = ("leaves_early_h",)  # A plan fills the vehicle this long before its visit should end.
    LIMITS = (ENERGY,)

    def __init__(self, facts: SiteFacts) -> None:
        super().__init__(facts)
        self.fleet = Fleet(self)
        reporting = {row.name for row in self.units if row.reports_leaves_at}
        self.units = self.fleet.units
        self._reports_leaves_at = np.array([name in reporting for name in self.names])

    def describe(self) -> str:
        return f"{len(self.units):,}, in {counted(len(self.fleet.rows), 'row')}"

    @property
    def ratings_kw(self) -> Floats:
        return np.maximum(self.each("max_kw"), self.fleet.max_discharge_kw)

    @cached_property
    def has_prices(self) -> bool:
        has_wear = any(row.wear_cost_per_kwh for row in self.fleet.rows)
        return has_wear and len(self.fleet.feeding_back) > 0

    def served_kw(self, power_kw: Floats, of: Ints | slice = _ALL) -> Floats:
        """Return what the units `of` receive behind their converters, for powers into their bus."""
        served_kw = self.conversion.near_side(-power_kw, of)
        if not len(self.fleet.feeding_back):
            return served_kw
        inward = self.conversion.inward[np.arange(len(self.units))[of]]
        return np.where(power_kw > 0, inward.inverse(-power_kw), served_kw)

    def demand_kwh(self, periods: Iterable[StepInputs]) -> Floats:
        """Return the whole energy of the visits that touch these periods, by unit."""
        scales: dict[Visit, float] = {}
        for inputs in periods:
            for visit in self.fleet.listed_in(inputs):
                scales.setdefault(visit, inputs.load_scale[0])
        demand_kwh = np.zeros(len(self.units))
        for visit, scale in scales.items():
            unit = self.fleet.unit_of_row[visit.row]
            demand_kwh[unit] += self.fleet.rows[visit.row].energy_kwh * scale
        return demand_kwh

    def deadline(self, end: int, start: Quantities | None) -> int:
        ends = [end, *(visit.end for visit in self.fleet.listed(end - 1, end))]
        if start is not None:
            ends.append(instant_of_hours(start[LEAVES_AT].max()))
        return min(max(ends), end + FURTHEST_DEADLINE)

    def formulate(self, model: "Formulation", start: Quantities) -> None:
        # This loads the solver, which `check` and `report` can do without.
        from dcdispatch.model.devices.flexible_load_plan import FleetPlan  # noqa: PLC0415

        FleetPlan(self, self.fleet, model, start).formulate()

    def planned_kw(self, operation: "Operation") -> Floats:
        least_kw = -self.fleet.max_discharge_kw
        return -self.conversion.far_side(np.maximum(-operation.sum_of_powers(self), least_kw))

    def remarks(self, start: Quantities, operation: "Operation") -> Iterator[str]:
        if not operation.is_end.any():
            return
        own_steps = int(operation.is_end.argmax()) + 1
        stays = self.fleet.stays(start, operation.inputs, operation.plan.solution.converged)
        begun = [stay for stay in stays if stay.steps.start < own_steps]
        shortfall = operation.state(self, "due_kwh") - operation.state(self, "delivered_kwh")
        is_short_later = (shortfall[own_steps:] > self._margin_kwh(operation)).any(axis=0)
        units_by_remark = {
            "arrived before any stored plan, so the plan gives all the energy that still fits": [
                stay.unit for stay in begun if stay.is_guessed
            ],
            "will stay past the profiles' end, so the plan owes only the share due by then": [
                stay.unit for stay in begun if stay.due_kwh < stay.needs_kwh
            ],
            "will be short of energy after the plan's own steps": np.flatnonzero(
                is_short_later
            ).tolist(),
        }
        for words, units in units_by_remark.items():
            if units:
                yield f"{listing([self.names[unit] for unit in dict.fromkeys(units)])} {words}."

    def unplanned_kw(self, start: Quantities, inputs: StepInputs) -> Floats:
        """Return the set-points at which each vehicle charges on arrival."""
        served_kw = np.zeros((len(inputs), len(self.units)))
        for stay in self.fleet.stays(start, inputs, ~inputs.missing):
            served_kw[stay.steps, stay.unit] += stay.at_once(stay.most_kw, self.hours)
        return -self.conversion.far_side(served_kw)

    def initial_state(self) -> Quantities:
        state = super().initial_state()
        if self.fleet.has_least_power.any():
            state[HAD_LOW_STEP] = np.zeros(len(self.units))
        if len(self.fleet.feeding_back):
            state[SPARE_LEFT] = np.zeros(len(self.units))
        return state

    def advance(self, start: Quantities, inputs: StepInputs, power_kw: Floats) -> Quantities:
        return self.fleet.advance(start, inputs, self.served_kw(power_kw))

    def is_reporting(self, state: Quantities) -> Flags:
        return np.asarray(state[DUE_AT] > 0)  # An empty bay has nothing to report.

    def reported_departures(self, state: Quantities) -> dict[int, int]:
        units = np.flatnonzero(self._reports_leaves_at & self.is_reporting(state)).tolist()
        return {unit: instant_of_hours(state[DUE_AT][unit]) for unit in units}

    def project_measurement(self, since: SinceMeasurement, planned: Quantities) -> dict[str, float]:
        as_planned = {name: float(values[since.unit]) for name, values in planned.items()}
        served_kw = self.served_kw(np.nan_to_num(since.power_kw), np.array([since.unit]))
        return NeedReading(self.fleet, since, served_kw, as_planned).state()

    def least_reading(self, unit: int, value: float, time: int, later: int) -> float:
        return value - self.units[unit].max_kw * (later - time) / HOUR - ENERGY_RESOLUTION_KWH

    def _margin_kwh(self, operation: "Operation") -> float:
        return 10 * operation.margin_kw

    def results(self, operation: "Operation") -> DeviceResults:
        power = operation.power_kw(self)
        served = self.served_kw(power)
        # What is fed back counts against the load, so that a visit adds just its energy to that.
        totals = {"load_kw": served.sum(axis=1)}
        if self.has_prices:
            wear = self.fleet.wear_cost_per_kwh(operation.inputs)
            totals["wear_cost"] = (np.maximum(-served, 0) * wear).sum(axis=1)
        return DeviceResults((-power - served)[:, self.lossy], totals)

    def violations(self, operation: "Operation") -> Iterator[Violations]:
        # A visit that goes on owes its share only at the end of a plan.
        is_due = (operation.state(self, "is_over") > 0) | operation.is_end[:, None]
        due = np.where(is_due, operation.state(self, "due_kwh"), np.nan)
        delivered = operation.state(self, "delivered_kwh")
        yield from find_violations(ENERGY, self.names, delivered, due, self._margin_kwh(operation))
