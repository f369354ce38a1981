"""A battery's taper: its charging limit falls in a straight line as it nears a full charge.

    -charge <= max_charge_kw (1 - mean soc) / (1 - taper_from_soc)

The mean is that of the step's starting and ending charge. `max_charge_kw` itself holds too.
"""

from typing import TYPE_CHECKING

import numpy as np

from dcdispatch.case.schema import Battery
from dcdispatch.common.arrays import Floats
from dcdispatch.model.expressions import Expression, Quadratic, at_first_step
from dcdispatch.model.unit_group import UnitGroup

if TYPE_CHECKING:
    from dcdispatch.model.formulation import Formulation


class Taper:
    """The tapers of a case's batteries. `rated_kw` is always their `max_charge_kw`."""

    def __init__(self, batteries: UnitGroup[Battery]) -> None:
        self.applies = batteries.each("taper_from_soc") < 1
        # This is the share of the capacity over which the limit falls to 0.
        self._width = np.where(self.applies, 1 - batteries.each("taper_from_soc"), 1.0)
        self._capacity_kwh = batteries.each("capacity_kwh")

    def constrain(
        self,
        model: "Formulation",
        charge: Expression,
        stored: Expression,
        rated_kw: Floats,
        start_soc: Floats,
    ) -> None:
        """Keep a plan's charging, which is a negative power, within the tapers."""
        fall_per_kwh = rated_kw / self._capacity_kwh / 2
        lower = -rated_kw * (1 - at_first_step(start_soc, model.steps) / 2)
        model.add_constraint(
            self._width * charge - fall_per_kwh * (stored + stored.before()),
            lower,
            where=self.applies & (rated_kw > 0),
        )

    def limit_kw(self, rated_kw: Floats, mean_soc: Floats) -> Floats:
        """Return the sloping limit at this mean charge, or infinity for a battery without one."""
        return np.where(self.applies, rated_kw * np.maximum(1 - mean_soc, 0) / self._width, np.inf)

    def most_charge_kw(
        self, rated_kw: Floats, resting_soc: Floats, charging: Quadratic, hours: Floats
    ) -> Floats:
        """Return the highest steady charging power that keeps the limits for so many hours.

        `resting_soc` is the mean charge that the step would have without charging. `charging`
        gives what the cells take for a power at the bus. Both of those powers are negative.
        """
        # The power lowers its own limit, because it raises the mean charge.
        feedback = rated_kw / self._width * hours / self._capacity_kwh / 2
        with_feedback = Quadratic(1 + feedback * charging.linear, feedback * charging.square)
        resting_limit_kw = np.where(self.applies, self.limit_kw(rated_kw, resting_soc), 0)
        tapered_kw = -with_feedback.inverse(-resting_limit_kw)
        return np.where(self.applies, np.minimum(tapered_kw, rated_kw), rated_kw)
