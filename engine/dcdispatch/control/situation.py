"""One step as the rule sees it: what each unit is told, and what it can really do."""

from dataclasses import dataclass, field, replace
from enum import Enum

import numpy as np

from dcdispatch.case.values import SURPLUS
from dcdispatch.common.arrays import Flags, Floats
from dcdispatch.control.rule import TRACE_KW, Part, SupplyNow, UnitNow, apply_rule


class Conduct(Enum):
    """How a site's units behave. Each is a control of a backtest."""

    PLAN = "plan"  # They follow the commands and the rule.
    SET_POINTS = "setpoints"  # Each gives its planned power, as far as it can.
    SELF_CONSUMPTION = "self_consumption"  # Batteries take any surplus and cover any shortfall.
    IDLE = "idle"  # Batteries do nothing.

    @property
    def needs_plans(self) -> bool:
        """Whether the units are given commands."""
        return self in (Conduct.PLAN, Conduct.SET_POINTS)


@dataclass
class Trader:
    """A source, or a generator that regulates the voltage of a site without sources."""

    column: int
    planned_kw: float
    band: SupplyNow  # without the export rule
    export_from_storage: bool | str = True


@dataclass(frozen=True)
class Island:
    """A part that events have cut off from the main site. The rule balances it by itself."""

    is_inside: Flags  # by unit of the dispatch table
    demand_kw: float  # its part of the situation's `demand_kw`


