"""The daily limit and the reserve, for a charge with tiers or with several `highest_days`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np

from dcdispatch.clock.timeline import DAY, Grid, local
from dcdispatch.common.arrays import Floats
from dcdispatch.control.limit_policy import OVERSHOOT, LimitPolicy
from dcdispatch.control.one_bus import HEADROOM, OneBus, PastDays
from dcdispatch.control.past_days import DaySlots, day_number, weekday_of
from dcdispatch.model.conversion import Conversion
from dcdispatch.model.devices.demand_charge.charge import LIVE_MARGIN, Charge, Stretch, with_day
from dcdispatch.model.devices.demand_charge.charges import HEDGE, state_of
from dcdispatch.model.devices.demand_charge.quantities import ChargeState
from dcdispatch.model.devices.source import Sources
from dcdispatch.model.inputs import StepInputs
from dcdispatch.model.site import Site

# These shares of the limit that just keeps a tier are tried. The lower leave room for a high day.
SHARES_OF_A_TIER = (0.92, 0.96, 1.0)
# Under a price, this many limits are tried, up to above the highest demand.
EVEN_LIMITS = 24
POLICIES_KEPT = 8


@dataclass(frozen=True)
class _ChargeAtTheBus:
    """A charge as the site's one bus sees it. `sharing` sources share the demand evenly."""

    charge: Charge
    conversion: Conversion
    sharing: int
    least_kw: float = 0.0  # This much is billed, or expected, anyway.

    def at_the_bus(self, bought_kw: Floats) -> Floats:
        """Return the site's power from all its sources, while the charge's source buys so much."""
        return self.sharing * self.conversion.near_side(bought_kw, np.array([self.charge.source]))

    def bought_kw(self, power_kw: Floats) -> Floats:
        """Return what the charge's source buys, while the site takes this power."""
        return self.conversion.far_side(power_kw / self.sharing, np.array([self.charge.source]))

    def bill(self, peaks_kw: Floats) -> Floats:
        return self.charge.bill(np.maximum(_mean(self.bought_kw(peaks_kw)), self.least_kw))

    def free_peak_kw(self, peaks_kw: Floats, aim_kw: Floats) -> Floats:
        bought_kw = self.bought_kw(peaks_kw)
        billed_kw = np.maximum(_mean(bought_kw), self.bought_kw(aim_kw)).clip(self.least_kw)
        free_kw = self.charge.free_peak_kw(bought_kw, billed_kw, LIVE_MARGIN)
        is_limited = np.isfinite(free_kw)
        free_kw[is_limited] = self.at_the_bus(free_kw[is_limited])
        return free_kw


def _mean(peaks_kw: Floats) -> Floats:
    """Return the mean along the last axis, which is so short that a product is far quicker."""
    return np.asarray(peaks_kw @ np.ones(peaks_kw.shape[-1]) / peaks_kw.shape[-1])


