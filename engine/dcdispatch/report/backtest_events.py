"""How a backtest's site came through each event: how long it lasted, and what it shed."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dcdispatch.case.events import TimedEvent, timed_events
from dcdispatch.case.schema import CaseData, zone_of
from dcdispatch.clock.timeline import HOUR, Grid, show_span
from dcdispatch.common.arrays import Floats
from dcdispatch.common.errors import counted, quoted
from dcdispatch.results import columns
from dcdispatch.results.folder import Folder
from dcdispatch.results.schema import Status
from dcdispatch.results.wording import amount

# Less than this share of a step's demand is the solver's rounding, and no shed load.
LEAST_SHED_SHARE = 1e-3
_SCHEMA = pa.schema(
    [
        ("event", pa.string()),
        ("control", pa.string()),
        ("hours_until_shed", pa.float64()),
        ("shed_kwh", pa.float64()),
        ("steps_left_out", pa.int64()),
        ("blackout_kwh", pa.float64()),
    ]
)


@dataclass(frozen=True)
class EventOutcome:
    """What happened during one event, under one control."""

    event: TimedEvent
    control: str
    # From the event's start to that of the first step which shed load or had no solution.
    hours_until_shed: float | None  # It is None if there was no such step.
    shed_kwh: float  # in the steps that have figures
    steps_left_out: int  # They have none.
    blackout_steps: int  # Of those, these have no solution, so the site would have gone dark.
    blackout_kwh: float  # the loads' demand in them

    @property
    def words(self) -> str:
        """The outcome in words, such as "load was first shed after 3 h; 20.00 kWh shed"."""
        if self.hours_until_shed is None:
            words = "no load was shed"
        else:
            trouble = "supply was first short" if self.blackout_steps else "load was first shed"
            words = f"{trouble} after {round(self.hours_until_shed, 2):g} h"
        if self.shed_kwh:
            words += f"; {amount(self.shed_kwh)} kWh shed"
        if self.blackout_steps:
            steps = counted(self.blackout_steps, "step")
            words += f"; {amount(self.blackout_kwh)} kWh not served in a blackout of {steps}"
        if unknown := self.steps_left_out - self.blackout_steps:
            words += f", not counting {counted(unknown, 'step')} without figures"
        return words


def event_outcomes(
    case: CaseData, grid: Grid, folders: Mapping[str, Folder], demand_kw: Callable[[Grid], Floats]
) -> list[EventOutcome]:
    """Return the outcome of each event in a backtest's steps, under each of these controls.

    `demand_kw` returns the loads' true demand in some steps.
    """
    outcomes = []
    for event in timed_events(case):
        # An event holds in every step that it touches.
        steps = grid.within(event.start - grid.step + 1, event.end)
        if steps.count:
            wanted_kw = demand_kw(steps)
            outcomes += [_outcome(event, steps, wanted_kw, *item) for item in folders.items()]
    return outcomes


def _outcome(
    event: TimedEvent, steps: Grid, demand_kw: Floats, control: str, folder: Folder
) -> EventOutcome:
    losses = [tables["losses"] for tables in folder.chunks(steps.start, steps.end)]
    time = np.concatenate([columns.instants(table) for table in losses])
    shed_kw = np.concatenate([columns.values(table, "shed_kw") for table in losses])
    served_kw = np.concatenate([columns.values(table, "load_kw") for table in losses])
    has_collapsed = np.concatenate(
        [columns.equals(table, "status", Status.NO_SOLUTION) for table in losses]
    )
    sheds = shed_kw > LEAST_SHED_SHARE * np.fmax(shed_kw + served_kw, 1)
    short_times = time[sheds | has_collapsed]
    hours = max(int(short_times[0]) - event.start, 0) / HOUR if len(short_times) else None
    return EventOutcome(
        event=event,
        control=control,
        hours_until_shed=hours,
        shed_kwh=float(shed_kw[sheds].sum()) * steps.hours,
        steps_left_out=int(np.isnan(shed_kw).sum()),
        blackout_steps=int(has_collapsed.sum()),
        blackout_kwh=float(demand_kw[has_collapsed].sum()) * steps.hours,
    )


def outcome_table(outcomes: list[EventOutcome]) -> pa.Table:
    """Return the table `events.csv`, which has a row for each event and control."""
    rows = [vars(outcome) | {"event": outcome.event.keys.name} for outcome in outcomes]
    return pa.Table.from_pylist(rows, _SCHEMA)


def outcomes_by_event(
    case: CaseData, outcomes: list[EventOutcome]
) -> Iterator[tuple[str, list[EventOutcome]]]:
    """Yield a heading for each event, with its outcomes."""
    by_name: dict[str, list[EventOutcome]] = {}
    for outcome in outcomes:
        by_name.setdefault(outcome.event.keys.name, []).append(outcome)
    for name, of_the_event in by_name.items():
        event = of_the_event[0].event
        noun = "Event" if event.keys.foreseen else "Unforeseen event"
        times = show_span(event.start, event.end, zone_of(case))
        yield f"{noun} {quoted(name)}, {times}", of_the_event
