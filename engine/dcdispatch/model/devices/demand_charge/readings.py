"""What a measurement says about a demand charge at a plan's start."""

import numpy as np

from dcdispatch.clock.timeline import HOUR
from dcdispatch.common.arrays import Floats
from dcdispatch.model.devices.declarations import SinceMeasurement, UnusableError
from dcdispatch.model.devices.demand_charge.charge import Charge
from dcdispatch.model.devices.demand_charge.quantities import (
    DAY_PEAK,
    EARLIER_PEAK,
    PERIOD_PEAKS,
    WINDOW,
    ChargeState,
    reached,
)


def project(
    charge: Charge, since: SinceMeasurement, planned: ChargeState, purchase_kw: Floats
) -> ChargeState:
    """Return the quantities that a reading changes, given the purchases that were issued since."""
    name = since.variable.name
    if name == EARLIER_PEAK.name:
        return _with_earlier_peak(charge, since, planned)
    names = charge.daily_peak_names
    if name not in names:
        if since.value:  # A meter of several charges gives 0 for what one of them lacks.
            raise UnusableError(f"gives {name}, but the charge's highest_days is {len(names)}")
        return {}
    rank = names.index(name)
    if rank and names[rank - 1] in since.alongside:
        return {}  # The reading of the higher peak takes this one with it.
    return _with_daily_peaks(charge, since, planned, purchase_kw, rank)


def _with_daily_peaks(
    charge: Charge, since: SinceMeasurement, planned: ChargeState, purchase_kw: Floats, rank: int
) -> ChargeState:
    """Return the daily peaks from this rank down, and whatever was metered with them."""
    names = charge.daily_peak_names
    end_h = charge.period_at(since.time - 1)[1] / HOUR
    known = since.alongside | dict.fromkeys(names[: rank + 1], since.value)
    state = planned | dict.fromkeys((*names, *WINDOW), 0.0) | known | {"peak_until_h": end_h}
    if len(since.inputs):
        by_step = charge.advance(state, since.inputs, purchase_kw)
        state |= {name: float(values[-1]) for name, values in by_step.items()}
        state |= {name: state[reached(name)] for name in names}

    if planned["peak_until_h"] == end_h:
        # A planned peak may have been set in a step for which nothing was issued.
        has_a_gap = (np.isnan(purchase_kw) & charge.counts(since.inputs)).any()
        lowest_given_kw = np.inf
        for name in names:
            if has_a_gap:
                state[name] = max(state[name], planned[name])
            elif name in known:
                lowest_given_kw = known[name]
            else:
                state[name] = max(state[name], min(planned[name], lowest_given_kw))
    news = {name: state[name] for name in names[rank:]} | {"peak_until_h": end_h}
    metered = [name for name in (*WINDOW, *DAY_PEAK) if name in charge.metered and name in known]
    news |= {name: state[name] for name in metered}
    if charge.keys.ratchet and "period_number" in known:
        # The meter knows nothing of the periods before it was first read, but the plans may.
        peaks_kw = np.maximum(
            charge.period_peaks_kw(known, since.until), charge.period_peaks_kw(planned, since.until)
        )
        peaks_kw[0] = state["peak_kw"]
        news |= _ratchet_state(charge, peaks_kw, since.until)
    return news


def _with_earlier_peak(
    charge: Charge, since: SinceMeasurement, planned: ChargeState
) -> ChargeState:
    """Return the ratchet's state, if this was the highest peak of the periods before the reading.

    Unless a known period has reached it, it is taken to be that of the latest, which lasts longest.
    """
    if not charge.keys.ratchet:
        raise UnusableError(f"gives {EARLIER_PEAK.name}, but the charge has no ratchet")
    peaks_kw = charge.period_peaks_kw(planned, since.until)
    age = charge.period_number(since.until) - charge.period_number(since.time)
    before_kw = peaks_kw[age + 1 :]
    if len(before_kw) and before_kw.max() < since.value:
        before_kw[0] = since.value
    np.minimum(before_kw, since.value, out=before_kw)
    return _ratchet_state(charge, peaks_kw, since.until)


def _ratchet_state(charge: Charge, peaks_kw: Floats, time: int) -> ChargeState:
    """Return the quantities that hold the peaks of the period at an instant, and those before."""
    return dict(zip(PERIOD_PEAKS, peaks_kw.tolist(), strict=True)) | {
        "period_number": float(charge.period_number(time)),
        EARLIER_PEAK.name: float(peaks_kw[1:].max()),
    }
