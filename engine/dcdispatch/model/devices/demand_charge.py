"""A demand charge is a price on the highest purchase in a period.

rise >= purchase - paid in each step that counts, and rise >= rise before within a period
cost = peak_price_per_kw rise, at each period's last step
paid = the peak so far, or expected_peak_kw if that is more
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dcdispatch.arrays import Flags, Floats
from dcdispatch.case.schema import Source
from dcdispatch.model.devices.device import Device, Measured, Quantities
from dcdispatch.model.expressions import Expression
from dcdispatch.model.inputs import Inputs, Series, each
from dcdispatch.timeline import HOUR, period_bounds, period_label

if TYPE_CHECKING:
    from dcdispatch.model.formulation import Formulation


class DemandCharges:
    """The state of each is `peak_kw`, and `peak_until_h`, the end of that peak's period."""

    def __init__(self, sources: Device[Source]) -> None:
        self._sources = sources
        self._units: Sequence[Source] = [sources.units[i] for i in sources.stateful]
        self.price = each(self._units, "peak_price_per_kw")
        self._window = Series.of_key(self._units, "peak_profile", 1.0, sources.profiles)

    def initial_state(self) -> Quantities:
        return {name: np.zeros(len(self._units)) for name in ("peak_kw", "peak_until_h")}

    def counts(self, inputs: Inputs) -> Flags:
        return np.asarray(self._window(inputs) != 0)

    def _period_ends_h(self, inputs: Inputs) -> Floats:
        """By step and unit, in hours since 1970."""
        ends, zone = np.empty((len(inputs), len(self._units))), self._sources.zone
        for k, unit in enumerate(self._units):
            first = 0
            while first < len(inputs):
                label = period_label(int(inputs.time[first]), unit.peak_period, zone)
                _, end = period_bounds(label, zone)
                ends[first:, k], first = end / HOUR, int(np.searchsorted(inputs.time, end))
        return ends

    def formulate(self, model: "Formulation", purchase: Expression, start: Quantities) -> None:
        ends = self._period_ends_h(model.inputs)
        so_far = np.where(ends == start["peak_until_h"], start["peak_kw"], 0)
        paid = np.maximum(so_far, each(self._units, "expected_peak_kw"))
        cost = self.price * (np.diff(ends, axis=0, append=np.inf) > 0)
        rise = model.quantity(
            self._sources, "rise", 0.0, np.inf, of=self._sources.stateful, cost=cost
        )
        model.require(rise - purchase, -paid, where=self.counts(model.inputs))
        model.require(rise - rise.before(), 0.0, where=np.diff(ends, axis=0, prepend=0) == 0)

    def advance(self, start: Quantities, inputs: Inputs, purchase_kw: Floats) -> Quantities:
        ends, counted = self._period_ends_h(inputs), np.fmax(purchase_kw * self.counts(inputs), 0)
        peak, rise = np.empty(ends.shape), np.empty(ends.shape)
        for k in range(len(self._units)):
            for end in np.unique(ends[:, k]):
                own = ends[:, k] == end
                so_far = start["peak_kw"][k] * (end == start["peak_until_h"][k])
                peaks = np.maximum.accumulate(np.r_[so_far, counted[own, k]])
                peak[own, k], rise[own, k] = peaks[1:], np.diff(peaks)
        # A period that is over leaves nothing behind, so a change in it redoes no later day.
        goes_on = (inputs.time[:, None] + self._sources.step) / HOUR < ends
        return {"peak_kw": peak * goes_on, "peak_until_h": ends * goes_on, "rise_kw": rise}

    def carry(self, measured: Measured) -> dict[str, float] | None:
        """None if the measurement's period is over."""
        unit, zone = self._sources.units[measured.unit], self._sources.zone
        _, end = period_bounds(period_label(measured.time - 1, unit.peak_period, zone), zone)
        if end <= measured.until:
            return None
        counts = self.counts(measured.inputs)[:, self._units.index(unit)] & (measured.hours > 0)
        bought = self._sources.conversion.far_side(measured.power_kw, np.array([measured.unit]))
        peak = np.fmax.reduce(bought[counts], initial=measured.value)
        return {"peak_kw": float(peak), "peak_until_h": end / HOUR}
