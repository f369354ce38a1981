"""A site as one bus with one store, and its past days. The hedgers of peaks choose from these."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta
from typing import TYPE_CHECKING

import numpy as np

from dcdispatch.clock.timeline import DAY, HOUR, Grid, midnight
from dcdispatch.common.arrays import Floats
from dcdispatch.control.demand import demand_kw
from dcdispatch.control.past_days import (
    SLOTS_REMEMBERED,
    DaySlots,
    Scenarios,
    recent_demand,
    scenarios_by_weekday,
    weekday_of,
)
from dcdispatch.model.devices.battery import Batteries
from dcdispatch.model.devices.demand_charge.charge import Charge
from dcdispatch.model.devices.source import Sources
from dcdispatch.model.inputs import StepInputs
from dcdispatch.model.site import Site

# These load numba, so they are imported only once there is a history.
if TYPE_CHECKING:
    from dcdispatch.control.peak_policy import Tariff
    from dcdispatch.opf.kernel.peak_values import OneBusSite

DAYS_OF_HISTORY = 56
DAYS_OF_PRICES = 14
# The highest level of the peak lies this far above the highest demand of the past.
HEADROOM = 1.1
# Without a shed cost, a kWh that the connection cannot give counts as this many times the price.
SHORTAGE_FACTOR = 20


@dataclass(frozen=True)
class PastDays:
    """What a site's last weeks say about the days to come."""

    site: "OneBusSite"
    tariff: "Tariff"
    scenarios: list[Scenarios]  # by weekday
    highest_kw: float  # of the demand, less what is generated


