"""The control rule: how the units share the error of a forecast. docs/control.md explains it.

It is one pure function of plain numbers, in kW and positive into the network. It balances one bus,
and its caller accounts for the network's losses.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import groupby
from math import inf

# A power within this of a bound is at the bound.
NOISE_KW = 1e-9
# A vehicle that must take less than this shows only a plan's rounding.
TRACE_KW = 1e-4


class Part(Enum):
    """The part that a unit plays in the rule."""

    BATTERY = auto()
    GENERATOR = auto()
    GENSET = auto()
    VEHICLE = auto()
    STORE = auto()  # a demand with a stock, such as a thermal store
    LOAD = auto()  # one that may be shed


@dataclass(frozen=True, slots=True)
class UnitNow:
    """One unit in one step: what it was told, and what it can do."""

    part: Part
    power_kw: float  # what it gives if nothing needs correcting
    least_kw: float  # For a genset, this and `most_kw` hold while it runs.
    most_kw: float
    # A battery gives more than this only from its reserve. A vehicle then risks not being full,
    # and a store risks running empty.
    usual_most_kw: float = inf
    # A generator's planned output, and what a genset gives when it is started unplanned.
    planned_kw: float = 0.0
    cost_per_kwh: float = 0.0  # of a generator's output, or of shedding a load
    can_switch: bool = False  # A genset is free to start or stop.
    # A battery that gives more than this falls under the charge at which a genset must start.
    alarm_kw: float = inf
    can_skip: bool = False  # A genset's planned run may be left out.
    # A battery that would give more than this without such a run needs the run.
    skip_kw: float = inf
    least_charge_kw: float = 0.0  # A vehicle cannot be slowed to less than this, but only stopped.


@dataclass(frozen=True, slots=True)
class SupplyNow:
    """The site's sources together. On an island, all five are 0."""

    least_kw: float
    low_kw: float
    high_kw: float
    limit_kw: float
    most_kw: float


def apply_rule(demand_kw: float, supply: SupplyNow, units: Sequence[UnitNow]) -> list[float]:
    """Return each unit's power. The sources give the rest of `demand_kw`.

    `demand_kw` is all that the other units and the network's losses take.
    """
    without_runs = [replace(unit, power_kw=0.0) if unit.can_skip else unit for unit in units]
    if (
        any(unit.can_skip for unit in units)
        and _Dispatch(demand_kw, supply, without_runs, []).can_wait()
    ):
        units = without_runs
    started: list[int] = []
    dispatch = _Dispatch(demand_kw, supply, units, started)
    while (genset := dispatch.genset_to_start()) is not None:
        started.append(genset)
        dispatch = _Dispatch(demand_kw, supply, units, started)
    dispatch.shed_shortage()
    dispatch.spill_surplus()
    return dispatch.powers


