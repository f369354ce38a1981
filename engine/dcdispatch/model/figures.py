"""A plan in the user's units. Every figure follows from the voltages and the powers alone."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dcdispatch.arrays import Floats
from dcdispatch.case.schema import VOLTAGE_EXPONENTS, Load, Unit
from dcdispatch.model.levels import at_bus, each, from_cells
from dcdispatch.model.planner import Plan, Planner
from dcdispatch.opf.kernel.sums import sum_of_squared_falls

# What `solved` promises: a share of the rated load, per unit, and a share of the limit.
POWER_MARGIN, VOLTAGE_MARGIN, CURRENT_MARGIN = 1e-7, 1e-7, 1e-6


class Figures:
    """Arrays with a row for each step, NaN where it failed. Each is worked out on demand."""

    def __init__(self, planner: Planner, plan: Plan, start_soc: Floats) -> None:
        self.planner, self.plan, self._start_soc = planner, plan, start_soc
        self.case, self.circuit = planner.case, planner.circuit
        self.levels, self.solution = plan.levels, plan.solution
        self._blank = np.where(self.solution.converged, 0.0, np.nan)

    def _offered(self, units: Sequence[Unit], role: str | None = None) -> Floats:
        """The power that each unit's offers add up to, or only those of one role."""
        column = {unit.name: index for index, unit in enumerate(units)}
        power = np.zeros((len(self.plan), len(units))) + self._blank[:, None]
        for offer, x in zip(self.planner.book.offers, self.solution.x.T, strict=True):
            if offer.unit.name in column and role in (None, offer.role):
                power[:, column[offer.unit.name]] += x * self.circuit.base_kw
        return power

    def voltage_at(self, units: Sequence[Unit]) -> Floats:
        return 1 + self.solution.u[:, self.circuit.nodes_of(units)]

    @cached_property
    def voltage_pu(self) -> Floats:
        return 1 + self.solution.u.take(self.circuit.node_of_bus, axis=1)

    def last_voltages(self) -> Floats | None:
        has_figures = self.solution.converged[-1]
        return 1 + self.solution.u[-1, self.circuit.node_of_bus] if has_figures else None

    @cached_property
    def source_kw(self) -> Floats:
        return self._offered(self.case.sources)

    @cached_property
    def generator_kw(self) -> Floats:
        power = self._offered(self.case.generators)
        if self.planner.power_flow:
            return power
        return np.clip(power, self.levels.least, self.levels.available)

    @cached_property
    def battery_kw(self) -> Floats:
        batteries = self.case.batteries
        power = self._offered(batteries)
        if self.planner.power_flow:
            return power
        return np.clip(
            power, -each(batteries, "max_charge_kw"), each(batteries, "max_discharge_kw")
        )

    @cached_property
    def _drawn_from_cells(self) -> Floats:
        return from_cells(self.battery_kw, self.case.batteries)

    @cached_property
    def carried_soc(self) -> Floats:
        """At each step's end. Through a failed step it stays as it was."""
        spent = np.nan_to_num(self._drawn_from_cells).cumsum(axis=0) * self.planner.hours
        soc: Floats = self._start_soc - spent / each(self.case.batteries, "capacity_kwh")
        if self.planner.power_flow:
            return soc
        least, most = each(self.case.batteries, "min_soc"), each(self.case.batteries, "max_soc")
        return np.clip(soc, np.minimum(least, self._start_soc), np.maximum(most, self._start_soc))

    @property
    def soc(self) -> Floats:
        return self.carried_soc + self._blank[:, None]

    @cached_property
    def sheddable(self) -> list[Load]:
        return [load for load in self.case.loads if load.shed_cost_per_kwh is not None]

    @cached_property
    def _shed_by_load(self) -> Floats:
        """Behind the converters, for each sheddable load."""
        return self._offered(self.sheddable, "shed") * each(self.sheddable, "efficiency")

    @cached_property
    def _is_sheddable(self) -> list[bool]:
        return [load.shed_cost_per_kwh is not None for load in self.case.loads]

    @cached_property
    def _served(self) -> Floats:
        loads = self.case.loads
        varying = [i for i, load in enumerate(loads) if load.model != "power"]
        if not varying and not self.sheddable:
            return self.levels.demand
        served = self.levels.demand.copy()
        exponents = np.array([VOLTAGE_EXPONENTS[loads[i].model] for i in varying])
        served[:, varying] *= self.voltage_at([loads[i] for i in varying]) ** exponents
        served[:, self._is_sheddable] -= self._shed_by_load
        return served

    @cached_property
    def _supplied(self) -> Floats:
        return at_bus(self._served, each(self.case.loads, "efficiency"))

    @property
    def sheddable_kw(self) -> Floats:
        return self._blank[:, None] - self._supplied[:, self._is_sheddable]

    @property
    def load_kw(self) -> Floats:
        return self._total(self._served)

    @property
    def shed_kw(self) -> Floats:
        return self._total(self._shed_by_load)

    @property
    def curtailed_kw(self) -> Floats:
        unused = np.maximum(self.levels.available - self.generator_kw, 0)
        return self._total(unused)

    @cached_property
    def _amperes_per_fall(self) -> Floats:
        """Zero in links and in lines out of service."""
        circuit = self.circuit
        amperes = np.zeros(len(circuit.ohms))
        resistive = circuit.lines[circuit.ohms[circuit.lines] > 0]
        amperes[resistive] = circuit.volts / circuit.ohms[resistive]
        return amperes

    @cached_property
    def _resistive_current_a(self) -> Floats:
        u, ends = self.solution.u, self.circuit.ends
        current = u.take(ends[:, 0], axis=1)
        current -= u.take(ends[:, 1], axis=1)
        current *= self._amperes_per_fall
        return current

    @cached_property
    def current_a(self) -> Floats:
        """A link carries what Kirchhoff's law leaves over at the buses beyond it."""
        case, circuit, wiring = self.case, self.circuit, self.circuit.wiring
        if not wiring.links:
            return self._resistive_current_a
        current = self._resistive_current_a.copy()
        units = (*case.sources, *case.generators, *case.batteries, *case.loads)
        power = np.hstack([self.source_kw, self.generator_kw, self.battery_kw, -self._supplied])
        spare = np.zeros((len(wiring.buses), len(self.plan)))
        np.add.at(spare, circuit.buses_of(units), power.T)
        spare *= 1000 / (circuit.volts * self.voltage_pu.T)
        starts, ends = np.array(wiring.ends).T
        np.subtract.at(spare, starts, current.T)
        np.add.at(spare, ends, current.T)
        for branch in reversed(wiring.forest(wiring.links)):
            direction = 1 if starts[branch.line] == branch.child else -1
            current[:, branch.line] = direction * spare[branch.child]
            spare[branch.parent] += spare[branch.child]
        current[:, sorted(wiring.looped_links())] = np.nan
        return current

    @property
    def loss_by_line_kw(self) -> Floats:
        return self._resistive_current_a**2 * (self.circuit.ohms / 1000)

    @property
    def line_loss_kw(self) -> Floats:
        kw, loss = self._amperes_per_fall * self.circuit.volts / 1000, np.empty(len(self.plan))
        sum_of_squared_falls(self.solution.u, self.circuit.ends, kw, loss)
        return loss

    @cached_property
    def _traded_kw(self) -> Floats:
        """What each source buys or sells, beyond its converter."""
        return at_bus(self.source_kw, each(self.case.sources, "efficiency"))

    @property
    def conversion_loss_kw(self) -> Floats:
        generated = at_bus(self.generator_kw, each(self.case.generators, "efficiency"))
        loss = self._total(self._traded_kw - self.source_kw) + self._total(
            generated - self.generator_kw
        )
        loss += self._total(self._drawn_from_cells - self.battery_kw)
        return (
            loss
            if self._supplied is self._served
            else loss + self._total(self._supplied - self._served)
        )

    @property
    def cost(self) -> Floats:
        """Unknown in a case that prices nothing, and in a step that trades at an unknown price."""
        case, traded = self.case, self._traded_kw
        fuel, wear = (
            each(case.generators, "cost_per_kwh"),
            each(case.batteries, "wear_cost_per_kwh"),
        )
        has_tariff = any(u.import_price is not None or u.export_price != 0 for u in case.sources)
        if not (case.objective == "cost" or has_tariff or fuel.any() or wear.any()):
            return np.full(len(self.plan), np.nan)
        price = np.where(traded > 0, self.levels.import_price, self.levels.export_price)
        price[np.isnan(price) & (np.abs(traded) <= POWER_MARGIN * self.circuit.rated_kw)] = 0
        rate = self._total(traded * price) + self._total(self.generator_kw * fuel)
        rate += self._total(np.maximum(self.battery_kw, 0) * wear)
        rate += self._total(self._shed_by_load * each(self.sheddable, "shed_cost_per_kwh"))
        return rate * self.planner.hours

    def _total(self, by_unit: Floats) -> Floats:
        total: Floats = by_unit.sum(axis=1) + self._blank
        return total
