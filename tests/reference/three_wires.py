"""The power flow's Jacobian in a bipolar network, by conductor and bus, from the textbook."""

import numpy as np

_WIRES = {"positive": [0, 1], "negative": [1, 2], "across": [0, 2]}
LINK_OHM = 1e-9


class ThreeWires:
    """In kW and per unit of voltage. `terminals` are the buses' numbers and poles of the demand."""

    def __init__(self, plain, terminals):
        count = len(plain.number)
        self.flat = np.repeat([1.0, 0, -1], count)
        self.conductance = np.zeros((3 * count,) * 2)
        for line in plain.lines:
            ends = np.array([plain.bus(line, end) for end in ("from_bus", "to_bus")])
            for k, ohms in enumerate(plain.conductor_ohms(line)):
                kw = plain.bus_volts[ends[0]] ** 2 / 1000 / (ohms or LINK_OHM)
                self.conductance[np.ix_(*[k * count + ends] * 2)] += kw * np.array(
                    [[1, -1], [-1, 1]]
                )
        self.spans = np.zeros((len(terminals), 3 * count))
        for span, (bus, pole) in zip(self.spans, terminals, strict=True):
            span[count * np.array(_WIRES[pole]) + bus] = 1, -1
        self.is_free = np.ones(3 * count, bool)
        self.is_free[[count + bus for bus in plain.grounded]] = False
        others = (*plain.generators, *plain.batteries, *plain.converters)
        for unit in (*plain.sources, *(unit for unit in others if "voltage_pu" in unit)):
            bus, pole = plain.terminal(unit) % count, unit.get("pole") or unit["to_pole"]
            self.is_free[count * np.array(_WIRES[pole]) + bus] = False

    def jacobian(self, across, demand_kw):
        """Positive definite at the high root, which is the only one that a network stays at."""
        matrix = self.conductance - self.spans.T * (demand_kw / across**2) @ self.spans
        return matrix[np.ix_(self.is_free, self.is_free)]

    def is_stable(self, across, demand_kw):
        return np.linalg.eigvalsh(self.jacobian(across, demand_kw))[0] > 0
