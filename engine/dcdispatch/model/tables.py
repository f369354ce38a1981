"""A plan's figures as the result tables."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa

from dcdispatch.arrays import Floats, Ints
from dcdispatch.model.figures import Figures
from dcdispatch.model.violations import Broken, broken_limits
from dcdispatch.opf.problem import LIMIT_TOLERANCE, Outcome
from dcdispatch.results.columns import column, figures, labels
from dcdispatch.results.schema import SCHEMAS, TIME, Status, joined
from dcdispatch.timeline import Grid

_STATUSES = list(Status)
_STATUS_OF = {
    Outcome.CONVERGED: Status.SOLVED,
    Outcome.NO_SOLUTION: Status.NO_SOLUTION,
    Outcome.NOT_CONVERGED: Status.NOT_CONVERGED,
    Outcome.MISSING_DATA: Status.MISSING_DATA,
}
_KINDS = ("source", "generator", "battery", "load")


class PlanTables:
    """With `ends_day`, the last step that has figures is the one that owes `final_soc`."""

    def __init__(self, grid: Grid, plan_figures: Figures, ends_day: bool) -> None:
        self.grid, self.figures, self._ends_day = grid, plan_figures, ends_day
        self._solution = plan_figures.solution

    def build(self, name: str) -> pa.Table:
        columns = getattr(self, f"_{name}")()
        return pa.Table.from_arrays(columns, names=SCHEMAS[name].names)

    @cached_property
    def _broken(self) -> list[Broken]:
        ends_a_day = np.zeros(self.grid.count, dtype=np.bool_)
        ends_a_day[np.flatnonzero(self._solution.converged)[-1:]] = self._ends_day
        return list(broken_limits(self.figures, ends_a_day))

    @cached_property
    def _status(self) -> Ints:
        codes = np.array([_STATUSES.index(_STATUS_OF[outcome]) for outcome in Outcome])
        status: Ints = codes[self._solution.outcome]
        for broken in self._broken:
            status[broken.step] = _STATUSES.index(Status.LIMITS_VIOLATED)
        return status

    @cached_property
    def _if_solved(self) -> Floats:
        """One in solved steps; NaN where prices hold penalties, as in all of a troubled day."""
        is_solved = self._status == _STATUSES.index(Status.SOLVED)
        is_solved &= self._solution.violation <= LIMIT_TOLERANCE
        return np.where(is_solved & (not self.figures.planner.power_flow), 1.0, np.nan)

    def _time(self, rows_a_step: int = 1) -> pa.Array:
        return column(np.repeat(self.grid.stamps(), rows_a_step), TIME)

    def _in_turn(self, names: Sequence[str], chosen: Ints | None = None) -> pa.Array:
        chosen = np.arange(len(names)) if chosen is None else chosen
        return labels(names, np.tile(chosen.astype(np.int32), self.grid.count))

    def _dispatch(self) -> list[pa.Array]:
        found, case = self.figures, self.figures.case
        groups = (case.sources, case.generators, case.batteries, found.sheddable)
        units = [unit for group in groups for unit in group]
        kind = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        power = np.hstack(
            [found.source_kw, found.generator_kw, found.battery_kw, found.sheddable_kw]
        )
        available, soc = np.full_like(power, np.nan), np.full_like(power, np.nan)
        available[:, kind == _KINDS.index("generator")] = found.levels.available
        available[~self._solution.converged] = np.nan
        soc[:, kind == _KINDS.index("battery")] = found.soc
        buses, bus = np.unique([unit.bus for unit in units], return_inverse=True)
        return [
            self._time(len(units)),
            self._in_turn([unit.name for unit in units]),
            self._in_turn(_KINDS, kind),
            self._in_turn(buses.tolist(), bus),
            labels(_STATUSES, np.repeat(self._status, len(units))),
            *map(figures, (power, found.voltage_at(units) * found.circuit.volts, available, soc)),
        ]

    def _losses(self) -> list[pa.Array]:
        found = self.figures
        lines, conversion = found.line_loss_kw, found.conversion_loss_kw
        loss = lines + conversion
        rest = (found.load_kw, found.curtailed_kw, found.shed_kw, found.cost)
        columns = (loss, loss * self.grid.hours, lines, conversion, *rest)
        return [self._time(), labels(_STATUSES, self._status), *map(figures, columns)]

    def _convergence(self) -> list[pa.Array]:
        solution, plan = self._solution, self.figures.plan
        was_tried = solution.outcome != Outcome.MISSING_DATA
        return [
            self._time(),
            labels(_STATUSES, self._status),
            column(solution.iterations, pa.int64(), was_tried),
            figures(solution.change),
            figures(solution.residual * self.figures.circuit.base_kw),
            column(solution.warm, pa.bool_()),
            labels(("native", "conic"), solution.conic.astype(np.int64), was_tried),
            figures(plan.gap * self._if_solved),
            column(plan.levels.filled, pa.bool_()),
            figures(solution.loadability),
        ]

    def _buses(self) -> list[pa.Array]:
        circuit = self.figures.circuit
        marginal = self._solution.price.take(circuit.node_of_bus, axis=1)
        marginal *= (self.figures.plan.price_unit * self._if_solved)[:, None]
        names = circuit.wiring.buses
        return [
            self._time(len(names)),
            self._in_turn(names),
            *map(figures, (self.figures.voltage_pu, marginal)),
        ]

    def _lines(self) -> list[pa.Array]:
        found, names = self.figures, self.figures.circuit.wiring.names
        limit = found.circuit.max_current_a
        loading = np.abs(found.current_a) / np.where(np.isfinite(limit), limit, np.nan)
        columns = (found.current_a, found.loss_by_line_kw, loading)
        return [self._time(len(names)), self._in_turn(names), *map(figures, columns)]

    def _violations(self) -> list[pa.Array]:
        parts = []
        for broken in self._broken:
            columns = [
                column(self.grid.stamps()[broken.step], TIME),
                labels(broken.names, broken.element),
                labels([broken.limit], np.zeros_like(broken.step)),
                figures(broken.bound),
                figures(broken.value),
            ]
            parts.append(pa.Table.from_arrays(columns, names=SCHEMAS["violations"].names))
        table = joined("violations", parts)
        return list((table.sort_by("time") if self._broken else table).columns)
