"""A case with its profiles open, and the steps that are to be solved."""

from collections.abc import Iterator, Sequence
from copy import copy
from typing import Self

import numpy as np

from dcdispatch.case.schema import CaseData, needs_forecasts
from dcdispatch.clock.timeline import Grid, Window
from dcdispatch.common.arrays import Floats, runs_of
from dcdispatch.common.state import State
from dcdispatch.forecast.forecaster import Forecaster
from dcdispatch.forecast.outlook import Outlook
from dcdispatch.model.inputs import StepInputs
from dcdispatch.planning.options import Options
from dcdispatch.planning.planner import Forecast, PlannedSpan, Planner
from dcdispatch.profiles.profiles import Profiles, Samples
from dcdispatch.profiles.window import open_window
from dcdispatch.results.folder import Gaps
from dcdispatch.results.schema import Tables
from dcdispatch.runs.narrating import PlanLog, log_input_warnings
from dcdispatch.system.logs import is_debugging


class Job:
    """Joins a planner to the profiles' values, for the steps of `grid`.

    Making one refuses steps whose plans would be too large. A job that is given the time `now`
    sees measured and published profiles only as they were known then, or at its own start if that
    is earlier. It forecasts the rest.
    """

    def __init__(
        self,
        case: CaseData,
        profiles: Profiles,
        grid: Grid,
        options: Options,
        now: int | None = None,
    ) -> None:
        self.case = case
        self.profiles = profiles
        self.grid = grid
        self.options = options
        self.planner = Planner(case, profiles, grid.step, options, trace=is_debugging())
        self.site = self.planner.site
        self.zone = self.planner.zone
        self.plan_log = PlanLog(case.name, self.zone)
        self._last_samples: Samples | None = None
        self._values: Forecast = profiles
        self._outlook: Outlook | None = None
        self._made_at = now
        self._now = now if needs_forecasts(case) else None
        self._forecaster = None if self._now is None else Forecaster(case, profiles, grid)
        self._look_back()
        self.planner.check_size(grid)

    def _look_back(self) -> None:
        """Hide what was not yet known when the job's plan is made."""
        if self._forecaster is not None and self._now is not None:
            self._outlook = self._forecaster.as_of(min(self._now, self.grid.start))
            self._values = self._outlook
            self._last_samples = None

    @property
    def events_known_at(self) -> int | None:
        """The instant after which the start of an unforeseen event is hidden, if there is one.

        Steps that are over are planned as they would have been at their start.
        """
        if self._made_at is None or self._made_at < self.grid.end:
            return self._made_at
        return self.grid.start

    def on(self, grid: Grid) -> Self:
        """Return the job for other steps of the same days. It shares the planner and its caches."""
        job = copy(self)
        job.grid = grid
        job._look_back()
        return job

    def seeing(self, values: Forecast) -> Self:
        """Return the same job with other values of its profiles."""
        job = copy(self)
        job._values = values
        job._last_samples = None
        return job

    def newest_values(self) -> dict[str, int]:
        """Return the end of the last real value of each profile that is repeated or forecast."""
        return (self._outlook or self.profiles).newest_values()

    def notes(self, start: State) -> list[str]:
        """Return sentences on what the job's forecasts rest on, and on what its history chose."""
        if self._outlook is None:
            return []
        notes = self._outlook.notes()
        if choices := self.planner.choices(self.grid, self, start, self._outlook):
            notes.append(f"Chosen from the history: {'; '.join(choices)}.")
        return notes

    def sample(self, grid: Grid) -> Samples:
        """Return the profiles' values. The last are kept, so ask for a period before its days."""
        last = self._last_samples
        if last is None or grid.start < last.grid.start or last.grid.end < grid.end:
            last = self._values.sample(grid)
            self._last_samples = last
        return last[grid]

    def inputs(self, grid: Grid) -> StepInputs:
        """Return the profiles' values in these steps, as the devices take them."""
        return self.planner.inputs(self.sample(grid))

    def gaps(self, grid: Grid) -> Gaps:
        """Return the gaps in the profiles that these steps cannot do without."""
        is_missing = np.isnan(self.sample(grid).values)
        gaps = Gaps()
        if not is_missing.any():
            return gaps
        for column in self.planner.needed_profiles:
            spans = grid.start + grid.step * runs_of(is_missing[:, column])
            if len(spans):
                gaps[self.site.profile_names[column]] = list(map(tuple, spans.tolist()))
        return gaps

    def missing_steps(self, grid: Grid) -> int:
        """Return how many of these steps lack a value that they need."""
        return int(self.inputs(grid).missing.sum())

    def solve(self, span: Grid, start: State, voltages: Floats | None) -> PlannedSpan:
        """Return the plan of one of the planner's spans, and log what it has to say."""
        planned = self.planner.plan(
            span, self, start, voltages, self._outlook, self.events_known_at
        )
        self.plan_log.note(planned)
        return planned

    def solve_in_turn(
        self, grid: Grid, start: State, voltages: Floats | None = None
    ) -> Iterator[PlannedSpan]:
        """Yield the plans of these steps, each from the state that the one before it leaves."""
        self.sample(self.planner.reach(grid))
        for span in self.planner.spans(grid):
            planned = self.solve(span, start, voltages)
            yield planned
            start = planned.end_state
            voltages = planned.end_voltages

    def tables(self, plans: Sequence[PlannedSpan], part: Grid) -> list[tuple[Grid, Tables]]:
        """Return the tables of the planned steps in `part`, a set for each unbroken stretch."""
        stretches: list[list[PlannedSpan]] = []
        for planned in plans:
            if not planned.grid.within(part.start, part.end).count:
                continue
            if stretches and stretches[-1][-1].grid.end == planned.grid.start:
                stretches[-1].append(planned)
            else:
                stretches.append([planned])
        tables = []
        for stretch in stretches:
            grid = part.within(stretch[0].grid.start, stretch[-1].grid.end)
            tables.append((grid, self.planner.tables([planned.part(grid) for planned in stretch])))
        return tables


def prepare(case: CaseData, window: Window, options: Options, now: int | None = None) -> Job:
    """Open the case's profiles, log their warnings, and return the job for this window."""
    profiles, grid = open_window(case, window, for_forecast=now is not None)
    log_input_warnings(case.name, profiles.warnings)
    return Job(case, profiles, grid, options, now)