@dataclass
class Situation:
    """One step of a site. Its arrays are by unit of the dispatch table."""

    least_kw: Floats  # what each unit can do
    most_kw: Floats
    fixed_kw: Floats  # the powers of the units that the rule does not move, and 0 for the others
    demand_kw: float = 0.0  # of the loads that are not in the dispatch table, and of fixed units
    units: list[UnitNow] = field(default_factory=list)
    unit_columns: list[int] = field(default_factory=list)
    traders: list[Trader] = field(default_factory=list)
    islands: list[Island] = field(default_factory=list)

    @property
    def is_on_main_site(self) -> Flags:
        """By unit, whether it is in none of the islands."""
        is_apart = np.zeros(len(self.fixed_kw), dtype=np.bool_)
        for island in self.islands:
            is_apart |= island.is_inside
        return ~is_apart

    def keep_only(self, stays: Flags) -> None:
        """Take all other units, and all other traders, out of the rule."""
        ruled = zip(self.unit_columns, self.units, strict=True)
        self.units = [unit for column, unit in ruled if stays[column]]
        self.unit_columns = [column for column in self.unit_columns if stays[column]]
        self.traders = [trader for trader in self.traders if stays[trader.column]]

    def add(self, column: int, unit: UnitNow) -> None:
        """Put a unit under the rule."""
        self.units.append(unit)
        self.unit_columns.append(column)
        self.least_kw[column] = unit.least_kw
        self.most_kw[column] = unit.most_kw

    def dispatch(self, loss_kw: float) -> tuple[Floats, float]:
        """Return every unit's power under the rule, and the power that the sources must give.

        `loss_kw` is what the network and the converters take besides.
        """
        if self.islands:
            return self._dispatch_with_islands(loss_kw)
        bands = self.bands(loss_kw)
        supply = SupplyNow(
            least_kw=sum(band.least_kw for band in bands),
            low_kw=sum(band.low_kw for band in bands),
            high_kw=sum(band.high_kw for band in bands),
            limit_kw=sum(band.limit_kw for band in bands),
            most_kw=sum(band.most_kw for band in bands),
        )
        powers = apply_rule(self.demand_kw + loss_kw, supply, self.units)
        supply_kw = self.demand_kw + loss_kw - sum(powers)
        power_kw = self.fixed_kw.copy()
        power_kw[self.unit_columns] = powers
        power_kw[[trader.column for trader in self.traders]] = self._shares(supply_kw, bands)
        return power_kw, supply_kw

    def _dispatch_with_islands(self, loss_kw: float) -> tuple[Floats, float]:
        """Return `dispatch` for the main site, with the powers that balance each island."""
        main_demand_kw = self.demand_kw - sum(island.demand_kw for island in self.islands)
        power_kw, supply_kw = self._part(self.is_on_main_site, main_demand_kw).dispatch(loss_kw)
        for island in self.islands:
            island_kw, _ = self._part(island.is_inside, island.demand_kw).dispatch(0.0)
            power_kw[island.is_inside] = island_kw[island.is_inside]
        return power_kw, supply_kw

    def _part(self, is_inside: Flags, demand_kw: float) -> "Situation":
        part = replace(self, demand_kw=demand_kw, islands=[])
        part.keep_only(is_inside)
        return part

    def bands(self, loss_kw: float = 0.0) -> list[SupplyNow]:
        """Return each trader's band, narrowed so that it keeps its `export_from_storage`."""
        bands = [trader.band for trader in self.traders]
        rules = [trader.export_from_storage for trader in self.traders]
        if all(rule is True for rule in rules):
            return bands
        generation_kw = sum(
            unit.power_kw for unit in self.units if unit.part in (Part.GENERATOR, Part.GENSET)
        )
        if SURPLUS in rules:
            # A negative loss is demand that loads do not draw, because their voltage is low.
            demand_kw = self.demand_kw + min(loss_kw, 0.0)
            demand_kw -= sum(unit.least_kw for unit in self.units if unit.part == Part.LOAD)
            sharing = [index for index, rule in enumerate(rules) if rule == SURPLUS]
            self._limit_export(bands, sharing, max(generation_kw - demand_kw, 0.0))
        if False in rules:
            sharing = [index for index, rule in enumerate(rules) if rule is not True]
            self._limit_export(bands, sharing, generation_kw)
        return bands

    def _limit_export(self, bands: list[SupplyNow], sharing: list[int], allowed_kw: float) -> None:
        """Narrow some traders' bands in place, so that together they export no more than this.

        In turn they get their planned exports, and then what is left.
        """
        export_kw = dict.fromkeys(sharing, 0.0)
        planned = [(i, -max(self.traders[i].planned_kw, bands[i].least_kw)) for i in sharing]
        for index, wanted_kw in planned + [(i, -bands[i].least_kw) for i in sharing]:
            more_kw = min(max(wanted_kw - export_kw[index], 0.0), allowed_kw)
            export_kw[index] += more_kw
            allowed_kw -= more_kw
        for index in sharing:
            band = bands[index]
            least_kw = min(max(band.least_kw, -export_kw[index]), band.most_kw)
            low_kw = min(max(band.low_kw, least_kw), band.limit_kw)
            high_kw = max(band.high_kw, least_kw)
            bands[index] = replace(band, least_kw=least_kw, low_kw=low_kw, high_kw=high_kw)

    def ranges_at(self, power_kw: Floats) -> tuple[Floats, Floats]:
        """Return how far down and up each unit can go from these powers, without any switching."""
        is_off = np.zeros(len(power_kw), dtype=np.bool_)
        for column, unit in zip(self.unit_columns, self.units, strict=True):
            has_least_power = unit.part == Part.GENSET or unit.least_charge_kw > 0
            is_off[column] = has_least_power and not power_kw[column]
        return np.where(is_off, 0.0, self.least_kw), np.where(is_off, 0.0, self.most_kw)

    def too_slow(self, power_kw: Floats, before_kw: Floats) -> list[int]:
        """Return the columns of the vehicles that a change has taken under their least power."""
        return [
            column
            for column, unit in zip(self.unit_columns, self.units, strict=True)
            if TRACE_KW < -power_kw[column] < unit.least_charge_kw - TRACE_KW
            and abs(power_kw[column] - before_kw[column]) > TRACE_KW
        ]

    def _shares(self, supply_kw: float, bands: list[SupplyNow]) -> list[float]:
        """Return each source's part of the supply.

        In turn they fill their bands, then their limits.
        """
        if len(self.traders) <= 1:
            return [supply_kw] * len(self.traders)
        shares = [
            trader.planned_kw if band is trader.band else max(trader.planned_kw, band.least_kw)
            for trader, band in zip(self.traders, bands, strict=True)
        ]
        for lower, upper in (
            ("low_kw", "high_kw"),
            ("least_kw", "limit_kw"),
            ("least_kw", "most_kw"),
        ):
            for index, band in enumerate(bands):
                wanted = shares[index] + supply_kw - sum(shares)
                least = min(getattr(band, lower), shares[index])
                most = max(getattr(band, upper), shares[index])
                shares[index] = min(max(wanted, least), most)
        shares[0] += supply_kw - sum(shares)
        return shares
