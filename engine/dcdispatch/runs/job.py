"""A case with its profiles open, ready to solve any of its steps."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import Literal

import numpy as np
import pyarrow as pa

from dcdispatch.arrays import Floats
from dcdispatch.case.schema import CaseData, zone_of
from dcdispatch.logs import is_debugging, log
from dcdispatch.model.figures import Figures
from dcdispatch.model.levels import LevelReader
from dcdispatch.model.planner import Planner
from dcdispatch.model.tables import PlanTables
from dcdispatch.profiles.profiles import Profiles, Samples
from dcdispatch.results.folder import FORMAT, Charges, Marker, Piece
from dcdispatch.results.schema import LARGE_TABLES, LazyTables, Tables, joined
from dcdispatch.runs.narration import announce_compiling, log_steps
from dcdispatch.timeline import DAY, HOUR, Grid, local, midnight
from dcdispatch.version import __version__

# A folder is filed by day where a month's largest table would have more rows than this.
MOST_ROWS_IN_A_FILE = 2_000_000
# Charge is handed on rounded, so that a solver's noise does not count as a changed start.
SOC_DIGITS = 9


@dataclass(frozen=True)
class Options:
    backend: Literal["auto", "native", "conic"]
    power_flow: bool = False
    large_tables: bool = True


@dataclass(frozen=True)
class Solved:
    grid: Grid
    tables: Tables
    start_soc: Charges
    end_soc: Charges
    end_voltages: Floats | None  # by bus, exactly as they are stored


class Job:
    def __init__(self, case: CaseData, profiles: Profiles, grid: Grid, options: Options) -> None:
        self.case, self.profiles, self.grid, self.options = case, profiles, grid, options
        self.zone = zone_of(case)
        self._held: Samples | None = None

    @cached_property
    def _planner(self) -> Planner:
        backend, power_flow = self.options.backend, self.options.power_flow
        return Planner(
            self.case, self.profiles, self.grid.hours, backend, power_flow, is_debugging()
        )

    @cached_property
    def case_fingerprint(self) -> str:
        """Of all that decides the answers, except the profiles' values."""
        keys = self.case.model_dump_json(
            exclude={"profiles", "schedule", "output"}, exclude_defaults=True
        )
        in_kw = {name: self.profiles.is_power(name) for name in self.profiles.readings}
        return hashlib.sha256(json.dumps([keys, in_kw, vars(self.options)]).encode()).hexdigest()

    def marker(self) -> Marker:
        step, case = self.grid.step, self.case
        rows = max(len(case.lines) + 1, len(case.loads)) * 31 * DAY // step
        period: Literal["month", "day"] = "day" if rows > MOST_ROWS_IN_A_FILE else "month"
        return Marker(FORMAT, case.name, case.timezone, step, self.grid.start % step, period)

    def samples(self, grid: Grid) -> Samples:
        """The last steps read are kept, so ask for a period before its days."""
        held = self._held
        if held is None or grid.start < held.grid.start or held.grid.end < grid.end:
            held = self._held = self.profiles.sample(grid)
        return held[grid]

    def _to_midnight(self, grid: Grid) -> Grid:
        if self.profiles.grid is None:
            return grid
        last_day = local(grid.end - grid.step, self.zone).date()
        return grid.between(
            grid.start, max(midnight(last_day + timedelta(days=1), self.zone), grid.end)
        )

    def reach(self, grid: Grid) -> Grid:
        """The steps that bear on these: with batteries, the rest of the day and the look-ahead."""
        if not self.case.batteries or self.options.power_flow:
            return grid
        ahead = round(self.case.solver.look_ahead_h * HOUR)
        return grid.between(grid.start, self._to_midnight(grid).end + ahead)

    def fingerprint(self, start: int, end: int) -> str:
        samples = self.samples(self.reach(self.grid.between(start, end)))
        digest = hashlib.sha256(f"{self.case_fingerprint} {start} {self.grid.step}".encode())
        digest.update(np.where(np.isnan(samples.values), np.inf, samples.values).tobytes())
        digest.update(samples.filled.tobytes())
        return digest.hexdigest()[:32]

    def spans(self, grid: Grid) -> Iterator[Grid]:
        """What is solved in one go: a day where batteries carry charge, and otherwise all of it."""
        return grid.days(self.zone) if self.case.batteries else iter([grid])

    def charges(self, known: Charges) -> Charges:
        return {b.name: known.get(b.name, b.initial_soc) for b in self.case.batteries}

    def solve(self, span: Grid, voltages: Floats | None, start_soc: Charges) -> Solved:
        """Solve one of `spans`, from the bus voltages of the step before it, if they are known."""
        planner, soc = self._planner, np.array(list(start_soc.values()))
        samples, own_steps = self.samples(self.reach(span)), self._to_midnight(span).count
        with announce_compiling():
            plan = planner.plan(samples, own_steps, voltages, soc)
        ends_day = not plan.solution.converged[span.count :].any()
        built = PlanTables(span, Figures(planner, plan[: span.count], soc), ends_day)
        if is_debugging():
            log_steps(log.bind(case=self.case.name), span, self.zone, built.figures.solution)

        def table(name: str) -> pa.Table:
            is_wanted = self.options.large_tables or name not in LARGE_TABLES
            return built.build(name) if is_wanted else joined(name, [])

        end_soc = built.figures.carried_soc[-1].round(SOC_DIGITS).tolist()
        end_soc = dict(zip(start_soc, end_soc, strict=True))
        return Solved(span, LazyTables(table), start_soc, end_soc, built.figures.last_voltages())

    def solve_in_turn(self, grid: Grid, start_soc: Charges) -> Iterator[Solved]:
        voltages = None
        self.samples(self.reach(grid))
        for span in self.spans(grid):
            solved = self.solve(span, voltages, start_soc)
            yield solved
            voltages, start_soc = solved.end_voltages, solved.end_soc

    def missing_steps(self, grid: Grid) -> int:
        needs_prices = self.case.objective == "cost" and not self.options.power_flow
        return int(
            LevelReader(self.case, self.profiles, needs_prices)
            .read(self.samples(grid))
            .missing.sum()
        )

    def pieces(self, solved: Solved, measured_soc: Charges) -> list[Piece]:
        charges = solved.start_soc, solved.end_soc, measured_soc
        origin = __version__, self.options.power_flow
        return [
            Piece(day.start, day.end, self.fingerprint(day.start, day.end), *origin, *charges)
            for day in solved.grid.days(self.zone)
        ]

    def is_current(self, piece: Piece | None, day: Grid, start_soc: Charges) -> bool:
        """Whether the piece holds these steps, solved from the inputs as they are now."""
        return (
            piece is not None
            and day.end <= piece.end
            and piece.engine == __version__
            and (piece.start < day.start or piece.start_soc == start_soc)
            and piece.fingerprint == self.fingerprint(piece.start, piece.end)
        )
