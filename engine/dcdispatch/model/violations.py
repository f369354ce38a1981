"""Which limits a plan breaks, judged from the figures that are stored."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dcdispatch.arrays import Flags, Floats, Ints
from dcdispatch.case.schema import Unit
from dcdispatch.model.figures import CURRENT_MARGIN, POWER_MARGIN, VOLTAGE_MARGIN, Figures
from dcdispatch.model.levels import each

SOC_MARGIN = 1e-6


@dataclass(frozen=True)
class Broken:
    """Every breach of one kind of limit."""

    limit: str
    names: Sequence[str]
    step: Ints
    element: Ints
    bound: Floats
    value: Floats


def _broken(
    limit: str, names: Sequence[str], value: Floats, bound: Floats | float, margin: Floats | float
) -> Iterator[Broken]:
    is_floor = limit.startswith(("min", "final"))
    breaks = value < bound - margin if is_floor else value > bound + margin
    if breaks.any():
        step, element = np.nonzero(breaks)
        bounds = np.broadcast_to(bound, value.shape)[breaks]
        yield Broken(limit, names, step, element, bounds, value[breaks])


def _names(units: Sequence[Unit]) -> list[str]:
    return [unit.name for unit in units]


def broken_limits(figures: Figures, ends_a_day: Flags) -> Iterator[Broken]:
    case, circuit, levels = figures.case, figures.circuit, figures.levels
    for limit, extreme in (("min_voltage_pu", np.fmin), ("max_voltage_pu", np.fmax)):
        bound = getattr(case.network, limit)
        # One pass over the voltages nearly always shows that none is beyond the limit.
        if (
            bound is not None
            and extreme.reduce(figures.solution.u, None, initial=bound - 1) != bound - 1
        ):
            yield from _broken(
                limit, circuit.wiring.buses, figures.voltage_pu, bound, VOLTAGE_MARGIN
            )
    if (limited := np.flatnonzero(np.isfinite(circuit.max_current_a))).size:
        names, most = [circuit.wiring.names[i] for i in limited], circuit.max_current_a[limited]
        current = np.abs(figures.current_a[:, limited])
        yield from _broken("max_current_a", names, current, most, CURRENT_MARGIN * most)

    margin = POWER_MARGIN * circuit.rated_kw
    for units, power, least, most in (
        (case.sources, figures.source_kw, levels.min_kw, levels.max_kw),
        (case.generators, figures.generator_kw, levels.least, levels.available),
    ):
        yield from _broken("min_kw", _names(units), power, least, margin)
        yield from _broken("max_kw", _names(units), power, most, margin)

    batteries, names = case.batteries, _names(case.batteries)
    for limit, power in (
        ("max_discharge_kw", figures.battery_kw),
        ("max_charge_kw", -figures.battery_kw),
    ):
        yield from _broken(limit, names, power, each(batteries, limit), margin)
    for limit in ("min_soc", "max_soc"):
        yield from _broken(limit, names, figures.soc, each(batteries, limit), SOC_MARGIN)
    if figures.planner.plans_by_day:
        at_end = np.where(ends_a_day[:, None], figures.soc, np.nan)
        yield from _broken("final_soc", names, at_end, each(batteries, "target_soc"), SOC_MARGIN)
