"""Levels in, tables out. Importing this loads numba, so it waits until there is work for it."""

from dataclasses import dataclass

import numpy as np

from dcdispatch.arrays import Floats
from dcdispatch.case.schema import CaseData, zone_of
from dcdispatch.logs import is_debugging, log
from dcdispatch.model.figures import Figures
from dcdispatch.model.levels import Levels
from dcdispatch.model.planner import Planner
from dcdispatch.model.tables import PlanTables
from dcdispatch.profiles.profiles import Profiles
from dcdispatch.results.folder import Charges
from dcdispatch.results.schema import LazyTables, Tables, without_large_tables
from dcdispatch.runs.narration import log_steps
from dcdispatch.runs.options import Options
from dcdispatch.timeline import Grid

# Charge is handed on rounded, so that a solver's noise does not count as a changed start.
SOC_DIGITS = 9


@dataclass(frozen=True)
class Solved:
    grid: Grid
    tables: Tables
    start_soc: Charges
    end_soc: Charges
    end_voltages: Floats | None  # by bus, exactly as they are stored
    u: Floats  # by step and node


class Engine:
    def __init__(self, case: CaseData, profiles: Profiles, hours: float, options: Options) -> None:
        self._case, self._options = case, options
        self._planner = Planner(
            case, profiles, hours, options.backend, options.power_flow, is_debugging()
        )

    def solve(
        self,
        span: Grid,
        levels: Levels,
        own_steps: int,
        voltages: Floats | None,
        start_soc: Charges,
    ) -> Solved:
        """The levels begin with the span's. With batteries, the first `own_steps` are its day's."""
        soc = np.array(list(start_soc.values()))
        plan = self._planner.plan(levels, own_steps, voltages, soc)
        figures = Figures(self._planner, plan[: span.count], soc)
        built = PlanTables(span, figures, ends_day=not plan.solution.converged[span.count :].any())
        if is_debugging():
            log_steps(log.bind(case=self._case.name), span, zone_of(self._case), figures.solution)

        tables: Tables = LazyTables(built.build)
        if not self._options.large_tables:
            tables = without_large_tables(tables)
        end_soc = dict(
            zip(start_soc, figures.carried_soc[-1].round(SOC_DIGITS).tolist(), strict=True)
        )
        return Solved(span, tables, start_soc, end_soc, figures.last_voltages(), figures.solution.u)
