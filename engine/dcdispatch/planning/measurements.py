"""Measurements, projected through the issued set-points to the start of a new plan."""

from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any, Protocol

import numpy as np

from dcdispatch.clock.timeline import HOUR, Grid, local, microseconds, show
from dcdispatch.common.arrays import Floats
from dcdispatch.common.errors import StorageError, quoted
from dcdispatch.common.state import State
from dcdispatch.model.devices.declarations import SinceMeasurement, StateVariable, UnusableError
from dcdispatch.model.devices.device import Device
from dcdispatch.model.site import STATE_DIGITS
from dcdispatch.planning.history import History, Issue
from dcdispatch.planning.planner import Forecast, Planner

# A measured state within this of the planned one is no news.
SAME = 1e-6
# A measurement that comes too late is reported if it differs by more than this.
NOTICEABLE = 1e-3
_STALE = "is stale: at the plan's start it is older than state_max_age"


@dataclass(frozen=True)
class Measurement:
    """One reading of one unit's state."""

    time: int
    unit: str
    quantity: str  # the `name` of a device's state variable, or another that can be metered
    value: float
    # It was worked out from metered powers, which may have come after the plans of their time.
    is_derived: bool = False
    leaves_at: int | None = None  # The unit is plugged in, and says that it leaves then.


@dataclass
class StateReadings:
    """The measurements around some time, in the order in which they were written."""

    measurements: list[Measurement] = field(default_factory=list)
    unreadable: list[str] = field(default_factory=list)  # why other rows could not be used
    doubts: list[str] = field(default_factory=list)  # about rows that are used all the same


class Meter(Protocol):
    """Where measurements come from: the state file, or a simulated site."""

    def readings_near(self, start: int, end: int) -> StateReadings:
        """Return at least each unit's last reading before `start`, and those up to `end`."""


@dataclass(frozen=True)
class MeasuredState:
    """The part of a plan's starting state that was measured, and what could not be used."""

    state: State = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


