"""A flexible load needs some energy during each visit, and does not mind when.

    0 <= served <= max_kw times the share of the step that lies in the visit
    p = -far side(served)
    sum of hours served = what the visit still needs, or at least its share if the plan ends first

Energies and `served` are behind the converter. The case's rows with one name are one unit.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dcdispatch.case.schema import FlexibleLoad
from dcdispatch.case.visits import Calendar, Visit, rows_by_name, rows_in_view
from dcdispatch.clock.timeline import DAY, HOUR
from dcdispatch.common.arrays import Flags, Floats, Ints
from dcdispatch.common.errors import counted, listing
from dcdispatch.model.constraints import NO_CONSTRAINT
from dcdispatch.model.devices.declarations import (
    DeviceResults,
    Quantities,
    SinceMeasurement,
    StateVariable,
    UnusableError,
)
from dcdispatch.model.devices.device import Device
from dcdispatch.model.expressions import Expression
from dcdispatch.model.inputs import StepInputs
from dcdispatch.model.unit_group import SiteFacts
from dcdispatch.model.violations import Violations, find_violations
from dcdispatch.results.limits import Limit

if TYPE_CHECKING:
    from dcdispatch.model.formulation import Formulation
    from dcdispatch.model.operation import Operation

# This is what the visit under way still needs.
NEEDED = StateVariable("needed_kwh", "energy", "kWh", is_headline=False)
ENERGY = Limit("energy_kwh", "kWh", is_floor=True)

# Where not all can be had, a vehicle comes before a battery's band.
PRIORITY = 3.0
FURTHEST_DEADLINE = 366 * DAY
# A measurement this long before a visit still counts for it.
EARLY = 3 * HOUR
# Many chargers report whole kWh.
ENERGY_RESOLUTION_KWH = 1.0


@dataclass(frozen=True)
class _Stay:
    """A visit, as far as it lies in some steps."""

    visit: Visit
    unit: int
    lane: int  # Visits of one unit that share a step are in different lanes of variables.
    steps: slice
    most_kw: Floats  # by those steps
    had_kwh: float  # before those steps
    needs_kwh: float  # from those steps on
    due_kwh: float  # the part of that which is due by the end of the last step that is planned
    is_guessed: bool  # It began earlier, and nothing says what it has had.


class VehicleWants(NamedTuple):
    """What each vehicle can take in one step, behind its converter."""

    most_kw: Floats
    even_kw: Floats  # to charge evenly over what is left of its visit
    needs_kwh: Floats  # in all, from the step's start


class FlexibleLoads(Device[FlexibleLoad]):
    """The case's flexible loads, such as vehicles."""

    LIST = "flexible_loads"
    STATES = (NEEDED,)
    MEMORY = ("due_at_h",)  # the end of the visit that `needed_kwh` is of, in hours since 1970
    # The first two are given in the last known step of a visit, and the third is 1 if it ends then.
    TRACKED = ("due_kwh", "delivered_kwh", "is_over")
    HEDGES = ("leaves_early_h",)  # A plan fills the vehicle this long before its visit should end.
    LIMITS = (ENERGY,)

    def __init__(self, facts: SiteFacts) -> None:
        super().__init__(facts)
        names = list(rows_by_name(self.units))
        self._rows = rows_in_view(self.units, is_forecast=self.is_hedged)
        self._calendar = Calendar(self._rows, self.zone)
        rows_of_name = rows_by_name(self._rows)
        rows_by_unit = [rows_of_name[name] for name in names]
        self.units = [
            max((self._rows[row] for row in rows), key=lambda row: row.max_kw)
            for rows in rows_by_unit
        ]
        self._unit_of_row = {row: unit for unit, rows in enumerate(rows_by_unit) for row in rows}
        lanes = [self._calendar.most_in_a_step(rows, self.step) for rows in rows_by_unit]
        self._lane_counts = np.array(lanes)

    def describe(self) -> str:
        return f"{len(self.units):,}, in {counted(len(self._rows), 'row')}"

    @property
    def ratings_kw(self) -> Floats:
        return self.each("max_kw")

    def demand_kwh(self, periods: Iterable[StepInputs]) -> Floats:
        """Return the whole energy of the visits that touch these periods, by unit."""
        scales: dict[Visit, float] = {}
        for inputs in periods:
            for visit in self._visits_in(inputs):
                scales.setdefault(visit, inputs.load_scale[0])
        demand_kwh = np.zeros(len(self.units))
        for visit, scale in scales.items():
            demand_kwh[self._unit_of_row[visit.row]] += self._rows[visit.row].energy_kwh * scale
        return demand_kwh

    def deadline(self, end: int) -> int:
        latest = max((visit.end for visit in self._calendar.between(end - 1, end)), default=end)
        return min(max(latest, end), end + FURTHEST_DEADLINE)

    def visits(self, start: int, end: int) -> list[tuple[int, Visit, float]]:
        """Return the visits that touch this time, in order, each with its unit and its energy."""
        return [
            (self._unit_of_row[visit.row], visit, self._rows[visit.row].energy_kwh)
            for visit in self._calendar.between(start, end)
        ]

    def _visits_in(self, inputs: StepInputs) -> list[Visit]:
        return self._calendar.between(int(inputs.time[0]), int(inputs.time[-1]) + self.step)

    def _hours_in(self, visit: Visit, stamps: Ints) -> Floats:
        """Return how long the visit lasts within each of the steps that start at these stamps."""
        inside = np.minimum(stamps + self.step, visit.end) - np.maximum(stamps, visit.start)
        return np.asarray(inside.clip(0) / HOUR)

    def _stays(self, start: Quantities, inputs: StepInputs, is_planned: Flags) -> Iterator[_Stay]:
        """Yield the visits in these steps, in order. Only steps that are planned can serve them."""
        time = inputs.time
        begin = int(time[0])
        end = int((time[is_planned] + self.step).max(initial=begin))
        stays_so_far = np.zeros(len(self.units), dtype=np.int64)
        for visit in self._visits_in(inputs):
            steps = slice(*np.searchsorted(time, [visit.start - self.step + 1, visit.end]))
            if steps.start == steps.stop:
                continue
            row = self._rows[visit.row]
            unit = self._unit_of_row[visit.row]
            needs = row.energy_kwh * inputs.load_scale[steps.start]
            had = 0.0
            is_in_the_state = abs(start["due_at_h"][unit] - visit.end / HOUR) < 1e-6
            is_guessed = visit.start < begin and not is_in_the_state
            if is_in_the_state:
                had = max(needs - start["needed_kwh"][unit], 0)
                needs = start["needed_kwh"][unit]
            elif is_guessed:
                needs = min(needs, row.max_kw * (visit.end - begin) / HOUR)

            since = max(visit.start, begin)
            due_share = min(max(end - since, 0) / (visit.end - since), 1)
            share_of_step = self._hours_in(visit, time[steps]) / self.hours
            most_kw = row.max_kw * share_of_step * is_planned[steps]
            lane = stays_so_far[unit] % self._lane_counts[unit]
            stays_so_far[unit] += 1
            yield _Stay(
                visit, unit, lane, steps, most_kw, had, needs, due_share * needs, is_guessed
            )

    def _at_once(self, stay: _Stay, most_kw: Floats) -> Floats:
        """Return the power by step of a stay that takes all it may have, until it has enough."""
        so_far: Floats = np.minimum(most_kw.cumsum(), stay.needs_kwh / self.hours)
        return np.diff(so_far, prepend=0)

    def formulate(self, model: "Formulation", start: Quantities) -> None:
        every_stay = self._stays(start, model.inputs, ~model.inputs.missing)
        stays = [stay for stay in every_stay if stay.needs_kwh > 0 and stay.most_kw.any()]
        shape = self._lane_counts.max(), model.steps, len(self.units)
        most_kw = np.zeros(shape)
        stay_numbers = np.full(shape, NO_CONSTRAINT)
        for number, stay in enumerate(stays):
            most_kw[stay.lane, stay.steps, stay.unit] = self._safe_kw(stay, model.inputs)
            stay_numbers[stay.lane, stay.steps, stay.unit] = number

        loss = self.conversion.loss_of_demand
        demand = model.add_power(self, "demand", -most_kw.sum(axis=0), 0.0, loss=loss, draws=loss)
        served_by_lane = self._split_into_lanes(model, -demand, most_kw)
        if self.is_hedged:  # A vehicle may leave early, so it is not made to wait for nothing.
            model.put_off(demand, 2.0)
        if stays:
            due_kwh = np.array([stay.due_kwh for stay in stays])
            needs_kwh = np.array([stay.needs_kwh for stay in stays])
            parts = [
                (self.hours * served, stay_numbers[lane])
                for lane, served in enumerate(served_by_lane)
            ]
            model.constrain_sums(parts, due_kwh, needs_kwh, priority=PRIORITY / min(self.hours, 1))

    def _ready_by(self, stay: _Stay, inputs: StepInputs) -> int:
        """Return the instant by which a stay should be full, in case the vehicle leaves early."""
        early_h = self.hedge(inputs, "leaves_early_h")[stay.steps.start, stay.unit]
        return stay.visit.end - (0 if np.isnan(early_h) else round(early_h * HOUR))

    def _safe_kw(self, stay: _Stay, inputs: StepInputs) -> Floats:
        """Return a stay's most power by step, with none after it could and should be full."""
        if not self.is_hedged:
            return stay.most_kw
        hours_in_time = (self._ready_by(stay, inputs) - inputs.time[stay.steps]) / HOUR
        in_time_kw = stay.most_kw * np.clip(hours_in_time / self.hours, 0, 1)
        return np.maximum(in_time_kw, self._at_once(stay, stay.most_kw))

    def most_needed_kwh(self, operation: "Operation") -> Floats:
        """Return the most that each vehicle may still need at a step's end, to be full in time.

        It is 0 where no visit is expected, and NaN shortly before one, when a vehicle can wait.
        """
        inputs = operation.inputs
        step_ends = inputs.time + self.step
        most = np.zeros((len(inputs), len(self.units)))
        for unit, visit, _ in self.visits(int(inputs.time[0]), int(step_ends[-1]) + EARLY):
            most[(step_ends > visit.start - EARLY) & (step_ends <= visit.start), unit] = np.nan
        early_h = np.nan_to_num(self.hedge(inputs, "leaves_early_h"))
        for unit, visit, _ in self.visits(int(inputs.time[0]), int(step_ends[-1])):
            steps = slice(*np.searchsorted(inputs.time, [visit.start - self.step + 1, visit.end]))
            hours_left = (visit.end - step_ends[steps]) / HOUR - early_h[steps, unit]
            most[steps, unit] = self._rows[visit.row].max_kw * hours_left.clip(0)
        return np.maximum(most, operation.state(self, "needed_kwh"))

    def wants_now(self, start: Quantities, inputs: StepInputs) -> "VehicleWants":
        """Return what each vehicle can take in the one step of these inputs."""
        wants = VehicleWants(*np.zeros((3, len(self.units))))
        for stay in self._stays(start, inputs, ~inputs.missing):
            most_kw = min(stay.most_kw[0], stay.needs_kwh / inputs.hours[0])
            wants.most_kw[stay.unit] += most_kw
            wants.even_kw[stay.unit] += min(stay.due_kwh / self.hours, most_kw)
            wants.needs_kwh[stay.unit] += stay.needs_kwh
        return wants

    def share_present(self, inputs: StepInputs) -> Floats:
        """Return, by vehicle, for what share of the one step of these inputs it is plugged in."""
        shares = np.zeros(len(self.units))
        for visit in self._visits_in(inputs):
            shares[self._unit_of_row[visit.row]] += (
                self._hours_in(visit, inputs.time)[0] / self.hours
            )
        return shares

    def even_kw(self, inputs: StepInputs) -> Floats:
        """Return, by step, what all vehicles take if each charges evenly over its visit."""
        total_kw = np.zeros(len(inputs))
        for visit in self._visits_in(inputs):
            steps = slice(*np.searchsorted(inputs.time, [visit.start - self.step + 1, visit.end]))
            share_of_step = self._hours_in(visit, inputs.time[steps]) / self.hours
            total_kw[steps] += self._rows[visit.row].energy_kwh / visit.hours * share_of_step
        return total_kw * inputs.load_scale

    def _split_into_lanes(
        self, model: "Formulation", served: Expression, most_kw: Floats
    ) -> list[Expression]:
        """Return what each lane is served. `most_kw` is by lane, step and unit.

        A unit's losses go by all that it is served, so its first lane gets what the others leave.
        """
        every_unit = np.arange(len(self.units))
        later_lanes = []
        for lane in range(1, len(most_kw)):
            of = np.flatnonzero(self._lane_counts > lane)
            variable = model.add_quantity(self, f"lane {lane}", 0.0, most_kw[lane][:, of], of=of)
            later_lanes.append(variable.among(of, every_unit))
        first_lane = served - sum(later_lanes, Expression())
        if later_lanes:
            is_shared = most_kw[1:].sum(axis=0) > 0
            model.add_constraint(first_lane, 0.0, most_kw[0], where=is_shared)
        return [first_lane, *later_lanes]

    def planned_kw(self, operation: "Operation") -> Floats:
        return -self.conversion.far_side(np.maximum(-operation.sum_of_powers(self), 0))

    def remarks(self, start: Quantities, operation: "Operation") -> Iterator[str]:
        if not operation.is_end.any():
            return
        own_steps = int(operation.is_end.argmax()) + 1
        stays = self._stays(start, operation.inputs, operation.plan.solution.converged)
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
        for stay in self._stays(start, inputs, ~inputs.missing):
            served_kw[stay.steps, stay.unit] += self._at_once(stay, stay.most_kw)
        return -self.conversion.far_side(served_kw)

    def advance(self, start: Quantities, inputs: StepInputs, power_kw: Floats) -> Quantities:
        is_known = ~np.isnan(power_kw[:, 0])
        unclaimed_kw = np.nan_to_num(self.conversion.near_side(-power_kw))
        needed = np.zeros(power_kw.shape)
        due_at = np.zeros(power_kw.shape)
        due = np.full(power_kw.shape, np.nan)
        delivered = np.full(power_kw.shape, np.nan)
        is_over = np.zeros(power_kw.shape)
        # Where two visits share a step, the earlier takes what it needs first.
        for stay in self._stays(start, inputs, is_known):
            place = stay.steps, stay.unit
            served_kw = self._at_once(stay, np.minimum(unclaimed_kw[place], stay.most_kw))
            unclaimed_kw[place] -= served_kw
            served_kwh = served_kw.cumsum() * self.hours
            goes_on = inputs.time[stay.steps] + self.step < stay.visit.end
            needed[place] = np.maximum(stay.needs_kwh - served_kwh, 0) * goes_on
            due_at[place] = stay.visit.end / HOUR * goes_on

            known_steps = np.flatnonzero(is_known[stay.steps])
            if len(known_steps):
                last = stay.steps.start + known_steps[-1], stay.unit
                # If two visits end in one step, the one that is shorter of energy is reported.
                other_is_worse = due[last] - delivered[last] > stay.due_kwh - served_kwh[-1]
                ends_here = not goes_on[known_steps[-1]]
                if not other_is_worse and (ends_here or not is_over[last]):
                    is_over[last] = ends_here
                    due[last] = stay.had_kwh + stay.due_kwh
                    delivered[last] = stay.had_kwh + served_kwh[-1]
        return {
            "needed_kwh": needed,
            "due_at_h": due_at,
            "due_kwh": due,
            "delivered_kwh": delivered,
            "is_over": is_over,
        }

    def is_reporting(self, state: Quantities) -> Flags:
        return np.asarray(state["due_at_h"] > 0)  # An empty bay has nothing to report.

    def project_measurement(self, since: SinceMeasurement, planned: Quantities) -> dict[str, float]:
        """Return the need of the visit under way or, for a vehicle that came early, of the next."""
        unit = since.unit
        as_planned = {name: float(values[unit]) for name, values in planned.items()}
        visits = self._calendar.between(since.time, max(since.until, since.time + EARLY))
        visit = next((visit for visit in visits if self._unit_of_row[visit.row] == unit), None)
        if visit is None:
            if since.value:
                raise UnusableError("belongs to no visit; add one to flexible_loads")
            return as_planned
        # Long before a visit, a need of nothing only says that no vehicle is there yet.
        is_of_an_empty_bay = not since.value and visit.start > since.time + EARLY
        if visit.end <= since.until or is_of_an_empty_bay:
            return as_planned

        state = {"needed_kwh": since.value, "due_at_h": visit.end / HOUR}
        if len(since.inputs) and visit.start < since.until:
            # Of the step that the measurement lies in, only the part after it is still to come.
            inside_h = self._hours_in(visit, since.inputs.time)
            to_come = np.minimum(since.inputs.hours, inside_h) / np.where(inside_h > 0, inside_h, 1)
            power_kw = np.zeros((len(since.inputs), len(self.units)))
            served_kw = self.conversion.near_side(-np.nan_to_num(since.power_kw), np.array([unit]))
            power_kw[:, unit] = -self.conversion.far_side(served_kw * to_come, np.array([unit]))
            start = {name: np.full(len(self.units), value) for name, value in state.items()}
            needed = self.advance(start, since.inputs, power_kw)["needed_kwh"]
            state["needed_kwh"] = float(needed[-1, unit])
        return state

    def least_reading(self, unit: int, value: float, time: int, later: int) -> float:
        return value - self.units[unit].max_kw * (later - time) / HOUR - ENERGY_RESOLUTION_KWH

    def _margin_kwh(self, operation: "Operation") -> float:
        return 10 * operation.margin_kw

    def results(self, operation: "Operation") -> DeviceResults:
        drawn = -operation.power_kw(self)
        served = self.conversion.near_side(drawn)
        return DeviceResults((drawn - served)[:, self.lossy], {"load_kw": served.sum(axis=1)})

    def violations(self, operation: "Operation") -> Iterator[Violations]:
        # A visit that goes on owes its share only at the end of a plan.
        is_due = (operation.state(self, "is_over") > 0) | operation.is_end[:, None]
        due = np.where(is_due, operation.state(self, "due_kwh"), np.nan)
        delivered = operation.state(self, "delivered_kwh")
        yield from find_violations(ENERGY, self.names, delivered, due, self._margin_kwh(operation))
