"""All the demand charges of a site, with their states side by side."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from dcdispatch.case.schema import Source, demand_charges_of
from dcdispatch.common.arrays import Floats, Ints
from dcdispatch.common.state import State
from dcdispatch.model.devices.declarations import Quantities, SinceMeasurement, StateVariable
from dcdispatch.model.devices.demand_charge import readings
from dcdispatch.model.devices.demand_charge.charge import Charge
from dcdispatch.model.devices.demand_charge.quantities import (
    COSTED,
    DAILY_PEAKS,
    EARLIER_PEAK,
    ChargeState,
    daily_peak_names,
    reached,
)
from dcdispatch.model.expressions import Expression
from dcdispatch.model.inputs import StepInputs
from dcdispatch.model.unit_group import SiteFacts, UnitGroup

if TYPE_CHECKING:
    from dcdispatch.model.formulation import Formulation

# These are all the states that a state file may give, if the charges have a use for them.
MEASURABLE: tuple[StateVariable, ...] = (*DAILY_PEAKS, EARLIER_PEAK)
# Under this name the history gives each charge the peak to expect, or else its day's limit.
HEDGE = "expected_peak_kw"


class DemandCharges:
    """The demand charges of some sources. Arrays are by step and charge.

    The state has only the quantities that some charge needs. They stay 0 for the others.
    """

    def __init__(self, sources: UnitGroup[Source], facts: SiteFacts) -> None:
        self._sources = sources
        self._charges = [
            Charge(keys, sources.names.index(keys.source), facts, sources.zone)
            for keys in demand_charges_of(facts.case)
        ]
        self.names = [charge.keys.name for charge in self]
        self.source_of: Ints = np.array([charge.source for charge in self], dtype=np.int64)
        most_days = max((charge.keys.highest_days for charge in self), default=1)
        self.states = DAILY_PEAKS[:most_days]
        if any(charge.keys.ratchet for charge in self):
            self.states += (EARLIER_PEAK,)
        self.metered = list(dict.fromkeys(name for charge in self for name in charge.metered))
        measurable = [variable.name for variable in self.states]
        self.memory = (*(name for name in self.metered if name not in measurable), *COSTED)
        self.tracked = ("cost", "billed_kw", *map(reached, daily_peak_names(most_days)))
        self._quantities = (*measurable, *self.memory, *self.tracked)

    def __iter__(self) -> Iterator[Charge]:
        return iter(self._charges)

    def __getitem__(self, index: int) -> Charge:
        return self._charges[index]

    def __len__(self) -> int:
        return len(self._charges)

    def formulate(
        self, model: "Formulation", purchase_of: Callable[[Charge], Expression], start: Quantities
    ) -> None:
        """Add each charge's variables, with their costs."""
        # That module loads the solver, which `check` and `report` can do without.
        from dcdispatch.model.devices.demand_charge.planning import ChargeInPlan  # noqa: PLC0415

        chosen = self._sources.hedge(model.inputs, HEDGE).T
        for index, charge in enumerate(self):
            state = state_of(start, index)
            purchase = purchase_of(charge)
            ChargeInPlan(model, self._sources, charge, purchase, state, chosen[index]).formulate()

    def advance(self, start: Quantities, inputs: StepInputs, purchase_kw: Floats) -> Quantities:
        """Return the state at each step's end. `purchase_kw` is by step and source."""
        states = {name: np.zeros((len(inputs), len(self))) for name in self._quantities}
        for index, charge in enumerate(self if len(inputs) else ()):
            by_step = charge.advance(state_of(start, index), inputs, purchase_kw[:, charge.source])
            for name, values in by_step.items():
                states[name][:, index] = values
        return states

    def project(self, since: SinceMeasurement, planned: Quantities) -> ChargeState:
        """Return a charge's state at the plan's start, after the purchases since its reading."""
        charge = self[since.unit]
        bought_kw = self._sources.conversion.far_side(since.power_kw, np.array([charge.source]))
        bought_kw = np.where(since.inputs.hours > 0, bought_kw, 0)
        return readings.project(charge, since, state_of(planned, since.unit), bought_kw)

    def counted_kw(self, inputs: StepInputs, bought_kw: Floats) -> Floats:
        """Return, by step, the sum of the sources' purchases that count towards any charge."""
        counts = np.zeros(bought_kw.shape, dtype=np.bool_)
        for charge in self:
            counts[:, charge.source] |= charge.counts(inputs)
        return np.asarray(np.where(counts, bought_kw, 0).sum(axis=1))

    def shown_states(self, state: Callable[[str], Floats]) -> Quantities:
        """Return the daily peaks as the `states` table has them, also in a period's last step."""
        names = [variable.name for variable in self.states if variable in DAILY_PEAKS]
        return {name: state(reached(name)) for name in names}


def state_of(quantities: Quantities, index: int) -> ChargeState:
    """Return one charge's part of the state of all charges."""
    return {name: values.item(index) for name, values in quantities.items()}


def with_costed_peak(stored: State) -> State:
    """Return a stored state with `costed_kw`. Up to release 0.4.0, that was always the peak."""
    if "costed_kw" in stored or "peak_kw" not in stored:
        return stored
    return stored | {
        "costed_kw": stored["peak_kw"],
        "costed_until_h": stored.get("peak_until_h", {}),
    }
