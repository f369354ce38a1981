"""A store of energy, such as a battery's cells or a tank. Any device may have one for each unit.

    energy = retention energy before - hours drawn,    retention = (1 - loss_per_day)^(hours / 24)

That one equation serves a plan's constraints, and the state after any powers.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from dcdispatch.common.arrays import Floats
from dcdispatch.model.expressions import Coefficient, Expression, at_first_step

if TYPE_CHECKING:
    from dcdispatch.model.formulation import Formulation

Amount = TypeVar("Amount", Floats, Expression)


@dataclass(frozen=True)
class EnergyStore:
    """The stores of a device's units. `loss_per_day` is the share that each loses by itself."""

    loss_per_day: Floats

    @property
    def leaks(self) -> bool:
        """Whether any of the stores loses energy by itself."""
        return bool(self.loss_per_day.any())

    def retention(self, hours: Coefficient) -> Floats:
        """Return the share of its energy that each store keeps for so long."""
        return np.asarray((1 - self.loss_per_day) ** (hours / 24))

    def energy_after(self, energy_kwh: Amount, drawn_kw: Amount, hours: Coefficient) -> Amount:
        """Return the energy after one step. It takes a plan's variables as well as numbers."""
        return self.retention(hours) * energy_kwh - hours * drawn_kw

    def constrain(
        self,
        model: "Formulation",
        energy_kwh: Expression,
        drawn_kw: Expression,
        start_kwh: Floats,
        fixed_draw_kw: Floats | None = None,
    ) -> None:
        """Tie a plan's energy at each step's end to the power that is drawn from the store.

        A negative draw fills it. `fixed_draw_kw` is a further draw, by step and unit, that is
        given.
        """
        known_kwh = at_first_step(start_kwh, model.steps)
        known_kw = np.zeros(known_kwh.shape) if fixed_draw_kw is None else fixed_draw_kw
        given = self.energy_after(known_kwh, known_kw, model.hours)
        chosen = self.energy_after(energy_kwh.before(), drawn_kw, model.hours)
        model.add_constraint(energy_kwh - chosen, given, given)

    def trajectory(self, start_kwh: Floats, drawn_kw: Floats, hours: Floats) -> Floats:
        """Return the energy at each step's end, by step and unit. `hours` is by step.

        Where the draw is NaN, the step failed, and the energy stays as it was.
        """
        is_known = ~np.isnan(drawn_kw)
        drawn_kw = np.where(is_known, drawn_kw, 0)
        lengths = hours[:, None] * is_known
        if not self.leaks:  # The steps' changes then simply add up.
            changes = self.energy_after(np.zeros(drawn_kw.shape), drawn_kw, lengths)
            return np.asarray(start_kwh + changes.cumsum(axis=0))
        energy_kwh = np.empty(drawn_kw.shape)
        latest_kwh = start_kwh
        for t in range(len(energy_kwh)):
            latest_kwh = self.energy_after(latest_kwh, drawn_kw[t], lengths[t])
            energy_kwh[t] = latest_kwh
        return energy_kwh

    def bounded_trajectory(
        self, start_kwh: Floats, drawn_kw: Floats, hours: Floats, capacity_kwh: Floats
    ) -> tuple[Floats, Floats]:
        """Return the `trajectory` of stores that stop at empty and at full, and what they lack.

        The second array is the energy that was asked of an empty store, by step and unit.
        """
        is_known = ~np.isnan(drawn_kw)
        drawn_kw = np.where(is_known, drawn_kw, 0)
        lengths = hours[:, None] * is_known
        unbounded_kwh = np.empty(drawn_kw.shape)
        latest_kwh = start_kwh
        for t in range(len(unbounded_kwh)):
            unbounded_kwh[t] = self.energy_after(latest_kwh, drawn_kw[t], lengths[t])
            latest_kwh = np.minimum(np.maximum(unbounded_kwh[t], 0), capacity_kwh)
        return unbounded_kwh.clip(0, capacity_kwh), np.maximum(-unbounded_kwh, 0)