class Projection:
    """Projects measurements to `start`, for a plan that is made `now`."""

    def __init__(
        self, planner: Planner, forecast: Forecast, history: History, start: int, now: int
    ) -> None:
        self._planner = planner
        self._site = planner.site
        self._forecast = forecast
        self._history = history
        self._start = start
        self._now = now
        schedule = planner.case.schedule
        self._max_age = microseconds(schedule.state_max_age) if schedule else 0

    def measured_state(self, readings: StateReadings, latest_time: int) -> MeasuredState:
        """Return what the readings up to `latest_time` say about the state at the plan's start.

        A measurement that cannot be used never holds a schedule up. The planned state then stands.
        """
        measured = MeasuredState({}, list(readings.unreadable), readings.doubts)
        # The nearest reading wins. Of two with one stamp, the later written is the correction.
        by_distance = sorted(readings.measurements, key=lambda one: -abs(one.time - self._start))
        nearest = {(one.unit, one.quantity): one for one in by_distance if one.time <= latest_time}
        if not nearest:
            return measured
        by_stamp: dict[tuple[str, int], dict[str, float]] = {}
        for one in nearest.values():
            by_stamp.setdefault((one.unit, one.time), {})[one.quantity] = one.value
        planned_row = self._site.state_row(self._history.state_at(self._start))
        issued_from = self._history.measured_state_at(self._start)
        for device in self._site.stateful:
            for unit in device.stateful.tolist():
                name = device.state_names[unit]
                for variable in device.STATES:
                    if reading := nearest.get((name, variable.name)):
                        alongside = by_stamp[name, reading.time]
                        subject = _Subject(device, unit, variable, reading, planned_row, alongside)
                        self._add(measured, subject, _of_unit(issued_from, name))
        return measured

    def _add(
        self, measured: MeasuredState, subject: "_Subject", issued_from: dict[str, float]
    ) -> None:
        """Add a measurement's news to the state, or add the reason why it is ignored."""
        reading = subject.reading
        try:
            for quantity, value in self._news(subject, issued_from).items():
                measured.state.setdefault(quantity, {})[reading.unit] = round(value, STATE_DIGITS)
            return
        except UnusableError as error:
            reason = str(error)
        except StorageError as error:
            reason = f"cannot be carried through the plan. {error}"
        when = show(reading.time, self._site.zone)
        measured.ignored.append(f"that of {quoted(reading.unit)} from {when} {reason}")

    def _news(self, subject: "_Subject", issued_from: dict[str, float]) -> dict[str, float]:
        """Return the unit's state at the plan's start, or nothing if the reading changes nothing.

        `issued_from` is the measured state from which a plan with this start was already issued.
        """
        time = subject.reading.time
        validity = subject.device.validity(subject.unit, time)
        is_over = validity is not None and validity[1] <= self._start
        if is_over and not subject.variable.outlasts_period:
            return {}
        is_stale = validity is None and min(self._now, self._start) - time > self._max_age
        if is_stale and not issued_from:
            raise UnusableError(_STALE)
        state = self._projected(subject, issued_from)
        issues = [] if subject.reading.is_derived else self._issues_since(time)

        # Only a reading that came later may replace what a plan was issued from.
        if issued_from and issues and time <= issues[-1].issued_at:
            if _differ(state, issued_from, NOTICEABLE):
                cure = "stamp it later, or use --soc," if "soc" in issued_from else "stamp it later"
                was = issued_from.get(subject.variable.name, next(iter(issued_from.values())))
                raise UnusableError(
                    f"is older than the day's schedule; {cure} "
                    f"to replace the {was:g} that was issued"
                )
            return {}
        if is_stale:
            raise UnusableError(_STALE)
        earlier_issues = (issue for issue in issues if issue.start < self._start)
        if any(issue.informed_at and time <= issue.informed_at for issue in earlier_issues):
            return {}  # An earlier plan started from it, so the planned state already follows it.
        planned = _of_unit(self._site.state_of(subject.planned_row, None), subject.reading.unit)
        return state if issued_from or _differ(state, planned, SAME) else {}

    def _projected(self, subject: "_Subject", issued_from: dict[str, float]) -> dict[str, float]:
        """Return where the issued set-points take the unit by the plan's start."""
        reading = subject.reading
        step = self._site.step
        time = min(reading.time, self._start)
        steps = Grid(self._start, step, 0)
        if time < self._start:
            steps = steps.between(time - step, self._start)
        inputs = self._planner.inputs(self._forecast.sample(steps))
        hours = (inputs.time + step - time).clip(0, step) / HOUR
        since = SinceMeasurement(
            unit=subject.unit,
            variable=subject.variable,
            value=reading.value,
            time=time,
            until=self._start,
            inputs=replace(inputs, hours=hours),
            power_kw=self._history.issued_kw(steps, subject.device.driving_unit(subject.unit)),
            alongside=subject.alongside,
            leaves_at=reading.leaves_at,
            issued_from=issued_from,
        )
        planned = self._site.part_of(subject.device, subject.planned_row)
        return subject.device.project_measurement(since, planned)

    def _issues_since(self, time: int) -> list[Issue]:
        """Return the latest revision of each day from this time up to the plan's start."""
        zone = self._site.zone
        first = local(min(time, self._start) - self._site.step, zone).date()
        last = local(self._start, zone).date()
        days = (first + timedelta(days=n) for n in range((last - first).days + 1))
        return [issue for issue in map(self._history.latest_issue, days) if issue]


@dataclass(frozen=True)
class _Subject:
    """A reading, with the unit and the state variable that it is of."""

    device: Device[Any]
    unit: int
    variable: StateVariable
    reading: Measurement
    planned_row: Floats  # the whole site's state at the plan's start, without any measurement
    alongside: dict[str, float]  # all that was read of the unit with the same stamp, by quantity


def _of_unit(state: State, name: str) -> dict[str, float]:
    return {quantity: values[name] for quantity, values in state.items() if name in values}


def _differ(state: dict[str, float], other: dict[str, float], margin: float) -> bool:
    """Return whether `other` lacks a quantity of `state`, or is further from it than the margin."""
    return any(not abs(value - other.get(key, np.nan)) <= margin for key, value in state.items())
