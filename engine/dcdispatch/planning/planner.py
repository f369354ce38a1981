"""The planner: from a forecast and a state to a plan."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Protocol

import pyarrow as pa

from dcdispatch.case.charge_checks import check_windows
from dcdispatch.case.plan_size import check_daily_plans, check_plan_size, check_switched_plan
from dcdispatch.case.schema import CaseData, has_timetable
from dcdispatch.clock.timeline import DAY, HOUR, Grid, day_bounds, local, microseconds
from dcdispatch.common.arrays import Floats
from dcdispatch.common.state import State
from dcdispatch.control.commands import Commands, commands_of
from dcdispatch.control.hedging import Hedger
from dcdispatch.model.inputs import StepInputs
from dcdispatch.model.site import Site
from dcdispatch.planning.options import Options
from dcdispatch.profiles.profiles import Profiles, Samples
from dcdispatch.results.schema import LazyTables, Tables, without_large_tables

# These load numba, which is slow. So they are imported only once there is something to solve.
if TYPE_CHECKING:
    from dcdispatch.model.network.circuit import Circuit
    from dcdispatch.model.operation import Plan
    from dcdispatch.model.optimiser import Optimiser
    from dcdispatch.model.player import Player

NO_FORECAST = "the profiles have no values for the look-ahead, so the plan was made without one."
# Where a hedged case writes no look-ahead, a plan sees the next morning. It also sees a whole day
# past the last step that will be followed.
LEAST_LOOK_AHEAD = 6 * HOUR


class Forecast(Protocol):
    """The profiles' values, as a plan is to see them."""

    def sample(self, grid: Grid) -> Samples:
        """Return the values in these steps."""


class Past(Protocol):
    """What had been measured by the instant `now`. A hedged plan learns its margins from this."""

    now: int

    def history(self, grid: Grid) -> Samples:
        """Return the values in these steps, with NaN where nothing was measured by then."""


@dataclass(frozen=True)
class PlannedSpan:
    """The plan of some steps, without its look-ahead."""

    grid: Grid
    plan: "Plan"
    start_state: State
    end_state: State
    end_voltages: Floats | None  # by bus, exactly as they are stored; None if the last step failed
    remarks: list[str]

    @classmethod
    def joined(cls, grid: Grid, stages: Sequence["PlannedSpan"]) -> "PlannedSpan":
        """Return the plan of a grid from those of its parts, which follow each other."""
        first = stages[0]
        last = stages[-1]
        plan = first.plan.joined([stage.plan for stage in stages])
        remarks = list(dict.fromkeys(remark for stage in stages for remark in stage.remarks))
        return cls(grid, plan, first.start_state, last.end_state, last.end_voltages, remarks)

    def part(self, grid: Grid) -> "Plan":
        """Return the plan of the steps that lie in this grid."""
        if grid.start <= self.grid.start and self.grid.end <= grid.end:
            return self.plan
        return self.plan[max(self.grid.index(grid.start), 0) : self.grid.index(grid.end)]


