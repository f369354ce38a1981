"""Checks of the keys for operating a site: gensets, demand charges, vehicles and battery rules."""

from collections.abc import Iterator
from itertools import pairwise

from dcdispatch.case.charge_checks import check_demand_charges, doubts_about_demand_charges
from dcdispatch.case.origin import Finding
from dcdispatch.case.schema import (
    UNIT_LISTS,
    CaseData,
    FlexibleLoad,
    Unit,
    has_measurements,
    origin_of,
    zone_of,
)
from dcdispatch.case.values import minute_of_day
from dcdispatch.case.visits import representative_visits, rows_by_name, single_visit, visit_hours
from dcdispatch.clock.timeline import show

LONG_VISIT_DAYS = 27  # A mistyped month makes a visit at least this long.


def check_operation(case: CaseData) -> Iterator[Finding]:
    """Yield the faults in switchable generators, in demand charges and in visits."""
    yield from _check_switchable_generators(case)
    yield from check_demand_charges(case)
    faults_in_times: list[Finding] = []
    for row, load in enumerate(case.flexible_loads):
        faults_in_times += _check_visit_times(case, row, load)
    yield from faults_in_times
    if faults_in_times:
        return  # Visits can be compared only if the times of each make sense.
    for rows in rows_by_name(case.flexible_loads).values():
        if len(rows) > 1:
            yield from _check_charging_point(case, rows)
        logged = [row for row in rows if case.flexible_loads[row].measured]
        expected = [row for row in rows if not case.flexible_loads[row].measured]
        yield from _check_logged_visits(case, logged, has_timetable=bool(expected))
        for rows_of_a_kind in (logged, expected):
            if len(rows_of_a_kind) > 1:
                yield from _check_overlaps(case, rows_of_a_kind)


def _check_logged_visits(case: CaseData, rows: list[int], has_timetable: bool) -> Iterator[Finding]:
    """Yield the faults in one charging point's `measured` rows."""
    for row in rows:
        if case.flexible_loads[row].recurs:
            fault = "it is measured, but its times are those of every day."
            remedy = "Give the stamps of the visit that happened, or leave `measured` out."
            yield ("flexible_loads", row, "measured"), fault, remedy
    if rows and not has_timetable:
        fault = "all the visits of this name are measured, so a plan would expect none."
        remedy = "Add a row of the same name without `measured`, with its usual times and energy."
        yield ("flexible_loads", rows[0], "measured"), fault, remedy


def _check_switchable_generators(case: CaseData) -> Iterator[Finding]:
    """Yield a fault for each switchable generator that has no least power, or is a regulator."""
    for index, generator in enumerate(case.generators):
        path = ("generators", index)
        if generator.switchable and not generator.min_kw:
            fault = "it is switchable, but has no min_kw above 0."
            yield path, fault, "Give the least that it may run at."
        if generator.switchable and generator.voltage_pu is not None:
            fault = "it is switchable, so it cannot hold a voltage."
            yield (*path, "voltage_pu"), fault, "Let a battery or a source hold it."


def _check_visit_times(case: CaseData, row: int, load: FlexibleLoad) -> Iterator[Finding]:
    """Yield the faults between the `start`, the `end` and the `days` of one row."""
    path = ("flexible_loads", row)
    ends_at_a_time_of_day = minute_of_day(load.end) is not None
    if load.recurs != ends_at_a_time_of_day:
        yield path, "one of start and end is a stamp, and one a time of day.", "Give two of a kind."
    elif not load.recurs:
        if single_visit(load, row, zone_of(case)).hours <= 0:
            yield (*path, "end"), "it does not end after it starts.", "Correct the date of its end."
        if load.days:
            remedy = "Give times of day, or leave days out."
            yield (*path, "days"), "it has days, but is one visit.", remedy


def _check_charging_point(case: CaseData, rows: list[int]) -> Iterator[Finding]:
    """Yield a fault where rows with one name describe their charging point differently."""
    loads = case.flexible_loads
    first_row, *later_rows = rows
    for row in later_rows:
        for key in FlexibleLoad.CHARGING_POINT_KEYS:
            if getattr(loads[row], key) != getattr(loads[first_row], key):
                first_place = origin_of(case).place(("flexible_loads", first_row))
                fault = f"its {key} differs from that at {first_place}."
                remedy = "Give each charging point a name of its own."
                yield ("flexible_loads", row, key), fault, remedy


