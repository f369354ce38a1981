"""The network as the solver sees it: buses merged into nodes, and everything per unit."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from dcdispatch.arrays import Flags, Floats, Ints
from dcdispatch.case.schema import CaseData, Source, Terminal, Unit
from dcdispatch.case.values import FREE
from dcdispatch.case.wiring import Wiring
from dcdispatch.model.inputs import each
from dcdispatch.opf.network import Network

# A link with a current limit needs a current of its own, so it gets a resistance: one so small
# that the full load across it falls by this share of the network's own drop.
LIMITED_LINK_DROP = 1e-7

Rated = tuple[Sequence[Unit], Floats, bool]  # units, their sizes in kW, and whether they are demand


class Circuit:
    def __init__(self, case: CaseData, rated: Sequence[Rated], enforce_limits: bool) -> None:
        self._case, self._enforce_limits = case, enforce_limits
        self.wiring = wiring = Wiring(case)
        self.volts = np.array(wiring.nominal_v)  # by bus, like the band
        self.band = {
            key: np.array([limit or absent for limit in wiring.limits(key)])
            for key, absent in (("min_voltage_pu", -np.inf), ("max_voltage_pu", np.inf))
        }
        self.line_buses = np.array(wiring.ends, dtype=np.int64).reshape(-1, 2)
        self.line_volts = self.volts[self.line_buses[:, 0]]
        self.max_current_a = np.array([line.max_current_a or np.inf for line in case.lines])
        self.ohms = each(case.lines, "loop_ohm")
        self.ohms[wiring.links] = 0

        (loads, rated_loads), (producers, sizes) = _side(rated, True), _side(rated, False)
        self.rated_kw = float(max(rated_loads.sum() or sizes.sum(), 1e-3 * sizes.sum())) or 1.0
        # A power of two scales without rounding, and seldom depends on which days were read.
        self.base_kw = float(2 ** np.floor(np.log2(self.rated_kw)))

        kept = {i for i in wiring.links if enforce_limits and np.isfinite(self.max_current_a[i])}
        groups = wiring.groups(link for link in wiring.links if link not in kept)
        self.node_of_bus: Ints = np.unique(groups, return_inverse=True)[1]
        self.nodes = int(self.node_of_bus.max()) + 1
        self.ends: Ints = self.node_of_bus[self.line_buses]
        in_service = np.array(wiring.in_service, dtype=np.int64)
        self.lines: Ints = in_service[self.ends[in_service, 0] != self.ends[in_service, 1]]

        self.droops = [s for s in case.sources if s.droop_ohm > 0 and self._set_point(s) != FREE]
        self.balances = self.nodes + len(self.droops)
        self._droop_node = self.nodes_of(unit.terminal for unit in self.droops)
        self._droop_g = self._conductance(
            each(self.droops, "droop_ohm"), self.volts_of(self.droops)
        )
        self._droop_u = np.array([self._set_point(unit) for unit in self.droops], dtype=float) - 1
        self._min_u, self._max_u = self._node_band()
        self._held_u, self._is_floating = self._held_voltages()

        is_link = self.ohms[self.lines] == 0
        ohms = np.where(is_link, np.inf, self.ohms[self.lines])
        self._g = self._conductance(ohms, self.line_volts[self.lines])
        self._g[is_link] = 1e3 * self._g.max(initial=1.0)
        stress = (loads, rated_loads) if rated_loads.any() else (producers, sizes)
        self._drop = self._full_load_drop(*stress)
        self._g[is_link] = 1 / (LIMITED_LINK_DROP * self._drop)

    def buses_of(self, terminals: Iterable[Terminal]) -> Ints:
        return np.array([self.wiring.number[one.bus] for one in terminals], dtype=np.int64)

    def nodes_of(self, terminals: Iterable[Terminal]) -> Ints:
        return self.node_of_bus[self.buses_of(terminals)]

    def volts_of(self, chosen: Iterable[Unit]) -> Floats:
        """1 pu at each."""
        return self.volts[self.buses_of(unit.terminal for unit in chosen)]

    def balances_of(self, chosen: Sequence[Unit]) -> Ints:
        """Where each unit's power meets demand. A source with droop has a balance of its own."""
        balances = self.nodes_of(unit.terminal for unit in chosen)
        if self.droops and isinstance(chosen[0], Source):
            balances[[unit in self.droops for unit in chosen]] = np.arange(
                self.nodes, self.balances
            )
        return balances

    def offsets(self, voltages: Floats) -> Floats:
        """Each node's u, from the buses' voltages."""
        u = np.empty(self.nodes)
        u[self.node_of_bus] = voltages - 1
        return u

    def network(self) -> Network:
        max_current = self.max_current_a * self.line_volts / (1000 * self.base_kw)
        unlimited, is_limited = np.full(self.nodes, np.inf), self._enforce_limits
        return Network(
            held_u=self._held_u,
            is_floating=self._is_floating,
            min_u=self._min_u if is_limited else -unlimited,
            max_u=self._max_u if is_limited else unlimited,
            line_from=self.ends[self.lines, 0],
            line_to=self.ends[self.lines, 1],
            g=self._g,
            max_current=np.where(is_limited, max_current[self.lines], np.inf),
            droop_node=self._droop_node,
            droop_g=self._droop_g,
            droop_u=self._droop_u,
            drop=self._drop,
        )

    def _conductance(self, ohms: Floats, volts: Floats) -> Floats:
        return volts / (1000 * self.base_kw / volts) / ohms

    def _node_band(self) -> tuple[Floats, Floats]:
        least, most = np.full(self.nodes, -np.inf), np.full(self.nodes, np.inf)
        np.maximum.at(least, self.node_of_bus, self.band["min_voltage_pu"] - 1)
        np.minimum.at(most, self.node_of_bus, self.band["max_voltage_pu"] - 1)
        return least, most

    def _set_point(self, unit: Unit) -> float | str | None:
        """A power flow chooses nothing."""
        return 1.0 if unit.held_voltage == FREE and not self._enforce_limits else unit.held_voltage

    def _held_voltages(self) -> tuple[Floats, Flags]:
        """Of the units on one busbar only the first sets its voltage; the links pass it on."""
        wiring, held_u = self.wiring, np.full(self.nodes, np.nan)
        busbar, is_floating, pinned = wiring.groups(wiring.links), np.zeros(self.nodes, bool), set()
        for unit in (unit for unit in wiring.holders if unit not in self.droops):
            bus, voltage = wiring.number[unit.bus], self._set_point(unit)
            if busbar[bus] not in pinned:
                pinned.add(busbar[bus])
                is_floating[self.node_of_bus[bus]] = voltage == FREE
                held_u[self.node_of_bus[bus]] = (
                    voltage - 1 if isinstance(voltage, float) else np.nan
                )
        # Where a choice would change nothing, the nominal voltage is the natural one.
        sagging = self.nodes_of(load.terminal for load in self._case.loads if load.model != "power")
        matters = np.isin(
            np.arange(self.nodes), np.r_[self.ends[self.lines].ravel(), sagging, self._droop_node]
        )
        held_u = np.where(is_floating & ~matters, np.clip(0, self._min_u, self._max_u), held_u)
        return held_u, is_floating & matters

    def _full_load_drop(self, chosen: Iterable[Unit], sizes_kw: Floats) -> float:
        """The size of the voltage differences when these units all draw their rating."""
        a, b = self.ends[self.lines].T
        droop, g = self._droop_node, self._g
        entries = (
            np.r_[g, g, -g, -g, self._droop_g],
            (np.r_[a, b, a, b, droop], np.r_[a, b, b, a, droop]),
        )
        matrix = sparse.csc_array(entries, shape=(self.nodes, self.nodes))
        free = np.flatnonzero(np.isnan(self._held_u) & ~self._is_floating)
        nodes = self.nodes_of(unit.terminal for unit in chosen)
        power = np.bincount(nodes, sizes_kw / self.base_kw, self.nodes)
        fall = np.max(spsolve(matrix[free][:, free], power[free])) if len(free) else 0.0
        held = np.r_[self._held_u, self._droop_u, self._max_u[self._is_floating]]
        drop = max(float(fall), np.nanmax(held) - np.nanmin(held))
        return float(np.clip(drop, 1e-9, 0.2)) if drop > 0 else 1e-2


def _side(rated: Sequence[Rated], is_demand: bool) -> tuple[list[Unit], Floats]:
    own = [(units, sizes) for units, sizes, kind in rated if kind == is_demand]
    return [u for units, _ in own for u in units], np.concatenate([[], *(kw for _, kw in own)])