class OneBus:
    """A site with all its units on one bus, and all its batteries as one store."""

    def __init__(self, site: Site, sources: Sources) -> None:
        self._site = site
        self._sources = sources
        self._batteries = site.device(Batteries)
        # Steps shorter than an hour are taken an hour at a time.
        self.slot = max(site.step, HOUR)
        self._capacity_kwh = np.zeros(0)  # of each battery, between its min_soc and its max_soc
        self._floor_soc = np.zeros(0)
        if batteries := self._batteries:
            self._floor_soc = batteries.each("fixed_min_soc")
            usable_soc = batteries.each("max_soc") - self._floor_soc
            self._capacity_kwh = usable_soc * batteries.each("capacity_kwh")

    def keep_reserve(self, inputs: StepInputs, reserve_kwh: Floats) -> None:
        """Write a reserve, by step, into a plan's inputs. A higher one that is there stays."""
        if batteries := self._batteries:
            share = reserve_kwh[:, None] / max(self._capacity_kwh.sum(), 1e-9)
            usable_soc = batteries.each("max_soc") - self._floor_soc
            reserve_soc = batteries.hedge(inputs, "reserve_soc")
            np.fmax(reserve_soc, self._floor_soc + share * usable_soc, out=reserve_soc)

    def energy_kwh(self, state: Floats) -> float:
        """Return the energy that the batteries hold above their floors."""
        if self._batteries is None:
            return 0.0
        above_floor = self._site.part_of(self._batteries, state)["soc"] - self._floor_soc
        energy_kwh = above_floor * self._batteries.each("capacity_kwh")
        return float(energy_kwh.clip(0, self._capacity_kwh).sum())

    def recent_demand_kw(self, start: int, past: Callable[[Grid], StepInputs]) -> float:
        """Return the fading mean of the net demand up to this instant, or NaN if unknown."""
        steps_in_a_slot = max(self.slot // self._site.step, 1)
        count = SLOTS_REMEMBERED * steps_in_a_slot
        net_kw, _ = demand_kw(
            self._site, past(Grid(start - count * self._site.step, self._site.step, count))
        )
        is_known = ~np.isnan(net_kw)
        if not is_known[-2 * steps_in_a_slot :].any():
            return np.nan
        if not is_known.all():
            net_kw = np.interp(np.arange(count), np.flatnonzero(is_known), net_kw[is_known])
        return float(recent_demand(net_kw.reshape(SLOTS_REMEMBERED, -1).mean(axis=1))[-1])

    def past_days(
        self,
        charges: list[Charge],
        known_until: date,
        least_days: int,
        past: Callable[[Grid], StepInputs],
        start: int,
    ) -> PastDays | None:
        """Return the days before `known_until` as these charges see them, or None if too few.

        `start` is the start of any step.
        """
        zone = self._site.zone
        oldest = midnight(known_until - timedelta(days=DAYS_OF_HISTORY), zone)
        history = past(Grid(start, self._site.step, 0).between(oldest, midnight(known_until, zone)))
        net_kw, load_kw = demand_kw(self._site, history)
        if (~np.isnan(net_kw)).sum() * self._site.step < 0.9 * least_days * DAY:
            return None
        if charges and charges[0].has_window:
            net_kw = _window_means(charges[0], history, net_kw)
        slots = DaySlots(history.time, zone, self.slot)
        scenarios = scenarios_by_weekday(slots, net_kw, load_kw)
        if scenarios is None:
            return None
        tariff = self._tariff(charges, history, slots)
        highest_kw = float(np.nanmax(net_kw))
        site = self._as_one_store(history, highest_kw, tariff)
        return PastDays(site, tariff, scenarios, highest_kw)

    def _tariff(self, charges: list[Charge], history: StepInputs, slots: DaySlots) -> "Tariff":
        """Return the cheapest source's usual prices of late, by weekday and slot."""
        from dcdispatch.control.peak_policy import Tariff  # noqa: PLC0415

        sources = self._sources
        buying, selling = sources.prices(history)
        least_kw, _ = sources.power_range(history)
        selling = np.where(least_kw < 0, np.maximum(selling, 0), 0)  # A surplus can be spilled.
        counts = np.zeros(len(history))
        peak_prices = np.zeros(len(charges))
        gains = np.asarray(sources.conversion.outward.linear)
        for index, charge in enumerate(charges):
            counts[charge.counts(history)] = 1
            peak_prices[index] = charge.keys.steepest_price_per_kw * gains[charge.source]
        return Tariff(
            buying=_usual_by_weekday(slots, np.fmin.reduce(buying, axis=1)),
            selling=_usual_by_weekday(slots, np.fmax.reduce(selling, axis=1)),
            counts=np.ceil(_usual_by_weekday(slots, counts)),
            peak_price_per_kw=float(peak_prices.mean()) if len(peak_prices) else 0.0,
        )

    def _as_one_store(
        self, history: StepInputs, highest_kw: float, tariff: "Tariff"
    ) -> "OneBusSite":
        """Return the site with all its batteries as one store."""
        from dcdispatch.control.peak_policy import ENERGY_LEVELS, PEAK_LEVELS  # noqa: PLC0415
        from dcdispatch.opf.kernel.peak_values import OneBusSite  # noqa: PLC0415

        capacity_kwh = max(float(self._capacity_kwh.sum()), 1e-6)
        charge_kw = 0.0
        discharge_kw = 0.0
        wear = 0.0
        charge_efficiency = 1.0
        discharge_efficiency = 1.0
        if batteries := self._batteries:
            weights = batteries.each("capacity_kwh") / batteries.each("capacity_kwh").sum()
            least_kw, most_kw = batteries.power_range(history)
            charge_kw = _usual(-least_kw.sum(axis=1))
            discharge_kw = _usual(most_kw.sum(axis=1))
            wear = float(batteries.each("wear_cost_per_kwh") @ weights)
            inward = batteries.each("charge_efficiency") * batteries.conversion.inward.linear
            outward = batteries.each("discharge_efficiency") / batteries.conversion.outward.linear
            charge_efficiency = float(inward @ weights)
            discharge_efficiency = float(outward @ weights)
        shed_costs = (load.shed_cost_per_kwh for load in self._site.case.loads)
        shortage = min(filter(None, shed_costs), default=SHORTAGE_FACTOR * tariff.buying.max())
        _, connection_kw = self._sources.power_range(history)
        return OneBusSite(
            hours=self.slot / HOUR,
            capacity_kwh=capacity_kwh,
            max_charge_kw=charge_kw,
            max_discharge_kw=discharge_kw,
            charge_efficiency=charge_efficiency,
            discharge_efficiency=discharge_efficiency,
            wear_per_kwh=wear,
            connection_kw=_usual(connection_kw.sum(axis=1)),
            shortage_per_kwh=float(shortage),
            energy_step_kwh=capacity_kwh / (ENERGY_LEVELS - 1),
            peak_step_kw=HEADROOM * max(highest_kw, 1e-3) / (PEAK_LEVELS - 1),
        )


def _window_means(charge: Charge, history: StepInputs, net_kw: Floats) -> Floats:
    """Return, by step, the mean of the known demands in its window. Unknown steps stay so."""
    _, window = np.unique(charge.windows(history.time)[0], return_inverse=True)
    is_known = ~np.isnan(net_kw)
    means_kw = np.bincount(window, np.nan_to_num(net_kw)) / np.bincount(window, is_known).clip(1)
    return np.where(is_known, means_kw[window], np.nan)


def _usual(values: Floats) -> float:
    """Return the middle one of the values that are known."""
    known = np.sort(values[~np.isnan(values)])
    return float(known[len(known) // 2])


def _usual_by_weekday(slots: DaySlots, values: Floats) -> Floats:
    """Return the recent mean by weekday and slot. Workdays share one, and so does the weekend."""
    by_day = slots.means(values)
    known_days = np.flatnonzero(~np.isnan(by_day).all(axis=1))[-DAYS_OF_PRICES:]
    if not len(known_days):
        return np.zeros((7, slots.per_day))
    by_day = np.nan_to_num(by_day[known_days], nan=float(np.nanmean(by_day[known_days])))
    is_weekend = np.asarray(weekday_of(slots.day[0] + known_days)) >= 5
    usual = np.tile(by_day.mean(axis=0), (7, 1))
    if is_weekend.any() and not is_weekend.all():
        usual[:5] = by_day[~is_weekend].mean(axis=0)
        usual[5:] = by_day[is_weekend].mean(axis=0)
    return usual
