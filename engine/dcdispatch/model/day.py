"""Many steps as one problem: a copy of the network for each, joined by the batteries' charge.

Each battery has a row in each step, which says that the charge at the step's end, plus what was
taken out, equals the charge at its start. The charge is an offer in that row and in the next.
"""

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np

from dcdispatch.arrays import Flags, Floats, Ints
from dcdispatch.case.schema import Battery
from dcdispatch.model.levels import each
from dcdispatch.model.offers import OfferBook
from dcdispatch.opf.problem import FORBIDDEN, Network, Offers, Settings, Solution, Steps

# The cost of charge outside the band or short of the target: above all shedding, so that it is
# the last resort before a limit of the network.
STRAY_CHARGE_COST = 1e3
STRAY_CHARGE_NOISE = 1e-8


class Day:
    def __init__(
        self,
        single: Network,
        book: OfferBook,
        batteries: Sequence[Battery],
        count: int,
        hours: float,
    ) -> None:
        self._single, self._batteries, self._count = single, batteries, count
        self._book, self._hours = book, hours
        first_node = single.nodes * np.arange(count)[:, None]
        self.network = replace(
            single,
            held_u=np.tile(single.held_u, count),
            line_from=(first_node + single.line_from).ravel(),
            line_to=(first_node + single.line_to).ravel(),
            g=np.tile(single.g, count),
            max_current=np.tile(single.max_current, count),
            droop_node=(first_node + single.droop_node).ravel(),
            droop_g=np.tile(single.droop_g, count),
            droop_u=np.tile(single.droop_u, count),
            stores=count * len(batteries),
            offers=_joined(self._power_offers(), self._charge_offers()),
        )

    def _rows(self) -> Ints:
        """The day's row for each step and each row of the single network."""
        nodes, droops = self._single.nodes, len(self._single.droop_node)
        node_rows = np.arange(self._count * nodes).reshape(self._count, nodes)
        droop_rows = node_rows.size + np.arange(self._count * droops).reshape(self._count, droops)
        return np.hstack([node_rows, droop_rows])

    def _store_rows(self) -> Ints:
        stores = np.arange(self._count * len(self._batteries)).reshape(self._count, -1)
        return self._count * self._single.rows + stores

    def _power_offers(self) -> Offers:
        single, count = self._single.offers, self._count
        tiled = {f.name: np.tile(getattr(single, f.name), (count, 1)) for f in fields(single)}
        tiled["row"] = self._rows()[:, single.row]
        gains = {
            "discharge": self._hours / each(self._batteries, "discharge_efficiency"),
            "charge": self._hours * each(self._batteries, "charge_efficiency"),
        }
        for role, gain in gains.items():
            tiled["link"][:, self._book.having(role)] = self._store_rows()
            tiled["link_gain"][:, self._book.having(role)] = gain
        # Overdrawing early costs more, so a battery that must run out does so as late as it can.
        tiled["penalty"][:, np.abs(single.penalty) >= FORBIDDEN] *= np.linspace(2, 1, count)[
            :, None
        ]
        return Offers(**{name: values.ravel() for name, values in tiled.items()})

    def _charge_offers(self) -> Offers:
        """Three for each store: the charge within its band, that below, and that above."""
        rows = self._store_rows()
        links = np.vstack([rows[1:], np.full_like(rows[:1], -1)])
        nothing = np.zeros(3 * rows.size)
        return Offers(
            row=np.tile(rows.ravel(), 3),
            link=np.tile(links.ravel(), 3),
            link_gain=np.tile(-1.0 * (links >= 0).ravel(), 3),
            exponent=nothing.astype(np.int64),
            waste=nothing,
            penalty=nothing,
            is_load=nothing != 0,
            is_holder=nothing != 0,
            has_lower=nothing == 0,
            has_upper=nothing == 0,
        )

    def stack(self, steps: Steps, start_soc: Floats, has_target: Flags, base_kw: float) -> Steps:
        """Charge may lie outside its band only as far as it started there."""
        size = each(self._batteries, "capacity_kwh") / base_kw
        least, most = each(self._batteries, "min_soc"), each(self._batteries, "max_soc")
        wanted = np.where(
            has_target[:, None], np.maximum(least, each(self._batteries, "target_soc")), least
        )
        zero = np.zeros_like(wanted)
        lower = [wanted, np.minimum(least, start_soc) - wanted, zero]
        upper = [zero + most, zero, zero + np.maximum(start_soc - most, 0)]
        cost = np.array([zero, zero - STRAY_CHARGE_COST, zero + STRAY_CHARGE_COST])

        demand = np.zeros(self.network.rows)
        demand[self._rows()] = steps.demand
        demand[self._store_rows()[0]] = start_soc * size
        return Steps(
            missing=np.zeros(1, dtype=np.bool_),
            demand=demand[None],
            lower=np.r_[steps.lower.ravel(), (np.array(lower) * size).ravel()][None],
            upper=np.r_[steps.upper.ravel(), (np.array(upper) * size).ravel()][None],
            cost=np.r_[steps.cost.ravel(), cost.ravel()][None],
        )

    def unstack(self, day: Solution, settings: Settings) -> Solution:
        """The day's solution step by step. Its objective, bound and progress are the day's."""
        steps = Solution.empty(self._single, self._count, settings)
        split = {
            "u": day.u.reshape(steps.u.shape),
            "x": day.x[0, : steps.x.size].reshape(steps.x.shape),
            "price": day.price[0, self._rows()],
        }
        for field in fields(steps):
            getattr(steps, field.name)[:] = split.get(field.name, getattr(day, field.name))
        stray = np.abs(day.x[0, steps.x.size + self.network.stores :])
        steps.violation[:] += stray[stray > STRAY_CHARGE_NOISE].sum()
        return steps


def _joined(*parts: Offers) -> Offers:
    return Offers(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Offers)))
