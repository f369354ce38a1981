"""The stays of flexible loads: their visits as far as they lie in some steps, and what each needs.

A visit comes from the case's rows, or from the state if the vehicle has reported when it leaves.
Powers and energies are behind the converter. Times in the state are in hours since 1970.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcdispatch.case.schema import FlexibleLoad
from dcdispatch.case.visits import Calendar, Visit, rows_by_name, rows_in_view
from dcdispatch.clock.timeline import HOUR, SECOND
from dcdispatch.common.arrays import Flags, Floats, Ints
from dcdispatch.model.devices.declarations import Quantities
from dcdispatch.model.inputs import StepInputs, values_of
from dcdispatch.model.unit_group import UnitGroup

# These are the quantities of a unit's state. Stored records fix their names.
NEEDED_KWH = "needed_kwh"  # what the visit under way still needs
DUE_AT = "due_at_h"  # the end of that visit
LEAVES_AT = "leaves_at_h"  # the end of a visit that was reported, or 0
REPLACED_UNTIL = "replaced_until_h"  # That visit replaces the listed ones that end by then.
HAD_LOW_STEP = "had_low_step"  # It is 1 once the visit has had a step under its `min_kw`.
SPARE_LEFT = "spare_left_kwh"  # what the vehicle may still give
# A measurement this long before a visit still counts for it.
EARLY = 3 * HOUR
# A step within this of nothing, or of its least power, is no low step.
LOW_STEP_MARGIN_KW = 1e-4


def instant_of_hours(hours: float) -> int:
    """Return a time of the state as an instant. It is a whole second, as a reported time is."""
    return round(float(hours) * HOUR / SECOND) * SECOND


@dataclass(frozen=True)
class Stay:
    """A visit, as far as it lies in some steps."""

    visit: Visit
    keys: FlexibleLoad
    unit: int
    lane: int  # Visits of one unit that share a step are in different lanes of variables.
    steps: slice
    # These three are by those steps.
    most_kw: Floats
    least_kw: Floats  # if it takes anything
    most_given_kw: Floats
    had_kwh: float  # before those steps
    needs_kwh: float  # from those steps on
    due_kwh: float  # the part of that which is due by the end of the last step that is planned
    spare_kwh: float  # what it may give, as those steps begin
    had_low_step: bool  # before those steps
    is_guessed: bool  # It began earlier, and nothing says what it has had.

    def at_once(self, most_kw: Floats, hours: float) -> Floats:
        """Return the power by step if it takes all that it may have, until it has enough.

        Where `most_kw` is negative it gives that, and has so much more room afterwards.
        """
        offered = most_kw.cumsum()
        taken = np.minimum(offered, self.needs_kwh / hours)
        if self.most_given_kw.any():
            taken = offered - np.maximum.accumulate(offered - taken)
        return np.asarray(np.diff(taken, prepend=0))

    def is_low(self, served_kw: Floats) -> Flags:
        """Return, by step, whether it takes something, but less than its least power."""
        return (served_kw > LOW_STEP_MARGIN_KW) & (served_kw < self.least_kw - LOW_STEP_MARGIN_KW)


def _rating(written: float, by_events: Floats | None, steps: slice, unit: int) -> Floats | float:
    """Return a unit's rating in some steps: as written, unless an event sets it."""
    if by_events is None:
        return written
    return np.where(np.isnan(by_events[steps, unit]), written, by_events[steps, unit])


class _Arrival(NamedTuple):
    """A visit, with how it is known."""

    visit: Visit
    is_reported: bool = False
    is_put_off: bool = False  # It is listed, but cannot begin until a reported vehicle has left.


