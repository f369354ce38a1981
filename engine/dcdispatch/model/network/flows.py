"""Voltages, currents and losses in the user's units. They follow from the solver's u alone."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from dcdispatch.arrays import Floats
from dcdispatch.model.network.circuit import Circuit
from dcdispatch.model.violations import CURRENT_MARGIN, VOLTAGE_MARGIN, Broken, broken
from dcdispatch.opf.kernel.sums import sum_of_squared_falls


class Flows:
    """Arrays with a row for each step, NaN where it failed. Each is worked out on demand.

    Only links need `injected_kw`, the power that the units put into each bus.
    """

    def __init__(self, circuit: Circuit, u: Floats, injected_kw: Callable[[], Floats]) -> None:
        self._circuit, self._u, self._injected_kw = circuit, u, injected_kw
        resistive = circuit.lines[circuit.ohms[circuit.lines] > 0]
        self._amperes_per_fall = np.zeros(len(circuit.ohms))  # also of lines out of service
        self._amperes_per_fall[resistive] = circuit.line_volts[resistive] / circuit.ohms[resistive]

    @cached_property
    def voltage_pu(self) -> Floats:
        return 1 + self._u.take(self._circuit.node_of_bus, axis=1)

    @cached_property
    def _resistive_current_a(self) -> Floats:
        current = self._u.take(self._circuit.ends[:, 0], axis=1)
        current -= self._u.take(self._circuit.ends[:, 1], axis=1)
        current *= self._amperes_per_fall
        return current

    @cached_property
    def current_a(self) -> Floats:
        """A link carries what Kirchhoff's law leaves over at the buses beyond it."""
        wiring = self._circuit.wiring
        if not wiring.links:
            return self._resistive_current_a
        current = self._resistive_current_a.copy()
        spare = (1000 * self._injected_kw() / (self._circuit.volts * self.voltage_pu)).T
        starts, ends = self._circuit.line_buses.T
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
        return self._resistive_current_a**2 * (self._circuit.ohms / 1000)

    @property
    def loss_kw(self) -> Floats:
        kw, loss = self._amperes_per_fall * self._circuit.line_volts / 1000, np.empty(len(self._u))
        sum_of_squared_falls(self._u, self._circuit.ends, kw, loss)
        return loss

    def violations(self) -> Iterator[Broken]:
        circuit = self._circuit
        for (limit, bounds), extreme, tightest in zip(
            circuit.band.items(), (np.fmin, np.fmax), (np.max, np.min), strict=True
        ):
            # One pass over the voltages nearly always shows that none is beyond its limit.
            safe = tightest(bounds) - 1
            if np.isfinite(safe) and extreme.reduce(self._u, None, initial=safe) != safe:
                yield from broken(
                    limit, circuit.wiring.buses, self.voltage_pu, bounds, VOLTAGE_MARGIN
                )
        if (limited := np.flatnonzero(np.isfinite(circuit.max_current_a))).size:
            names, most = [circuit.wiring.names[i] for i in limited], circuit.max_current_a[limited]
            current = np.abs(self.current_a[:, limited])
            yield from broken("max_current_a", names, current, most, CURRENT_MARGIN * most)