class Planner:
    """Plans one case at one step length. It keeps the model and its caches from plan to plan.

    Of `profiles` it reads only names, units and ranges. The values come with each call of `plan`.
    With `trace`, a plan keeps the voltage change of every iteration.
    """

    def __init__(
        self, case: CaseData, profiles: Profiles, step: int, options: Options, trace: bool = False
    ) -> None:
        check_windows(case, step)
        self.case = case
        self.options = options
        self.site = Site(case, profiles, step, options.hedged)
        self.zone = self.site.zone
        # Whether steps are optimised together, and how much is then one plan.
        self.is_coupled = self.site.links_steps and not options.power_flow
        self.horizon = options.horizon if self.is_coupled else "day"
        self.minimises_cost = case.objective == "cost" and not options.power_flow
        self.needed_profiles = self.site.needed_profiles(with_prices=self.minimises_cost)
        self._changes_with_time = bool(profiles.by_name) or has_timetable(case)
        has_an_end = profiles.grid is not None and not profiles.repeats_past_its_dates
        self._data_end = profiles.grid.end if has_an_end and profiles.grid else None
        self._trace = trace
        self.horizon_end: int | None = None  # If this is set, no plan looks past it.
        self._hedger = Hedger(self.site) if options.hedged and self.is_coupled else None
        is_look_ahead_written = "look_ahead_h" in case.solver.model_fields_set
        self._chooses_look_ahead = self._hedger is not None and not is_look_ahead_written

    @cached_property
    def _model(self) -> "Optimiser | Player":
        from dcdispatch.model.optimiser import Optimiser  # noqa: PLC0415
        from dcdispatch.model.player import Player  # noqa: PLC0415

        model_class = Player if self.options.power_flow else Optimiser
        return model_class(self.site, self.options.backend, self._trace)

    @property
    def circuit(self) -> "Circuit":
        """The network as the solver sees it."""
        return self._model.circuit

    def check_size(self, grid: Grid) -> None:
        """Refuse these steps if one of their plans would be too large."""
        if self.horizon != "day":
            steps = max((self.reach(span).count for span in self.spans(grid)), default=0)
            check_plan_size(self.case, steps)
        elif self.is_coupled and (self._changes_with_time or grid.count > 1):
            check_daily_plans(self.case, grid, self._data_end)
        if self.site.events and self.is_coupled:
            for reach in map(self.reach, self.spans(grid)):
                if (networks := self.site.events.count_networks(reach)) > 1:
                    check_switched_plan(self.case, reach.count, networks)

    def spans(self, grid: Grid) -> Iterator[Grid]:
        """Return what is solved in one go: each horizon, or all if no steps are linked."""
        return grid.periods(self.horizon, self.zone) if self.site.links_steps else iter([grid])

    def reach(self, span: Grid, start: Floats | None = None) -> Grid:
        """Return the steps that bear on a span: its whole plan, with the look-ahead.

        The state row `start` may hold a visit that the case does not list.
        """
        if not self.is_coupled:
            return span
        end = self._own_steps(span).end
        ahead = end + round(self.case.solver.look_ahead_h * HOUR)
        if self._chooses_look_ahead:
            schedule = self.case.schedule
            followed_until = end
            if schedule and schedule.replan_every:
                followed_until = min(end, span.start + microseconds(schedule.replan_every))
            ahead = max(end + LEAST_LOOK_AHEAD, followed_until + DAY)
        ahead = max(ahead, self.site.deadline(end, start))
        return span.between(span.start, min(ahead, max(self.horizon_end or ahead, end)))

    def _own_steps(self, span: Grid) -> Grid:
        """Return a plan's steps before its look-ahead. A day is always planned to its midnight."""
        if not self._changes_with_time or self.horizon != "day":
            return span
        _, midnight = day_bounds(local(span.end - span.step, self.zone).date(), self.zone)
        return span.between(span.start, max(midnight, span.end))

    def inputs(self, samples: Samples) -> StepInputs:
        """Return the profiles' values as the devices take them."""
        load_scale = self.options.load_scale(samples.grid, self.zone)
        return self.site.inputs(samples, self.needed_profiles, load_scale)

    def plan(
        self,
        span: Grid,
        forecast: Forecast,
        state: State,
        voltages: Floats | None = None,
        past: Past | None = None,
        known_at: int | None = None,
    ) -> PlannedSpan:
        """Return the plan of one of `spans`, from the state at its start.

        `voltages` are the buses' in the step before. They only make the solve quicker.

        An event that is not foreseen is unknown until its first step, from which the rest is
        planned again. If it starts after the instant `known_at`, it stays unknown.
        """
        last_known = span.end - 1 if known_at is None else min(known_at, span.end - 1)
        if self.site.events is None or not self.is_coupled:
            return self._plan_once(span, forecast, state, voltages, past, last_known)
        surprises = self.site.events.surprises(span.start + span.step, last_known + 1)
        turns = sorted({time - (time - span.start) % span.step for time in surprises})
        stages: list[PlannedSpan] = []
        for start, end in pairwise([span.start, *turns, span.end]):
            knowledge = min(last_known, start + span.step - 1)
            rest = span.between(start, span.end)
            stage = self._plan_once(rest, forecast, state, voltages, past, knowledge, end)
            stages.append(stage)
            state = stage.end_state
            voltages = stage.end_voltages
        return PlannedSpan.joined(span, stages)

    def _plan_once(
        self,
        span: Grid,
        forecast: Forecast,
        state: State,
        voltages: Floats | None,
        past: Past | None,
        known_at: int,
        followed_until: int | None = None,
    ) -> PlannedSpan:
        """Return one plan of the span, or its steps up to `followed_until`."""
        start = self.site.state_row(state)
        inputs = self._hedged_inputs(span, forecast, start, past, known_at)
        own_steps = self._own_steps(span).count
        plan, remarks = self._model.plan(inputs, own_steps, start, voltages)
        looks_ahead = self.case.solver.look_ahead_h and len(inputs) > own_steps
        if looks_ahead and inputs.missing[own_steps:].all():
            remarks.append(NO_FORECAST)

        if followed_until is not None:
            span = span.between(span.start, followed_until)
        if len(plan) != span.count:
            plan = plan[: span.count]
        end_voltages = None
        if plan.solution.converged[-1]:
            end_voltages = self.circuit.voltages(plan.solution.u[-1])
        end_state = self.site.state_of(plan.state[-1])
        return PlannedSpan(span, plan, state, end_state, end_voltages, remarks)

    def _hedged_inputs(
        self, span: Grid, forecast: Forecast, start: Floats, past: Past | None, known_at: int
    ) -> StepInputs:
        """Return a plan's inputs, with whatever the site's history chooses for it."""
        inputs = self.inputs(forecast.sample(self.reach(span, start)))
        if self.site.events:
            inputs = self.site.events.as_known(inputs, known_at)
        if self._hedger and past:
            self._hedger.choose(
                inputs, start, lambda grid: self.inputs(past.history(grid)), past.now
            )
        return inputs

    def choices(self, span: Grid, forecast: Forecast, state: State, past: Past) -> list[str]:
        """Return in words what the site's history chooses for the plan of this span."""
        if self._hedger is None:
            return []
        inputs = self._hedged_inputs(span, forecast, self.site.state_row(state), past, past.now)
        choices = list(self._hedger.describe(inputs[: span.count]))
        if self._chooses_look_ahead:
            hours = (self.reach(span).end - self._own_steps(span).end) / HOUR
            choices.insert(0, f"a look-ahead of {hours:.3g} h")
        return choices

    def commands(self, plan: "Plan") -> Commands:
        """Return a plan's set-points, with the fields of the control rule."""
        return commands_of(self.site, self._model.operation(plan))

    def tables(self, plans: Sequence["Plan"]) -> Tables:
        """Return the result tables of plans that follow each other. Each is built on demand."""
        from dcdispatch.model.operation import Plan  # noqa: PLC0415
        from dcdispatch.model.tables import PlanTables  # noqa: PLC0415

        plan = Plan.joined(plans)
        of_the_model = PlanTables(self._model, plan, self.horizon if self.is_coupled else "step")

        def build(name: str) -> pa.Table:
            if name == "control" and not self.options.power_flow:
                return self.commands(plan).control_table(plan.inputs.time, self.site.listed_names)
            return of_the_model.build(name)

        tables = LazyTables(build)
        return tables if self.options.large_tables else without_large_tables(tables)
