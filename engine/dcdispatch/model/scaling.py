"""From a formulation in kW and money to the solver's problem, whose numbers are near one."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from dcdispatch.common.arrays import Floats
from dcdispatch.model.formulation import Formulation
from dcdispatch.opf.discrete.least_power import PlanWithLeastPowers
from dcdispatch.opf.problem import PlanProblem, Steps, Switching

# Shedding, or a peak, may cost this many times the highest price before it sets the scale.
DEAREST_SHEDDING = 100.0
# A quantity without an upper bound gets this many times all the powers together.
PLENTY = 10.0
# In a refill trial, all that a faster refill gains is at most this share of the cheapest hardship.
HASTE = 0.1


@dataclass(frozen=True)
class ScaledProblem:
    """The solver's problem, and what turns its objective back into kWh or money."""

    problem: PlanProblem
    highest_price: Floats  # By step. The problem's costs are shares of it.
    fixed_loss_pu: Floats  # By step. It is in the objective, but no choice changes it.


def scaled(
    model: Formulation, is_one_plan: bool, loss_weight: Callable[[], float]
) -> ScaledProblem:
    """Return the problem per unit. The steps of one plan count their costs in one price.

    `loss_weight` returns the solver's weight on losses. It is called only where it is needed.
    """
    minimises_cost = model.index.minimises_cost
    lower, upper = _bounds(model)
    cost, square_cost = _costs(model)
    price = np.ones(model.steps)
    if minimises_cost:
        cost[np.isnan(cost)] = 0  # The step is missing, or the unit has no use for the price.
        if model.is_refill_trial:
            cost = _refill_cost(model, cost)
            square_cost[:] = 0
        price[:] = (np.abs(cost) * _price_weights(model)).max(axis=None if is_one_plan else 1)
        price[price == 0] = 1
        cost /= price[:, None]
        square_cost /= price[:, None]
    elif not all(block.is_power for block in model.blocks):
        cost *= loss_weight()

    preference = np.zeros((model.steps, model.index.width if model.preferences else 0))
    for columns, tie_cost in model.preferences:
        preference[:, columns] += tie_cost
    steps = Steps(
        model.inputs.missing, model.demand_pu, lower, upper, cost, square_cost, preference
    )
    counts_money = minimises_cost and not model.is_refill_trial
    switching = _switching(model, 1 / price[0] if counts_money else 0.0)
    problem = PlanProblem(steps, model.constraints.coupling(model.index.width), switching)
    if (in_kw := model.least_powers) is not None:
        base_kw = model.index.circuit.base_kw
        per_unit = replace(in_kw, least=in_kw.least / base_kw, tolerance=in_kw.tolerance / base_kw)
        problem = PlanWithLeastPowers(**vars(problem), least_powers=per_unit)
    return ScaledProblem(problem, price, model.fixed_loss_pu)


def _bounds(model: Formulation) -> tuple[Floats, Floats]:
    """Return the lower and upper bounds by step and column."""
    lower = np.zeros((model.steps, model.index.width))
    upper = np.zeros((model.steps, model.index.width))
    for block in model.blocks:
        lower[:, block.columns] = block.lower
        upper[:, block.columns] = block.upper
    lower /= model.index.circuit.base_kw
    upper /= model.index.circuit.base_kw
    # The proof needs a bound on every quantity, so one that has none gets one beyond any power.
    unbounded = [block for block in model.blocks if not block.is_power and block.upper is np.inf]
    if unbounded:
        sizes = np.nan_to_num(np.abs([lower, upper]), posinf=0).sum(axis=(0, 2))
        plenty = PLENTY * (sizes + np.abs(model.demand_pu).sum(axis=1)).max()
        for block in unbounded:
            upper[:, block.columns] = plenty
    return lower, upper


def _costs(model: Formulation) -> tuple[Floats, Floats]:
    """Return the costs of the variables and of their squares. The second may have no columns.

    Where losses are minimised, a power has no cost, and a quantity's cost is in kWh of losses.
    """
    minimises_cost = model.index.minimises_cost
    is_curved = minimises_cost and any(np.any(block.cost.square) for block in model.blocks)
    cost = np.zeros((model.steps, model.index.width))
    square_cost = np.zeros((model.steps, model.index.width if is_curved else 0))
    for block in model.blocks:
        if minimises_cost or not block.is_power:
            cost[:, block.columns] = block.cost.linear
        if is_curved:
            # A square per unit has the base power twice, and the objective has it only once.
            square = block.cost.square * model.index.circuit.base_kw
            square_cost[:, block.columns] = np.nan_to_num(square)
    for columns, tilt in model.tilts:
        cost[:, columns] += tilt
    return cost, square_cost


def _price_weights(model: Formulation) -> Floats:
    """Return, by column, how much its cost counts in finding the highest price."""
    weights = np.zeros(model.index.width)
    for block in model.blocks:
        is_energy_price = block.is_power and not block.is_hardship
        weights[block.columns] = 1 if is_energy_price else 1 / DEAREST_SHEDDING
    return weights


def _refill_cost(model: Formulation, cost: Floats) -> Floats:
    """Return the costs of a refill trial: the hardships, and far below them the deficits."""
    trial_cost = np.zeros(cost.shape)
    for block in model.blocks:
        if block.is_hardship:
            trial_cost[:, block.columns] = cost[:, block.columns]
    prices = np.abs(trial_cost[trial_cost != 0])
    cheapest = prices.min() if prices.size else 1.0
    # The weights fade, so that their sum stays small even in a plan of a year.
    fading = 1 / np.arange(1, model.steps + 1)
    for columns in model.deficits:
        trial_cost[:, columns] = HASTE * cheapest / (model.hours * model.steps) * fading[:, None]
    return trial_cost


def _switching(model: Formulation, per_money: float) -> Switching | None:
    """Return the switches of all devices as one set, per unit."""
    if not model.switchings:
        return None
    parts = []
    earlier_switches = 0
    for part in model.switchings:
        parts.append(replace(part, followed=part.followed + earlier_switches))
        earlier_switches += len(part.columns)
    joined = Switching(
        *(
            np.concatenate([getattr(part, field.name) for part in parts], axis=-1)
            for field in fields(Switching)
        )
    )
    per_kw = 1 / model.index.circuit.base_kw
    return replace(
        joined,
        least=joined.least * per_kw,
        running_cost=joined.running_cost * per_money * per_kw,
        start_cost=joined.start_cost * per_money * per_kw / model.hours,
    )