def _check_overlaps(case: CaseData, rows: list[int]) -> Iterator[Finding]:
    """Yield one fault for each of these rows whose visit begins before the last one has ended."""
    loads = case.flexible_loads
    origin = origin_of(case)
    zone = zone_of(case)
    overlap_by_row = {}
    for earlier, later in pairwise(representative_visits(loads, rows, zone)):
        if later.start < earlier.end:
            overlap_by_row[later.row] = (earlier, later)
    for earlier, later in overlap_by_row.values():
        path = ("flexible_loads", later.row)
        both_recur = loads[earlier.row].recurs and loads[later.row].recurs
        when = "" if both_recur else f" on {show(later.start, zone)}"
        earlier_place = origin.place(("flexible_loads", earlier.row))
        remedy = "Correct the times, or give another vehicle its own name."
        is_from_mapped_table = path in origin.rows and origin.rows[path].headers
        if is_from_mapped_table:
            remedy += " For several ports, join two `columns`: `name: [charger, port]`."
        yield path, f"its visit{when} overlaps that at {earlier_place}.", remedy


def doubts_about_operation(case: CaseData) -> Iterator[str]:
    """Yield a warning for each key that is ignored, or that will cost more than it seems to."""
    yield from _doubts_about_ignored_keys(case)
    yield from _doubts_about_look_ahead(case)
    yield from _doubts_about_visits(case)
    yield from _doubts_about_shedding(case)
    yield from doubts_about_demand_charges(case)


def _doubts_about_ignored_keys(case: CaseData) -> Iterator[str]:
    """Yield a warning for each unit that sets keys of a feature which it has not turned on."""
    for kind, unit_type in reversed(UNIT_LISTS.items()):
        for feature_key, dependent_keys in unit_type.DEPENDENT_KEYS.items():
            for index, unit in enumerate(getattr(case, kind)):
                ignored = [key for key in dependent_keys if not _is_default(unit, key)]
                if ignored and _is_default(unit, feature_key):
                    words = f"without `{feature_key}`, {' and '.join(ignored)} will be ignored."
                    yield origin_of(case).doubt((kind, index), words)


def _is_default(unit: Unit, key: str) -> bool:
    """Return whether a unit's key has its default value."""
    return bool(getattr(unit, key) == type(unit).model_fields[key].default)


def _doubts_about_look_ahead(case: CaseData) -> Iterator[str]:
    """Yield a warning for each battery whose default `final_soc_at` wastes the look-ahead."""
    if not case.solver.look_ahead_h or case.solver.horizon != "day" or has_measurements(case):
        return
    for index, battery in enumerate(case.batteries):
        is_chosen = "final_soc_at" in battery.model_fields_set
        if not is_chosen and battery.target_soc > battery.fixed_min_soc:
            yield origin_of(case).doubt(
                ("batteries", index),
                f"it must be back at {battery.target_soc:.0%} every midnight, so the look-ahead "
                "gains little or nothing. Set `final_soc_at: horizon`, which is nearly always "
                "cheaper, or write `final_soc_at: midnight` if you mean that.",
            )


def _doubts_about_visits(case: CaseData) -> Iterator[str]:
    """Yield a warning for each visit that is very long, or too short for its energy."""
    origin = origin_of(case)
    for row, load in enumerate(case.flexible_loads):
        path = ("flexible_loads", row)
        hours = visit_hours(load, zone_of(case))
        days = hours / 24
        if days >= LONG_VISIT_DAYS:
            yield origin.doubt(
                path,
                f"its visit lasts {days:,.0f} days, and every plan in that time must reach its "
                "end, which is slow. Check the month and year of its start and end.",
            )
        most_kwh = load.max_kw * hours
        if load.energy_kwh > most_kwh * (1 + 1e-9):  # The margin allows for rounding.
            yield origin.doubt(
                path,
                f"it needs {load.energy_kwh:g} kWh, "
                f"and max_kw gives only {most_kwh:.4g} in its time.",
            )


def _doubts_about_shedding(case: CaseData) -> Iterator[str]:
    """Yield a warning for each battery whose default final charge may cause load to be shed."""
    can_run_short = all(source.max_kw is not None for source in case.sources)
    can_shed = any(load.shed_cost_per_kwh is not None for load in case.loads)
    if not (case.objective == "cost" and can_run_short and can_shed) or has_measurements(case):
        return
    for index, battery in enumerate(case.batteries):
        if battery.final_soc is None and battery.target_soc > battery.fixed_min_soc:
            yield origin_of(case).doubt(
                ("batteries", index),
                f"each plan must end at its initial_soc, {battery.target_soc:g}, even if "
                "load is shed for that. Set stored_value_per_kwh, or write the final_soc "
                "that you mean.",
            )