class Fleet:
    """The visits of a case's flexible loads. The rows with one name are one unit."""

    def __init__(self, group: UnitGroup[FlexibleLoad]) -> None:
        self._group = group
        loads = group.case.flexible_loads
        step = group.step
        self.step = step
        self.hours = step / HOUR
        self.rows = rows_in_view(loads, is_forecast=group.is_hedged)
        self._calendar = Calendar(self.rows, group.zone)
        rows_of_name = rows_by_name(self.rows)
        rows_by_unit = [rows_of_name[name] for name in rows_by_name(loads)]
        # A unit's main row gives its keys where no listed visit does.
        self._main_rows = [
            max(rows, key=lambda row: self.rows[row].max_kw) for rows in rows_by_unit
        ]
        self.units = [self.rows[row] for row in self._main_rows]
        self.unit_of_row = {row: unit for unit, rows in enumerate(rows_by_unit) for row in rows}
        self.lane_counts = np.array([self._calendar.most_in_a_step(r, step) for r in rows_by_unit])
        self.max_discharge_kw = self._largest("max_discharge_kw")
        self.feeding_back: Ints = np.flatnonzero(self.max_discharge_kw)
        self.has_least_power: Flags = self._largest("min_kw") > 0

    def _largest(self, key: str) -> Floats:
        """Return each unit's largest value of a key, among its rows and the events."""
        values = np.zeros(len(self.units))
        for row, unit in self.unit_of_row.items():
            values[unit] = max(values[unit], getattr(self.rows[row], key))
        names = [unit.name for unit in self.units]
        for change in self._group.events.changes if self._group.events else ():
            if change.kind == self._group.LIST and change.key == key:
                unit = names.index(change.name)
                values[unit] = max(values[unit], float(change.value or 0))
        return values

    def set_by_events(self, inputs: StepInputs, key: str) -> Floats | None:
        """Return a rating by step and unit, with NaN where the row's holds, or None if all do."""
        group = self._group
        if group.events is None:
            return None
        unset = np.full((len(inputs), len(self.units)), np.nan)
        return group.unless_off(inputs, group.with_events(inputs, key, unset))

    def wear_cost_per_kwh(self, inputs: StepInputs) -> Floats:
        """Return the wear of feeding back, by step and unit."""
        wear = np.tile(values_of(self.units, "wear_cost_per_kwh"), (len(inputs), 1))
        for visit in self.listed_in(inputs):
            place = self.steps_of(visit, inputs.time), self.unit_of_row[visit.row]
            wear[place] = self.rows[visit.row].wear_cost_per_kwh
        return wear

    def listed(self, start: int, end: int, unit: int | None = None) -> list[Visit]:
        """Return the case's visits that touch this time, in order: all, or those of one unit."""
        visits = self._calendar.between(start, end)
        if unit is None:
            return visits
        return [visit for visit in visits if self.unit_of_row[visit.row] == unit]

    def listed_in(self, inputs: StepInputs) -> list[Visit]:
        """Return the case's visits that touch these steps, in order."""
        return self.listed(int(inputs.time[0]), int(inputs.time[-1]) + self.step)

    def steps_of(self, visit: Visit, stamps: Ints) -> slice:
        """Return which of the steps that start at these stamps the visit touches."""
        return slice(*np.searchsorted(stamps, [visit.start - self.step + 1, visit.end]))

    def hours_in(self, visit: Visit, stamps: Ints) -> Floats:
        """Return how long the visit lasts within each of the steps that start at these stamps."""
        inside = np.minimum(stamps + self.step, visit.end) - np.maximum(stamps, visit.start)
        return np.asarray(inside.clip(0) / HOUR)

    def row_of_report(self, unit: int, replaced_until: int) -> int:
        """Return the row whose keys hold for a reported visit: that of the visit it replaces."""
        replaced = (
            self.listed(replaced_until - SECOND, replaced_until, unit) if replaced_until else []
        )
        return replaced[0].row if replaced else self._main_rows[unit]

    def expected(self, start: Quantities, begin: int, end: int) -> list[Visit]:
        """Return the visits from `begin` to `end`, given the state at `begin`."""
        return [arrival.visit for arrival in self._arrivals(start, begin, end)]

    def _arrivals(self, start: Quantities, begin: int, end: int) -> list[_Arrival]:
        """Return the reported visits, and then what they leave of the listed ones, in order."""
        arrivals = []
        reports = {}  # by unit: when it is free again, and until when its visits are replaced
        for unit in np.flatnonzero(start[LEAVES_AT]).tolist():
            leaves_at = instant_of_hours(start[LEAVES_AT][unit])
            replaced_until = instant_of_hours(start[REPLACED_UNTIL][unit])
            # The next visit waits for the next step, since the unit may have no second lane.
            reports[unit] = leaves_at + (begin - leaves_at) % self.step, replaced_until
            if leaves_at > begin:
                row = self.row_of_report(unit, replaced_until)
                arrivals.append(_Arrival(Visit(begin, leaves_at, row), is_reported=True))
        for visit in self.listed(begin, end):
            report = reports.get(self.unit_of_row[visit.row])
            if report is None:
                arrivals.append(_Arrival(visit))
            elif visit.end > max(report) + SECOND:
                later = replace(visit, start=max(visit.start, report[0]))
                arrivals.append(_Arrival(later, is_put_off=later != visit))
        return arrivals

    def stays(self, start: Quantities, inputs: StepInputs, is_planned: Flags) -> Iterator[Stay]:
        """Yield the visits in these steps, each unit's in order. Only planned steps serve them."""
        time = inputs.time
        begin = int(time[0])
        end = int((time[is_planned] + self.step).max(initial=begin))
        stays_so_far = np.zeros(len(self.units), dtype=np.int64)
        arrivals = self._arrivals(start, begin, int(time[-1]) + self.step)
        max_kw = self.set_by_events(inputs, "max_kw")
        max_discharge_kw = self.set_by_events(inputs, "max_discharge_kw")
        for visit, is_reported, is_put_off in arrivals:
            steps = self.steps_of(visit, time)
            if steps.start == steps.stop:
                continue
            keys = self.rows[visit.row]
            unit = self.unit_of_row[visit.row]
            since = max(visit.start, begin)
            needs = keys.energy_kwh * inputs.load_scale[steps.start]
            had = 0.0
            spare = keys.spare_kwh
            had_low_step = False
            is_in_the_state = is_reported or abs(start[DUE_AT][unit] - visit.end / HOUR) < 1e-6
            is_guessed = visit.start < begin and not is_in_the_state
            if is_in_the_state:
                had = 0.0 if is_reported else max(needs - start[NEEDED_KWH][unit], 0)
                needs = start[NEEDED_KWH][unit]
                spare = start[SPARE_LEFT][unit] if self.max_discharge_kw[unit] else 0.0
                had_low_step = bool(keys.min_kw and start[HAD_LOW_STEP][unit])
            elif is_guessed or is_put_off:
                needs = min(needs, keys.max_kw * (visit.end - since) / HOUR)

            due_share = min(max(end - since, 0) / (visit.end - since), 1)
            share = self.hours_in(visit, time[steps]) / self.hours * is_planned[steps]
            yield Stay(
                visit=visit,
                keys=keys,
                unit=unit,
                lane=stays_so_far[unit] % self.lane_counts[unit],
                steps=steps,
                most_kw=share * _rating(keys.max_kw, max_kw, steps, unit),
                least_kw=share * keys.min_kw,
                most_given_kw=share * _rating(keys.max_discharge_kw, max_discharge_kw, steps, unit),
                had_kwh=had,
                needs_kwh=needs,
                due_kwh=due_share * needs,
                spare_kwh=spare,
                had_low_step=had_low_step,
                is_guessed=is_guessed,
            )
            stays_so_far[unit] += 1

    def advance(self, start: Quantities, inputs: StepInputs, served_kw: Floats) -> Quantities:
        """Return the state at each step's end, with what is tracked. A failed step serves NaN."""
        is_known = ~np.isnan(served_kw[:, 0])
        unclaimed_kw = np.nan_to_num(served_kw)
        state = {name: np.zeros(served_kw.shape) for name in (*start, "is_over")}
        due = np.full(served_kw.shape, np.nan)
        delivered = np.full(served_kw.shape, np.nan)
        is_over = state["is_over"]
        if start[LEAVES_AT].any():
            report_ends = np.maximum(start[LEAVES_AT], start[REPLACED_UNTIL])
            for name in (LEAVES_AT, REPLACED_UNTIL):
                state[name] = start[name] * (inputs.time[:, None] / HOUR < report_ends - 1e-6)

        # Where two visits share a step, the earlier takes what it needs first.
        for stay in self.stays(start, inputs, is_known):
            place = stay.steps, stay.unit
            taken_kw = stay.at_once(np.minimum(unclaimed_kw[place], stay.most_kw), self.hours)
            unclaimed_kw[place] -= taken_kw
            taken_kwh = taken_kw.cumsum() * self.hours
            goes_on = inputs.time[stay.steps] + self.step < stay.visit.end
            state[NEEDED_KWH][place] = np.maximum(stay.needs_kwh - taken_kwh, 0) * goes_on
            state[DUE_AT][place] = stay.visit.end / HOUR * goes_on
            if self.max_discharge_kw[stay.unit]:
                state[SPARE_LEFT][place] = np.maximum(stay.spare_kwh + taken_kwh, 0) * goes_on
            if stay.keys.min_kw:
                low_steps = stay.had_low_step + stay.is_low(taken_kw).cumsum()
                state[HAD_LOW_STEP][place] = (low_steps > 0) * goes_on

            known_steps = np.flatnonzero(is_known[stay.steps])
            if len(known_steps):
                last = stay.steps.start + known_steps[-1], stay.unit
                # If two visits end in one step, the one that is shorter of energy is reported.
                other_is_worse = due[last] - delivered[last] > stay.due_kwh - taken_kwh[-1]
                ends_here = not goes_on[known_steps[-1]]
                if not other_is_worse and (ends_here or not is_over[last]):
                    is_over[last] = ends_here
                    due[last] = stay.had_kwh + stay.due_kwh
                    delivered[last] = stay.had_kwh + taken_kwh[-1]
        return state | {"due_kwh": due, "delivered_kwh": delivered}
