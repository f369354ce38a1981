"""The peak to expect and the batteries' reserve, chosen by treating the site as one bus."""

from collections.abc import Callable
from datetime import date, timedelta
from typing import TYPE_CHECKING

import numpy as np

from dcdispatch.clock.timeline import Grid, local, midnight
from dcdispatch.common.arrays import Floats
from dcdispatch.control.one_bus import OneBus
from dcdispatch.control.past_days import (
    DaySlots,
    day_number,
)
from dcdispatch.model.devices.demand_charge.charges import HEDGE, state_of
from dcdispatch.model.devices.source import Sources
from dcdispatch.model.inputs import StepInputs
from dcdispatch.model.site import Site

# This loads numba, so it is imported only once there is a policy to work out.
if TYPE_CHECKING:
    from dcdispatch.control.peak_policy import PeakPolicy

# A policy is worked out on the first of each month and then after so many days. While the history
# is shorter than `YOUNG_DAYS`, each new day matters, and it is worked out daily.
DAYS_OF_A_POLICY = 7
YOUNG_DAYS = 14
# A policy looks this far ahead at most, even if the billing period is a year.
LONGEST_OUTLOOK_DAYS = 35


class PeakHedger:
    """Chooses the peak to expect and `reserve_soc`, for a price on one peak or for a limit.

    `group` has the indices of the charges that it serves, of which no two are on one source.
    """

    def __init__(self, site: Site, sources: Sources, group: list[int]) -> None:
        self._site = site
        self._sources = sources
        self._group = group
        self._charges = [sources.charges[index] for index in group]
        self._of = sources.charges.source_of[group]
        self._one_bus = OneBus(site, sources)
        self._is_peak_chosen = np.array([one.keys.expected_kw is None for one in self._charges])
        self._policies: dict[tuple[date, date], PeakPolicy | None] = {}

    def choose(
        self, inputs: StepInputs, state: Floats, past: Callable[[Grid], StepInputs], now: int
    ) -> None:
        """Write the peak and the reserve into a plan's inputs. Without a history, write nothing."""
        start = int(inputs.time[0])
        policy = self._policy_for(start, past, now)
        if policy is None:
            return
        one_bus = self._one_bus
        slots = DaySlots(inputs.time, self._site.zone, one_bus.slot)
        paid_kw = self._paid_kw(inputs, state)
        expected_kw, reserve_kwh = policy.usual(slots.day, slots.of_day, paid_kw)
        recent_kw = one_bus.recent_demand_kw(start, past) if start <= now else np.nan
        if not np.isnan(recent_kw):
            day = int(slots.day[0])
            slot = int(slots.of_day[0])
            limit_kw, first_reserve_kwh = policy.now(
                day, slot, recent_kw, one_bus.energy_kwh(state), paid_kw[0]
            )
            is_first_slot = slots.number == slots.number[0]
            reserve_kwh[is_first_slot] = first_reserve_kwh
            if limit_kw < np.inf and any(one.counts(inputs[:1])[0] for one in self._charges):
                expected_kw[is_first_slot] = limit_kw
        self._write_peaks(inputs, expected_kw)
        one_bus.keep_reserve(inputs, reserve_kwh)

    def _write_peaks(self, inputs: StepInputs, expected_kw: Floats) -> None:
        """Share the site's expected peak evenly among the sources with a demand charge."""
        if self._is_peak_chosen.any():
            at_the_bus = np.tile(expected_kw[:, None] / len(self._of), len(self._of))
            bought_kw = self._sources.conversion.far_side(at_the_bus, self._of)
            chosen = self._sources.hedge(inputs, HEDGE)
            chosen[:, self._group] = np.where(self._is_peak_chosen, bought_kw, np.nan)

    def _paid_kw(self, inputs: StepInputs, state: Floats) -> Floats:
        """Return, by step, the power at the buses that is already paid for in the step's period."""
        start = self._site.part_of(self._sources, state)
        paid_kw = np.zeros((len(inputs), len(self._group)))
        for column, charge in enumerate(self._charges):
            own_state = state_of(start, self._group[column])
            for period in charge.stretches(inputs.time):
                paid_kw[period.steps, column] = charge.paid_kw(own_state, period)
        return np.asarray(self._sources.conversion.near_side(paid_kw, self._of).sum(axis=1))

    def _policy_for(
        self, start: int, past: Callable[[Grid], StepInputs], now: int
    ) -> "PeakPolicy | None":
        """Return the policy for a plan that starts then.

        It depends only on whole days before it.
        """
        zone = self._site.zone
        day = local(start, zone).date()
        today = local(now, zone).date()
        first_day = day - timedelta(days=(day.day - 1) % DAYS_OF_A_POLICY)
        for candidate, least_days in ((first_day, YOUNG_DAYS), (day, 1)):
            key = candidate, min(candidate, today)
            if key not in self._policies:
                if len(self._policies) > 4:
                    del self._policies[next(iter(self._policies))]
                self._policies[key] = self._work_out(*key, least_days, past, start)
            if policy := self._policies[key]:
                return policy
        return None

    def _work_out(
        self,
        first_day: date,
        known_until: date,
        least_days: int,
        past: Callable[[Grid], StepInputs],
        start: int,
    ) -> "PeakPolicy | None":
        """Return the policy from `first_day` on, or None if too few days are known or need none."""
        from dcdispatch.control.peak_policy import PeakPolicy  # noqa: PLC0415

        known = self._one_bus.past_days(self._charges, known_until, least_days, past, start)
        if known is None:
            return None
        if not known.tariff.peak_price_per_kw and known.highest_kw <= known.site.connection_kw:
            return None
        kept_days = DAYS_OF_A_POLICY + 2
        period_ends = self._period_ends(first_day, kept_days)
        return PeakPolicy(
            known.site, known.tariff, known.scenarios, day_number(first_day), kept_days, period_ends
        )

    def _period_ends(self, first_day: date, least_days: int) -> list[bool]:
        """Return whether each day ends a billing period, for as many days as the policy looks
        ahead.
        """
        ends: list[bool] = []
        while len(ends) < least_days or (
            self._charges and not ends[-1] and len(ends) < LONGEST_OUTLOOK_DAYS
        ):
            next_midnight = midnight(first_day + timedelta(days=len(ends) + 1), self._site.zone)
            ends.append(
                bool(self._charges)
                and self._charges[0].period_at(next_midnight)[0] == next_midnight
            )
        return ends
