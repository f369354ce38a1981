"""A battery's reserve: a charge that it keeps for trouble, and does not use just to save on energy.

    deficit >= reserve - stored,    dip >= deficit - deficit before,    both >= 0

Each kWh of dip costs a little more than any energy can, and far less than shed load or a higher
peak. A deficit also has a small cost for each hour that it lasts, so that it is made good soon.
These costs steer the plan, and are no part of the bill.
"""

from typing import TYPE_CHECKING

import numpy as np

from dcdispatch.case.schema import Battery, demand_charges_of
from dcdispatch.common.arrays import Floats
from dcdispatch.model.expressions import Expression, at_first_step
from dcdispatch.model.unit_group import UnitGroup

if TYPE_CHECKING:
    from dcdispatch.model.formulation import Formulation

# A dip costs this many times the highest price. That covers the energy's price and its losses.
DIP_COST = 1.25
# A kWh's dip, and its deficit over the whole plan, cost at most these shares of shedding it.
DIP_SHARE_OF_SHEDDING = 0.7
DEFICIT_SHARE_OF_SHEDDING = 0.1
# All that a faster refill gains is at most this share of the price of the peak that it needs.
SHARE_OF_PEAK = 0.25


def add_reserve(
    model: "Formulation",
    batteries: UnitGroup[Battery],
    stored: Expression,
    reserve_kwh: Floats,
    start_kwh: Floats,
) -> None:
    """Add the reserves, which are by step and battery, to a plan whose batteries hold `stored`."""
    capacity = batteries.each("capacity_kwh")
    dip_cost, deficit_cost = _costs(model, batteries)
    deficit = model.add_quantity(
        batteries, "under reserve", 0.0, capacity, cost=deficit_cost[:, None]
    )
    dip = model.add_quantity(batteries, "dip", 0.0, capacity, cost=dip_cost)
    model.add_constraint(stored + deficit, reserve_kwh)
    deficit_at_start = at_first_step(np.maximum(reserve_kwh[0] - start_kwh, 0), model.steps)
    model.add_constraint(dip - deficit + deficit.before(), -deficit_at_start)


def _costs(model: "Formulation", batteries: UnitGroup[Battery]) -> tuple[float, Floats]:
    """Return the cost of a kWh of dip, and of a kWh of deficit in each step."""
    case = batteries.case
    efficiency = batteries.each("charge_efficiency") * batteries.each("discharge_efficiency")
    dip_cost = DIP_COST * model.highest_price / efficiency.min()
    # The first hours count most, since they are the ones that will really be followed.
    hours_ahead = model.hours * np.arange(model.steps)
    deficit_cost = dip_cost * model.hours * (1 / (1 + hours_ahead) ** 2 + 1 / 200)
    if not batteries.minimises_cost:
        return dip_cost, deficit_cost

    shed_costs = [load.shed_cost_per_kwh for load in case.loads if load.shed_cost_per_kwh]
    if shed_costs:
        dip_cost = min(dip_cost, DIP_SHARE_OF_SHEDDING * min(shed_costs))
        deficit_cost *= min(1, DEFICIT_SHARE_OF_SHEDDING * min(shed_costs) / deficit_cost.sum())
    prices = [charge.steepest_price_per_kw for charge in demand_charges_of(case)]
    peak_prices = [price for price in prices if price]
    if peak_prices:
        # One more kW of peak refills a kWh in each hour, which then lasts to the plan's end.
        gain_per_kw = deficit_cost @ (hours_ahead + model.hours)
        deficit_cost *= min(1, SHARE_OF_PEAK * min(peak_prices) / gain_per_kw)
    return dip_cost, deficit_cost
