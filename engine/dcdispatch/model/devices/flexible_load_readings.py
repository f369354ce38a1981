"""A vehicle's measured need, and its reported departure, as its state at a plan's start."""

import numpy as np

from dcdispatch.case.visits import Visit
from dcdispatch.clock.timeline import HOUR
from dcdispatch.common.arrays import Floats
from dcdispatch.model.devices.declarations import SinceMeasurement, UnusableError
from dcdispatch.model.devices.flexible_load_stays import (
    DUE_AT,
    EARLY,
    HAD_LOW_STEP,
    LEAVES_AT,
    NEEDED_KWH,
    REPLACED_UNTIL,
    SPARE_LEFT,
    Fleet,
    instant_of_hours,
)

_NO_VISIT = (
    "belongs to no visit; say when the vehicle leaves in the column leaves_at, "
    "or add a visit to flexible_loads"
)


class NeedReading:
    """One measurement of a need.

    `served_kw` is what was issued since, behind the converter. `planned` is the unit's state at the
    plan's start without the measurement.
    """

    def __init__(
        self, fleet: Fleet, since: SinceMeasurement, served_kw: Floats, planned: dict[str, float]
    ) -> None:
        self._fleet = fleet
        self._since = since
        self._served_kw = served_kw
        self._planned = planned
        # An earlier report may have reached only the plan that this one is about to replace.
        known = planned | dict(since.issued_from)
        self._known_leaves_at = instant_of_hours(known[LEAVES_AT])
        self._known_replaced_until = instant_of_hours(known[REPLACED_UNTIL])

    def state(self) -> dict[str, float]:
        """Return the unit's state at the plan's start."""
        since = self._since
        if since.leaves_at is not None:
            return self._of_reported_visit(since.leaves_at)
        if since.time < self._known_leaves_at:
            return self._of_reported_visit(self._known_leaves_at)
        return self._of_listed_visit()

    def _of_listed_visit(self) -> dict[str, float]:
        """Return the state in the visit under way or, if the vehicle came early, in the next."""
        since = self._since
        visits = self._fleet.listed(since.time, max(since.until, since.time + EARLY), since.unit)
        if not visits:
            if since.value:
                raise UnusableError(_NO_VISIT)
            return self._planned
        visit = visits[0]
        # Long before a visit, or after its vehicle has left, a need of nothing says only that.
        is_bay_empty = visit.start > since.time + EARLY or visit.end <= self._known_replaced_until
        if visit.end <= since.until or (is_bay_empty and not since.value):
            return self._planned

        is_planned = abs(self._planned[DUE_AT] - visit.end / HOUR) < 1e-6
        state = self._in_visit(visit, is_planned)
        if SPARE_LEFT in state and not is_planned:
            # A need above the visit's whole energy may mean that it has given some already.
            beyond_kwh = max(since.value - self._fleet.rows[visit.row].energy_kwh, 0)
            if visit.start < since.time - self._fleet.step:
                state[SPARE_LEFT] = max(state[SPARE_LEFT] - beyond_kwh, 0)
        if self._known_leaves_at:  # The reported vehicle has left, and this is another.
            state |= {LEAVES_AT: 0.0, REPLACED_UNTIL: 0.0}
        return state

    def _of_reported_visit(self, leaves_at: int) -> dict[str, float]:
        """Return the state of a vehicle that is plugged in when measured, and leaves then."""
        since = self._since
        replaced_until = self._replaced_until(leaves_at)
        report = {LEAVES_AT: leaves_at / HOUR, REPLACED_UNTIL: replaced_until / HOUR}
        due_at = instant_of_hours(self._planned[DUE_AT])
        is_reported_already = since.time < due_at == instant_of_hours(self._planned[LEAVES_AT])
        is_planned = is_reported_already or 0 < due_at == replaced_until
        if leaves_at <= since.until:
            if is_planned or replaced_until > since.until:
                return dict.fromkeys(self._planned, 0.0) | report
            return self._planned

        row = self._fleet.row_of_report(since.unit, replaced_until)
        # What was issued for the step of the measurement was meant for all of that step.
        visit = Visit(since.time - self._fleet.step, leaves_at, row)
        return self._in_visit(visit, is_planned, is_reported_already) | report

    def _replaced_until(self, leaves_at: int) -> int:
        """Return the end of the last listed visit that the reported one replaces, or 0.

        That is the visit under way, and any other that it is taken to be: one that it reaches into
        and came early for, or one that it covers for the most part.
        """
        time = self._since.time
        if leaves_at == self._known_leaves_at:
            return self._known_replaced_until
        ends = [
            visit.end
            for visit in self._fleet.listed(time, leaves_at, self._since.unit)
            if visit.start <= time + EARLY or 2 * leaves_at >= visit.start + visit.end
        ]
        return instant_of_hours(max(ends, default=0) / HOUR)

    def _in_visit(self, visit: Visit, is_planned: bool, is_known: bool = True) -> dict[str, float]:
        """Return the state after what was issued since the measurement, which is of this visit.

        If it `is_planned`, the planned state is of the same vehicle. Unless it `is_known`, that
        state went by the need of a listed visit, which the reported one replaces.
        """
        keys = self._fleet.rows[visit.row]
        planned = self._planned
        needed_kwh = self._need_left(visit)
        state = {NEEDED_KWH: needed_kwh, DUE_AT: visit.end / HOUR}
        if HAD_LOW_STEP in planned:
            state[HAD_LOW_STEP] = planned[HAD_LOW_STEP] if is_planned else 0.0
        if SPARE_LEFT in planned:
            received_kwh = self._since.value - needed_kwh
            spare_kwh = keys.spare_kwh + received_kwh
            if is_planned and is_known:
                # A higher need may mean that it took less than planned. A lower one may mean that
                # it came with a lower need, so that earns it nothing more to give.
                spare_kwh = planned[SPARE_LEFT] - max(needed_kwh - planned[NEEDED_KWH], 0)
            elif is_planned:
                spare_kwh = min(spare_kwh, planned[SPARE_LEFT])
            state[SPARE_LEFT] = (
                max(spare_kwh, 0) if self._fleet.max_discharge_kw[self._since.unit] else 0.0
            )
        return state

    def _need_left(self, visit: Visit) -> float:
        """Return the measured need, less what was issued for the visit since."""
        since = self._since
        keys = self._fleet.rows[visit.row]
        # Of the step that the measurement lies in, only the part after it is still to come.
        inside_h = self._fleet.hours_in(visit, since.inputs.time)
        to_come_h = np.minimum(since.inputs.hours, inside_h)
        served_kwh = (
            self._served_kw * self._fleet.hours * to_come_h / np.where(inside_h, inside_h, 1)
        )
        needed_kwh = since.value
        for kwh in np.minimum(served_kwh, keys.max_kw * inside_h).tolist():
            needed_kwh = max(needed_kwh - kwh, 0.0)
        return needed_kwh
