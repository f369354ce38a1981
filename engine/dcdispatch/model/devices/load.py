"""A load draws its demand behind a converter, less what is shed.

    served = demand v^exponent - shed,    0 <= shed <= demand v^exponent
    p = -far side(served),    cost = shed_cost_per_kwh shed

Most loads are plain: nothing but a fixed demand at a bus. A network may have thousands, so no
array by step is made for those. The others, which can lose, be shed or follow the voltage, are
called detailed here.
"""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dcdispatch.case.schema import VOLTAGE_EXPONENTS, Load
from dcdispatch.common.arrays import Flags, Floats, Ints
from dcdispatch.model.devices.declarations import DeviceResults, Quantities
from dcdispatch.model.devices.device import Device
from dcdispatch.model.expressions import TILT_PER_HOUR, Coefficient, Expression, Quadratic
from dcdispatch.model.inputs import StepInputs, UnitSeries, values_of
from dcdispatch.model.unit_group import SiteFacts

if TYPE_CHECKING:
    from dcdispatch.model.formulation import Formulation
    from dcdispatch.model.operation import Operation

# In a hedged plan, shedding an hour sooner costs this share more. That outweighs what the lines
# would save if the shedding were spread evenly.
HEDGED_SHEDDING_TILT = 5e-3


def shed_kw(operation: "Operation") -> Floats:
    """Return, by step, about how much all loads together shed."""
    parts = [operation.variable_total(Load.KIND, name) for name in ("shed", "wanted", "served")]
    return np.asarray(np.sum(parts, axis=0))


