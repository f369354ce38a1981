"""A case with its profiles open, ready to solve any of its steps."""

import hashlib
import json
from collections.abc import Iterator
from datetime import timedelta
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

from dcdispatch.arrays import Floats
from dcdispatch.case.schema import CaseData, zone_of
from dcdispatch.logs import log
from dcdispatch.model.levels import LevelReader, Levels
from dcdispatch.profiles.horizon import open_window
from dcdispatch.profiles.profiles import Profiles, Samples
from dcdispatch.results.folder import FORMAT, Charges, Gaps, Marker, Piece
from dcdispatch.runs.options import Options
from dcdispatch.timeline import DAY, HOUR, Grid, Window, local, midnight
from dcdispatch.version import __version__

if TYPE_CHECKING:
    from dcdispatch.runs.engine import Engine, Solved

# A folder is filed by day where a month's largest table would have more rows than this.
MOST_ROWS_IN_A_FILE = 2_000_000


class Job:
    def __init__(self, case: CaseData, profiles: Profiles, grid: Grid, options: Options) -> None:
        self.case, self.profiles, self.grid, self.options = case, profiles, grid, options
        self.zone = zone_of(case)
        self._held: Samples | None = None

    @cached_property
    def _engine(self) -> "Engine":
        from dcdispatch.runs.engine import Engine  # noqa: PLC0415 (numba is slow to import)

        return Engine(self.case, self.profiles, self.grid.hours, self.options)

    @cached_property
    def _level_reader(self) -> LevelReader:
        needs_prices = self.case.objective == "cost" and not self.options.power_flow
        return LevelReader(self.case, self.profiles, needs_prices)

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

    def levels(self, grid: Grid) -> Levels:
        return self._level_reader.read(self.samples(grid), self.options.load_scale(grid, self.zone))

    def gaps(self, grid: Grid) -> Gaps:
        """Of the profiles that the steps cannot do without."""
        is_missing = np.isnan(self.samples(grid).values) & self._level_reader.is_needed
        names, gaps = list(self.profiles.readings), Gaps()
        for column in np.flatnonzero(is_missing.any(axis=0)):
            changes = np.flatnonzero(np.diff(np.r_[False, is_missing[:, column], False]))
            edges = (grid.start + grid.step * changes).tolist()
            gaps[names[column]] = list(zip(edges[::2], edges[1::2], strict=True))
        return gaps

    def missing_steps(self, grid: Grid) -> int:
        return int(self.levels(grid).missing.sum())

    def solve(self, span: Grid, voltages: Floats | None, start_soc: Charges) -> "Solved":
        """Solve one of `spans`, from the bus voltages of the step before it, if they are known."""
        levels, own_steps = self.levels(self.reach(span)), self._to_midnight(span).count
        return self._engine.solve(span, levels, own_steps, voltages, start_soc)

    def solve_in_turn(
        self, grid: Grid, start_soc: Charges, voltages: Floats | None = None
    ) -> Iterator["Solved"]:
        self.samples(self.reach(grid))
        for span in self.spans(grid):
            solved = self.solve(span, voltages, start_soc)
            yield solved
            voltages, start_soc = solved.end_voltages, solved.end_soc

    def pieces(self, solved: "Solved", measured_soc: Charges) -> Iterator[Piece]:
        for day in solved.grid.days(self.zone):
            u = solved.u[solved.grid.index(day.start) :][: day.count]
            lowest, highest = (1 + float(extreme.reduce(u, None)) for extreme in (np.fmin, np.fmax))
            yield Piece(
                start=day.start,
                end=day.end,
                fingerprint=self.fingerprint(day.start, day.end),
                engine=__version__,
                power_flow=self.options.power_flow,
                start_soc=solved.start_soc,
                end_soc=solved.end_soc,
                measured_soc=measured_soc,
                lowest_voltage_pu=None if np.isnan(lowest) else lowest,
                highest_voltage_pu=None if np.isnan(highest) else highest,
                gaps=self.gaps(day),
            )

    def is_current(self, piece: Piece | None, day: Grid, start_soc: Charges) -> bool:
        """Whether the piece holds these steps, solved from the inputs as they are now."""
        return (
            piece is not None
            and day.end <= piece.end
            and piece.engine == __version__
            and (piece.start < day.start or piece.start_soc == start_soc)
            and piece.fingerprint == self.fingerprint(piece.start, piece.end)
        )


def prepare(case: CaseData, window: Window, options: Options) -> Job:
    profiles, grid = open_window(case, window)
    log_doubts(case, profiles)
    return Job(case, profiles, grid, options)


def log_doubts(case: CaseData, profiles: Profiles) -> None:
    for warning in profiles.warnings:
        log.warning("doubtful input", case=case.name, note=warning)
