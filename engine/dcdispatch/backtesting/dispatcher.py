"""The scheduler of a backtest: it issues plans at the schedule's times, from the past alone."""

from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np

from dcdispatch.clock.timeline import Grid, day_bounds, microseconds
from dcdispatch.common.arrays import Floats
from dcdispatch.common.state import State, overlaid
from dcdispatch.control.commands import Commands
from dcdispatch.forecast.forecaster import Forecaster
from dcdispatch.model.site import Site
from dcdispatch.planning.history import MemoryHistory
from dcdispatch.planning.measurements import Measurement, StateReadings
from dcdispatch.planning.next_plan import next_plan
from dcdispatch.planning.planner import PlannedSpan, Planner
from dcdispatch.planning.timetable import Timetable
from dcdispatch.runs.job import Job


@dataclass(frozen=True)
class Order:
    """All that a plan was made from, apart from the profiles. It gives the same plan again."""

    start: int
    planned_at: int
    start_state: State
    measured: State


@dataclass(frozen=True)
class Handover:
    """What a dispatcher must know to go on from a midnight."""

    planned_state: State
    orders: list[Order]  # of the days that are issued and have not begun


@dataclass(frozen=True)
class Issued:
    """A plan as the site is told it. The arrays are by step and unit."""

    order: Order
    steps: Grid
    commands: Commands
    soc: Floats


class SimulatedMeter:
    """Reads the simulated site's state, as its controller would write it to the state file."""

    def __init__(self, site: Site, time: int, state: Floats) -> None:
        self._site = site
        self.time = time
        self._state = state

    def readings_near(self, start: int, end: int) -> StateReadings:
        """Return the readings at the meter's own time."""
        measurements = []
        for device in self._site.stateful:
            own_state = self._site.part_of(device, self._state)
            is_reporting = device.is_reporting(own_state)
            departures = device.reported_departures(own_state)
            for quantity in device.metered_quantities:
                values = own_state[quantity][is_reporting].tolist()
                for unit, value in zip(device.stateful[is_reporting], values, strict=True):
                    name = device.state_names[unit]
                    leaves_at = departures.get(unit)
                    measurements.append(
                        Measurement(self.time, name, quantity, value, leaves_at=leaves_at)
                    )
        return StateReadings(measurements)


class Dispatcher:
    """Plans with the live planner and forecaster. It is never handed a value of the future."""

    def __init__(self, job: Job, handover: Handover | None = None) -> None:
        assert job.case.schedule is not None
        self._schedule = job.case.schedule
        self._timetable = Timetable(self._schedule, job.zone)
        self._grid = job.grid
        self._forecaster = Forecaster(job.case, job.profiles, job.grid)
        self._planner = Planner(
            job.case, job.profiles, job.grid.step, replace(job.options, hedged=True)
        )
        self._site = self._planner.site
        self._history = MemoryHistory(self._site, handover.planned_state if handover else None)
        self._by_day: dict[date, list[Issued]] = {}  # each day's revisions, in order
        self.choices: list[str] = []  # what the history chose for the first plan
        for order in handover.orders if handover else ():
            self._issue(order, self._plan(order))

    def plan_until(self, end: int, meter: SimulatedMeter) -> None:
        """Make every plan that is due from the meter's time up to `end`."""
        for now, day in self._due(meter.time, end):
            whole_day = self._grid.between(*day_bounds(day, self._timetable.zone))
            outlook = self._forecaster.as_of(now)
            request = next_plan(
                self._planner, outlook, self._history, meter, whole_day, now, since=now
            )
            if request is None or request.steps.start >= self._grid.end:
                continue
            start = request.steps.start
            measured = request.measured.state
            state = self._site.completed(overlaid(self._history.state_at(start), measured))
            order = Order(start, now, state, measured)
            planned = self._plan(order)
            # As in live operation, a plan with more failed steps does not replace the last one.
            failed_steps = int((~planned.plan.solution.converged).sum())
            if not failed_steps or failed_steps <= self._steps_without_set_points(planned.grid):
                self._issue(order, planned)

    def _due(self, start: int, end: int) -> list[tuple[int, date]]:
        """Return each instant from `start` up to `end` at which a day is planned, with that day."""
        timetable = self._timetable
        today = timetable.today(start)
        every = self._schedule.replan_every
        # A day that is planned again at its own midnight owes nothing to the plans before that.
        days_ahead = 0 if every else self._schedule.days_ahead
        due = set()
        for day in (today + timedelta(days=n) for n in range(days_ahead + 1)):
            times = timetable.times(day)
            due |= {(time, day) for time in times if start <= time < end}
            if start == self._grid.start and (times[0] < start or (every and day == today)):
                due.add((start, day))
        if every:
            day_start, day_end = day_bounds(today, timetable.zone)
            replans = Grid(day_start, microseconds(every), 0).between(start, min(end, day_end))
            # Of several within a step, only the first and the last can decide a step.
            due |= {(time, today) for time in replans.stamps().tolist() if time == start}
            due |= {(time, today) for time in replans.stamps()[-1:].tolist()}
        # An event that was not foreseen outdates every plan that is out.
        for time in self._site.events.surprises(start, end) if self._site.events else ():
            days = (today + timedelta(days=n) for n in range(days_ahead + 1))
            due |= {(time, day) for day in days if day == today or timetable.times(day)[0] <= time}
        return sorted(due)

    def _plan(self, order: Order) -> PlannedSpan:
        zone = self._timetable.zone
        _, day_end = day_bounds(self._timetable.today(order.start), zone)
        steps = self._grid.between(order.start, day_end)
        outlook = self._forecaster.as_of(order.planned_at)
        if not self._by_day:
            self.choices = self._planner.choices(steps, outlook, order.start_state, outlook)
        return self._planner.plan(
            steps, outlook, order.start_state, past=outlook, known_at=order.planned_at
        )

    def _issue(self, order: Order, planned: PlannedSpan) -> None:
        self._history.record(planned, order.measured, order.planned_at)
        plan = planned.plan
        soc = np.full(plan.power_kw.shape, np.nan)
        of_power, of_state = self._site.charge_columns
        soc[:, of_power] = plan.state[:, of_state]
        soc[~plan.solution.converged] = np.nan
        day = self._timetable.today(order.start)
        issued = Issued(order, planned.grid, self._planner.commands(plan), soc)
        self._by_day.setdefault(day, []).append(issued)
        self._by_day.pop(self._timetable.today(order.planned_at) - timedelta(days=2), None)

    def _steps_without_set_points(self, steps: Grid) -> int:
        issued = self.in_force(steps.start)
        if issued is None:
            return steps.count
        power_kw = issued.commands.power_kw[issued.steps.index(steps.start) :]
        return int(np.isnan(power_kw).all(axis=1).sum())

    def in_force(self, instant: int) -> Issued | None:
        """Return the last plan that was issued for the step which starts at this instant."""
        revisions = reversed(self._by_day.get(self._timetable.today(instant), []))
        return next((issued for issued in revisions if issued.steps.start <= instant), None)

    def handover(self, midnight: int) -> Handover:
        """Return what another dispatcher needs to go on from this midnight."""
        latest = (revisions[-1].order for revisions in self._by_day.values())
        orders = [order for order in latest if order.start >= midnight]
        return Handover(self._history.state_at(midnight), orders)