class LimitHedger:
    """Chooses the daily limit of the charge with this index, and the reserve that defends it."""

    def __init__(self, site: Site, sources: Sources, index: int) -> None:
        self._site = site
        self._sources = sources
        self._index = index
        self._charge = sources.charges[index]
        sharing = len(set(sources.charges.source_of.tolist()))
        self._meter = _ChargeAtTheBus(self._charge, sources.conversion, sharing)
        self._one_bus = OneBus(site, sources)
        self._past_days: tuple[date, PastDays | None] | None = None  # as they were last read
        self._policies: dict[tuple[Any, ...], tuple[Floats, LimitPolicy]] = {}

    def choose(
        self, inputs: StepInputs, state: Floats, past: Callable[[Grid], StepInputs], now: int
    ) -> None:
        """Write the limit and the reserve into a plan's inputs, if there is a history."""
        start = int(inputs.time[0])
        known_until = local(min(start, now), self._site.zone).date()
        if self._past_days is None or self._past_days[0] != known_until:
            days = self._one_bus.past_days([self._charge], known_until, 1, past, start)
            self._past_days = known_until, days
            self._policies.clear()
        past_days = self._past_days[1]
        if past_days is None:
            return
        own_state = state_of(self._site.part_of(self._sources, state), self._index)
        slots = DaySlots(inputs.time, self._site.zone, self._one_bus.slot)
        weekdays = np.asarray(weekday_of(slots.day))
        reserve_kwh = np.empty(len(inputs))
        for period in self._charge.stretches(inputs.time):
            steps = period.steps
            time = int(inputs.time[steps.start])
            _, today_kw = self._charge.split_days(own_state, period, time)
            limits_kw, policy = self._policy(past_days, own_state, period, time, 0.0)
            best = policy.best(0.0)
            if today_kw > limits_kw[best] * (1 + OVERSHOOT):
                limits_kw, policy = self._policy(past_days, own_state, period, time, today_kw)
                best = policy.best(float(self._meter.at_the_bus(np.array([today_kw]))[0]))
            limit_kw = self._sources.hedge(inputs, HEDGE)[steps, self._index]
            limit_kw[:] = limits_kw[best]
            # Today's peak is paid for. Without the margin, each small error would raise it again.
            is_today = slots.day[steps] == slots.day[steps.start]
            limit_kw[is_today] = max(limits_kw[best], (1 - LIVE_MARGIN) * today_kw)
            reserve_kwh[steps] = policy.reserve_kwh(best, weekdays[steps], slots.of_day[steps])
        self._one_bus.keep_reserve(inputs, reserve_kwh)

    def _policy(
        self, past: PastDays, state: ChargeState, period: Stretch, time: int, today_kw: float
    ) -> tuple[Floats, LimitPolicy]:
        """Return the limits that are tried from the day of this instant on, and their policy.

        The limits leave room for this peak of that day.
        """
        charge = self._charge
        earlier_kw, _ = charge.split_days(state, period, time)
        today = day_number(local(time, self._site.zone).date())
        least_kw = max(charge.least_billed_kw(state, time), charge.keys.expected_kw or 0.0)
        # A written `expected_kw` leaves one limit, which must follow a tier that is lost today.
        paid_kw = None if charge.keys.expected_kw is None else charge.paid_kw(state, period)
        key = today, today_kw, least_kw, paid_kw, earlier_kw.tobytes()
        if key not in self._policies:
            if len(self._policies) >= POLICIES_KEPT:
                del self._policies[next(iter(self._policies))]
            days_left = round((period.end - charge.period_at(time, "day")[0]) / DAY)
            so_far_kw = with_day(earlier_kw, np.array(today_kw))
            limits_kw = self._limits_kw(past, so_far_kw, least_kw, paid_kw)
            weekdays = np.asarray(weekday_of(today + np.arange(days_left)))
            meter = replace(self._meter, least_kw=least_kw)
            policy = LimitPolicy(
                past, meter, meter.at_the_bus(limits_kw), weekdays, meter.at_the_bus(earlier_kw)
            )
            self._policies[key] = limits_kw, policy
        return self._policies[key]

    def _limits_kw(
        self, past: PastDays, earlier_kw: Floats, least_kw: float, paid_kw: float | None
    ) -> Floats:
        """Return the limits to try, beyond the converter, from the lowest up."""
        charge = self._charge
        plenty_kw = (
            HEADROOM * (max(past.highest_kw, 0) + past.site.max_charge_kw) / self._meter.sharing
        )
        if paid_kw is not None:
            free_kw = charge.free_peak_kw(earlier_kw, np.array([paid_kw]), LIVE_MARGIN)
            return np.where(np.isfinite(free_kw), free_kw, plenty_kw)
        so_far_kw = max(float(earlier_kw.mean()), least_kw)
        aims_kw = np.append(so_far_kw, charge.bounds_kw[charge.bounds_kw > so_far_kw])
        free_kw = charge.free_peak_kw(earlier_kw, aims_kw, LIVE_MARGIN).clip(max=plenty_kw)
        if charge.keys.tiers:
            return np.unique(np.outer(SHARES_OF_A_TIER, free_kw))
        highest_kw = HEADROOM * max(past.highest_kw, 0) / self._meter.sharing
        return np.unique(np.append(np.linspace(free_kw[0], highest_kw, EVEN_LIMITS), free_kw))
