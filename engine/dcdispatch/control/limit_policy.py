"""Which daily limit to keep under tiers, or under the mean of several days, and with what reserve.

The site's past days stand for those to come. Each limit is tried on them, which gives the peaks and
the costs that days would have under it. docs/tariffs.md has the method.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dcdispatch.common.arrays import Floats, Ints
from dcdispatch.control.one_bus import HEADROOM, PastDays
from dcdispatch.model.devices.demand_charge.charge import with_day

# The rest of the billing period is drawn this many times. A fixed seed makes choices repeat.
DRAWS = 200
SEED = 0
# Demand drifts with the seasons. So the oldest past day is this likely to recur, beside the newest.
WEIGHT_OF_OLDEST = 1 / 16
# A few odd days can mislead. So a limit that holds on most days is given at least this chance of
# holding to the end, and its tier is not given up for nothing.
LEAST_CHANCE = 0.05
# A power that passes a limit by less than this share shows only rounding.
OVERSHOOT = 1e-6


@dataclass(frozen=True)
class _Trial:
    """How the past days of one kind go under each limit. The first axis is by limit."""

    reserve_kwh: Floats  # by slot, at its end
    peak_kw: Floats  # by day
    mean_cost: Floats  # of a day's energy and wear
    chances: Floats  # by day alone, that a day to come is like it


class Billing(Protocol):
    """The charge, for powers at the bus. Daily peaks go along the last axis, the highest first."""

    def bill(self, peaks_kw: Floats) -> Floats:
        """Return the period's charge, if these are its highest daily peaks."""

    def free_peak_kw(self, peaks_kw: Floats, aim_kw: Floats) -> Floats:
        """Return the peak that further days may have, at the bill of the mean `aim_kw`."""


class LimitPolicy:
    """The outlook for the rest of a billing period, under each of some rising limits at the bus.

    `weekdays` has today and the period's later days. `earlier_kw` has its highest daily peaks
    before today, from the highest down.
    """

    def __init__(
        self,
        past: PastDays,
        billing: Billing,
        limits_kw: Floats,
        weekdays: Ints,
        earlier_kw: Floats,
    ) -> None:
        self._billing = billing
        self._limits_kw = limits_kw
        self._earlier_kw = earlier_kw
        by_kind: dict[int, _Trial] = {}
        for weekday, scenarios in enumerate(past.scenarios):
            if id(scenarios) not in by_kind:
                by_kind[id(scenarios)] = _try_limits(past, weekday, limits_kw)
        self._trials = [by_kind[id(scenarios)] for scenarios in past.scenarios]
        # Each day to come has its trial, and by draw the past day that stands for it.
        random = np.random.default_rng(SEED)
        trials = [self._trials[weekday] for weekday in weekdays]
        self._days = [
            (one, random.choice(len(one.chances), DRAWS, p=one.chances)) for one in trials
        ]
        holds = [(one.peak_kw <= limits_kw[:, None]).mean(axis=1) > 0.5 for one in by_kind.values()]
        self._least_chance = LEAST_CHANCE * np.all(holds, axis=0)
        self._best_by_peak: dict[float, int] = {}

    def best(self, today_kw: float) -> int:
        """Return the limit with the lowest mean bill, if today has had this peak so far."""
        if today_kw not in self._best_by_peak:
            kept_cost = self._mean_bills(today_kw, None)
            # A bold limit is worth trying if little is lost by falling back when it fails.
            changed_cost = self._mean_bills(today_kw, _cheapest(kept_cost))
            self._best_by_peak[today_kw] = _cheapest(np.minimum(kept_cost, changed_cost))
        return self._best_by_peak[today_kw]

    def _mean_bills(self, today_kw: float, fallback: int | None) -> Floats:
        """Return, by limit, the mean cost of energy and the charge until the period's end.

        With a `fallback`, a limit that fails gives way to one that aims for no less than that.
        """
        billing = self._billing
        first = np.arange(len(self._limits_kw))[:, None]
        limit_kw = self._limits_kw[:, None, None]
        aimed_for_kw = np.maximum(self._earlier_kw, limit_kw)
        aimed_bill = billing.bill(aimed_for_kw)
        so_far_kw = with_day(self._earlier_kw, np.array(today_kw))
        bill_if_held = billing.bill(np.maximum(so_far_kw, limit_kw))[:, 0]
        aim_kw = np.maximum(aimed_for_kw, aimed_for_kw[fallback or 0]).mean(axis=-1)
        # These are by first limit and draw.
        in_force = np.tile(first, DRAWS)
        peaks_kw = np.tile(self._earlier_kw, (*in_force.shape, 1))
        cost = np.zeros(in_force.shape)
        for trial, past_day in self._days:
            peaks_kw = with_day(peaks_kw, np.maximum(trial.peak_kw[in_force, past_day], today_kw))
            cost += trial.mean_cost[in_force]
            today_kw = 0.0
            if fallback is not None:
                has_failed = billing.bill(np.maximum(peaks_kw, limit_kw)) > aimed_bill
                aims_kw = np.broadcast_to(aim_kw, has_failed.shape)[has_failed]
                free_kw = billing.free_peak_kw(peaks_kw[has_failed], aims_kw) * (1 + OVERSHOOT)
                in_force[has_failed] = np.searchsorted(self._limits_kw[1:], free_kw, side="right")
        bill = billing.bill(peaks_kw).mean(axis=1)
        return np.asarray(cost.mean(axis=1) + bill + self._least_chance * (bill_if_held - bill))

    def reserve_kwh(self, limit: int, weekdays: Ints, slots: Ints) -> Floats:
        """Return the reserve that defends one of the limits, in some slots of some weekdays."""
        by_weekday = np.array([trial.reserve_kwh[limit] for trial in self._trials])
        return np.asarray(by_weekday[weekdays, slots])


