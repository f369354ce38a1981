"""Finding the best plan for a site's devices on the exact network."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dcdispatch.clock.timeline import DAY, HOUR
from dcdispatch.common.arrays import Flags, Floats, Ints
from dcdispatch.model.constraints import without_soft_constraints_on
from dcdispatch.model.crossed_bounds import refuse_crossed_bounds
from dcdispatch.model.formulation import Formulation
from dcdispatch.model.inputs import StepInputs
from dcdispatch.model.operation import Operation, Plan
from dcdispatch.model.scaling import ScaledProblem
from dcdispatch.model.site import Site
from dcdispatch.model.site_model import SiteModel, solver_settings
from dcdispatch.model.unit_group import Service
from dcdispatch.opf.problem import BackendName, Solution

# If the battery that regulates the voltage runs empty, the first failing step of each day is
# dropped and the plan is solved again, since the energy saved may carry the later steps. Once
# this many steps have been solved in such tries, all failing steps are dropped at once.
MOST_STEPS_TRIED = 100_000
# In a plan of very many steps, gensets are switched in blocks of this length: ten minutes.
SWITCHING_BLOCK = HOUR // 6


class Optimiser(SiteModel):
    """Plans a site: step by step, or all steps together where a device links them."""

    def __init__(
        self, site: Site, backend: BackendName, trace: bool = False, is_refill_trial: bool = False
    ) -> None:
        case = site.case
        settings = solver_settings(
            case.solver,
            trace,
            minimise_cost=case.objective == "cost",
            full_linearisation=case.solver.linearisation == "full",
            prove=not is_refill_trial,
        )
        settings = replace(settings, block_steps=max(SWITCHING_BLOCK // site.step, 1))
        super().__init__(site, backend, settings, enforces_limits=True, is_coupled=site.links_steps)
        self._is_refill_trial = is_refill_trial
        self._has_hardships = settings.minimise_cost and any(
            device.has_hardships for device in site.devices
        )
        self._needs_highest_price = settings.minimise_cost and site.links_steps
        self._devices_in_order = site.devices
        if site.links_steps:  # The rules of other devices refer to the generation.
            self._devices_in_order = sorted(
                site.devices, key=lambda device: device.SERVICE != Service.GENERATION
            )

    def plan(
        self, inputs: StepInputs, own_steps: int, start: Floats, voltages: Floats | None
    ) -> tuple[Plan, list[str]]:
        """Return the best plan from the state row `start`, and the devices' remarks on it.

        The inputs are the plan's `own_steps`, and then its look-ahead. `voltages` are the buses' in
        the step before, if they are known.
        """
        site = self.site
        if site.links_steps:
            plan = self._solve_together(inputs, own_steps, start, self._first_guess(voltages))
        else:
            problem = self.formulate(inputs, start, np.zeros(len(inputs), dtype=np.bool_))
            plan = self._solve_independent(inputs, problem, voltages)
        operation = self._complete(plan, start, lambda device, solved: device.planned_kw(solved))
        remarks = [
            remark
            for device in site.devices
            for remark in device.remarks(site.part_of(device, start), operation)
        ]
        return plan, remarks

    def formulate(
        self, inputs: StepInputs, start: Floats, is_end: Flags, refill: Operation | None = None
    ) -> ScaledProblem:
        """Return the problem of these steps. `Formulation` explains the arguments."""
        site = self.site
        model = Formulation(self._index, inputs, site.hours, is_end, self._is_refill_trial, refill)
        if self._needs_highest_price:
            model.highest_price = (
                max(device.highest_price(inputs) for device in site.devices) or 1.0
            )
        for device in self._devices_in_order:
            device.formulate(model, site.part_of(device, start))
            self._add_standing_losses(model, device)
        for device in site.devices:
            device.add_site_rules(model)
        problem = self._scaled(model, site.links_steps)
        refuse_crossed_bounds(site, model, problem.problem.steps)
        if site.events and site.events.never_in_service:  # Such a unit is asked for nothing.
            is_retired = self._index.belongs_to(site.events.never_in_service)
            coupling = without_soft_constraints_on(problem.problem.coupling, is_retired)
            problem = replace(problem, problem=replace(problem.problem, coupling=coupling))
        return problem

    def _solve_together(
        self, inputs: StepInputs, own_steps: int, start: Floats, first_guess: Floats | None
    ) -> Plan:
        """Return the plan of linked steps. Those that cannot be solved are left out of it."""
        takes_part = ~inputs.missing
        is_end = np.zeros(len(inputs), dtype=np.bool_)
        parts: list[tuple[Ints, Solution]] = []  # steps, and what became of them
        highest_price = 1.0
        fixed_loss_pu = 0.0
        while takes_part[:own_steps].any():
            steps = np.flatnonzero(takes_part)
            last_own_step = steps[steps < own_steps][-1]
            ends = (steps == last_own_step) | (steps == steps[-1])
            planned = inputs if takes_part.all() else inputs[steps]
            scaled = self.formulate(planned, start, ends, self._refill(planned, start, ends))
            solver = self.solver_for(planned)
            solution = solver.solve_plan(scaled.problem, first_guess)
            fails, verdict, fail_in_turn = solver.failures(scaled.problem, solution)
            if not fails.any():
                parts.append((steps, solution))
                is_end[steps] = ends
                highest_price = scaled.highest_price[0]
                fixed_loss_pu = scaled.fixed_loss_pu.sum()
                break
            if fail_in_turn and len(parts) * len(inputs) < MOST_STEPS_TRIED:
                days = (inputs.time[steps[fails]] - inputs.time[0]) // DAY
                fails[fails] = np.diff(days, prepend=-1) > 0
            parts.append((steps[fails], verdict[fails]))
            takes_part[steps[fails]] = False

        solution = self._joined(inputs, parts, start)
        last_step = np.flatnonzero(is_end).max(initial=own_steps - 1)
        span = np.full((len(inputs), 2), (inputs.time[0], inputs.time[last_step] + self.site.step))
        prices = np.full(len(inputs), highest_price)
        plan = self._new_plan(inputs, solution, prices, fixed_loss_pu, span, is_end)
        plan.saving[:] /= max(solution.converged[:own_steps].sum(), 1)
        return plan

    def _joined(
        self, inputs: StepInputs, parts: list[tuple[Ints, Solution]], start: Floats
    ) -> Solution:
        """Return one solution of all steps. Those that are in no part have missing data."""
        if len(parts) == 1 and len(parts[0][0]) == len(inputs):
            return parts[0][1]
        if not self._index.blocks:  # Every step is missing, but the variables must be known.
            self.formulate(inputs, start, inputs.missing)
        solution = Solution.empty(self.solver.structure, len(inputs))
        for steps, part in parts:
            solution[steps] = part
        return solution

    @cached_property
    def _refill_trial(self) -> "Optimiser":
        return Optimiser(self.site, self._backend, is_refill_trial=True)

    def _refill(self, inputs: StepInputs, start: Floats, is_end: Flags) -> Operation | None:
        """Return the operation that refills soonest, if a unit starts under its lowest charge."""
        site = self.site
        needs_trial = self._has_hardships and any(
            device.needs_refill(site.part_of(device, start), inputs) for device in site.stateful
        )
        if not needs_trial:
            return None
        trial = self._refill_trial
        scaled = trial.formulate(inputs, start, is_end)
        solution = trial.solver_for(inputs).solve_plan(scaled.problem, None)
        if not solution.converged.all():
            return None
        span = np.full((len(inputs), 2), (inputs.time[0], inputs.time[-1] + site.step))
        plan = trial._new_plan(inputs, solution, scaled.highest_price, 0.0, span, is_end)
        return trial.operation(plan)
