"""What no single value shows: faults between keys, between elements, and in the wiring."""

from collections.abc import Iterator

from dcdispatch import limits
from dcdispatch.case.operating import check_operation
from dcdispatch.case.origin import Finding, KeyPath, Origin
from dcdispatch.case.profile_keys import ProfileSource
from dcdispatch.case.schema import (
    UNIT_LISTS,
    CaseData,
    Load,
    Source,
    Unit,
    origin_of,
)
from dcdispatch.case.timetables import first_uncovered
from dcdispatch.case.visits import rows_by_name
from dcdispatch.case.wiring import Wiring
from dcdispatch.errors import InputError, did_you_mean, listing, quoted

_PARTNER_KEYS = (
    ("start", "step"),
    ("name_column", "value_column"),
    ("value_column", "name_column"),
)


def units(case: CaseData) -> Iterator[tuple[KeyPath, Unit]]:
    for kind in UNIT_LISTS:
        for index, unit in enumerate(getattr(case, kind)):
            yield (kind, index), unit


def held_voltage(unit: Unit) -> float | None:
    return getattr(unit, "voltage_pu", None)


def held_buses(case: CaseData) -> list[str]:
    return [unit.bus for _, unit in units(case) if held_voltage(unit) is not None]


def check_elements(case: CaseData) -> Iterator[Finding]:
    origin = origin_of(case)
    yield from _check_order(origin, ("network",), case.network, "min_voltage_pu", "max_voltage_pu")
    for path, unit in units(case):
        for low, high in unit.ORDERED_KEYS:
            yield from _check_order(origin, path, unit, low, high)
    later_visits = {
        ("flexible_loads", row)
        for rows in rows_by_name(case.flexible_loads).values()
        for row in rows[1:]
    }
    yield from _check_names(
        origin,
        [(path, unit.name) for path, unit in units(case) if path not in later_visits],
        "unit",
    )
    named = [(("lines", index), line.name) for index, line in enumerate(case.lines) if line.name]
    yield from _check_names(origin, list(named), "line")
    yield from _check_lines(case)
    for index, load in enumerate(case.loads):
        if load.power_kw is None and load.profile is None:
            yield ("loads", index), "it has no demand.", "Give power_kw, a profile, or both."
    for index, source in enumerate(case.sources):
        if case.objective == "cost" and source.can_import and source.import_price is None:
            fault = "it can import, but the cost objective has no import_price for it."
            yield ("sources", index), fault, "Give import_price, or `max_kw: 0` if it only exports."
    yield from check_operation(case)
    yield from _check_profile_entries(case)


def _check_profile_entries(case: CaseData) -> Iterator[Finding]:
    for index, entry in enumerate(case.profiles):
        path = ("profiles", index)
        if entry.by_time or entry.name is not None:
            yield from _check_timetable(path, entry)
        elif (entry.path is None) == (entry.data is None):
            yield path, "it needs one path.", "Give the `path` of a file, a folder or a glob."
        for key, partner in _PARTNER_KEYS:
            if getattr(entry, key) is not None and getattr(entry, partner) is None:
                yield path, f"it has {key} but no {partner}.", f"Add `{partner}`."
        if entry.max_gap is not None and entry.gaps == "skip":
            yield (
                path,
                "it has max_gap, but fills no gaps.",
                "Set `gaps` to interpolate, hold or repeat.",
            )


def _check_timetable(path: KeyPath, entry: ProfileSource) -> Iterator[Finding]:
    allowed = ("name", "by_time", "unit", "scale", "offset", "timezone")
    given = [
        key
        for key, field in ProfileSource.model_fields.items()
        if key not in allowed
        and _is_given(getattr(entry, key), field.get_default(call_default_factory=True))
    ]
    if not entry.by_time or entry.name is None:
        yield (
            path,
            "a typed profile needs both name and by_time.",
            "Add the other; a file's profiles are named by `columns`.",
        )
    elif given:
        yield path, f"it is typed, so {given[0]} has no use.", "Give a file an entry of its own."
    elif str(entry.unit).removesuffix("'}").endswith("Wh") and "per_" not in str(entry.unit):
        yield (*path, "unit"), "a typed profile has no steps to hold energy.", "Give power, in kW."
    elif uncovered := first_uncovered(entry.by_time):
        remedy = "End the list with a rule that has only a `value`, for all other times."
        yield (*path, "by_time"), f"no rule of {quoted(entry.name)} covers {uncovered}.", remedy


def _is_given(value: object, default: object) -> bool:
    return value is not None if default is None else value != default


def _check_order(
    origin: Origin, path: KeyPath, section: object, low: str, high: str
) -> Iterator[Finding]:
    least, most = getattr(section, low), getattr(section, high)
    if isinstance(least, float) and isinstance(most, float) and least > most:
        lower, upper = origin.setting((*path, low), least), origin.setting((*path, high), most)
        yield (*path, low), f"{lower} is above {upper}.", f"Lower {low} or raise {high}."