def _cheapest(cost: Floats) -> int:
    """Return the cheapest limit. Among equals the highest wins, which leaves plans most freedom."""
    return int(np.flatnonzero(cost <= cost.min() + 1e-9 * abs(cost.min()))[-1])


def _try_limits(past: PastDays, weekday: int, limits_kw: Floats) -> _Trial:
    """Play the control rule on the past days that are like this weekday, under each limit."""
    site = past.site
    scenarios = past.scenarios[weekday]
    counts = past.tariff.counts[weekday] > 0
    buying = past.tariff.buying[weekday]
    selling = past.tariff.selling[weekday]
    # This is by slot and limit, with an axis for the days.
    limit_kw = np.where(counts[:, None], limits_kw, np.inf).clip(max=site.connection_kw)[:, :, None]
    reserve_kwh = _reserves_kwh(past, limit_kw)

    # A day begins with the reserve that the evening before it ends with.
    first_kwh = reserve_kwh[-1][:, None] + np.zeros(scenarios.demand_kw.shape[1])
    stored_kwh = first_kwh
    # A plan may buy up to the limit on any day, to charge while energy is cheap.
    peak_kw = limits_kw[:, None] * counts.any() + np.zeros(stored_kwh.shape)
    cost = np.zeros(stored_kwh.shape)
    for slot, demand_kw in enumerate(scenarios.demand_kw):
        least_kw = _power_for(past, stored_kwh - site.capacity_kwh)
        most_kw = _power_for(past, stored_kwh)
        spare_kw = _power_for(past, stored_kwh - reserve_kwh[slot][:, None])
        wanted_kw = np.maximum(np.minimum(demand_kw, spare_kw), demand_kw - limit_kw[slot])
        power_kw = np.minimum(np.maximum(wanted_kw, least_kw), most_kw)
        bought_kw = demand_kw - power_kw
        if counts[slot]:
            highest_kw = np.maximum(bought_kw, scenarios.highest_kw[slot] - most_kw)
            peak_kw = np.where(highest_kw > peak_kw * (1 + OVERSHOOT), highest_kw, peak_kw)
        price = np.where(bought_kw > 0, buying[slot], selling[slot])
        cost += site.hours * (price * bought_kw + site.wear_per_kwh * np.maximum(power_kw, 0))
        stored_kwh = stored_kwh - _energy_for(past, power_kw)
    cost -= (stored_kwh - first_kwh) * buying.mean() * site.discharge_efficiency
    weights = np.geomspace(WEIGHT_OF_OLDEST, 1, cost.shape[1])
    chances = weights / weights.sum()
    # A plan may always keep a lower limit than it has, so a lower one is never really cheaper.
    mean_cost = np.maximum.accumulate((cost @ chances)[::-1])[::-1]
    return _Trial(reserve_kwh.T, peak_kw, mean_cost, chances)


def _reserves_kwh(past: PastDays, limit_kw: Floats) -> Floats:
    """Return, by slot and limit, the charge that holds the limit from the slot's end on.

    It would have been enough on every past day, even with a somewhat higher demand. Days of
    every kind count, since one working Sunday can lose a tier that the whole month has kept.
    """
    site = past.site
    demand_kw = np.hstack([*{id(kind): kind.demand_kw for kind in past.scenarios}.values()])
    excess_kw = np.maximum(demand_kw, HEADROOM * demand_kw)[:, None, :] - limit_kw
    used_kwh = _energy_for(past, excess_kw.clip(-site.max_charge_kw, site.max_discharge_kw))
    reserve_kwh = np.empty(used_kwh.shape[:2])
    needed_kwh = np.zeros(used_kwh.shape[1:])
    # The first round finds what a morning needs, which the evening before it must then leave.
    for _ in range(2):
        needed_kwh[:] = needed_kwh.max(axis=1, keepdims=True)
        for slot in reversed(range(len(used_kwh))):
            reserve_kwh[slot] = needed_kwh.max(axis=1)
            needed_kwh = np.minimum(np.maximum(needed_kwh + used_kwh[slot], 0), site.capacity_kwh)
    return reserve_kwh


def _energy_for(past: PastDays, power_kw: Floats) -> Floats:
    """Return the energy that the store loses by giving this power for one slot."""
    site = past.site
    gain = np.where(power_kw > 0, 1 / site.discharge_efficiency, site.charge_efficiency)
    return np.asarray(site.hours * gain * power_kw)


def _power_for(past: PastDays, energy_kwh: Floats) -> Floats:
    """Return the power at which the store loses this energy in one slot, within its ratings."""
    site = past.site
    gain = np.where(energy_kwh > 0, site.discharge_efficiency, 1 / site.charge_efficiency)
    power_kw = gain * energy_kwh / site.hours
    return np.asarray(np.minimum(np.maximum(power_kw, -site.max_charge_kw), site.max_discharge_kw))
