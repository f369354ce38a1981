"""What a case's events change, and what the case looks like while they hold."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from dcdispatch.case.addresses import no_such_element, split_address
from dcdispatch.case.event_keys import Event, NewValue
from dcdispatch.case.messages import errors_of, fault_and_remedy
from dcdispatch.case.profile_keys import EVERY
from dcdispatch.case.schema import UNIT_LISTS, CaseData, Converter, Line, Unit, units, zone_of
from dcdispatch.case.values import UnreadableError
from dcdispatch.case.wiring import Wiring, line_names
from dcdispatch.clock.timeline import parse_moment
from dcdispatch.common.errors import did_you_mean, listing, quoted

IN_SERVICE = "in_service"
_LISTS = ("lines", *UNIT_LISTS)


@dataclass(frozen=True)
class Change:
    """A new value for one key of one line or unit."""

    kind: str  # the list, such as "batteries"
    name: str
    key: str
    value: NewValue

    @property
    def address(self) -> str:
        """The key's address, without any `*`."""
        return f"{self.kind}.{self.name}.{self.key}"


@dataclass(frozen=True)
class TimedEvent:
    """An event with its times as instants, and its addresses resolved."""

    keys: Event
    start: int
    end: int
    changes: tuple[Change, ...]


class EventReader:
    """Resolves the events of one case. An address or a value at fault raises `UnreadableError`."""

    def __init__(self, case: CaseData) -> None:
        self._case = case
        self._zone = zone_of(case)
        self._elements: dict[str, dict[str, Line | Unit]] = {
            kind: dict(zip(names_in(case, kind), getattr(case, kind), strict=True))
            for kind in _LISTS
        }

    def read(self, event: Event) -> TimedEvent:
        """Return an event with its changes. Of two addresses for one key, the later holds."""
        changes = {
            change.address: change
            for address, written in event.set.items()
            for change in self.changes_at(address, written)
        }
        start = parse_moment(event.start, self._zone, "start")
        end = parse_moment(event.end, self._zone, "end")
        return TimedEvent(event, start, end, tuple(changes.values()))

    def changes_at(self, address: str, written: NewValue) -> list[Change]:
        """Return the change to each element that an address points at."""
        kind, name, key = split_address(address)
        if kind not in _LISTS or not name:
            remedy = did_you_mean(kind, set(_LISTS) - {kind})
            remedy += "Write it like lines.feeder.in_service or batteries.store.min_soc."
            raise UnreadableError(f"{quoted(address)} is no key of a line or a unit.", remedy)
        elements = self._elements[kind]
        names = list(elements) if name == EVERY else [name]
        if not names or names[0] not in elements:
            raise UnreadableError(*no_such_element(address, kind, name, list(elements)))
        for element_name in names:
            _check_key(address, elements[element_name], key)
        value = _value_for(address, elements[names[0]], key, written)
        return [Change(kind, element_name, key, value) for element_name in names]


def _check_key(address: str, element: Line | Unit, key: str) -> None:
    """Refuse a key that no event can change."""
    allowed = element.event_keys if isinstance(element, Unit) else (IN_SERVICE,)
    if key not in allowed:
        is_misspelt = key not in type(element).model_fields
        remedy = did_you_mean(key, allowed) if is_misspelt else ""
        remedy += f"Here an event can set {', '.join(allowed)}."
        raise UnreadableError(f"{quoted(address)} is a key that no event can change.", remedy)


def _value_for(address: str, element: Line | Unit, key: str, written: NewValue) -> NewValue:
    """Return a written value as the element's key would read it."""
    subject = f"the value {quoted(written)} for {quoted(address)}"
    try:
        changed = type(element).model_validate(
            element.model_dump(exclude_unset=True) | {key: written}
        )
    except ValidationError as failure:
        fault, remedy = fault_and_remedy(errors_of(failure)[0])
        raise UnreadableError(f"{subject} {fault}.", remedy) from None
    value: NewValue = getattr(changed, key)
    if isinstance(value, str) and isinstance(element, Unit) and key in element.PROFILE_ROLES:
        remedy = "Write a plain number with a decimal point. An event cannot name a profile."
        raise UnreadableError(f"{subject} is not a number.", remedy)
    return value


def names_in(case: CaseData, kind: str) -> list[str]:
    """Return the name of each element of a list of lines or of units."""
    if kind == "lines":
        return line_names(case.lines)
    return [unit.name for unit in getattr(case, kind)]


def timed_events(case: CaseData) -> list[TimedEvent]:
    """Return the events of a valid case, in the order of their starts."""
    if not case.events:
        return []
    reader = EventReader(case)
    return sorted(map(reader.read, case.events), key=lambda event: event.start)


def with_changes(case: CaseData, changes: Iterable[Change]) -> CaseData:
    """Return the case with these changes made. Of two changes to one key, the later holds."""
    updates: dict[str, dict[str, dict[str, Any]]] = {}  # by list, name and key
    for change in changes:
        updates.setdefault(change.kind, {}).setdefault(change.name, {})[change.key] = change.value
    lists = {}
    for kind, by_name in updates.items():
        elements = zip(names_in(case, kind), getattr(case, kind), strict=True)
        lists[kind] = tuple(
            element.model_copy(update=by_name[name]) if name in by_name else element
            for name, element in elements
        )
    return case.model_copy(update=lists) if lists else case


def switched_off_units(case: CaseData) -> list[tuple[str, str]]:
    """Return the list and the name of each unit on a bus that is written as out of service."""
    return [
        (str(path[0]), unit.name)
        for path, unit in units(case)
        if not unit.in_service and not isinstance(unit, Converter)
    ]


def with_units_in_service(case: CaseData) -> CaseData:
    """Return the case with every unit on a bus in service. Lines and converters stay as written."""
    changes = [Change(kind, name, IN_SERVICE, True) for kind, name in switched_off_units(case)]
    return with_changes(case, changes)


@dataclass(frozen=True, eq=False)
class LiveNetwork:
    """The network while some changes hold: what runs, and what is cut off.

    In `case` and in `wiring`, a unit that is cut off is out of service too.
    """

    case: CaseData
    wiring: Wiring
    dead_buses: list[int]  # Nothing regulates their voltage.
    cut_off: frozenset[str]  # the units that are in service, but at such a bus
    off: frozenset[str]  # all units that exchange no power, for either reason
    regulating: frozenset[str]  # the units that regulate a voltage

    @property
    def dead_bus_words(self) -> str:
        """The dead buses in words, such as "buses 'a' and 'b'"."""
        names = [self.wiring.buses[bus] for bus in self.dead_buses]
        return f"{'bus' if len(names) == 1 else 'buses'} {listing(names)}"


def live_network(case: CaseData, changes: Collection[Change]) -> LiveNetwork:
    """Return what is left of a case's network under these changes."""
    changed = with_changes(case, changes)
    wiring = Wiring(changed)
    dead_buses = wiring.unfed()
    dead_names = {wiring.buses[bus] for bus in dead_buses}
    losses_of_supply = [
        Change(str(path[0]), unit.name, IN_SERVICE, False)
        for path, unit in units(changed)
        if unit.in_service and not dead_names.isdisjoint((unit.bus, unit.feed.bus))
    ]
    if losses_of_supply:
        changed = with_changes(changed, losses_of_supply)
        wiring = Wiring(changed)
    cut_off = frozenset(change.name for change in losses_of_supply)
    off = frozenset(unit.name for _, unit in units(changed) if not unit.in_service)
    regulating = frozenset(unit.name for unit in wiring.regulators)
    return LiveNetwork(changed, wiring, dead_buses, cut_off, off, regulating)
