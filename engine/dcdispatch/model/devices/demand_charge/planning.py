"""A demand charge in a plan. `paid` is the billed power that is reached, or expected, anyway.

A price on one peak needs one variable:

    rise >= a window's mean purchase - paid,    and it never falls within a period
    cost = price_per_kw rise, in the period's last step

The mean of the k highest daily peaks is the least, over a level, of

    level + (the sum of each day's excess over the level) / k

That mean, and the ratchet's share of each earlier period's peak, must stay under paid + extra.
The extra has the price, or it is the room of one higher tier, which is bought whole or not at all.
"""

from typing import TYPE_CHECKING

import numpy as np

from dcdispatch.case.schema import Source
from dcdispatch.clock.timeline import DAY
from dcdispatch.common.arrays import Flags, Floats, Ints
from dcdispatch.model.constraints import NO_CONSTRAINT
from dcdispatch.model.devices.demand_charge.charge import LIVE_MARGIN, Charge, Stretch
from dcdispatch.model.devices.demand_charge.quantities import PERIODS_BEFORE, ChargeState
from dcdispatch.model.expressions import Coefficient, Expression
from dcdispatch.model.formulation import HARD
from dcdispatch.model.scaling import DEAREST_SHEDDING
from dcdispatch.model.unit_group import UnitGroup
from dcdispatch.opf.problem import Switching

if TYPE_CHECKING:
    from dcdispatch.model.formulation import Formulation

# A plan stays this share of the site's rating under a tier's bound, if it can. That is more than
# the solver's rounding, and less than the margin to which limits are kept and optima are proven.
PLAN_MARGIN = 5e-8
# A tier that the lines' losses put out of reach gives a plan that falls short, and not a failure.
# The search learns from that plan, and takes the next tier.
TIER_PRIORITY = 5.0
# The last tier has no end. In a plan it has room for this many times the site's rating.
LAST_TIER_RATINGS = 4.0


