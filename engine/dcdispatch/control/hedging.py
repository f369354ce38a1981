"""Choosing from a site's history what a plan should keep in hand against wrong forecasts.

A key that the case writes always holds. Only those that it leaves out are chosen.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from datetime import date, timedelta

import numpy as np

from dcdispatch.case.visits import Calendar
from dcdispatch.clock.timeline import DAY, HOUR, Grid, local, midnight
from dcdispatch.common.arrays import Floats
from dcdispatch.common.errors import quoted
from dcdispatch.control.demand import demand_kw
from dcdispatch.control.limit_hedging import LimitHedger
from dcdispatch.control.peak_hedging import PeakHedger
from dcdispatch.model.devices.battery import Batteries
from dcdispatch.model.devices.flexible_load import FlexibleLoads
from dcdispatch.model.devices.generator import Generators
from dcdispatch.model.devices.source import Sources
from dcdispatch.model.inputs import StepInputs
from dcdispatch.model.site import Site

# A kWh at the plan's end is worth this share of the cheapest one that it could replace. It is a
# little under 1, so that a plan buys nothing just to end with it.
SHARE_OF_CHEAPEST_ENERGY = 0.95
# The chance that stored fuel is still needed falls as exp(-SPILL_RISK x), where x is the forecast
# surplus as a multiple of the batteries' capacity.
SPILL_RISK = 1.0
# However large that surplus is, it may fail to come, so the chance never falls under this.
LEAST_CHANCE_OF_NEED = 0.3
# Vehicles are filled this many times as early as any has left in the last weeks.
EARLINESS_FACTOR = 1.5
DAYS_OF_VISITS = 56
# Until this many visits are known, vehicles are filled at least this early.
VISITS_TO_TRUST = 20
CAUTIOUS_EARLINESS_H = 2.0

# This returns the inputs of past steps, as they were measured.
PastInputs = Callable[[Grid], StepInputs]


def _peak_hedgers(site: Site) -> list[PeakHedger | LimitHedger]:
    """Return a hedger for each peak that the site has to defend."""
    sources = site.device(Sources)
    if sources is None or not sources.minimises_cost or DAY % max(site.step, HOUR):
        return []
    hedgers: list[PeakHedger | LimitHedger] = []
    # The sources share the site's demand, so the n-th price of each source is on the same peak.
    groups: dict[int, list[int]] = {}
    prices_on: Counter[int] = Counter()
    for index, charge in enumerate(sources.charges):
        if charge.keys.has_daily_limit:
            hedgers.append(LimitHedger(site, sources, index))
        else:
            groups.setdefault(prices_on[charge.source], []).append(index)
            prices_on[charge.source] += 1
    batteries = site.device(Batteries)
    if not groups and batteries is not None and batteries.is_reserve_chosen.any():
        groups[0] = []  # The connection's limit may still need a reserve.
    return [*hedgers, *(PeakHedger(site, sources, group) for group in groups.values())]


class Hedger:
    """Fills in the hedges of a site's plans."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._batteries = site.device(Batteries)
        self._vehicles = site.device(FlexibleLoads)
        is_island = site.device(Sources) is None and site.case.objective == "cost"
        self._island_generators = site.device(Generators) if is_island else None
        self._peaks = _peak_hedgers(site)
        logged = [row for row in site.case.flexible_loads if row.measured]
        self._logged_names = [row.name for row in logged]
        self._logged_visits = Calendar(logged, site.zone)
        self._earliness: tuple[date, float] | None = None  # as it was last worked out

    def choose(self, inputs: StepInputs, state: Floats, past: PastInputs, now: int) -> None:
        """Write the hedges into a plan's inputs. `state` is the row at the plan's start."""
        if batteries := self._batteries:
            worth = self._worth_of_charge(batteries, inputs)
            if self._island_generators:
                needed = self._chance_that_fuel_is_needed(batteries, inputs)
                self._island_generators.hedge(inputs, "fuel_weight")[:] = needed[:, None]
                worth = worth * needed[-1]
            batteries.hedge(inputs, "stored_value_per_kwh")[:] = worth
        for hedger in self._peaks:
            hedger.choose(inputs, state, past, now)
        if self._vehicles and self._logged_names:
            self._vehicles.hedge(inputs, "leaves_early_h")[:] = self._earliness_h(
                self._vehicles, now
            )

    def _chance_that_fuel_is_needed(self, batteries: Batteries, inputs: StepInputs) -> Floats:
        """Return, by step, the chance that a kWh which is stored now would still save fuel then.

        Each surplus on the way may turn out large enough to fill the batteries anyway.
        """
        net_kw, _ = demand_kw(self._site, inputs)
        surplus_kwh = np.fmax(-net_kw, 0).cumsum() * self._site.hours
        fillings = surplus_kwh / batteries.each("capacity_kwh").sum()
        return np.asarray(np.maximum(np.exp(-SPILL_RISK * fillings), LEAST_CHANCE_OF_NEED))

    def _worth_of_charge(self, batteries: Batteries, inputs: StepInputs) -> Floats:
        """Return what a kWh in each battery's cells is worth at the end of these steps."""
        prices = []
        if sources := self._site.device(Sources):
            buying, _ = sources.prices(inputs)
            _, most_kw = sources.power_range(inputs)
            prices += buying[(most_kw > 0) & ~np.isnan(buying)].tolist()
        if generators := self._site.device(Generators):
            prices += [unit.cost_per_kwh for unit in generators.units if unit.cost_per_kwh > 0]
        if not prices:  # Nothing can be bought, so a kWh only ever replaces shed load.
            prices = [load.shed_cost_per_kwh or 0.0 for load in self._site.case.loads]
            prices = [price for price in prices if price]
        saved = SHARE_OF_CHEAPEST_ENERGY * min(prices, default=0) - batteries.each(
            "wear_cost_per_kwh"
        )
        gain = batteries.each("discharge_efficiency") / batteries.conversion.outward.linear
        return np.asarray(np.maximum(saved * gain, 0))

    def _earliness_h(self, vehicles: FlexibleLoads, now: int) -> float:
        """Return how long before its timetable a vehicle should be full, from the logged visits."""
        today = local(now, self._site.zone).date()
        if self._earliness is None or self._earliness[0] != today:
            self._earliness = today, self._worst_earliness_h(vehicles, today)
        return self._earliness[1]

    def _worst_earliness_h(self, vehicles: FlexibleLoads, today: date) -> float:
        end = midnight(today, self._site.zone)
        start = midnight(today - timedelta(days=DAYS_OF_VISITS), self._site.zone)
        expected: dict[str, list[tuple[int, int]]] = {}
        for visit in vehicles.fleet.listed(start - DAY, end + DAY):
            name = vehicles.fleet.rows[visit.row].name
            expected.setdefault(name, []).append((visit.start, visit.end))
        earliness_h = []
        for visit in self._logged_visits.between(start, end):
            timetable = expected.get(self._logged_names[visit.row], [])
            ends = [
                until for since, until in timetable if since < visit.end and visit.start < until
            ]
            if ends and visit.end <= end:
                earliness_h.append((ends[-1] - visit.end) / HOUR)
        worst_h = EARLINESS_FACTOR * max([0.0, *earliness_h])
        return (
            worst_h if len(earliness_h) >= VISITS_TO_TRUST else max(worst_h, CAUTIOUS_EARLINESS_H)
        )

    def describe(self, inputs: StepInputs) -> Iterator[str]:
        """Yield in words what was chosen for a plan with these inputs."""
        if batteries := self._batteries:
            worth = batteries.hedge(inputs, "stored_value_per_kwh")[-1]
            reserve = batteries.hedge(inputs, "reserve_soc")
            for index, name in enumerate(batteries.names):
                if batteries.is_end_chosen[index]:
                    yield f"a worth of {worth[index]:.3g} for each kWh left in {quoted(name)}"
                if batteries.is_reserve_chosen[index] and not np.isnan(reserve[:, index]).all():
                    least = np.nanmin(reserve[:, index])
                    most = np.nanmax(reserve[:, index])
                    yield f"a reserve_soc of {least:.0%} to {most:.0%} for {quoted(name)}"
        if sources := self._site.device(Sources):
            expected_kw = np.fmax.reduce(sources.hedge(inputs, "expected_peak_kw"))
            for charge, kw in zip(sources.charges, expected_kw, strict=True):
                is_listed = charge.keys in self._site.case.demand_charges
                key = "expected_kw" if is_listed else "expected_peak_kw"
                if np.isfinite(kw) and charge.keys.has_daily_limit:
                    yield f"a daily limit of {kw:,.1f} kW for {quoted(charge.keys.name)}"
                elif np.isfinite(kw):
                    yield f"an {key} of {kw:,.1f} for {quoted(charge.keys.name)}"
        if self._vehicles and self._logged_names:
            hours = self._vehicles.hedge(inputs, "leaves_early_h")[0, 0]
            yield f"vehicles full {hours:.1f} h before they are due to leave"
