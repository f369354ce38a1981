"""Each unit as offers: the powers that the optimiser may choose, with their bounds and costs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcdispatch.arrays import Floats, Ints, aligned
from dcdispatch.case.checks import held_voltage
from dcdispatch.case.schema import (
    VOLTAGE_EXPONENTS,
    Battery,
    CaseData,
    Generator,
    Load,
    Source,
    Unit,
)
from dcdispatch.model.circuit import Circuit
from dcdispatch.model.levels import Levels, at_bus, each
from dcdispatch.opf.kernel.sums import sum_by_row
from dcdispatch.opf.problem import FORBIDDEN, Offers, Steps

# To the tie-break of the cost objective, even a perfect converter wastes this much, so that it
# does not send power both ways at once.
LEAST_WASTE = 1e-2
# Shedding may cost this many times the going price before it sets the scale of all costs.
DEAREST_SHEDDING = 100.0

Figure = float | Callable[[Levels], Floats]


@dataclass(frozen=True)
class Offer:
    """Bounds in kW and a cost per kWh; each is a number, or follows the step's levels."""

    unit: Unit
    role: str
    lower: Figure
    upper: Figure
    cost: Figure = 0.0
    waste: float = 0.0
    penalty: float = 0.0


class OfferBook:
    def __init__(self, case: CaseData, circuit: Circuit, power_flow: bool) -> None:
        self._case, self._circuit, self._power_flow = case, circuit, power_flow
        self.minimise_cost = case.objective == "cost" and not power_flow
        self._least_waste = LEAST_WASTE if self.minimise_cost else 0.0
        self._load_efficiency = each(case.loads, "efficiency")
        offers = [o for i, unit in enumerate(case.sources) for o in self._source(i, unit)]
        offers += [o for i, unit in enumerate(case.generators) for o in self._generator(i, unit)]
        offers += [o for unit in case.batteries for o in self._battery(unit)]
        offers += [o for i, unit in enumerate(case.loads) for o in self._load(i, unit)]
        self.offers = offers

        self._steady = np.flatnonzero([load.model == "power" for load in case.loads])
        self._steady_rows = circuit.nodes_of(case.loads)[self._steady]

    def having(self, role: str) -> Ints:
        return np.flatnonzero([offer.role == role for offer in self.offers])

    def arrays(self) -> Offers:
        offers = self.offers
        models = [offer.unit.model if isinstance(offer.unit, Load) else "power" for offer in offers]
        return Offers(
            row=np.array([self._circuit.row_of(offer.unit) for offer in offers]),
            link=np.full(len(offers), -1),
            link_gain=np.zeros(len(offers)),
            exponent=np.array([VOLTAGE_EXPONENTS[model] for model in models]),
            waste=each(offers, "waste"),
            penalty=each(offers, "penalty"),
            is_load=np.array([isinstance(offer.unit, Load) for offer in offers]),
            is_holder=np.array([held_voltage(offer.unit) is not None for offer in offers]),
            has_lower=np.array([offer.lower != -np.inf for offer in offers]),
            has_upper=np.array([offer.upper != np.inf for offer in offers]),
        )

    def steps(self, levels: Levels) -> tuple[Steps, Floats]:
        """The steps per unit, and each one's going price, in which its costs are counted."""

        def table(key: str) -> Floats:
            values = np.empty((len(levels), len(self.offers)))
            for column, offer in zip(values.T, self.offers, strict=True):
                figure = getattr(offer, key)
                column[:] = figure(levels) if callable(figure) else figure
            return values

        cost, going = np.zeros((len(levels), len(self.offers))), np.ones(len(levels))
        if self.minimise_cost:
            cost = np.nan_to_num(table("cost"))  # no price: the step is missing, or cannot import
            sizes = np.abs(cost)
            sizes[:, self.having("shed")] /= DEAREST_SHEDDING
            going = np.where(sizes.any(axis=1), sizes.max(axis=1), 1.0)
        demand = self._by_row(at_bus(levels.demand, self._load_efficiency))
        base = self._circuit.base_kw
        lower, upper = table("lower") / base, table("upper") / base
        return Steps(levels.missing, demand, lower, upper, cost / going[:, None]), going

    def _by_row(self, by_load: Floats) -> Floats:
        circuit = self._circuit
        by_row = aligned(len(by_load), circuit.nodes + len(circuit.droops))
        sum_by_row(by_load, self._steady, self._steady_rows, 1 / circuit.base_kw, by_row)
        return by_row

    def _source(self, i: int, unit: Source) -> list[Offer]:
        if self._power_flow:
            return [Offer(unit, "balance", -np.inf, np.inf)]

        def bound(key: str, absent: float, clip: Callable[[Floats], Floats]) -> Figure:
            if getattr(unit, key) is None:
                return float(clip(np.array(absent)))
            return lambda levels: clip(getattr(levels, key)[:, i])

        def within(least: float, most: float) -> tuple[Figure, Figure]:
            def clip(power: Floats) -> Floats:
                return np.clip(power, least, most)

            return bound("min_kw", -np.inf, clip), bound("max_kw", np.inf, clip)

        def buying(levels: Levels) -> Floats:
            return levels.import_price[:, i] / unit.efficiency

        def selling(levels: Levels) -> Floats:
            return levels.export_price[:, i] * unit.efficiency

        inward, outward = 1 / unit.efficiency - 1, unit.efficiency - 1
        offers = [Offer(unit, "balance", *within(-np.inf, np.inf))]
        if self.minimise_cost or unit.efficiency < 1:
            offers = [
                Offer(unit, "import", *within(0, np.inf), buying, max(inward, self._least_waste)),
                Offer(
                    unit, "export", *within(-np.inf, 0), selling, min(outward, -self._least_waste)
                ),
            ]
        weight = self._excess_weight(unit)
        if unit.max_kw is not None:
            offers.append(Offer(unit, "excess", 0.0, np.inf, buying, inward, weight))
        if unit.min_kw is not None:
            offers.append(Offer(unit, "excess", -np.inf, 0.0, selling, outward, -weight))
        return offers

    def _excess_weight(self, unit: Source) -> float:
        """An excess counts as a share of the source's larger fixed limit, or of all ratings."""
        case = self._case
        fixed = [abs(limit) for limit in (unit.min_kw, unit.max_kw) if isinstance(limit, float)]
        ratings = sum(abs(u.power_kw or 0) for u in case.loads) + sum(
            u.max_kw for u in case.generators
        )
        size = max(fixed, default=0) or ratings or self._circuit.base_kw
        return float(np.clip(self._circuit.base_kw / size, 1e-2, 1e2))

    def _generator(self, i: int, unit: Generator) -> list[Offer]:
        def least(levels: Levels) -> Floats:
            return levels.least[:, i]

        def available(levels: Levels) -> Floats:
            return levels.available[:, i]

        if self._power_flow:
            return self._balancing(unit) or [Offer(unit, "generate", least, least)]
        offer = Offer(
            unit, "generate", least, available, unit.cost_per_kwh, 1 / unit.efficiency - 1
        )
        return [offer, *self._balancing(unit)]

    def _battery(self, unit: Battery) -> list[Offer]:
        if self._power_flow:
            return self._balancing(unit)
        outward = max(1 / unit.discharge_efficiency - 1, self._least_waste)
        inward = min(unit.charge_efficiency - 1, -self._least_waste)
        return [
            Offer(unit, "discharge", 0.0, unit.max_discharge_kw, unit.wear_cost_per_kwh, outward),
            Offer(unit, "charge", -unit.max_charge_kw, 0.0, 0.0, inward),
            *self._balancing(unit),
        ]

    def _balancing(self, unit: Generator | Battery) -> list[Offer]:
        """A unit that holds a voltage takes up the balance; beyond its rating, only on paper."""
        if unit.voltage_pu is None:
            return []
        if self._power_flow:
            return [Offer(unit, "balance", -np.inf, np.inf)]
        return [
            Offer(unit, "overdraw", 0.0, np.inf, penalty=FORBIDDEN),
            Offer(unit, "overdraw", -np.inf, 0.0, penalty=-FORBIDDEN),
        ]

    def _load(self, i: int, unit: Load) -> list[Offer]:
        """Shedding is an offer to supply the load's own demand."""
        if unit.model == "power" and unit.shed_cost_per_kwh is None:
            return []

        def drawn(levels: Levels) -> Floats:
            return -at_bus(levels.demand[:, i], self._load_efficiency[i : i + 1])

        def sheddable(levels: Levels) -> Floats:
            return np.maximum(-drawn(levels), 0)

        offers = []
        if unit.model != "power":
            offers.append(Offer(unit, "draw", drawn, drawn, waste=unit.efficiency - 1))
        if self.minimise_cost and unit.shed_cost_per_kwh is not None:
            cost = unit.shed_cost_per_kwh * unit.efficiency
            offers.append(Offer(unit, "shed", 0.0, sheddable, cost))
        return offers
