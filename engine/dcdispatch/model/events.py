"""Which events hold in each step, and what a plan that is made at some time knows of them.

An event holds in every step that it touches, for the whole of that step.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, pairwise

import numpy as np

from dcdispatch.case.events import (
    IN_SERVICE,
    Change,
    LiveNetwork,
    TimedEvent,
    live_network,
    switched_off_units,
    timed_events,
    with_changes,
    with_units_in_service,
)
from dcdispatch.case.schema import CaseData, units, zone_of
from dcdispatch.clock.timeline import Grid, show_span
from dcdispatch.common.arrays import Flags, Ints
from dcdispatch.common.errors import quoted
from dcdispatch.model.inputs import StepInputs

# These keys decide what is connected to what, and what regulates it.
_NETWORK_KEYS = (IN_SERVICE, "voltage_pu")


@dataclass(frozen=True)
class Condition:
    """The site while some set of events holds."""

    changes: tuple[Change, ...]
    network: LiveNetwork  # Conditions that switch the same things share this object.


class SiteEvents:
    """A case's events on steps of one length. Arrays by event are in the order of their starts."""

    def __init__(self, case: CaseData, step: int) -> None:
        self._case = case
        self._step = step
        self.events = timed_events(case)
        self._starts = np.array([event.start for event in self.events], dtype=np.int64)
        self._ends = np.array([event.end for event in self.events], dtype=np.int64)
        self._is_foreseen = np.array([event.keys.foreseen for event in self.events], dtype=np.bool_)
        # This has each different change of any event.
        self.changes = list(dict.fromkeys(chain(*(event.changes for event in self.events))))
        self._conditions: dict[bytes, Condition] = {}
        self._networks: dict[frozenset[Change], LiveNetwork] = {}

        put_in_service = {
            change.name
            for change in self.changes
            if change.kind != "lines" and change.key == IN_SERVICE and change.value
        }
        out_of_service = {unit.name for _, unit in units(case) if not unit.in_service}
        self.never_in_service = out_of_service - put_in_service
        self.standing_by = out_of_service & put_in_service  # They work only during events.

    @classmethod
    def of(cls, case: CaseData, step: int) -> "SiteEvents | None":
        """Return the case's events, or None if it has none and no unit on a bus is switched off."""
        return cls(case, step) if case.events or switched_off_units(case) else None

    @property
    def switched_lines(self) -> set[str]:
        """The names of the lines that some event opens or closes."""
        return {change.name for change in self.changes if change.kind == "lines"}

    def widest_case(self) -> CaseData:
        """Return the case with every unit on a bus in service, and every switched line closed."""
        closed = [Change("lines", name, IN_SERVICE, True) for name in self.switched_lines]
        return with_changes(with_units_in_service(self._case), closed)

    def in_force(self, stamps: Ints) -> Flags:
        """Return, by step and event, where it holds."""
        starts = stamps[:, None]
        return np.asarray((self._starts < starts + self._step) & (starts < self._ends))

    def is_known(self, instant: int) -> Flags:
        """Return, by event, whether a plan that is made at this instant knows it."""
        return np.asarray(self._is_foreseen | (self._starts <= instant))

    def as_known(self, inputs: StepInputs, instant: int) -> StepInputs:
        """Return the inputs without the events that are not yet known at this instant."""
        return replace(inputs, events=inputs.events & self.is_known(instant))

    def surprises(self, start: int, end: int) -> list[int]:
        """Return each instant from `start` up to `end` at which an unforeseen event begins."""
        begins_then = ~self._is_foreseen & (start <= self._starts) & (self._starts < end)
        return sorted(set(self._starts[begins_then].tolist()))

    def touching(self, grid: Grid) -> Iterator[tuple[int, TimedEvent]]:
        """Yield the number of each event that holds in some of these steps, with that event."""
        for number in np.flatnonzero((self._starts < grid.end) & (grid.start < self._ends)):
            yield int(number), self.events[number]

    def conditions(self, inputs: StepInputs) -> Iterator[tuple[slice, Condition]]:
        """Return each run of steps in which the same events hold, with the site's condition."""
        return self._stages(inputs.events)

    def _stages(self, holds: Flags) -> Iterator[tuple[slice, Condition]]:
        if len(holds) == 1:
            yield slice(0, 1), self._condition(holds[0])
        elif len(holds):
            turns = 1 + np.flatnonzero((holds[1:] != holds[:-1]).any(axis=1))
            for first, end in pairwise([0, *turns.tolist(), len(holds)]):
                yield slice(first, end), self._condition(holds[first])

    def network_in(self, inputs: StepInputs) -> LiveNetwork:
        """Return the network in the first of these steps."""
        return self._condition(inputs.events[0]).network

    def networks(self, inputs: StepInputs) -> tuple[list[LiveNetwork], Ints]:
        """Return the different networks of these steps, and the number of each step's."""
        numbers: dict[LiveNetwork, int] = {}
        network_of_step = np.empty(len(inputs), dtype=np.int64)
        for steps, condition in self.conditions(inputs):
            network_of_step[steps] = numbers.setdefault(condition.network, len(numbers))
        return list(numbers), network_of_step

    def count_networks(self, grid: Grid) -> int:
        """Return how many different networks these steps have."""
        stages = self._stages(self.in_force(grid.stamps()))
        return len({condition.network for _, condition in stages})

    def _condition(self, holds: Flags) -> Condition:
        """Return the condition under some events. Where two share a step, the later one wins."""
        key = holds.tobytes()
        if key not in self._conditions:
            in_force = (self.events[number].changes for number in np.flatnonzero(holds))
            changes = tuple({change.address: change for change in chain(*in_force)}.values())
            switched = frozenset(change for change in changes if change.key in _NETWORK_KEYS)
            if switched not in self._networks:
                self._networks[switched] = live_network(self._case, switched)
            self._conditions[key] = Condition(changes, self._networks[switched])
        return self._conditions[key]

    def remarks(self, grid: Grid, known_at: int | None = None) -> list[str]:
        """Return a remark on each event in these steps, and on the buses that are cut off.

        `known_at` is when the steps were planned, if that hides the events that are not foreseen.
        """
        is_known = self.is_known(grid.end if known_at is None else known_at)
        remarks = [
            self._event_remark(event, grid, bool(is_known[number]))
            for number, event in self.touching(grid)
        ]
        for holds in np.unique(self.in_force(grid.stamps()) & is_known, axis=0):
            network = self._condition(holds).network
            if network.dead_buses:
                names = [quoted(self.events[number].keys.name) for number in np.flatnonzero(holds)]
                during = f" during {' and '.join(names)}" if names else ""
                remarks.append(
                    f"nothing holds the voltage of {network.dead_bus_words}{during}, so all there "
                    "is cut off, and its load counts as shed."
                )
        return remarks

    def _event_remark(self, event: TimedEvent, grid: Grid, is_known: bool) -> str:
        name = quoted(event.keys.name)
        times = show_span(event.start, event.end, zone_of(self._case))
        if not is_known:
            return f"the event {name}, from {times}, is not foreseen, so this plan ignores it."
        noun = "event" if event.keys.foreseen else "unforeseen event"
        remark = f"the {noun} {name} holds from {times}"
        if (event.start - grid.start) % grid.step or (event.end - grid.start) % grid.step:
            remark += ", and counts for the whole of each step that it touches"
        return f"{remark}."
