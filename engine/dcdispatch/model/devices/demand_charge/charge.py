"""One demand charge, and its bill for given purchases.

    day's peak = the highest mean purchase over a window, in the steps that count
    billed = the mean of the period's `highest_days` highest daily peaks,
             and at least min_billed_kw and ratchet times the highest peak of the periods before
    bill = price_per_kw billed, or the fee of the lowest tier whose bound billed does not pass

A day or a step that is still to come counts as 0. So the bill only rises within a period, and each
step carries the rise that it causes.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from dcdispatch.case.charge_keys import DemandCharge
from dcdispatch.clock.timeline import DAY, HOUR, local, microseconds, period_bounds, period_label
from dcdispatch.common.arrays import Flags, Floats, Ints
from dcdispatch.model.devices.declarations import Quantities
from dcdispatch.model.devices.demand_charge import quantities
from dcdispatch.model.devices.demand_charge.quantities import PERIOD_PEAKS, ChargeState, reached
from dcdispatch.model.inputs import StepInputs, UnitSeries
from dcdispatch.model.unit_group import SiteFacts

# A billed power that passes a bound by this share of it shows only the solver's rounding. That is
# never taken to be more than half a watt, or less than a milliwatt.
ROUNDING = 1e-7
ROUNDING_RANGE_KW = (1e-6, 5e-4)
# The control rule stays this share under a tier's bound, for the errors of its meter and its lag.
LIVE_MARGIN = 0.01


class Stretch(NamedTuple):
    """Those of some steps that lie in one day or billing period, and its start and end."""

    steps: slice
    start: int
    end: int

    @property
    def end_h(self) -> float:
        """Its end as a state has it, in hours since 1970."""
        return self.end / HOUR


_bounds_of = lru_cache(maxsize=64)(period_bounds)


class Charge:
    """One demand charge on the source with the index `source`. Powers are beyond its converter."""

    def __init__(self, keys: DemandCharge, source: int, facts: SiteFacts, zone: ZoneInfo) -> None:
        self.keys = keys
        self.source = source
        self.step = facts.step
        self._zone = zone
        self._profile = UnitSeries.of_key([keys], "profile", 1.0, facts.profiles)
        self._window = microseconds(keys.window) if keys.window else self.step
        self.has_window = self._window > self.step
        self.bounds_kw = np.array(list(keys.tiers or ()))
        self.fees = np.array(list((keys.tiers or {}).values()))
        self.daily_peak_names = quantities.daily_peak_names(keys.highest_days)
        # This is the part of its state that follows from the purchases alone.
        self.metered = [*self.daily_peak_names, "peak_until_h"]
        self.metered += quantities.WINDOW if keys.window else ()
        self.metered += quantities.DAY_PEAK if keys.has_daily_limit else ()
        self.metered += quantities.RATCHET if keys.ratchet else ()

    # The calendar.

    def counts(self, inputs: StepInputs) -> Flags:
        """Return the steps in which a purchase counts towards the peak."""
        return np.asarray(self._profile(inputs)[:, 0] != 0)

    def period_at(self, time: int, length: str | None = None) -> tuple[int, int]:
        """Return the start and the end of the billing period, or other `length`, at an instant."""
        return _bounds_of(period_label(time, length or self.keys.period, self._zone), self._zone)

    def period_number(self, time: int) -> int:
        """Return a number for the billing period at an instant. The next period has the next."""
        day = local(time, self._zone).date()
        numbers = {"day": day.toordinal(), "month": 12 * day.year + day.month, "year": day.year}
        return numbers[self.keys.period]

    def stretches(self, time: Ints, length: str | None = None) -> Iterator[Stretch]:
        """Yield the billing periods, or the days, that these steps lie in."""
        first = 0
        while first < len(time):
            start, end = self.period_at(int(time[first]), length)
            last = int(np.searchsorted(time, end))
            yield Stretch(slice(first, last), start, end)
            first = last

    def windows(self, time: Ints) -> tuple[Ints, Ints]:
        """Return, by step, the end of its window and the number of steps in that whole window."""
        starts = np.empty_like(time)
        ends = np.empty_like(time)
        for day in self.stretches(time, "day"):
            starts[day.steps] = time[day.steps] - (time[day.steps] - day.start) % self._window
            ends[day.steps] = np.minimum(starts[day.steps] + self._window, day.end)
        return ends, (time - starts) // self.step - (time - ends) // self.step

    def day_count(self, period: Stretch) -> int:
        """Return how many days' peaks are averaged in a period."""
        return min(self.keys.highest_days, round((period.end - period.start) / DAY))

    # The price.

    def tier_of(self, billed_kw: Floats | float) -> Ints:
        """Return the tier that a billed power falls in. The last one has no end."""
        rounding_kw = (ROUNDING * self.bounds_kw).clip(*ROUNDING_RANGE_KW)
        return np.asarray(np.searchsorted((self.bounds_kw + rounding_kw)[:-1], billed_kw))

    def bill(self, billed_kw: Floats) -> Floats:
        """Return what a period costs at these billed powers."""
        if self.keys.tiers:
            return np.asarray(self.fees[self.tier_of(billed_kw)])
        return billed_kw * self.keys.steepest_price_per_kw

    def free_peak_kw(self, peaks_kw: Floats, billed_kw: Floats, margin: float) -> Floats:
        """Return the peak that every further day may have without raising the bill.

        The last axis of `peaks_kw` has the highest daily peaks so far, from the highest down.
        `billed_kw` is at least their mean. The share `margin` of a tier's bound is left unused.
        """
        lowest_kw = peaks_kw[..., -1]
        if self.keys.tiers:
            bounds_kw = np.append(self.bounds_kw[:-1] * (1 - margin), np.inf)
            billed_kw = np.asarray(bounds_kw[self.tier_of(billed_kw)])
            lowest_kw = (1 - margin) * lowest_kw
        # Some of the highest days stay, and the further days share the room that those leave.
        count = peaks_kw.shape[-1]
        staying_kw = peaks_kw.cumsum(axis=-1) - peaks_kw
        shares_kw = (count * billed_kw[..., None] - staying_kw) / np.arange(count, 0, -1)
        return np.asarray(np.maximum(shares_kw.min(axis=-1), lowest_kw))

    # What a state says about later steps.

    def daily_peaks_kw(self, state: ChargeState, period: Stretch) -> Floats:
        """Return a period's highest daily peaks so far, from the highest down."""
        names = self.daily_peak_names[: self.day_count(period)]
        if state["peak_until_h"] != period.end_h:
            return np.zeros(len(names))
        return np.array(sorted((state[name] for name in names), reverse=True))

    def split_days(self, state: ChargeState, period: Stretch, time: int) -> tuple[Floats, float]:
        """Return the highest peaks of a period's days before an instant, and its own day's peak."""
        peaks_kw = self.daily_peaks_kw(state, period)
        is_today = state["day_until_h"] == self.period_at(time, "day")[1] / HOUR
        today_kw = min(state["day_peak_kw"] * is_today, peaks_kw[0])
        if today_kw < peaks_kw[-1]:
            return peaks_kw, today_kw
        rank = int(np.flatnonzero(peaks_kw >= today_kw)[-1])
        return np.append(np.delete(peaks_kw, rank), 0.0), float(peaks_kw[rank])

    def period_peaks_kw(self, state: ChargeState, time: int) -> Floats:
        """Return the peaks of the period at an instant and of those before it, the latest first."""
        peaks_kw = np.zeros(len(PERIOD_PEAKS))
        age = self.period_number(time) - round(state["period_number"])
        if 0 <= age < len(peaks_kw):
            peaks_kw[age:] = [state[name] for name in PERIOD_PEAKS[: len(peaks_kw) - age]]
        return peaks_kw

    def least_billed_kw(self, state: ChargeState, time: int) -> float:
        """Return what the minimum and the ratchet bill in the period at an instant."""
        if not self.keys.ratchet:
            return self.keys.min_billed_kw
        earlier_kw = float(self.period_peaks_kw(state, time)[1:].max())
        return max(self.keys.min_billed_kw, self.keys.ratchet * earlier_kw)

    def paid_kw(self, state: ChargeState, period: Stretch) -> float:
        """Return the billed power that a period has reached, or its `expected_kw` if higher."""
        peaks_kw = self.daily_peaks_kw(state, period).tolist()
        least_kw = self.least_billed_kw(state, period.start)
        return float(max(sum(peaks_kw) / len(peaks_kw), least_kw, self.keys.expected_kw or 0.0))

    def carried_kw(self, state: ChargeState, window_ends: Ints) -> Floats:
        """Return, by step, what earlier steps have added to the mean of its window."""
        # A stored end is rounded, and a window need not end on a whole hour.
        is_under_way = np.abs(window_ends / HOUR - state["window_until_h"]) < 1e-6
        return np.asarray(state["window_kw"] * is_under_way)

    # The bill.

    def advance(self, start: ChargeState, inputs: StepInputs, purchase_kw: Floats) -> Quantities:
        """Return the state at each step's end, with what is tracked. A failed step has NaN."""
        mean_kw = np.fmax(purchase_kw * self.counts(inputs), 0)
        by_step: Quantities = {}
        if self.has_window:
            mean_kw, window_ends = self._window_means(start, inputs.time, mean_kw)
            by_step = {"window_kw": mean_kw, "window_until_h": window_ends / HOUR}
        parts: list[Quantities] = []
        for period in self.stretches(inputs.time):
            time = inputs.time[period.steps]
            has_failed = np.isnan(purchase_kw[period.steps])
            part = self._advance_period(start, period, time, mean_kw[period.steps], has_failed)
            parts.append(part)
            if self.keys.ratchet:
                start = start | {name: float(part[name][-1]) for name in quantities.RATCHET}
        if len(parts) == 1:
            return by_step | parts[0]
        return by_step | {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _window_means(
        self, start: ChargeState, time: Ints, counted_kw: Floats
    ) -> tuple[Floats, Ints]:
        """Return, by step, its window's mean so far and that window's end."""
        ends, sizes = self.windows(time)
        shares_kw = counted_kw / sizes
        total_kw = shares_kw.cumsum()
        before_window_kw = np.append(0.0, total_kw)[np.searchsorted(ends, ends)]
        return total_kw - before_window_kw + self.carried_kw(start, ends), ends

    def _advance_period(
        self, start: ChargeState, period: Stretch, time: Ints, mean_kw: Floats, has_failed: Flags
    ) -> Quantities:
        """Return the state at the end of each of these steps, which lie in one period."""
        by_step: Quantities = {}
        if self.keys.has_daily_limit:
            peaks_kw, by_step = self._highest_days(start, period, time, mean_kw)
            billed_kw = peaks_kw.sum(axis=1) / self.day_count(period)
        else:
            peak_before_kw = start["peak_kw"] * (start["peak_until_h"] == period.end_h)
            billed_kw = np.maximum.accumulate(np.maximum(mean_kw, peak_before_kw))
            peaks_kw = billed_kw[:, None]
        billed_kw = np.maximum(billed_kw, self.least_billed_kw(start, period.start))
        if self.keys.ratchet:
            by_step |= self._ratchet_state(start, period, peaks_kw[:, 0])

        # These two have the time before the first step, and then each step's end.
        was_costed = start["costed_until_h"] == period.end_h
        is_costed = np.logical_or.accumulate(np.concatenate([[was_costed], ~has_failed]))
        costed_kw = np.concatenate([[start["costed_kw"] * was_costed], billed_kw])
        if has_failed.any():
            # A step that failed has no cost, so the next that has one makes up the difference.
            step_with_cost = np.arange(len(costed_kw)) * np.append(True, ~has_failed)
            costed_kw = costed_kw[np.maximum.accumulate(step_with_cost)]
        carried = self.bill(costed_kw) * is_costed

        # A period that is over leaves nothing behind, so a change in it redoes no later day.
        goes_on = time + self.step < period.end
        for rank, name in enumerate(self.daily_peak_names):
            by_step[name] = peaks_kw[:, rank] * goes_on
            by_step[reached(name)] = peaks_kw[:, rank]
        until_h = period.end_h * goes_on
        return by_step | {
            "peak_until_h": until_h,
            "costed_kw": costed_kw[1:] * goes_on,
            # A fee is due even for no power, so it matters whether any step has carried it.
            "costed_until_h": until_h * is_costed[1:] if self.keys.tiers else until_h,
            "billed_kw": billed_kw,
            "cost": carried[1:] - carried[:-1],
        }

    def _highest_days(
        self, start: ChargeState, period: Stretch, time: Ints, mean_kw: Floats
    ) -> tuple[Floats, Quantities]:
        """Return the period's highest daily peaks by step and rank, and the state of each day."""
        earlier_kw, today_kw = self.split_days(start, period, int(time[0]))
        peaks_kw = np.zeros((len(time), self.keys.highest_days))
        day_peak_kw = np.empty(len(time))
        day_until_h = np.empty(len(time))
        for day in self.stretches(time, "day"):
            day_peak_kw[day.steps] = np.maximum.accumulate(np.maximum(mean_kw[day.steps], today_kw))
            day_until_h[day.steps] = day.end_h
            ranked_kw = with_day(earlier_kw, day_peak_kw[day.steps])
            peaks_kw[day.steps, : len(earlier_kw)] = ranked_kw
            earlier_kw = ranked_kw[-1]
            today_kw = 0.0
        return peaks_kw, {"day_peak_kw": day_peak_kw, "day_until_h": day_until_h}

    def _ratchet_state(self, start: ChargeState, period: Stretch, peak_kw: Floats) -> Quantities:
        """Return the ratchet's part of the state, for a period that has this peak in each step."""
        peaks_kw = np.tile(self.period_peaks_kw(start, period.start), (len(peak_kw), 1))
        peaks_kw[:, 0] = peak_kw
        return dict(zip(PERIOD_PEAKS, peaks_kw.T, strict=True)) | {
            "period_number": np.full(len(peak_kw), float(self.period_number(period.start))),
            quantities.EARLIER_PEAK.name: peaks_kw[:, 1:].max(axis=1),
        }


def with_day(peaks_kw: Floats, day_kw: Floats) -> Floats:
    """Return the highest daily peaks, along the last axis, after one more day with this peak.

    The day takes its place among the others, and those below it move down by one.
    """
    next_higher_kw = np.roll(peaks_kw, 1, axis=-1)
    next_higher_kw[..., 0] = np.inf
    return np.minimum(np.maximum(day_kw[..., None], peaks_kw), next_higher_kw)
