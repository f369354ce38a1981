"""The purchase that the control rule must not pass, because it would raise a demand charge."""

from typing import TYPE_CHECKING

import numpy as np

from dcdispatch.common.arrays import Flags, Floats, Ints
from dcdispatch.model.devices.demand_charge.charge import LIVE_MARGIN, Charge
from dcdispatch.model.devices.demand_charge.charges import HEDGE
from dcdispatch.model.devices.demand_charge.quantities import reached
from dcdispatch.model.devices.source import Sources

if TYPE_CHECKING:
    from dcdispatch.model.operation import Operation


def billed_limits_kw(sources: Sources, operation: "Operation", spares_no_charge: Flags) -> Floats:
    """Return, by step and source, the power at its bus that would raise a charge, or infinity.

    `spares_no_charge` has the steps in which the plan's batteries charge, or give all they can.
    """
    inputs = operation.inputs
    limits_kw = np.full((len(inputs), len(sources.units)), np.inf)
    for index, charge in enumerate(sources.charges):
        limit_kw = _free_mean_kw(sources, operation, index)
        if charge.has_window or charge.keys.has_daily_limit:
            with_plan_kw = _free_purchase_kw(sources, operation, index, limit_kw)
            # A plan may pass a daily limit to spare the charge. Any other overshoot rests on a
            # forecast that may not come true, so the rule should still try for the limit.
            stays = spares_no_charge & (sources.is_hedged and charge.keys.has_daily_limit)
            limit_kw = np.where(stays, np.minimum(limit_kw, with_plan_kw), with_plan_kw)
        is_limited = charge.counts(inputs) & np.isfinite(limit_kw)
        at_the_bus = sources.conversion.near_side(limit_kw[is_limited], np.array([charge.source]))
        of_source = limits_kw[:, charge.source]
        of_source[is_limited] = np.minimum(of_source[is_limited], at_the_bus)
    return limits_kw


def _free_mean_kw(sources: Sources, operation: "Operation", index: int) -> Floats:
    """Return, by step, the mean over a window that a charge is taken to have paid for."""
    charge = sources.charges[index]
    # A plan that trusts its forecast treats the peak that it will reach as paid for now.
    judged_at = _last_steps(operation, charge, charge.keys.period, sources.is_hedged)
    billed_kw = operation.state(sources, "billed_kw")[judged_at, index]
    paid_kw = np.maximum(billed_kw, charge.keys.expected_kw or 0.0)
    chosen_kw = sources.hedge(operation.inputs, HEDGE)[:, index]
    if not charge.keys.has_daily_limit:
        return np.asarray(np.fmax(paid_kw, chosen_kw))

    by_rank = [operation.state(sources, reached(name)) for name in charge.daily_peak_names]
    peaks_kw = np.column_stack([values[judged_at, index] for values in by_rank])
    free_kw = charge.free_peak_kw(peaks_kw, paid_kw, LIVE_MARGIN)
    judged_at = _last_steps(operation, charge, "day", sources.is_hedged)
    day_peak_kw = operation.state(sources, "day_peak_kw")[judged_at, index]
    if charge.keys.tiers:  # Otherwise each small error would raise the limit for the next.
        day_peak_kw = (1 - LIVE_MARGIN) * day_peak_kw
    return np.where(np.isnan(chosen_kw), np.maximum(free_kw, day_peak_kw), chosen_kw)


def _free_purchase_kw(
    sources: Sources, operation: "Operation", index: int, free_mean_kw: Floats
) -> Floats:
    """Return, by step, the planned purchase with all that its window's planned mean leaves free."""
    charge = sources.charges[index]
    power_kw = operation.power_kw(sources)[:, charge.source]
    planned_kw = sources.conversion.far_side(power_kw, np.array([charge.source])).clip(0)
    if not charge.has_window:
        return np.asarray(np.maximum(free_mean_kw, planned_kw))
    ends, _ = charge.windows(operation.inputs.time)
    last_steps = np.searchsorted(ends, ends, side="right") - 1
    planned_mean_kw = operation.state(sources, "window_kw")[last_steps, index]
    return np.asarray(planned_kw + np.maximum(free_mean_kw[last_steps] - planned_mean_kw, 0))


def _last_steps(operation: "Operation", charge: Charge, length: str, is_hedged: bool) -> Ints:
    """Return, by step, the last step of its plan in the same day or period.

    A hedged plan counts on no later step, so there each step is its own last.
    """
    time = operation.inputs.time
    steps = np.arange(len(time))
    if is_hedged:
        return steps
    is_last = np.append(np.diff(operation.plan.span[:, 0]) != 0, True)
    is_last[[stretch.steps.stop - 1 for stretch in charge.stretches(time, length)]] = True
    last_steps = steps[is_last]
    return np.asarray(last_steps[np.searchsorted(last_steps, steps)])
