"""The two rules that keep stored energy from being exported: `export_from_storage`.

    false:      export <= generation
    surplus:    export <= max(0, generation - the loads' demand)

Each holds for the sum over the sources that have it. The first also counts those that have the
second, so that no kWh is sold twice.

The second is not convex where a plan chooses the generation. So the net demand is split into a
shortfall and a surplus, of which one must be 0, and the solver settles that like any direction.
"""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from dcdispatch.case.schema import Source
from dcdispatch.case.values import SURPLUS
from dcdispatch.common.arrays import Floats, Ints
from dcdispatch.model.devices.device import Device
from dcdispatch.model.devices.load import Loads
from dcdispatch.model.expressions import Expression
from dcdispatch.model.inputs import indices_where
from dcdispatch.model.unit_group import Service
from dcdispatch.model.violations import Violations, find_violations
from dcdispatch.results.limits import Limit

if TYPE_CHECKING:
    from dcdispatch.model.formulation import Formulation
    from dcdispatch.model.operation import Operation

EXPORT_RULE = Limit("export_from_storage", "kW", element="export through", elements="sources")
# Where not all can be had, a battery leaves its band before the export rule is broken.
EXPORT_PRIORITY = 2.0
# No load that follows the voltage draws more than this many times its nominal demand.
MOST_VOLTAGE_FACTOR = 4.0


class ExportRules:
    """The export rules of a case's sources."""

    def __init__(self, sources: Device[Source]) -> None:
        self._sources = sources
        rules = [unit.export_from_storage for unit in sources.units]
        self.is_restricted = np.array([rule is not True for rule in rules])
        self._only_surplus = indices_where(rule == SURPLUS for rule in rules)
        self._only_generation = indices_where(self.is_restricted & (False in rules))

    def constrain(self, model: "Formulation", power_of: Callable[[Ints], Expression]) -> None:
        """Add the rules to a plan. `power_of` gives some sources' exports, which are negative."""
        if len(self._only_generation):
            exported = power_of(self._only_generation).total()
            model.add_constraint(exported + model.generation, 0.0, priority=EXPORT_PRIORITY)
        if len(self._only_surplus):
            exported = power_of(self._only_surplus).total()
            model.add_constraint(exported + self._add_surplus(model), 0.0, priority=EXPORT_PRIORITY)

    def _add_surplus(self, model: "Formulation") -> Expression:
        """Add and return what the generators produce beyond the loads' demand, or else 0."""
        fixed_demand_kw = np.zeros(model.steps)
        following_voltage = Expression()
        if loads := self._sources.peer(Loads):
            fixed_demand_kw, following_voltage = loads.demand_in(model)
        least_kw, most_kw = model.range_of(model.generation)
        least_draw_kw, most_draw_kw = model.range_of(following_voltage, from_zero=True)
        # These are the bounds of the generation less the demand, by step.
        least_kw += MOST_VOLTAGE_FACTOR * least_draw_kw - fixed_demand_kw
        most_kw += MOST_VOLTAGE_FACTOR * most_draw_kw - fixed_demand_kw
        most_surplus_kw = np.maximum(most_kw, 0)[:, None]
        most_shortfall_kw = np.maximum(-least_kw, 0)[:, None]

        sources = self._sources
        of = self._only_surplus[:1]  # The site has one of each, which the first such source holds.
        surplus = model.add_quantity(sources, "surplus", 0.0, most_surplus_kw, of=of)
        shortfall = model.add_quantity(sources, "shortfall", -most_shortfall_kw, 0.0, of=of)
        balance = model.generation + following_voltage - surplus - shortfall
        model.add_constraint(balance, fixed_demand_kw[:, None], fixed_demand_kw[:, None])
        model.forbid_both_ways(sources, surplus, shortfall, round_trip_loss=1.0)
        # This excludes no true plan. It leaves no room for both where all generators give their
        # most or their least, so most plans need no search.
        width_kw = most_surplus_kw + most_shortfall_kw
        has_choice = (most_surplus_kw > 0) & (most_shortfall_kw > 0)
        share = np.divide(most_surplus_kw, width_kw, out=np.zeros(width_kw.shape), where=has_choice)
        used = (1 - share) * surplus - share * shortfall
        model.add_constraint(used, upper=share * most_shortfall_kw, where=has_choice)
        return surplus

    def violations(self, operation: "Operation") -> Iterator[Violations]:
        """Yield the breaches of the rules. Each is named after the first source that has it."""
        if not self.is_restricted.any():
            return
        generated_kw = operation.total_power_kw(Service.GENERATION)
        if len(self._only_generation):
            yield from self._breaches(operation, self._only_generation, generated_kw)
        if len(self._only_surplus):
            loads = self._sources.peer(Loads)
            surplus_kw = generated_kw - (loads.total_demand_kw(operation) if loads else 0)
            yield from self._breaches(operation, self._only_surplus, np.maximum(surplus_kw, 0))

    def _breaches(self, operation: "Operation", of: Ints, most_kw: Floats) -> Iterator[Violations]:
        """Yield the steps in which these sources together export more than they may."""
        power_kw = operation.power_kw(self._sources)[:, of]
        exported_kw = np.maximum(-power_kw, 0).sum(axis=1, keepdims=True)
        names = [self._sources.names[of[0]]]
        yield from find_violations(
            EXPORT_RULE, names, exported_kw, most_kw[:, None], operation.margin_kw
        )
