"""The variables and constraints of flexible loads in one plan.

    0 <= served <= max_kw share,    where share is the part of the step that lies in the visit
    served = 0 or served >= min_kw share, in all steps of a visit but one
    0 <= given <= max_discharge_kw share, and one of served and given is 0
    received = received before + hours (served - given),    -spare_kwh <= received <= energy_kwh
    received at the end = what the visit needs, or at least its share if the plan ends first
    cost = wear_cost_per_kwh given

All of these are behind the converter.
"""

import numpy as np

from dcdispatch.case.schema import FlexibleLoad
from dcdispatch.clock.timeline import HOUR
from dcdispatch.common.arrays import Floats, Ints
from dcdispatch.model.constraints import NO_CONSTRAINT
from dcdispatch.model.devices.declarations import Quantities
from dcdispatch.model.devices.flexible_load_stays import Fleet, Stay
from dcdispatch.model.expressions import Expression, Quadratic
from dcdispatch.model.formulation import HARD, Formulation
from dcdispatch.model.unit_group import UnitGroup
from dcdispatch.opf.discrete.least_power import NO_COLUMN, LeastPowers
from dcdispatch.opf.discrete.sharing_out import can_take_exactly

# Where not all can be had, a vehicle comes before a battery's band.
PRIORITY = 3.0
# A vehicle may leave early, so a hedged plan does not make it wait for nothing.
HASTE = 2.0
# Among plans of equal cost, a kWh that is fed back counts as this loss, so that none is in vain.
LOSS_FOR_CYCLING = 0.3
# A need that is handed on may miss a whole number of steps at the least power by this rounding.
ROUNDING_KWH = 1e-5