class _Dispatch:
    """The units' powers while the rule corrects them. `started` are the gensets to start.

    Making one keeps the band and holds the limit.
    """

    def __init__(
        self, demand_kw: float, supply: SupplyNow, units: Sequence[UnitNow], started: list[int]
    ) -> None:
        self._supply = supply
        self._units = units
        self._started = started
        self.powers = [unit.power_kw for unit in units]
        for genset in started:
            self.powers[genset] = units[genset].planned_kw
        self._supply_kw = demand_kw - sum(self.powers)  # what the sources must give
        self._of: dict[Part, list[int]] = {part: [] for part in Part}
        for index, unit in enumerate(units):
            self._of[unit.part].append(index)
        self._running = [genset for genset in self._of[Part.GENSET] if self.powers[genset] > 0]
        self._keep_band()
        self._hold_limit()

    def _keep_band(self) -> None:
        """Let the batteries bring the sources' power back between `low_kw` and `high_kw`."""
        batteries = self._of[Part.BATTERY]
        self._raise(batteries, self._supply.high_kw, _usual_most)
        self._by_cost(
            self._lower, self._of[Part.LOAD], self._supply.low_kw, _least, dearest_first=True
        )
        self._lower(self._of[Part.VEHICLE], self._supply.low_kw, _not_feeding_back)
        self._lower(batteries, self._supply.low_kw, _least)
        self._lower(self._started, self._supply.low_kw, _least)
        # A store takes only a surplus, since the band may reach into purchases for the batteries.
        self._lower(self._of[Part.STORE], min(self._supply.low_kw, 0.0), _least)

    def _hold_limit(self) -> None:
        """Keep the purchase under `limit_kw`: by the reserve, stores, vehicles and generators."""
        limit_kw = self._supply.limit_kw
        self._raise(self._of[Part.BATTERY], limit_kw, _most)
        self._raise(self._of[Part.STORE], limit_kw, _usual_most)
        self._slow_vehicles(limit_kw, _usual_most)
        self._by_cost(self._raise, self._of[Part.GENERATOR] + self._running, limit_kw, _most)

    def _slow_vehicles(self, target_kw: float, bound: "_Bound") -> None:
        """Slow the vehicles as far as `bound`, until the sources give `target_kw`.

        Those with a least power go down to that. If that is not enough, they stop one by one.
        """
        if self._supply_kw <= target_kw:
            return
        vehicles = self._of[Part.VEHICLE]
        before_kw = [self.powers[i] for i in vehicles]

        def slowest(unit: UnitNow) -> float:
            return min(bound(unit), -unit.least_charge_kw)

        self._raise(vehicles, target_kw, slowest)
        can_stop = [i for i in vehicles if self.powers[i] < 0 and bound(self._units[i]) > -TRACE_KW]
        # The vehicle with the most time to spare stops first.
        for vehicle in sorted(can_stop, key=lambda i: -self._units[i].usual_most_kw):
            if self._supply_kw > target_kw + NOISE_KW:
                self._supply_kw += self.powers[vehicle]
                self.powers[vehicle] = 0.0
        if self._supply_kw < target_kw - NOISE_KW:
            # The last to stop has freed more than was needed, so the others get that back.
            rooms = [
                kw - self.powers[i] if self.powers[i] or not self._units[i].least_charge_kw else 0.0
                for i, kw in zip(vehicles, before_kw, strict=True)
            ]
            self._move(vehicles, rooms, self._supply_kw - target_kw)

    @property
    def _is_short(self) -> bool:
        return self._supply_kw > self._supply.most_kw + NOISE_KW

    def can_wait(self) -> bool:
        """Return whether the batteries carry the site and still end above `skip_above_soc`."""
        is_low = any(self.powers[i] > self._units[i].skip_kw for i in self._of[Part.BATTERY])
        return not (self._is_short or is_low)

    def genset_to_start(self) -> int | None:
        """Return the cheapest genset that can start, if load would be shed or a battery is low."""
        is_low = any(self.powers[i] > self._units[i].alarm_kw for i in self._of[Part.BATTERY])
        if not (self._is_short or is_low):
            return None
        idle = [
            i for i in self._of[Part.GENSET] if self._units[i].can_switch and not self.powers[i]
        ]
        return min(idle, key=lambda i: self._units[i].cost_per_kwh, default=None)

    def shed_shortage(self) -> None:
        """Stop the vehicles and then shed load, the cheapest first, for what nothing can give."""
        self._slow_vehicles(self._supply.most_kw, _most)
        self._by_cost(self._raise, self._of[Part.LOAD], self._supply.most_kw, _most)
        # As in a plan, a store's demand comes before any load that may be shed.
        self._raise(self._of[Part.STORE], self._supply.most_kw, _most)

    def spill_surplus(self) -> None:
        """Lower the generators, the dearest first, by what nothing can take."""
        least_kw = self._supply.least_kw
        generators = self._of[Part.GENERATOR]
        self._by_cost(self._lower, self._running, least_kw, _least, dearest_first=True)
        self._lower(self._of[Part.STORE], min(least_kw, 0.0), _least)
        self._lower(generators, least_kw, lambda unit: max(unit.planned_kw, unit.least_kw))
        self._by_cost(self._lower, generators, least_kw, _least, dearest_first=True)
        for genset in self._running:
            is_surplus = self._supply_kw < least_kw - NOISE_KW
            if is_surplus and self._units[genset].can_switch and genset not in self._started:
                self._supply_kw += self.powers[genset]
                self.powers[genset] = 0.0
                self._by_cost(self._raise, generators, least_kw, _most)
                self._raise(self._of[Part.BATTERY], self._supply.high_kw, _most)
                self.shed_shortage()

    def _raise(self, indices: list[int], target_kw: float, bound: "_Bound") -> None:
        """Raise these units, each by its room up to `bound`, until the sources give `target_kw`."""
        if indices and self._supply_kw > target_kw:
            rooms = [max(bound(self._units[i]) - self.powers[i], 0.0) for i in indices]
            self._move(indices, rooms, self._supply_kw - target_kw)

    def _lower(self, indices: list[int], target_kw: float, bound: "_Bound") -> None:
        """Lower these units, each by its room to `bound`, until the sources give `target_kw`."""
        if indices and self._supply_kw < target_kw:
            rooms = [min(bound(self._units[i]) - self.powers[i], 0.0) for i in indices]
            self._move(indices, rooms, self._supply_kw - target_kw)

    def _move(self, indices: list[int], rooms: list[float], wanted_kw: float) -> None:
        """Change the units' total by up to `wanted_kw`, in proportion to the room that each has."""
        total_room = sum(rooms)
        if total_room:
            share = min(wanted_kw / total_room, 1.0)
            for index, room in zip(indices, rooms, strict=True):
                self.powers[index] += share * room
            self._supply_kw -= share * total_room

    def _by_cost(
        self,
        change: Callable[[list[int], float, "_Bound"], None],
        indices: list[int],
        target_kw: float,
        bound: "_Bound",
        dearest_first: bool = False,
    ) -> None:
        """Raise or lower units in the order of their cost. Those of equal cost move together."""

        def cost(index: int) -> float:
            return self._units[index].cost_per_kwh

        for _, group in groupby(sorted(indices, key=cost, reverse=dearest_first), cost):
            change(list(group), target_kw, bound)


_Bound = Callable[[UnitNow], float]


def _least(unit: UnitNow) -> float:
    return unit.least_kw


def _most(unit: UnitNow) -> float:
    return unit.most_kw


def _not_feeding_back(_: UnitNow) -> float:
    return 0.0


def _usual_most(unit: UnitNow) -> float:
    return min(unit.usual_most_kw, unit.most_kw)
