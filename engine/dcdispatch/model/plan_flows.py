"""A plan on its network: the flows, and what its units put into each bus."""

from functools import partial

import numpy as np

from dcdispatch.case.schema import Converter
from dcdispatch.common.arrays import Flags, Floats
from dcdispatch.model.network.flows import BipolarFlows, Flows
from dcdispatch.model.network.switched import SwitchedFlows
from dcdispatch.model.operation import Operation
from dcdispatch.model.site import Site
from dcdispatch.model.site_model import SiteModel


def flows_of(model: SiteModel, operation: Operation) -> Flows | SwitchedFlows:
    """Return a plan's voltages, currents and losses."""
    plan = operation.plan
    solution = plan.solution
    injected_kw = partial(_injected_kw, model.site, operation)
    if model.site.events is None:
        flows_class = BipolarFlows if model.site.case.network.is_bipolar else Flows
        return flows_class(model.circuit, solution.u, injected_kw)
    networks, network_of_step = model.site.events.networks(plan.inputs)
    circuits = [model.switched_circuit(network) for network in networks]
    return SwitchedFlows(circuits, network_of_step, solution.u, solution.converged, injected_kw)


def _injected_kw(site: Site, operation: Operation) -> Floats:
    """Return the power that the units put into each bus, by step and bus."""
    circuit = operation.circuit
    injected = np.zeros((len(operation.plan), len(circuit.wiring.buses)))
    for device in site.devices:
        for terminals, power_kw in device.injections(operation):
            np.add.at(injected.T, circuit.buses_of(terminals), power_kw.T)
    return injected


def is_idle_dead_end(site: Site, operation: Operation) -> Flags:
    """Return, by step and bus, where nothing runs and no regulator could take power back.

    The dual there may be any figure below the price of one more kW, so it is no marginal price.
    """
    circuit = operation.circuit
    wiring = circuit.wiring
    part_of_bus = np.array(wiring.parts)
    outlets = [
        unit for unit in wiring.regulators if not isinstance(unit, Converter) or unit.min_kw < 0
    ]
    is_dead_end = ~np.isin(part_of_bus, [wiring.part_of(unit.bus) for unit in outlets])
    activity_kw = np.zeros((len(operation.plan), part_of_bus.max() + 1))
    for device in site.devices if is_dead_end.any() else ():
        for terminals, power_kw in device.injections(operation):
            np.add.at(activity_kw.T, part_of_bus[circuit.buses_of(terminals)], np.abs(power_kw).T)
    return np.asarray(is_dead_end & (activity_kw <= operation.margin_kw)[:, part_of_bus])
