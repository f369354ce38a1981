"""The least change to one step's set-points that keeps the network's limits."""

from typing import Any

import numpy as np

from dcdispatch.common.arrays import Floats
from dcdispatch.model.devices.device import Device
from dcdispatch.model.formulation import Formulation
from dcdispatch.model.inputs import StepInputs
from dcdispatch.model.site import Site
from dcdispatch.model.site_model import SiteModel, solver_settings
from dcdispatch.model.unit_group import Service
from dcdispatch.opf.problem import BackendName

# What a kW of change costs, as a share of the cheapest shedding. The cheapest units move first.
_COST_OF_CHANGE = {
    Service.TRADE: 0.001,
    Service.STORAGE: 0.01,
    Service.FLEXIBLE_DEMAND: 0.03,
    Service.GENERATION: 0.1,
}


class Corrector(SiteModel):
    """The units' own protection, which acts where a voltage or a current goes too far."""

    def __init__(self, site: Site, backend: BackendName) -> None:
        settings = solver_settings(
            site.case.solver, trace=False, minimise_cost=True, full_linearisation=True, prove=False
        )
        super().__init__(site, backend, settings, enforces_limits=True)
        shed_costs = (load.shed_cost_per_kwh for load in site.case.loads)
        self._cheapest_shedding = min(filter(None, shed_costs), default=1.0)

    def corrected(
        self, inputs: StepInputs, set_points_kw: Floats, least_kw: Floats, most_kw: Floats
    ) -> Floats | None:
        """Return the set-points that break the limits least, or None if the step has no solution.

        The arrays are by unit of the dispatch table, and each set-point stays within its range.
        """
        site = self.site
        model = Formulation(self._index, inputs, site.hours, np.zeros(1, dtype=np.bool_))
        for device in site.devices:
            columns = site.columns.of_powers[device.kind]
            if device.SERVICE in _COST_OF_CHANGE:
                self._add_changes(
                    model, device, set_points_kw[columns], least_kw[columns], most_kw[columns]
                )
            else:  # Converters move within their limits, and loads may be shed at their own cost.
                device.formulate(model, {})
            self._add_standing_losses(model, device)
        plan = self._solve_independent(inputs, self._scaled(model, is_one_plan=False), None)
        if not plan.solution.converged[0]:
            return None
        operation = self.operation(plan)
        powers = np.hstack([device.set_points_kw(operation) for device in site.devices])[0]
        return np.asarray(np.clip(powers, least_kw, most_kw))

    def _add_changes(
        self,
        model: Formulation,
        device: Device[Any],
        set_points: Floats,
        least: Floats,
        most: Floats,
    ) -> None:
        """Add a device's set-points, and the changes up and down that its ranges allow."""
        within = np.clip(set_points, least, most)
        cost = _COST_OF_CHANGE[device.SERVICE] * self._cheapest_shedding
        device.play(model, within[None, :])
        model.add_power(device, "up", 0.0, most - within, cost=cost)
        model.add_power(device, "down", least - within, 0.0, cost=-cost)
        of = device.regulators
        if len(of):  # A regulator must take up the balance, so it may pass its range at a penalty.
            penalty = model.excess_penalty(np.full(len(of), self.circuit.rated_kw))
            model.add_power(device, "over", 0.0, np.inf, of=of, penalty=penalty)
            model.add_power(device, "under", -np.inf, 0.0, of=of, penalty=-penalty)
