"""Levels in, tables out. Importing this loads numba, so it waits until there is work for it."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dcdispatch.arrays import Floats
from dcdispatch.case.schema import CaseData, zone_of
from dcdispatch.logs import is_debugging, log
from dcdispatch.model.figures import Figures
from dcdispatch.model.levels import Levels
from dcdispatch.model.planner import Planner
from dcdispatch.model.tables import PlanTables
from dcdispatch.opf.kernel.jit import when_compiling
from dcdispatch.profiles.profiles import Profiles
from dcdispatch.results.folder import Charges
from dcdispatch.results.schema import LARGE_TABLES, LazyTables, Tables, joined
from dcdispatch.runs.narration import log_compiling, log_steps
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
    lowest_voltage_pu: Floats | None  # by step, where the table of buses is left out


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
        soc, is_whole = np.array(list(start_soc.values())), self._options.large_tables
        with when_compiling(log_compiling):
            plan = self._planner.plan(levels, own_steps, voltages, soc)
        figures = Figures(self._planner, plan[: span.count], soc)
        built = PlanTables(span, figures, ends_day=not plan.solution.converged[span.count :].any())
        if is_debugging():
            log_steps(log.bind(case=self._case.name), span, zone_of(self._case), figures.solution)

        def table(name: str) -> pa.Table:
            return built.build(name) if is_whole or name not in LARGE_TABLES else joined(name, [])

        end_soc = dict(
            zip(start_soc, figures.carried_soc[-1].round(SOC_DIGITS).tolist(), strict=True)
        )
        lowest = None if is_whole else 1 + figures.solution.u.min(axis=1)
        return Solved(span, LazyTables(table), start_soc, end_soc, figures.last_voltages(), lowest)