class Loads(Device[Load]):
    """The case's loads. Only those with a shed cost are `listed` in the dispatch table."""

    LIST = "loads"

    def __init__(self, facts: SiteFacts) -> None:
        super().__init__(facts)
        exponents = [VOLTAGE_EXPONENTS[unit.model] for unit in self.units]
        self._exponent = np.array(exponents, dtype=np.int64)
        self._is_listed = np.array([unit.shed_cost_per_kwh is not None for unit in self.units])
        self._may_shed = self._is_listed & self.minimises_cost
        is_plain = (self._exponent == 0) & ~self.conversion.can_lose & ~self._is_listed
        self._plain = np.flatnonzero(is_plain)
        self._detailed = np.flatnonzero(~is_plain)
        self._plain_demand = self._demand_series(self._plain)
        self._detailed_demand = self._demand_series(self._detailed)
        # For these loads, the power at the bus is no straight line in what they are served.
        self._is_curved = (self.conversion.square > 0) & (self._may_shed | (self._exponent > 0))

    def _demand_series(self, of: Ints) -> UnitSeries:
        units = (self.units[i] for i in of)
        terms = [(1.0 if unit.power_kw is None else unit.power_kw, unit.profile) for unit in units]
        return UnitSeries(terms, self.profiles)

    def _pick(self, flags: Flags) -> tuple[Ints, Ints]:
        """Return the flagged loads that are detailed: their places among those, and among all."""
        columns = np.flatnonzero(flags[self._detailed])
        return columns, self._detailed[columns]

    def _nominal_kw(self, inputs: StepInputs) -> Floats:
        """Return the detailed loads' demand at nominal voltage, or 0 while they are off."""
        demand_kw = self._detailed_demand(inputs) * inputs.load_scale[:, None]
        return self.unless_off(inputs, demand_kw, self._detailed)

    def _plain_total_kw(self, inputs: StepInputs) -> Floats:
        """Return, by step, the demand of all plain loads that are not off."""
        if self.events:
            demand_kw = self.unless_off(inputs, self._plain_demand(inputs), self._plain)
            return np.asarray(demand_kw.sum(axis=1) * inputs.load_scale)
        return self._plain_demand.total(inputs) * inputs.load_scale

    def _with_cut_off_load(
        self, inputs: StepInputs, totals: dict[str, Floats]
    ) -> dict[str, Floats]:
        """Return the totals, with the demand of the loads that are cut off counted as shed."""
        if self.events is None:
            return totals
        cut_off_kw = np.where(self.is_cut_off(inputs), self.demand_kw(inputs).clip(0), 0.0)
        cut_off_cost = cut_off_kw @ np.nan_to_num(self.each("shed_cost_per_kwh"))
        return totals | {
            "shed_kw": totals["shed_kw"] + cut_off_kw.sum(axis=1),
            "shed_cost": totals["shed_cost"] + cut_off_cost,
        }

    def describe(self) -> str:
        parts = [f"{len(self.units):,}"]
        by_pole = Counter(unit.pole for unit in self.units if unit.pole)
        parts += [f"{count:,} {pole}" for pole, count in by_pole.items()]
        ratings = [unit.power_kw for unit in self.units if unit.power_kw is not None]
        if ratings:
            parts.append(f"{sum(ratings):,g} kW rated")
        if len(ratings) < len(self.units):
            parts.append(f"{len(self.units) - len(ratings):,} with the demand in a profile")
        return ", ".join(parts)

    @property
    def listed(self) -> Sequence[Load]:
        return [unit for unit in self.units if unit.shed_cost_per_kwh is not None]

    @property
    def has_hardships(self) -> bool:
        return bool(self._may_shed.any())

    @property
    def ratings_kw(self) -> Floats:
        """Each load's `power_kw` or, where its profile is the demand, that profile's peak."""
        metered = {str(unit.profile) for unit in self.units if unit.power_kw is None}
        peaks = {name: self.profiles.peak(name) for name in metered}
        sizes = [
            peaks[str(unit.profile)] if unit.power_kw is None else unit.power_kw
            for unit in self.units
        ]
        return np.abs(np.array(sizes, dtype=np.float64))

    def demand_kw(self, inputs: StepInputs) -> Floats:
        every_load = self._demand_series(np.arange(len(self.units)))
        demand_kw = every_load(inputs) * inputs.load_scale[:, None]
        if self.events:  # A load that is switched off wants nothing, unlike one that is cut off.
            demand_kw[self.is_off(inputs) & ~self.is_cut_off(inputs)] = 0
        return demand_kw

    def unlisted_kw(self, inputs: StepInputs) -> Floats:
        """Return, by step, what all loads that are not `listed` draw at nominal voltage."""
        drawn_kw = self.conversion.far_side(self._nominal_kw(inputs), self._detailed)
        detailed_kw = drawn_kw[:, ~self._is_listed[self._detailed]].sum(axis=1)
        return np.asarray(self._plain_total_kw(inputs) + detailed_kw)

    def _at_the_bus_kw(self, wanted_kw: Floats) -> Floats:
        """Return the detailed loads' demand with their converters' losses, as plans know it.

        For a curved load that follows the voltage, it has only the demand behind the converter.
        """
        drawn_kw = self.conversion.far_side(wanted_kw, self._detailed)
        is_known = (~self._is_curved | (self._exponent == 0))[self._detailed]
        return np.where(is_known, drawn_kw, wanted_kw)

    def demand_in(self, model: "Formulation") -> tuple[Floats, Expression]:
        """Return all loads' demand before any shedding, in a plan that they have been added to.

        The first part is fixed, and by step. The second follows the voltage, and is negative.
        """
        inputs = model.inputs
        follows_voltage = self._exponent > 0
        detailed_kw = self._at_the_bus_kw(self._nominal_kw(inputs))
        fixed_kw = self._plain_total_kw(inputs)
        fixed_kw += detailed_kw[:, ~follows_voltage[self._detailed]].sum(axis=1)
        following = Expression()
        for name, sign in (("draw", 1.0), ("fed in", 1.0), ("demand", 1.0), ("wanted", -1.0)):
            if block := model.index.blocks.get((self.kind, name)):
                gain = np.where(follows_voltage[block.units], sign, 0.0)
                following += block.variable.through(Quadratic(gain)).total()
        return fixed_kw, following

    def total_demand_kw(self, operation: "Operation") -> Floats:
        """Return, by step, the value that `demand_in` has in a solved plan."""
        inputs = operation.inputs
        served, shed = self._served_and_shed(operation)
        plain_kw = self._plain_total_kw(inputs)
        return np.asarray(plain_kw + self._at_the_bus_kw(served + shed).sum(axis=1))

    def unlisted_kw_among(self, inputs: StepInputs, is_chosen: Flags) -> Floats:
        """Return `unlisted_kw` for the chosen loads alone."""
        drawn_kw = self.conversion.far_side(self.unless_off(inputs, self.demand_kw(inputs)))
        return np.asarray(drawn_kw[:, is_chosen & ~self._is_listed].sum(axis=1))

    def formulate(self, model: "Formulation", start: Quantities) -> None:
        shape = model.steps, len(self._detailed)
        self._add_loads(model, np.zeros(shape), np.ones(shape))

    def unplanned_kw(self, start: Quantities, inputs: StepInputs) -> Floats:
        """Return the set-points at which nothing is shed. They are for the nominal voltage."""
        drawn_kw = self.conversion.far_side(self._nominal_kw(inputs), self._detailed)
        return -drawn_kw[:, self._is_listed[self._detailed]]

    def play(self, model: "Formulation", set_points_kw: Floats) -> None:
        shed_share = np.zeros((model.steps, len(self._detailed)))
        columns, of = self._pick(self._is_listed)
        demand_kw = self._nominal_kw(model.inputs)[:, columns]
        is_shed = set_points_kw > self.unplanned_kw({}, model.inputs)
        if is_shed.any():
            served_kw = self.conversion.near_side(np.maximum(-set_points_kw, 0), of)
            served_share = np.divide(
                served_kw, demand_kw, out=np.ones(demand_kw.shape), where=is_shed & (demand_kw > 0)
            )
            shed_share[:, columns] = 1 - served_share
        self._add_loads(model, shed_share, shed_share)

    def _add_loads(self, model: "Formulation", least_shed: Floats, most_shed: Floats) -> None:
        """Add all loads. The shares that may be shed are by step and detailed load."""
        plain = self._plain_demand
        table = model.inputs.profiles * model.inputs.load_scale[:, None]
        model.add_demand(self, self._plain, table, plain.columns, plain.factors)
        if len(self._detailed):
            demand_kw = self._nominal_kw(model.inputs)
            self._add_straight(model, demand_kw, least_shed, most_shed)
            self._add_curved(model, demand_kw, least_shed, most_shed)

    def _add_straight(
        self, model: "Formulation", demand_kw: Floats, least_shed: Floats, most_shed: Floats
    ) -> None:
        """Add the detailed loads that are not curved. Their variables are powers at the bus."""
        drawn_kw = self.conversion.far_side(demand_kw, self._detailed)
        gain = np.asarray(self.conversion.outward.linear)

        columns, of = self._pick(~self._is_curved & (self._exponent == 0))
        if len(of):
            model.add_demand(self, of, drawn_kw, columns, np.ones(len(of)))
            model.count_fixed_loss((drawn_kw - demand_kw)[:, columns].sum(axis=1))

        columns, of = self._pick(~self._is_curved & (self._exponent > 0))
        if len(of):
            power = -drawn_kw[:, columns]
            self._add_variable(model, "draw", of, power, power, loss=Quadratic(1 / gain[of] - 1))

        columns, of = self._pick(~self._is_curved & self._may_shed)
        if len(of):
            whole = drawn_kw[:, columns].clip(0)
            lower = whole * least_shed[:, columns]
            upper = whole * most_shed[:, columns]
            cost = self.each("shed_cost_per_kwh")[of] / gain[of]
            shed = self._add_variable(model, "shed", of, lower, upper, cost=cost)
            self._put_off_shedding(model, shed, cost)

    def _add_curved(
        self, model: "Formulation", demand_kw: Floats, least_shed: Floats, most_shed: Floats
    ) -> None:
        """Add the curved loads.

        Their variables are powers behind the converter, and draw its loss.
        """
        columns, of = self._pick(self._is_curved)
        if not len(of):
            return
        feeding_in = self.conversion.inward.minus_x
        loss = Quadratic(-feeding_in.linear, feeding_in.square)[of]
        surplus = -demand_kw[:, columns].clip(None, 0)
        self._add_variable(model, "fed in", of, surplus, surplus, loss=loss, draws=loss)

        columns, of = self._pick(self._is_curved & ~self._may_shed)
        if len(of):
            power = -demand_kw[:, columns].clip(0)
            loss = self.conversion.loss_of_demand[of]
            self._add_variable(model, "demand", of, power, power, loss=loss, draws=loss)

        # A load that may be shed pays for all that it wants, and is repaid for what it is served.
        columns, of = self._pick(self._is_curved & self._may_shed)
        if len(of):
            wanted = demand_kw[:, columns].clip(0)
            loss = self.conversion.loss_of_demand[of]
            cost = self.each("shed_cost_per_kwh")[of]
            self._add_variable(model, "wanted", of, wanted, wanted, cost=cost, draws=Quadratic(1.0))
            lower = -wanted * (1 - least_shed[:, columns])
            upper = -wanted * (1 - most_shed[:, columns])
            served = self._add_variable(
                model, "served", of, lower, upper, cost=cost, loss=loss, draws=loss
            )
            self._put_off_shedding(model, served, cost)

    def _put_off_shedding(self, model: "Formulation", shed: Expression, cost: Floats) -> None:
        """In a plan with an event, shed as late as possible, since the trouble may end sooner."""
        is_one_plan = model.is_end.any()
        if is_one_plan and model.inputs.events.any():
            steep_weight = HEDGED_SHEDDING_TILT * cost / (TILT_PER_HOUR * model.highest_price)
            model.put_off(shed, steep_weight if self.is_hedged else 1.0)

    def _add_variable(
        self,
        model: "Formulation",
        name: str,
        of: Ints,
        lower: Floats,
        upper: Floats,
        **terms: Quadratic | Coefficient,
    ) -> Expression:
        """Add and return a power whose bounds follow the voltage as these loads do."""
        return model.add_power(
            self,
            name,
            lower,
            upper,
            of=of,
            exponent=self._exponent[of],
            cost=terms.get("cost", 0.0),
            loss=terms.get("loss", 0.0),
            draws=terms.get("draws", 0.0),
        )

    def _served_and_shed(self, operation: "Operation") -> tuple[Floats, Floats]:
        """Return what the detailed loads are served and what they shed, behind their converters."""
        wanted = self._nominal_kw(operation.inputs)
        columns, of = self._pick(self._exponent > 0)
        if len(of):
            voltage_pu = operation.voltage_pu(self.units[i] for i in of)
            factor = voltage_pu ** self._exponent[of]
            wanted[:, columns] *= self.unless_off(operation.inputs, factor, of)
        shed = np.zeros(wanted.shape)
        columns, of = self._pick(self._may_shed & ~self._is_curved)
        if len(of):
            shed[:, columns] = operation.variable(self, "shed") / self.conversion.outward[of].linear
        columns, of = self._pick(self._may_shed & self._is_curved)
        if len(of):
            shed[:, columns] = operation.variable(self, "wanted") + operation.variable(
                self, "served"
            )
        return wanted - shed, shed

    def planned_kw(self, operation: "Operation") -> Floats:
        served, _ = self._served_and_shed(operation)
        return -self.conversion.far_side(served, self._detailed)[:, self._is_listed[self._detailed]]

    def played_kw(self, operation: "Operation") -> Floats:
        return self.planned_kw(operation)

    def set_points_kw(self, operation: "Operation") -> Floats:
        """Return the powers at the nominal voltage, so that a lower draw is not taken as shed."""
        served, shed = self._served_and_shed(operation)
        share = np.divide(served, served + shed, out=np.ones(shed.shape), where=shed > 0)
        follows_voltage = (self._exponent[self._detailed] > 0) & (served != 0)
        served = np.where(follows_voltage, share * self._nominal_kw(operation.inputs), served)
        return -self.conversion.far_side(served, self._detailed)[:, self._is_listed[self._detailed]]

    def all_powers_kw(self, operation: "Operation") -> Floats:
        power = self.unless_off(operation.inputs, -self.demand_kw(operation.inputs))
        served, _ = self._served_and_shed(operation)
        power[:, self._detailed] = -self.conversion.far_side(served, self._detailed)
        return power

    def metered_totals(self, operation: "Operation") -> dict[str, Floats]:
        """Return the shedding, which is all that a `listed` load draws less than its demand."""
        columns, of = self._pick(self._is_listed)
        power = operation.power_kw(self)
        served = self.conversion.near_side(np.maximum(-power, 0), of)
        short = np.maximum(self._nominal_kw(operation.inputs)[:, columns] - served, 0)
        is_shed = power > self.unplanned_kw({}, operation.inputs) + operation.margin_kw
        shed = np.where(is_shed, short, 0)
        shed_costs = values_of(self.listed, "shed_cost_per_kwh")
        totals = {"shed_kw": shed.sum(axis=1), "shed_cost": shed @ shed_costs}
        return self._with_cut_off_load(operation.inputs, totals)

    def results(self, operation: "Operation") -> DeviceResults:
        inputs = operation.inputs
        served, shed = self._served_and_shed(operation)
        lost = self.conversion.far_side(served, self._detailed) - served
        shed_costs = values_of(self.listed, "shed_cost_per_kwh")
        totals = {
            "load_kw": self._plain_total_kw(inputs) + served.sum(axis=1),
            "shed_kw": shed.sum(axis=1),
            "shed_cost": shed[:, self._is_listed[self._detailed]] @ shed_costs,
        }
        return DeviceResults(
            loss_kw=lost[:, self.conversion.can_lose[self._detailed]],
            totals=self._with_cut_off_load(inputs, totals),
        )