class FleetPlan:
    """The flexible loads' part of a formulation. Arrays are by lane, step and unit."""

    def __init__(
        self, device: UnitGroup[FlexibleLoad], fleet: Fleet, model: Formulation, start: Quantities
    ) -> None:
        self._device = device
        self._fleet = fleet
        self._model = model
        self._hours = device.hours
        self._every_unit = np.arange(len(device.units))
        every_stay = fleet.stays(start, model.inputs, ~model.inputs.missing)
        self._stays = [stay for stay in every_stay if _has_a_choice(stay)]
        shape = self._fleet.lane_counts.max(), model.steps, len(device.units)
        self._most_kw = np.zeros(shape)
        self._stay_numbers = np.full(shape, NO_CONSTRAINT)
        for number, stay in enumerate(self._stays):
            self._most_kw[stay.lane, stay.steps, stay.unit] = self._safe_kw(stay)
            self._stay_numbers[stay.lane, stay.steps, stay.unit] = number
        # By stay: the most that it may receive.
        self._room_kwh = np.array(
            [stay.needs_kwh + ROUNDING_KWH * stay.had_low_step for stay in self._stays]
        )
        # By lane, step and unit: the column of the variable that holds the lane's power alone.
        self._columns = np.zeros(shape, dtype=np.int64)

    def formulate(self) -> None:
        """Add the variables and the constraints."""
        model = self._model
        device = self._device
        loss = device.conversion.loss_of_demand
        most_kw = self._most_kw.sum(axis=0)
        demand = model.add_power(device, "demand", -most_kw, 0.0, loss=loss, draws=loss)
        if device.is_hedged:
            model.put_off(demand, HASTE)
        net_by_lane = self._split_into_lanes(demand)
        given_columns = np.full(len(device.units), NO_COLUMN)
        if len(self._fleet.feeding_back):
            given, may_give = self._add_feeding_back(demand)
            given_columns[self._fleet.feeding_back] = given.columns
            given = given.among(self._fleet.feeding_back, self._every_unit)
            net_by_lane = [net - may_give[lane] * given for lane, net in enumerate(net_by_lane)]
            self._keep_band(net_by_lane)
        if self._stays:
            due_kwh = np.array([stay.due_kwh for stay in self._stays])
            parts = [
                (self._hours * net, self._stay_numbers[lane])
                for lane, net in enumerate(net_by_lane)
            ]
            priority = PRIORITY / min(self._hours, 1)
            model.constrain_sums(parts, due_kwh, self._room_kwh, priority=priority)
        with_least = [stay for stay in self._stays if stay.keys.min_kw and stay.most_kw.any()]
        if with_least:
            model.least_powers = self._least_powers(with_least, demand.columns, given_columns)

    def _safe_kw(self, stay: Stay) -> Floats:
        """Return a stay's most power by step, with none after it could and should be full."""
        if not self._device.is_hedged:
            return stay.most_kw
        inputs = self._model.inputs
        early_h = self._device.hedge(inputs, "leaves_early_h")[stay.steps.start, stay.unit]
        ready_by = stay.visit.end - (0 if np.isnan(early_h) else round(early_h * HOUR))
        hours_in_time = (ready_by - inputs.time[stay.steps]) / HOUR
        in_time_kw = stay.most_kw * np.clip(hours_in_time / self._hours, 0, 1)
        safe_kw = np.maximum(in_time_kw, stay.at_once(stay.most_kw, self._hours))
        return np.where(safe_kw > 0, np.maximum(safe_kw, stay.least_kw), 0)

    def _split_into_lanes(self, demand: Expression) -> list[Expression]:
        """Return what each lane is served.

        A unit's losses go by all that it is served, so its first lane gets what the others leave.
        """
        most_kw = self._most_kw
        later_lanes = []
        for lane in range(1, len(most_kw)):
            of = np.flatnonzero(self._fleet.lane_counts > lane)
            later_lanes.append(self._add_lane(lane, of, most_kw[lane]))
        first_lane = -demand - sum(later_lanes, Expression())
        is_shared = most_kw[1:].sum(axis=0) > 0
        # A least power bounds a variable, so such a unit's first lane needs one of its own.
        has_own = (self._fleet.lane_counts > 1) & self._fleet.has_least_power
        if has_own.any():
            own = self._add_lane(0, np.flatnonzero(has_own), most_kw[0] * is_shared)
            self._model.add_constraint(first_lane - own, 0.0, 0.0, where=is_shared & has_own)
        if later_lanes:
            self._model.add_constraint(first_lane, 0.0, most_kw[0], where=is_shared & ~has_own)
        self._columns[0] = np.where(is_shared, self._columns[0], demand.columns)
        return [first_lane, *later_lanes]

    def _add_lane(self, lane: int, of: Ints, most_kw: Floats) -> Expression:
        """Add a variable for the power in a lane of some units, and return it for all units."""
        variable = self._model.add_quantity(
            self._device, f"lane {lane}", 0.0, most_kw[:, of], of=of
        )
        self._columns[lane][:, of] = variable.columns
        return variable.among(of, self._every_unit)

    def _add_feeding_back(self, demand: Expression) -> tuple[Expression, Floats]:
        """Add and return what the units give, with a 1 for each lane and step that may give it.

        A step that two visits share gives nothing, since it has only one power.
        """
        model = self._model
        device = self._device
        of = self._fleet.feeding_back
        is_alone = (self._stay_numbers != NO_CONSTRAINT).sum(axis=0) == 1
        most_kw = np.zeros(self._most_kw.shape)
        for stay in self._stays:
            steps = self._steps_before_its_last(stay)
            most_kw[stay.lane, steps, stay.unit] = stay.most_given_kw[: len(steps)]
        most_kw *= is_alone
        inward = device.conversion.inward[of]
        loss = Quadratic(1 - inward.linear, inward.square)
        given = model.add_power(
            device,
            "discharge",
            0.0,
            most_kw.sum(axis=0)[:, of],
            of=of,
            cost=self._fleet.wear_cost_per_kwh(model.inputs)[:, of],
            loss=loss,
            draws=loss,
            feeds_back=True,
        )
        own_demand = demand.among(self._every_unit, of)
        model.forbid_both_ways(device, given, own_demand, device.conversion.round_trip_loss[of])
        model.prefer(given, -LOSS_FOR_CYCLING)
        if device.is_hedged:  # Unlike slopes would pay for going both ways at once.
            model.put_off(given, HASTE)
        return given, np.sign(most_kw)

    def _steps_before_its_last(self, stay: Stay) -> Ints:
        """Return a stay's steps without the one in which its visit ends.

        What it gave in that step could not be made up. So the step needs no band, which leaves
        its variable to the next visit.
        """
        steps = np.arange(stay.steps.start, stay.steps.stop)
        return steps[self._model.inputs.time[steps] + self._device.step < stay.visit.end]

    def _keep_band(self, net_by_lane: list[Expression]) -> None:
        """Add the energy that each stay which feeds back has received, and keep it in its band."""
        of = self._fleet.feeding_back
        least_kwh = np.zeros(self._most_kw.shape[1:])
        most_kwh = np.zeros(least_kwh.shape)
        goes_on = np.zeros(least_kwh.shape)  # It is 1 where the step before is of the same stay.
        numbers = np.full(self._most_kw.shape, NO_CONSTRAINT)
        count = 0
        for stay, room_kwh in zip(self._stays, self._room_kwh, strict=True):
            steps = self._steps_before_its_last(stay)
            if stay.most_given_kw.any():
                least_kwh[steps, stay.unit] = -stay.spare_kwh
                most_kwh[steps, stay.unit] = room_kwh
                goes_on[steps[1:], stay.unit] = 1
                numbers[stay.lane, steps, stay.unit] = count + np.arange(len(steps))
                count += len(steps)
        received = self._model.add_quantity(
            self._device, "received", least_kwh[:, of], most_kwh[:, of], of=of
        ).among(of, self._every_unit)
        parts = [(received - goes_on * received.before(), numbers.max(axis=0))]
        parts += [(-self._hours * net, numbers[lane]) for lane, net in enumerate(net_by_lane)]
        self._model.constrain_sums(parts, np.zeros(count), np.zeros(count), priority=HARD)

    def _least_powers(
        self, stays: list[Stay], demand_columns: Ints, given_columns: Ints
    ) -> LeastPowers:
        """Return the least powers of these stays. The columns are by unit."""
        balances, _ = self._model.index.balances(self._device)
        tolerance_kw = ROUNDING_KWH / 2 / self._hours
        entries = []
        has_exemption = []
        for visit, stay in enumerate(stays):
            most_kw = self._most_kw[stay.lane, stay.steps, stay.unit]
            can_take = most_kw > 0
            steps = stay.steps.start + np.flatnonzero(can_take)
            least_kw = stay.least_kw[can_take]
            columns = self._columns[stay.lane, steps, stay.unit]
            signed_kw = np.where(columns == demand_columns[stay.unit], -least_kw, least_kw)
            opposite = given_columns[stay.unit] if stay.most_given_kw.any() else NO_COLUMN
            entries.append(
                np.broadcast_arrays(steps, columns, signed_kw, opposite, balances[stay.unit], visit)
            )
            # A need that turns out otherwise than planned may take a second low step to meet.
            needs_kw = stay.needs_kwh / self._hours
            has_exemption.append(
                not stay.had_low_step
                or not len(steps)
                or not can_take_exactly(least_kw, most_kw[can_take], needs_kw, tolerance_kw)
            )
        step, column, least, opposites, balance, visits = map(np.hstack, zip(*entries, strict=True))
        return LeastPowers(
            step, column, least, opposites, balance, visits, np.array(has_exemption), tolerance_kw
        )


def _has_a_choice(stay: Stay) -> bool:
    """Return whether a stay can take or give anything in its steps."""
    may_take = stay.needs_kwh > 0 and stay.most_kw.any()
    return bool(may_take or (stay.spare_kwh > 0 and stay.most_given_kw.any()))
