"""The bill of given powers, as the devices themselves work it out. It needs no solver."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from dcdispatch.common.arrays import Flags, Floats
from dcdispatch.model.inputs import StepInputs
from dcdispatch.model.site import Site
from dcdispatch.model.unit_group import UnitGroup
from dcdispatch.results.schema import COSTS

if TYPE_CHECKING:
    from dcdispatch.model.operation import Operation


class MeteredOperation:
    """The part of an `Operation` that needs no solution of the network: powers and states."""

    margin_kw = 1e-6

    def __init__(self, site: Site, inputs: StepInputs, power_kw: Floats, start: Floats) -> None:
        self.inputs = inputs
        self._columns = site.columns
        self._power_kw = np.nan_to_num(power_kw)
        self._state = site.advance(start, inputs, power_kw)

    def power_kw(self, group: UnitGroup[Any]) -> Floats:
        """Return the power into the bus of each of a device's units in the dispatch table."""
        return self._power_kw[:, self._columns.of_powers[group.kind]]

    def state(self, group: UnitGroup[Any], name: str) -> Floats:
        """Return a quantity that the device's `advance` gives, at each step's end."""
        return self._state[:, self._columns.of_states[group.kind, name]]


def bill_of(
    site: Site, inputs: StepInputs, power_kw: Floats, start: Floats, is_billed: Flags
) -> dict[str, Floats]:
    """Return the figures of `actual_accounts` by step, with NaN in the steps that are not billed.

    `power_kw` is by step and unit of the dispatch table, and `start` is the state row before them.
    """
    operation = cast("Operation", MeteredOperation(site, inputs, power_kw, start))
    parts = [device.metered_totals(operation) for device in site.devices]
    blank = np.where(is_billed, 0.0, np.nan)

    def total(name: str, initial: Floats = blank) -> Floats:
        return sum((part[name] for part in parts if name in part), initial)

    costs = {name: total(name) * site.priced_hours for name in COSTS}
    # A load's own meter shows its shedding, even where the sources are not metered.
    where_any_is_metered = np.where(np.isnan(power_kw).all(axis=1), np.nan, 0.0)
    return {
        "cost": np.sum(list(costs.values()), axis=0),
        **costs,
        "purchase_kw": total("purchase_kw"),
        "billed_kw": total("billed_kw"),
        "shed_kw": total("shed_kw", where_any_is_metered),
    }
