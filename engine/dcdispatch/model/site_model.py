"""What optimising and playing have in common: the circuit, the variables and the solver."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from dcdispatch.case.events import LiveNetwork
from dcdispatch.case.schema import SolverSettings
from dcdispatch.common.arrays import Flags, Floats, Ints
from dcdispatch.model.devices.device import Device
from dcdispatch.model.formulation import Formulation
from dcdispatch.model.inputs import StepInputs
from dcdispatch.model.network.circuit import Circuit, RatedUnits
from dcdispatch.model.network.switched import SwitchedCircuit
from dcdispatch.model.operation import Operation, Plan
from dcdispatch.model.scaling import ScaledProblem, scaled
from dcdispatch.model.site import Site
from dcdispatch.model.variable_index import VariableIndex
from dcdispatch.opf.network_copies import Topology
from dcdispatch.opf.problem import GAP_FLOOR, BackendName, Settings, Solution, Structure
from dcdispatch.opf.solver import Solver
from dcdispatch.opf.switched import SwitchedSolver, SwitchedSolvers


class SiteModel:
    """A site on its exact network. It keeps the solver and its caches from plan to plan."""

    def __init__(
        self,
        site: Site,
        backend: BackendName,
        settings: Settings,
        enforces_limits: bool,
        is_coupled: bool = False,
    ) -> None:
        self.site = site
        self.settings = settings
        self._backend = backend
        self._is_coupled = is_coupled
        rated = [
            RatedUnits(device.units, device.ratings_kw, device.SERVICE.is_demand)
            for device in site.devices
        ]
        self.circuit = Circuit(site.case, rated, enforces_limits, site.events)
        self._circuits: dict[LiveNetwork, SwitchedCircuit] = {}
        self._topologies: dict[LiveNetwork, Topology] = {}
        self._index = VariableIndex(self.circuit, settings.minimise_cost)

    @cached_property
    def solver(self) -> Solver:
        """The solver. Formulate something first, because that defines the variables."""
        structure = Structure(
            self.circuit.network(), self._index.variables(), self.settings, self._is_coupled
        )
        return Solver(structure, self._backend)

    @cached_property
    def _switched_solvers(self) -> SwitchedSolvers:
        return SwitchedSolvers(self.solver.structure, self._backend)

    def solver_for(self, inputs: StepInputs) -> Solver | SwitchedSolver:
        """Return the solver for the network as it is switched in each of these steps."""
        if self.site.events is None:
            return self.solver
        networks, network_of_step = self.site.events.networks(inputs)
        topologies = [self._topology(network) for network in networks]
        return SwitchedSolver(self._switched_solvers, topologies, network_of_step)

    def switched_circuit(self, network: LiveNetwork) -> SwitchedCircuit:
        """Return the circuit as some events leave it."""
        if network not in self._circuits:
            self._circuits[network] = SwitchedCircuit(self.circuit, network)
        return self._circuits[network]

    def _topology(self, network: LiveNetwork) -> Topology:
        if network not in self._topologies:
            can_regulate = self.solver.structure.variables.is_regulator
            is_regulator = can_regulate & self._index.belongs_to(network.regulating)
            is_off = self._index.belongs_to(network.off)
            circuit = self.switched_circuit(network)
            self._topologies[network] = circuit.solver_topology(is_regulator, is_off)
        return self._topologies[network]

    def operation(self, plan: Plan) -> Operation:
        """Return one of this model's plans in the form that devices read."""
        return Operation(plan, self._index, self.site.columns, self.site.step)

    def _add_standing_losses(self, model: Formulation, device: Device[Any]) -> None:
        """Add the idle losses of a device's converters that no choice avoids."""
        if device.conversion.has_idle_loss:
            model.add_idle_loss(device, device.standing_idle_kw(model.inputs))

    def _scaled(self, model: Formulation, is_one_plan: bool) -> ScaledProblem:
        """Return a finished formulation as the solver's problem."""
        return scaled(model, is_one_plan, lambda: self.solver.structure.true_loss_weight)

    def _solve_independent(
        self, inputs: StepInputs, problem: ScaledProblem, voltages: Floats | None
    ) -> Plan:
        """Return the plan of steps that do not bear on each other, without powers and states."""
        solver = self.solver_for(inputs)
        solution = solver.solve_steps(problem.problem.steps, self._first_guess(voltages))
        span = inputs.time[:, None] + np.array([0, self.site.step])
        is_end = np.zeros(len(inputs), dtype=np.bool_)
        return self._new_plan(
            inputs, solution, problem.highest_price, problem.fixed_loss_pu, span, is_end
        )

    def _first_guess(self, voltages: Floats | None) -> Floats | None:
        """Return where the solver starts, given the buses' voltages in the step before."""
        return None if voltages is None else self.circuit.starting_u(voltages)

    def _new_plan(
        self,
        inputs: StepInputs,
        solution: Solution,
        highest_price: Floats,
        fixed_loss_pu: Floats | float,
        span: Ints,
        is_end: Flags,
    ) -> Plan:
        """Return a plan with its optimality gap. `_complete` fills in its powers and states."""
        loss_weight = self.solver.structure.true_loss_weight
        dual_unit = highest_price / (loss_weight or 1)
        above_bound = np.maximum(solution.objective - solution.bound, 0)
        objective = np.abs(solution.objective + loss_weight * fixed_loss_pu)
        return Plan(
            inputs=inputs,
            solution=solution,
            dual_unit=dual_unit,
            gap=above_bound / np.maximum(objective, GAP_FLOOR),
            saving=above_bound * dual_unit * (self.circuit.base_kw * self.site.hours),
            span=span,
            is_end=is_end,
            power_kw=np.empty((len(inputs), self.site.columns.power_width)),
            state=np.empty((len(inputs), self.site.columns.state_width)),
        )

    def _complete(
        self, plan: Plan, start: Floats, read_power: Callable[[Device[Any], Operation], Floats]
    ) -> Operation:
        """Fill in a new plan's powers and states, and return it as the devices read it."""
        operation = self.operation(plan)
        for device in self.site.devices:
            plan.power_kw[:, self.site.columns.of_powers[device.kind]] = read_power(
                device, operation
            )
        if self.site.events:
            plan.power_kw[self.site.is_off(plan.inputs)] = 0
        has_failed = ~plan.solution.converged
        plan.power_kw[has_failed] = 0
        if self.site.stateful:
            known_kw = np.where(has_failed[:, None], np.nan, plan.power_kw)
            plan.state[:] = self.site.advance(start, plan.inputs, known_kw)
        return operation


def solver_settings(case_keys: SolverSettings, trace: bool, **purpose: bool) -> Settings:
    """Return the settings of a case's `solver` section, with those that the purpose fixes."""
    return Settings(
        tolerance=case_keys.tolerance_pu,
        max_iterations=case_keys.max_iterations,
        warm_start=case_keys.warm_start,
        target_gap=case_keys.target_gap,
        trace=trace,
        **purpose,
    )