class ChargeInPlan:
    """Writes one charge into one plan.

    `purchase` is what its source buys. `chosen_kw` is, by step, what the site's history chose: the
    peak to expect, or the day's limit of a charge that has one. It is NaN where nothing was chosen.
    """

    def __init__(
        self,
        model: "Formulation",
        sources: UnitGroup[Source],
        charge: Charge,
        purchase: Expression,
        start: ChargeState,
        chosen_kw: Floats,
    ) -> None:
        self._model = model
        self._sources = sources
        self._charge = charge
        self._keys = charge.keys
        self._purchase = purchase
        self._start = start
        self._chosen_kw = chosen_kw
        self._time = model.inputs.time
        self._periods = list(charge.stretches(self._time))
        self._paid_kw = np.array([charge.paid_kw(start, period) for period in self._periods])
        self._ends_period = self._last_steps(self._periods)
        # The history has weighed the whole period's bill, so the plan need only keep its limit.
        self._follows_limit = self._keys.has_daily_limit and not np.isnan(chosen_kw).any()
        # Every plan must have the same variables. Those that are added while this is false stay 0.
        self._is_in_use = True

    def formulate(self) -> None:
        """Add the charge's variables, with their costs and their constraints."""
        if self._keys.has_daily_limit:
            self._add_daily_limit()
            self._is_in_use = not self._follows_limit
            self._add_bill(self._paid_kw)
            return
        paid_kw = np.fmax(self._by_step(self._paid_kw), self._chosen_kw)
        if self._keys.ratchet and not self._sources.is_hedged:
            self._add_bill(paid_kw[self._ends_period])
        else:
            price = self._keys.steepest_price_per_kw
            self._add_peak("rise", paid_kw, self._ends_period, price)

    # A limit for each day.

    def _add_daily_limit(self) -> None:
        """Add a cost on each day's peak above its limit. It steers the plan, and is not billed."""
        limit_kw = self._chosen_kw.copy() if self._follows_limit else self._limit_for_later_days()
        days = list(self._charge.stretches(self._time, "day"))
        _, today_kw = self._charge.split_days(self._start, self._periods[0], int(self._time[0]))
        limit_kw[days[0].steps] = np.maximum(limit_kw[days[0].steps], today_kw)
        price = self._keys.steepest_price_per_kw
        if not (self._follows_limit or self._keys.tiers):
            price /= self._keys.highest_days
        self._is_in_use = bool(np.isfinite(limit_kw).any())
        self._add_peak("overshoot", limit_kw, self._last_steps(days), price)
        if self._sources.is_hedged:
            # An overshoot that is only forecast must not free the day's other steps to buy as much.
            every_step = np.ones(len(self._time), dtype=np.bool_)
            self._add_peak("above limit", limit_kw, every_step, price * self._charge.step / DAY)

    def _limit_for_later_days(self) -> Floats:
        """Return, by step, the peak that leaves the days after the plan their share of the room."""
        limit_kw = np.full(len(self._time), np.inf)
        is_hedged = self._sources.is_hedged
        horizon = self._sources.case.solver.horizon
        is_shorter = horizon == "day" or (horizon, self._keys.period) == ("month", "year")
        has_an_aim = is_shorter and self._keys.highest_days > 1 and self._keys.expected_kw
        for period, paid_kw in zip(self._periods, self._paid_kw, strict=True):
            goes_on = self._time[-1] + self._charge.step < period.end
            if (has_an_aim and goes_on) or (is_hedged and self._keys.tiers):
                peaks_kw = self._charge.daily_peaks_kw(self._start, period)
                margin = LIVE_MARGIN if is_hedged else 0.0
                free_kw = self._charge.free_peak_kw(peaks_kw, np.array(paid_kw), margin)
                limit_kw[period.steps] = free_kw
        return limit_kw

    # The bill itself.

    def _add_bill(self, paid_kw: Floats) -> None:
        """Add what is billed beyond `paid_kw`, which is by period, and the peaks that need it."""
        if self._keys.tiers:
            extra, paid_kw = self._add_tiers(paid_kw)
        else:
            price = self._keys.steepest_price_per_kw
            extra = self._add_quantity("extra", np.inf, np.where(self._ends_period, price, 0.0))
        if self._keys.ratchet or self._keys.highest_days == 1:
            peak = self._add_peak("peak", np.zeros(len(self._time)), self._ends_period, 0.0)
            if self._keys.ratchet:
                self._cover_ratchet(extra, peak, paid_kw)
            if self._keys.highest_days == 1:
                self._cover([(extra - peak, self._in_periods(self._ends_period))], -paid_kw)
        if self._keys.highest_days > 1:
            self._cover_highest_days(extra, paid_kw)

    def _add_tiers(self, paid_kw: Floats) -> tuple[Expression, Floats]:
        """Add a switch for each higher tier. Return the room that they add, and where it begins."""
        charge = self._charge
        paid_tier = charge.tier_of(paid_kw)
        rated_kw = self._model.index.circuit.rated_kw
        bounds_kw = charge.bounds_kw.copy()
        bounds_kw[-1] = max(bounds_kw[-1], LAST_TIER_RATINGS * rated_kw)
        # A bound that the bill already passes by a rounding must not force the next tier.
        free_kw = np.maximum(bounds_kw[paid_tier], paid_kw)
        margin_kw = PLAN_MARGIN * rated_kw
        margin_cost = DEAREST_SHEDDING * self._model.highest_price * self._model.hours
        at_the_end = self._ends_period.astype(np.float64)
        room = self._add_quantity("margin", margin_kw * at_the_end, margin_cost * at_the_end)
        switches_on = Expression()
        for tier in range(1, len(bounds_kw)):
            is_higher = self._by_step(paid_tier < tier) & self._ends_period & self._is_in_use
            room_kw = np.where(is_higher, self._by_step(bounds_kw[tier] - free_kw), 0)
            per_kw = np.divide(1, room_kw, out=np.zeros(len(room_kw)), where=is_higher)
            surcharge = self._by_step(charge.fees[tier] - charge.fees[paid_tier])
            tier_room = self._add_quantity(f"tier {tier}", room_kw, surcharge * per_kw)
            if is_higher.any():
                self._model.add_switches(_all_or_nothing(tier_room, room_kw))
            room += tier_room
            switches_on += per_kw[:, None] * tier_room
        has_a_choice = self._by_step(paid_tier < len(bounds_kw) - 2) & self._ends_period
        if self._is_in_use and has_a_choice.any():
            # At most one is on. The slack keeps the constraint from being exactly tight.
            self._model.add_constraint(
                -rated_kw * switches_on, -1.01 * rated_kw, where=has_a_choice[:, None]
            )
        return room, free_kw - margin_kw

    def _cover_highest_days(self, extra: Expression, paid_kw: Floats) -> None:
        """Keep the mean of each period's highest daily peaks under `paid_kw` and the extra."""
        charge = self._charge
        ends_day = self._last_steps(list(charge.stretches(self._time, "day")))
        level = self._add_quantity("level", np.inf)
        excess = self._add_quantity("excess", np.inf)
        self._keep_rising(level, self._ends_period)
        self._keep_rising(excess, ends_day)
        self._cover_windows(level + excess, np.zeros(len(self._time)))
        earlier_kw, today_kw = charge.split_days(self._start, self._periods[0], int(self._time[0]))
        self._start_from(level + excess, today_kw)

        counts = np.array([charge.day_count(period) for period in self._periods])
        per_day = self._by_step(1 / counts)[:, None]
        # The days before the plan are known. So there is one constraint for each number of them
        # that may lie above the level, and only the first period has any.
        for known in range(np.count_nonzero(earlier_kw) + 1):
            periods = 1 if known else len(self._periods)
            at_the_end = extra - (1 - known * per_day) * level
            parts = [
                (at_the_end, self._in_periods(self._ends_period, periods)),
                (-(per_day * excess), self._in_periods(ends_day, periods)),
            ]
            self._cover(parts, earlier_kw[:known].sum() / counts[0] - paid_kw[:periods])

    def _cover_ratchet(self, extra: Expression, peak: Expression, paid_kw: Floats) -> None:
        """Keep the ratchet's share of each period's peak under what the later periods pay for."""
        numbers = np.array([self._charge.period_number(period.start) for period in self._periods])
        last_steps = np.flatnonzero(self._ends_period)
        for age in range(1, min(PERIODS_BEFORE, numbers[-1] - numbers[0]) + 1):
            later = np.flatnonzero(np.isin(numbers - age, numbers))
            earlier = np.searchsorted(numbers, numbers[later] - age)
            in_sums = np.full((2, len(self._time), 1), NO_CONSTRAINT)
            in_sums[0, last_steps[later], 0] = np.arange(len(later))
            in_sums[1, last_steps[earlier], 0] = np.arange(len(later))
            parts = [(extra, in_sums[0]), (-self._keys.ratchet * peak, in_sums[1])]
            self._cover(parts, -paid_kw[later])

    def _cover(self, parts: list[tuple[Expression, Ints]], lower_kw: Floats) -> None:
        """Keep sums above their bounds, where the extra that is billed is what raises them."""
        if self._is_in_use and len(lower_kw):
            priority = TIER_PRIORITY if self._keys.tiers else HARD
            upper_kw = np.full(len(lower_kw), np.inf)
            self._model.constrain_sums(parts, lower_kw, upper_kw, priority=priority)

    # The parts that all of these are made of.

    def _add_peak(self, name: str, free_kw: Floats, is_last: Flags, price: float) -> Expression:
        """Add and return the highest excess of a window's mean over `free_kw`, which is by step.

        It has its price in each step that `is_last`, and then starts afresh.
        """
        peak = self._add_quantity(name, np.inf, np.where(is_last, price, 0.0))
        self._cover_windows(peak, free_kw)
        self._keep_rising(peak, is_last)
        return peak

    def _add_quantity(self, name: str, upper: Coefficient, cost: Coefficient = 0.0) -> Expression:
        """Add and return a variable from 0 to `upper`. Arrays are by step."""
        if not self._is_in_use:
            upper = 0.0
            cost = 0.0
        return self._model.add_quantity(
            self._sources,
            f"{name} of {self._keys.name}",
            0.0,
            upper[:, None] if isinstance(upper, np.ndarray) else upper,
            of=np.array([self._charge.source]),
            cost=cost[:, None] if isinstance(cost, np.ndarray) else cost,
            is_hardship=True,
        )

    def _cover_windows(self, cover: Expression, free_kw: Floats) -> None:
        """Keep each window's mean purchase under `cover` and `free_kw`, which is by step."""
        if not self._is_in_use:
            return
        charge = self._charge
        counts = charge.counts(self._model.inputs) & np.isfinite(free_kw)
        if not charge.has_window:
            self._model.add_constraint(
                cover - self._purchase, -free_kw[:, None], where=counts[:, None]
            )
            return
        ends, sizes = charge.windows(self._time)
        counted = np.flatnonzero(counts)
        is_last = np.diff(ends[counted], append=ends[-1] + 1) > 0
        last_steps = counted[is_last]
        in_sums = np.full((2, len(ends), 1), NO_CONSTRAINT)
        in_sums[0, last_steps, 0] = np.arange(len(last_steps))
        in_sums[1, counted, 0] = is_last.cumsum() - is_last
        parts = [(cover, in_sums[0]), (-1 / sizes[:, None] * self._purchase, in_sums[1])]
        lower_kw = (charge.carried_kw(self._start, ends) - free_kw)[last_steps]
        self._model.constrain_sums(parts, lower_kw, np.full(len(lower_kw), np.inf), priority=HARD)

    def _keep_rising(self, variable: Expression, is_last: Flags) -> None:
        """Let a variable fall only after the steps that are the last of their day or period."""
        if self._is_in_use:
            continues = np.concatenate([[False], ~is_last[:-1]])
            self._model.add_constraint(variable - variable.before(), 0.0, where=continues[:, None])

    def _start_from(self, expression: Expression, least_kw: float) -> None:
        """Keep an expression at or above a power in the plan's first step."""
        if self._is_in_use and least_kw:
            is_first_step = self._time[:, None] == self._time[0]
            self._model.add_constraint(expression, least_kw, where=is_first_step)

    def _last_steps(self, stretches: list[Stretch]) -> Flags:
        """Return, by step, whether it is the plan's last in its stretch."""
        is_last = np.zeros(len(self._time), dtype=np.bool_)
        is_last[[stretch.steps.stop - 1 for stretch in stretches]] = True
        return is_last

    def _by_step(self, by_period: np.ndarray) -> np.ndarray:
        """Return each period's value in all its steps."""
        return np.asarray(by_period[self._ends_period.cumsum() - self._ends_period])

    def _in_periods(self, is_chosen: Flags, periods: int | None = None) -> Ints:
        """Return the numbers that put the chosen steps in one sum for each of the first periods."""
        period = self._by_step(np.arange(len(self._periods)))
        is_chosen = is_chosen & (period < (periods or len(self._periods)))
        return np.where(is_chosen, period, NO_CONSTRAINT)[:, None]


def _all_or_nothing(variable: Expression, upper_kw: Floats) -> Switching:
    """Return a switch that keeps a variable at 0 or at its upper bound, which is by step."""
    no_followers = np.empty(0, dtype=np.int64)
    return Switching(
        columns=variable.columns,
        least=upper_kw[:, None],
        running_cost=np.zeros(1),
        start_cost=np.zeros(1),
        min_up=np.ones(1, dtype=np.int64),
        min_down=np.ones(1, dtype=np.int64),
        was_on=np.zeros(1, dtype=np.bool_),
        locked_for=np.zeros(1, dtype=np.int64),
        followers=no_followers,
        followed=no_followers,
    )
