"""A source holds its bus at a voltage, and buys or sells the balance beyond its converter.

p = import + export,  min_kw <= p <= max_kw,  import >= 0 >= export, and one of them is 0
cost = import_price import / efficiency + export_price export efficiency
"""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dcdispatch.arrays import Floats
from dcdispatch.case.schema import CaseData, Source
from dcdispatch.model.devices.device import Device, Figures, Quantities, behind_converter
from dcdispatch.model.inputs import Inputs, Series, chosen
from dcdispatch.model.violations import Broken, broken
from dcdispatch.profiles.profiles import Profiles

if TYPE_CHECKING:
    from dcdispatch.model.formulation import Formulation
    from dcdispatch.model.operation import Operation


class Sources(Device[Source]):
    LIST = "sources"

    def __init__(self, case: CaseData, profiles: Profiles, power_flow: bool) -> None:
        super().__init__(case, profiles, power_flow)
        self._min, self._max, self._import_price, self._export_price = (
            Series.of_key(self.units, key, absent, profiles)
            for key, absent in (
                ("min_kw", -np.inf),
                ("max_kw", np.inf),
                ("import_price", np.nan),
                ("export_price", 0.0),
            )
        )
        is_two_way = self.minimise_cost | (self.each("efficiency") < 1)
        self._two_way, self._lossless = chosen(is_two_way), chosen(~is_two_way)
        self._capped = chosen(unit.max_kw is not None for unit in self.units)
        self._floored = chosen(unit.min_kw is not None for unit in self.units)

    @property
    def has_prices(self) -> bool:
        return any(unit.import_price is not None or unit.export_price != 0 for unit in self.units)

    def _range(self, inputs: Inputs) -> tuple[Floats, Floats]:
        most = self._max(inputs)
        return np.minimum(self._min(inputs), most), most  # a scheduled outage overrules a minimum

    @cached_property
    def _size_kw(self) -> Floats:
        """An excess counts as a share of the source's larger fixed limit, or of all ratings."""
        case = self.case
        ratings = sum(abs(u.power_kw or 0) for u in case.loads) + sum(
            u.max_kw for u in case.generators
        )
        fixed = (
            [abs(kw) for kw in (u.min_kw, u.max_kw) if isinstance(kw, float)] for u in self.units
        )
        return np.array([max(limits, default=0) or ratings for limits in fixed], dtype=np.float64)

    def formulate(self, model: "Formulation", start: Quantities) -> None:
        if self.power_flow:
            model.hold_voltage(self, is_rated=False)
            return
        (least, most), efficiency = self._range(model.inputs), self.each("efficiency")
        buying, selling = (
            self._import_price(model.inputs) / efficiency,
            self._export_price(model.inputs) * efficiency,
        )
        inward, outward = 1 / efficiency - 1, efficiency - 1

        if len(of := self._lossless):
            model.power(self, "balance", least[:, of], most[:, of], of=of)
        if len(of := self._two_way):
            above, below = (
                [clip(limit[:, of], 0) for limit in (least, most)]
                for clip in (np.maximum, np.minimum)
            )
            bought = model.power(
                self, "import", above[0], above[1], of=of, cost=buying[:, of], loss=inward[of]
            )
            sold = model.power(
                self, "export", below[0], below[1], of=of, cost=selling[:, of], loss=outward[of]
            )
            model.one_way(self, bought, sold)

        if len(of := self._capped):
            weight = model.excess_weight(self._size_kw[of])
            model.power(
                self,
                "over",
                0.0,
                np.inf,
                of=of,
                cost=buying[:, of],
                loss=inward[of],
                penalty=weight,
            )
        if len(of := self._floored):
            weight = -model.excess_weight(self._size_kw[of])
            model.power(
                self,
                "under",
                -np.inf,
                0.0,
                of=of,
                cost=selling[:, of],
                loss=outward[of],
                penalty=weight,
            )

    def figures(self, operation: "Operation") -> Figures:
        """The cost is unknown in a step that trades at an unknown price."""
        power, inputs = self.power_kw(operation), operation.inputs
        traded = behind_converter(power, self.each("efficiency"))
        price = np.where(traded > 0, self._import_price(inputs), self._export_price(inputs))
        price[np.isnan(price) & (np.abs(traded) <= operation.margin_kw)] = 0
        totals = {
            "conversion_loss_kw": (traded - power).sum(axis=1),
            "cost": (traded * price).sum(axis=1),
        }
        return Figures({"power_kw": power}, totals)

    def violations(self, operation: "Operation", figures: Figures) -> Iterator[Broken]:
        for limit, bound in zip(("min_kw", "max_kw"), self._range(operation.inputs), strict=True):
            yield from broken(
                limit, self.names, figures.set_points["power_kw"], bound, operation.margin_kw
            )
