"""The network as the solver sees it: buses merged into nodes, and everything per unit."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from dcdispatch.arrays import Floats, Ints
from dcdispatch.case.checks import held_voltage, units
from dcdispatch.case.schema import CaseData, Source, Unit
from dcdispatch.case.wiring import Wiring
from dcdispatch.model.inputs import each
from dcdispatch.opf.problem import Network

# A link with a current limit needs a current of its own, so it gets a resistance: one so small
# that the full load across it falls by this share of the network's own drop.
LIMITED_LINK_DROP = 1e-7

Rated = tuple[Sequence[Unit], Floats, bool]  # units, their sizes in kW, and whether they are demand


class Circuit:
    def __init__(self, case: CaseData, rated: Sequence[Rated], enforce_limits: bool) -> None:
        self._case, self._enforce_limits = case, enforce_limits
        self.wiring = wiring = Wiring(case.lines)
        self.volts = case.network.nominal_voltage_v
        self.max_current_a = np.array([line.max_current_a or np.inf for line in case.lines])
        self.ohms = each(case.lines, "loop_ohm")
        self.ohms[wiring.links] = 0

        (loads, rated_loads), (producers, sizes) = _side(rated, True), _side(rated, False)
        self.rated_kw = float(max(rated_loads.sum() or sizes.sum(), 1e-3 * sizes.sum())) or 1.0
        # A power of two scales without rounding, and seldom depends on which days were read.
        self.base_kw = float(2 ** np.floor(np.log2(self.rated_kw)))
        self.base_a = 1000 * self.base_kw / self.volts

        kept = {i for i in wiring.links if enforce_limits and np.isfinite(self.max_current_a[i])}
        groups = wiring.groups(link for link in wiring.links if link not in kept)
        self.node_of_bus: Ints = np.unique(groups, return_inverse=True)[1]
        self.nodes = int(self.node_of_bus.max()) + 1
        self.ends: Ints = self.node_of_bus[np.array(wiring.ends)]
        in_service = np.array(wiring.in_service, dtype=np.int64)
        self.lines: Ints = in_service[self.ends[in_service, 0] != self.ends[in_service, 1]]

        self.droops = [source for source in case.sources if source.droop_ohm > 0]
        self.balances = self.nodes + len(self.droops)
        self._droop_g = self._conductance(each(self.droops, "droop_ohm"))
        self._droop_u = each(self.droops, "voltage_pu") - 1
        self._held_u = self._held_voltages()
        is_link = self.ohms[self.lines] == 0
        stand_in = 1e-3 * self.ohms[self.ohms > 0].min(initial=self.volts / self.base_a)
        self._g = self._conductance(np.where(is_link, stand_in, self.ohms[self.lines]))
        stress = (loads, rated_loads) if rated_loads.any() else (producers, sizes)
        self._drop = self._full_load_drop(*stress)
        self._g[is_link] = 1 / (LIMITED_LINK_DROP * self._drop)

    def buses_of(self, chosen: Iterable[Unit]) -> Ints:
        return np.array([self.wiring.number[unit.bus] for unit in chosen], dtype=np.int64)

    def nodes_of(self, chosen: Iterable[Unit]) -> Ints:
        return self.node_of_bus[self.buses_of(chosen)]

    def balances_of(self, chosen: Iterable[Unit]) -> Ints:
        return np.array([self._balance_of(unit) for unit in chosen], dtype=np.int64)

    def offsets(self, voltages: Floats) -> Floats:
        """Each node's u, from the buses' voltages."""
        u = np.empty(self.nodes)
        u[self.node_of_bus] = voltages - 1
        return u

    def _balance_of(self, unit: Unit) -> int:
        """Where the unit's power meets demand. A droop source has a balance of its own."""
        if isinstance(unit, Source) and unit.droop_ohm > 0:
            return self.nodes + self.droops.index(unit)
        return int(self.node_of_bus[self.wiring.number[unit.bus]])

    def network(self) -> Network:
        band, enforced = self._case.network, self._enforce_limits
        max_current = self.max_current_a[self.lines] / self.base_a
        return Network(
            held_u=self._held_u,
            min_u=band.min_voltage_pu - 1 if enforced and band.min_voltage_pu else -np.inf,
            max_u=band.max_voltage_pu - 1 if enforced and band.max_voltage_pu else np.inf,
            line_from=self.ends[self.lines, 0],
            line_to=self.ends[self.lines, 1],
            g=self._g,
            max_current=max_current if enforced else np.full(len(self.lines), np.inf),
            droop_node=self.nodes_of(self.droops),
            droop_g=self._droop_g,
            droop_u=self._droop_u,
            drop=self._drop,
        )

    def _conductance(self, ohms: Floats) -> Floats:
        return self.volts / self.base_a / ohms

    def _held_voltages(self) -> Floats:
        """Of the units on one busbar only the first pins its voltage; the links pass it on."""
        busbar = self.wiring.groups(self.wiring.links)
        held_u, pinned = np.full(self.nodes, np.nan), set()
        for _, unit in units(self._case):
            voltage, group = held_voltage(unit), busbar[self.wiring.number[unit.bus]]
            if voltage is not None and group not in pinned and self._balance_of(unit) < self.nodes:
                pinned.add(group)
                held_u[self._balance_of(unit)] = voltage - 1
        return held_u

    def _full_load_drop(self, chosen: Iterable[Unit], sizes_kw: Floats) -> float:
        """The size of the voltage differences when these units all draw their rating."""
        a, b = self.ends[self.lines].T
        droop, g = self.nodes_of(self.droops), self._g
        entries = (
            np.r_[g, g, -g, -g, self._droop_g],
            (np.r_[a, b, a, b, droop], np.r_[a, b, b, a, droop]),
        )
        matrix = sparse.csc_array(entries, shape=(self.nodes, self.nodes))
        free = np.flatnonzero(np.isnan(self._held_u))
        power = np.bincount(self.nodes_of(chosen), sizes_kw / self.base_kw, self.nodes)
        fall = np.max(spsolve(matrix[free][:, free], power[free])) if len(free) else 0.0
        held = np.r_[self._held_u, self._droop_u]
        drop = max(float(fall), np.nanmax(held) - np.nanmin(held))
        return float(np.clip(drop, 1e-9, 0.2)) if drop > 0 else 1e-2


def _side(rated: Sequence[Rated], is_demand: bool) -> tuple[list[Unit], Floats]:
    own = [(units, sizes) for units, sizes, kind in rated if kind == is_demand]
    return [u for units, _ in own for u in units], np.concatenate([[], *(kw for _, kw in own)])
