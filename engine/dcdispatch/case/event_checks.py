"""Checks of events: each by itself, and those that hold at the same time together."""

from collections.abc import Iterator, Sequence
from itertools import chain

from dcdispatch.case.events import (
    Change,
    EventReader,
    LiveNetwork,
    TimedEvent,
    live_network,
    switched_off_units,
    timed_events,
    with_changes,
)
from dcdispatch.case.origin import Finding, KeyPath
from dcdispatch.case.schema import CaseData, origin_of, units, zone_of
from dcdispatch.case.values import UnreadableError
from dcdispatch.case.wiring_checks import check_regulation
from dcdispatch.clock.timeline import show
from dcdispatch.common.errors import listing, quoted

_EventAtPath = tuple[KeyPath, TimedEvent]


def check_events(case: CaseData, is_rest_valid: bool) -> Iterator[Finding]:
    """Yield the faults in a case's events.

    Only if the rest of the case `is_rest_valid` is it checked as the events leave it.
    """
    reader = EventReader(case)
    events: list[_EventAtPath] = []
    for index, keys in enumerate(case.events):
        path = ("events", index)
        faults = []
        for address, written in keys.set.items():
            try:
                reader.changes_at(address, written)
            except UnreadableError as error:
                faults.append(((*path, "set", address), error.fault, error.remedy))
        event = reader.read(keys.model_copy(update={"set": {}}) if faults else keys)
        yield from faults
        if event.end <= event.start:
            yield (*path, "end"), "it does not end after it starts.", "Correct its start or end."
        elif not faults:
            events.append((path, event))

    overlaps = list(_check_overlaps(case, events))
    yield from overlaps
    if is_rest_valid and not overlaps:
        yield from _check_changed_cases(case, events)


def _with_others_in_force(
    events: list[_EventAtPath],
) -> Iterator[tuple[KeyPath, TimedEvent, list[TimedEvent]]]:
    """Yield each event in the order of their starts, with the earlier ones that still hold then."""
    in_force: list[TimedEvent] = []
    for path, event in sorted(events, key=lambda item: item[1].start):
        in_force = [other for other in in_force if other.end > event.start]
        yield path, event, in_force
        in_force = [*in_force, event]


def _check_overlaps(case: CaseData, events: list[_EventAtPath]) -> Iterator[Finding]:
    """Yield a fault for each event that sets a key while an earlier event still does."""
    for path, event, others in _with_others_in_force(events):
        setter_of = {change.address: other for other in others for change in other.changes}
        for change in event.changes:
            if other := setter_of.get(change.address):
                fault = (
                    f"it sets {quoted(change.address)} from {show(event.start, zone_of(case))}, "
                    f"while the event {quoted(other.keys.name)} still does."
                )
                yield (*path, "set"), fault, "Join the two, or end one before the other starts."
                break


def _stages(events: list[_EventAtPath]) -> Iterator[tuple[KeyPath, int, list[Change]]]:
    """Yield each different set of changes that ever holds: its last event, an instant, and it."""
    seen = set()
    for instant in sorted({time for _, event in events for time in (event.start, event.end)}):
        in_force = [item for item in events if item[1].start <= instant < item[1].end]
        changes = list(chain.from_iterable(event.changes for _, event in in_force))
        if changes and frozenset(changes) not in seen:
            seen.add(frozenset(changes))
            last_path, _ = max(in_force, key=lambda item: item[1].start)
            yield last_path, instant, changes


def _check_changed_cases(case: CaseData, events: list[_EventAtPath]) -> Iterator[Finding]:
    """Yield the faults that the case has only while some events hold."""
    origin = origin_of(case)
    for path, instant, changes in _stages(events):
        changed = with_changes(case, changes)
        findings = chain(_check_limits(changed, changes), check_regulation(changed))
        for unit_path, fault, remedy in findings:
            when = show(instant, zone_of(case))
            yield (*path, "set"), f"at {when}, for {origin.element(unit_path)}, {fault}", remedy


def _check_limits(changed: CaseData, changes: Sequence[Change]) -> Iterator[Finding]:
    """Yield a fault for each unit whose limits cross, or that can now import at no known price."""
    names = {change.name for change in changes}
    for path, unit in units(changed):
        if unit.name not in names or not unit.in_service:
            continue
        for low_key, high_key in unit.ORDERED_KEYS:
            low = getattr(unit, low_key)
            high = getattr(unit, high_key)
            are_numbers = isinstance(low, float) and isinstance(high, float)
            if low_key != "final_soc" and are_numbers and low > high:
                remedy = "Set both keys in the event, or set `in_service` to false."
                if not {low_key, high_key} <= set(unit.event_keys):
                    remedy = "To switch it off, set `in_service` to false."
                yield path, f"{low_key} {low:g} is above {high_key} {high:g}.", remedy
    for index, source in enumerate(changed.sources):
        if changed.objective == "cost" and source.can_import and source.import_price is None:
            fault = "it can import, but the cost objective has no import_price for it."
            yield ("sources", index), fault, "Give the source an import_price."


def doubts_about_events(case: CaseData) -> Iterator[str]:
    """Yield a warning wherever buses are cut off for good, or an island cannot shed its load."""
    origin = origin_of(case)
    if switched_off_units(case):
        network = live_network(case, ())
        if network.dead_buses:
            yield (
                f"{origin.file}: no unit in service holds the voltage of {network.dead_bus_words}, "
                "so the load there counts as shed."
            )
    index_of = {id(keys): index for index, keys in enumerate(case.events)}
    told = set()
    for event in timed_events(case):
        if event.changes in told or all(change.key != "voltage_pu" for change in event.changes):
            continue
        told.add(event.changes)
        if loads := _loads_that_an_island_cannot_shed(live_network(case, event.changes)):
            yield origin.doubt(
                ("events", index_of[id(event.keys)]),
                f"if its island runs short, the steps have no solution, because {listing(loads)} "
                "cannot be shed. That needs shed_cost_per_kwh, and `objective: cost`.",
            )


def _loads_that_an_island_cannot_shed(network: LiveNetwork) -> list[str]:
    """Return the loads that no source supplies, and that a plan may not shed."""
    case = network.case
    return [
        load.name
        for load in case.loads
        if load.in_service
        and network.wiring.area_of(load.bus) not in network.wiring.areas_with_a_source
        and (load.shed_cost_per_kwh is None or case.objective != "cost")
    ]