def _check_names(origin: Origin, named: list[tuple[KeyPath, str]], kind: str) -> Iterator[Finding]:
    first: dict[str, KeyPath] = {}
    for path, name in named:
        if first.setdefault(name, path) != path:
            fault = f"the name is repeated; it is also at {origin.place(first[name])}."
            yield (*path, "name"), fault, f"Give each {kind} a name of its own."


def _check_lines(case: CaseData) -> Iterator[Finding]:
    forms = "Give resistance_ohm alone, or length_m with conductor_ohm_per_km."
    for index, line in enumerate(case.lines):
        path = ("lines", index)
        cable = [line.length_m, line.conductor_ohm_per_km]
        if line.resistance_ohm is None and None in cable:
            yield path, "its resistance is missing.", forms
        elif line.resistance_ohm is not None and cable != [None, None]:
            yield path, "its resistance is given in two forms.", forms
        if line.from_bus == line.to_bus:
            yield path, "both ends are on one bus.", "Correct an end, or remove the line."


def check_wiring(case: CaseData, all_holders_known: bool) -> Iterator[Finding]:
    wiring = Wiring(case.lines)
    if len(wiring.buses) > limits.BUSES:
        fault = f"the lines name {len(wiring.buses):,} buses; the limit is {limits.BUSES:,}."
        yield ("lines",), fault, "Split the network."
        return
    holders, strays = [], 0
    for path, unit in units(case):
        if unit.bus not in wiring.number:
            strays += 1  # a near match is slow to find, and only the first problems are shown
            close = did_you_mean(unit.bus, wiring.buses[:2000]) if strays < 20 else ""
            fault = f"no line names its bus {quoted(unit.bus)}."
            yield (*path, "bus"), fault, f"{close}Correct the bus, or add a line to it."
            all_holders_known &= held_voltage(unit) is None
        elif held_voltage(unit) is not None:
            holders.append((path, unit))
    yield from _check_held_voltages(case, wiring, holders)
    if all_holders_known:
        yield from _check_reach(wiring, [wiring.number[unit.bus] for _, unit in holders])
    for index in sorted(wiring.looped_links()):
        if case.lines[index].max_current_a is not None:
            fault = "it lies in a loop of zero-ohm links, so its current has no value to limit."
            remedy = "Remove max_current_a, or give the links of the loop their resistances."
            yield ("lines", index, "max_current_a"), fault, remedy


def _check_held_voltages(
    case: CaseData, wiring: Wiring, holders: list[tuple[KeyPath, Unit]]
) -> Iterator[Finding]:
    origin, node = origin_of(case), wiring.groups(wiring.links)
    first: dict[int, tuple[KeyPath, Unit]] = {}
    for path, unit in holders:
        if isinstance(unit, Source) and unit.droop_ohm > 0:
            continue
        other_path, other = first.setdefault(node[wiring.number[unit.bus]], (path, unit))
        if held_voltage(other) != held_voltage(unit):
            own, theirs = (origin.setting((*at, "voltage_pu"), 1) for at in (path, other_path))
            fault = (
                f"it holds bus {quoted(unit.bus)} at {own}, but {origin.element(other_path)} "
                f"holds the same node, at bus {quoted(other.bus)}, at {theirs}."
            )
            remedy = "Give both one voltage, or put resistance or droop between them."
            yield (*path, "voltage_pu"), fault, remedy


def _check_reach(wiring: Wiring, held: list[int]) -> Iterator[Finding]:
    cure = "a source, or voltage_pu on a battery or generator"
    if not held:
        yield ("sources",), "nothing holds the network's voltage.", f"Add {cure}."
        return
    island = wiring.groups(wiring.in_service)
    fed = {island[bus] for bus in held}
    cut_off: dict[int, list[str]] = {}
    for bus, name in enumerate(wiring.buses):
        if island[bus] not in fed:
            cut_off.setdefault(island[bus], []).append(name)
    for index, ends in enumerate(wiring.ends):
        for bus in ends:
            if names := cut_off.pop(island[bus], None):
                subject = (
                    f"bus {listing(names)} is" if len(names) == 1 else f"buses {listing(names)} are"
                )
                fault = f"{subject} cut off from everything that holds a voltage."
                yield ("lines", index), fault, f"Connect a line in service, or add {cure} there."


def check_plan_size(case: CaseData, steps: int) -> None:
    """Of a month or a year that is one plan. Loads that only draw their demand cost nothing."""
    deciding = sum(
        not isinstance(u, Load) or u.shed_cost_per_kwh is not None or u.model != "power"
        for _, u in units(case)
    )
    parts = len(Wiring(case.lines).buses) + deciding
    if steps * parts > limits.PLAN_SIZE:
        fault = (
            f"one plan would have {steps:,} steps of {parts:,} buses and units, "
            f"and their product may be at most {limits.PLAN_SIZE:,}."
        )
        remedy = "Choose a shorter `horizon` or a longer `step`, or run less time at once."
        raise InputError(origin_of(case).problem(("solver", "horizon"), fault, remedy))
