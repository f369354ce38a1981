"""What the metered steps would have cost under `self_consumption`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dcdispatch.clock.timeline import DAY
from dcdispatch.common.arrays import Floats
from dcdispatch.control.rule import Part
from dcdispatch.control.situation import Conduct
from dcdispatch.control.situation_reader import SituationReader
from dcdispatch.metering.bill import bill_of
from dcdispatch.metering.compliance import (
    Compliance,
    fixed_at,
    implied_demand_kw,
    with_real_charge,
)
from dcdispatch.metering.metered_site import MeteredSite
from dcdispatch.model.devices.battery import Batteries

# The exact network takes milliseconds for each step, which is too slow for a page on a longer time.
LONGEST_ON_THE_NETWORK = 35 * DAY
# An island that lacks more than this would have had a blackout, which has no price.
BLACKOUT_KW = 1e-3

# Given a step and the state row at its start, this returns each unit's power.
_Follow = Callable[[int, Floats], Floats]


@dataclass(frozen=True)
class Baseline:
    """The same steps under `self_consumption`, from the real starting state."""

    steps: int  # that have a cost both ways
    cost: float
    saving: float  # It is negative if the real cost was higher.
    extra_charge_kwh: float  # what the batteries really held at the end, beyond what they would
    uses_profiles: bool  # Otherwise the demand is the one that the meters imply.


def baseline_of(metered: MeteredSite, start: Floats) -> Baseline | None:
    """Return the comparison from the state row `start`, or None if no step has a cost both ways."""
    site = metered.site
    billed_steps = np.flatnonzero(metered.is_billed).tolist()
    if not billed_steps or np.isnan(site.priced_hours):
        return None
    compliance = Compliance(metered, start)
    is_short = len(billed_steps) * site.step <= LONGEST_ON_THE_NETWORK
    uses_profiles = is_short and bool(metered.is_demand_measured[billed_steps].all())
    follow = (
        _on_the_network(metered)
        if uses_profiles
        else partial(_on_one_bus, metered, compliance, SituationReader(site))
    )

    power_kw = np.full(metered.power_kw.shape, np.nan)
    state = with_real_charge(metered, billed_steps[0], start)
    for t in billed_steps:
        power_kw[t] = follow(t, state)
        state = site.advance(state, metered.inputs[t : t + 1], power_kw[t : t + 1])[0]

    # Both are priced with the case as it is now, in case its tariff has been edited since.
    is_known = ~np.isnan(power_kw[:, ~metered.is_load]).any(axis=1) & metered.is_billed
    cost = bill_of(site, metered.inputs, power_kw, start, is_known)["cost"]
    real_cost = bill_of(site, metered.inputs, compliance.billed_kw, start, is_known)["cost"]
    is_compared = ~np.isnan(cost + real_cost)
    if not is_compared.any():
        return None
    last = billed_steps[-1]
    return Baseline(
        steps=int(is_compared.sum()),
        cost=float(cost[is_compared].sum()),
        saving=float((cost - real_cost)[is_compared].sum()),
        extra_charge_kwh=_extra_charge_kwh(metered, last, compliance.states[last], state),
        uses_profiles=uses_profiles,
    )


def _on_the_network(metered: MeteredSite) -> _Follow:
    """Return the backtest's simulated site, which follows the measured profiles."""
    from dcdispatch.control.plant import Plant  # noqa: PLC0415 (it loads the solver)

    case = metered.site.case
    plant = Plant(metered.site, case.solver.backend, Conduct.SELF_CONSUMPTION)
    return lambda t, state: plant.follow(metered.inputs[t : t + 1], state, None)


def _on_one_bus(
    metered: MeteredSite, compliance: Compliance, reader: SituationReader, t: int, state: Floats
) -> Floats:
    """Return the powers under the rule, for the net demand that the meters imply.

    Vehicles and variable generators do what they really did, since nothing else is known of them.
    """
    situation = reader.read(metered.inputs[t : t + 1], state, Conduct.SELF_CONSUMPTION, None)
    real_kw = metered.power_kw[t]
    really_shed_kw = np.nan_to_num(compliance.billed_kw[t] - metered.wanted_kw[t])
    demand_kw = real_kw - really_shed_kw
    is_variable = metered.is_variable_generator
    for index, column in enumerate(situation.unit_columns):
        unit = situation.units[index]
        kw = float(demand_kw[column])
        if unit.part == Part.VEHICLE:
            situation.units[index] = fixed_at(unit, kw)
        elif unit.part == Part.LOAD:
            situation.units[index] = replace(unit, power_kw=kw, least_kw=kw, most_kw=max(kw, 0))
        elif is_variable[column]:
            least_kw = min(kw, unit.least_kw)
            situation.units[index] = replace(unit, power_kw=kw, least_kw=least_kw, most_kw=kw)
    situation.demand_kw = implied_demand_kw(situation, real_kw)
    power_kw, supply_kw = situation.dispatch(0.0)
    if not situation.traders and abs(supply_kw) > BLACKOUT_KW:
        return np.full(len(power_kw), np.nan)
    # The bill takes a load's shedding as its distance from the demand in its profile.
    return np.where(metered.is_load, metered.wanted_kw[t] + (power_kw - demand_kw), power_kw)


def _extra_charge_kwh(metered: MeteredSite, last: int, real: Floats, otherwise: Floats) -> float:
    """Return how much more the batteries hold after the last step, given both state rows."""
    site = metered.site
    batteries = site.device(Batteries)
    if batteries is None:
        return 0.0
    measured = metered.end_soc[last, site.columns.of_powers[batteries.kind]]
    real_soc = np.where(np.isnan(measured), site.part_of(batteries, real)["soc"], measured)
    extra_soc = real_soc.clip(0, 1) - site.part_of(batteries, otherwise)["soc"]
    return float(extra_soc @ batteries.each("capacity_kwh"))
