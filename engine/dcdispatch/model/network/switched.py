"""The circuit of a site with events, and its flows, as they are in each step."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from dcdispatch.case.events import LiveNetwork
from dcdispatch.common.arrays import Flags, Floats, Ints
from dcdispatch.model.network.bipolar import BipolarTopology
from dcdispatch.model.network.circuit import Circuit
from dcdispatch.model.network.flows import BipolarFlows, Flows
from dcdispatch.model.violations import Violations
from dcdispatch.opf.network_copies import Topology


class SwitchedCircuit(Circuit):
    """A circuit as some events leave it. It keeps the nodes and the lines of the whole circuit.

    An open line has no conductance. A dead node is fixed at nominal voltage, and has no limits.
    """

    def __init__(self, whole: Circuit, live: LiveNetwork) -> None:
        vars(self).update(vars(whole))
        self._case = live.case
        self.wiring = live.wiring
        topology = self.topology
        self.is_dead_bus = np.isin(np.arange(len(self.wiring.buses)), live.dead_buses)
        self.min_voltage_pu = np.where(self.is_dead_bus, -np.inf, whole.min_voltage_pu)
        self.max_voltage_pu = np.where(self.is_dead_bus, np.inf, whole.max_voltage_pu)
        self._is_dead = self.is_dead_bus[topology.bus_of_node]
        if topology.ground is not None:
            self._is_dead[topology.ground] = False

        # A tie's case line is -1, so it gets the flag that is appended here.
        in_service = np.array([*(line.in_service for line in live.case.lines), True])
        self._is_closed = in_service[topology.case_line]
        self.line_conductance_pu = whole.line_conductance_pu * self._is_closed

        works = np.array([unit.name not in live.off for unit in whole._droop_sources], np.bool_)
        self._droop_sources = [unit for unit in self._droop_sources if unit.name not in live.off]
        self._droop_node = whole._droop_node[works]
        self._droop_g = whole._droop_g[works]
        self._droop_u = whole._droop_u[works]
        # The variables of a source that is off are all 0, so they may as well enter its node.
        droop_balances = np.where(works, self.nodes + works.cumsum() - 1, whole._droop_node)
        self._balance_of = np.r_[np.arange(self.nodes), droop_balances]

        self._min_u, self._max_u = self._node_band()
        self._regulated_u, self._is_floating = self._regulated_voltages()
        self._is_unsupplied = self._is_dead.copy()
        if isinstance(topology, BipolarTopology):
            # No current flows in an island's only ground, so adding one changes no flow.
            first_buses = [island[0] for island in self.wiring.ungrounded()]
            self._is_unsupplied[topology.neutral[first_buses]] = True
        self._regulated_u[self._is_unsupplied] = 0

    def _nodes_on_lines(self) -> Ints:
        return np.asarray(self.topology.ends[self._is_closed].ravel())

    def solver_topology(self, is_regulator: Flags, is_off: Flags) -> Topology:
        """Return the circuit as the solver takes it. The arguments are by variable."""
        whole = self.network()
        closed = self._is_closed
        network = replace(
            whole,
            line_from=whole.line_from[closed],
            line_to=whole.line_to[closed],
            g=whole.g[closed],
            max_current=np.where(self._is_dead[whole.line_from], np.inf, whole.max_current)[closed],
            poles=whole.poles and replace(whole.poles, second=whole.poles.second[closed]),
        )
        return Topology(
            network, self._balance_of, self._is_dead, self._is_unsupplied, is_regulator, is_off
        )

    def with_dead_nodes_at_nominal(self, u: Floats, is_solved: Flags) -> Floats:
        """Return voltages by step and node, in which only the steps that failed are NaN."""
        return np.where(self._is_dead & is_solved[:, None], 0.0, u)


class SwitchedFlows:
    """Takes the place of `Flows` for steps with several circuits. Dead buses have no voltage."""

    def __init__(
        self,
        circuits: list[SwitchedCircuit],
        circuit_of_step: Ints,
        u: Floats,
        is_solved: Flags,
        injected_kw: Callable[[], Floats],
    ) -> None:
        self._steps = len(u)
        self._rows = [np.flatnonzero(circuit_of_step == k) for k in range(len(circuits))]
        self.is_dead_bus = np.array([circuit.is_dead_bus for circuit in circuits])[circuit_of_step]
        self._flows: list[Flows] = []
        for circuit, rows in zip(circuits, self._rows, strict=True):
            flows_class = BipolarFlows if circuit.topology.poles else Flows
            own_u = circuit.with_dead_nodes_at_nominal(u[rows], is_solved[rows])
            self._flows.append(flows_class(circuit, own_u, _of_rows(injected_kw, rows)))

    def _joined(self, parts: list[Floats]) -> Floats:
        """Return one array by step, from an array for each circuit's steps."""
        joined = np.empty((self._steps, *parts[0].shape[1:]))
        for rows, part in zip(self._rows, parts, strict=True):
            joined[rows] = part
        return joined

    def _of_live_buses(self, parts: list[Floats]) -> Floats:
        return np.where(self.is_dead_bus, np.nan, self._joined(parts))

    @cached_property
    def _bipolar_flows(self) -> list[BipolarFlows]:
        return [flows for flows in self._flows if isinstance(flows, BipolarFlows)]

    @property
    def voltage_pu(self) -> Floats:
        """The voltages, by step and bus."""
        return self._of_live_buses([flows.voltage_pu for flows in self._flows])

    def by_bus(self, by_node: Floats) -> Floats:
        """Return values by step and bus, from the node whose voltage each bus reports."""
        parts = zip(self._flows, self._rows, strict=True)
        return self._joined([flows.by_bus(by_node[rows]) for flows, rows in parts])

    @property
    def current_a(self) -> Floats:
        """The currents, by step and line."""
        return self._joined([flows.current_a for flows in self._flows]) + 0.0

    @property
    def loss_by_line_kw(self) -> Floats:
        """The losses, by step and line."""
        return self._joined([flows.loss_by_line_kw for flows in self._flows])

    @property
    def loss_kw(self) -> Floats:
        """The losses of all lines together, by step."""
        return self._joined([flows.loss_kw for flows in self._flows])

    @property
    def to_ground_v(self) -> list[Floats]:
        """A bipolar network's voltages against the ground by step and bus, for each conductor."""
        by_conductor = zip(*(flows.to_ground_v for flows in self._bipolar_flows), strict=True)
        return [self._of_live_buses(list(parts)) for parts in by_conductor]

    @property
    def conductor_a(self) -> Floats:
        """A bipolar network's currents, by step, conductor and line."""
        return self._joined([flows.conductor_a for flows in self._bipolar_flows]) + 0.0

    def violations(self) -> Iterator[Violations]:
        """Yield the voltages and the currents that are beyond their limits."""
        for flows, rows in zip(self._flows, self._rows, strict=True):
            for violations in flows.violations():
                yield replace(violations, step=rows[violations.step])


def _of_rows(by_step: Callable[[], Floats], rows: Ints) -> Callable[[], Floats]:
    """Return a function that gives only these rows of what `by_step` gives."""
    return lambda: by_step()[rows]
