"""Measured charge, carried forward through the issued plan to a day's start."""

from datetime import timedelta

import numpy as np

from dcdispatch.case.schema import Battery, CaseData, zone_of
from dcdispatch.case.tables import read_table
from dcdispatch.errors import InputError, did_you_mean, quoted, refuse
from dcdispatch.logs import log
from dcdispatch.model.levels import from_cells
from dcdispatch.results import columns
from dcdispatch.results.folder import Charges, Folder
from dcdispatch.results.issued import revision_of, set_points
from dcdispatch.results.ledger import Ledger
from dcdispatch.timeline import HOUR, MINUTE, local, microseconds, parse_moment, show

CLOCK_SKEW = 5 * MINUTE


def measured_charges(case: CaseData, folder: Folder | None, start: int, now: int) -> Charges:
    """A measurement that cannot be used never holds a schedule up: the plan's charge stands."""
    schedule = case.schedule
    if schedule is None or schedule.state_file is None or not case.batteries:
        return {}
    try:
        rows = read_table(schedule.state_file, "measurements", ["time", "battery", "soc"])
    except InputError as error:
        _ignore(case, str(error))
        return {}
    latest: dict[str, tuple[int, float]] = {}
    for place, row in rows:
        try:
            name, time, soc = _measurement(case, place, row, now)
        except InputError as error:
            _ignore(case, str(error))
            continue
        if time <= start:
            latest[name] = max(latest.get(name, (time, soc)), (time, soc))

    charges = {}
    for battery in (battery for battery in case.batteries if battery.name in latest):
        time, soc = latest[battery.name]
        if folder and time <= _settled_at(folder, battery.name, start):
            continue
        if min(now, start) - time > microseconds(schedule.state_max_age):
            _ignore(
                case, f"that of {quoted(battery.name)} from {show(time, zone_of(case))} is stale"
            )
        else:
            spent = _planned_use(folder, battery, time, start) if folder else 0.0
            charges[battery.name] = round(min(max(soc - spent, 0.0), 1.0), 9)
    return charges


def _settled_at(folder: Folder, battery: str, start: int) -> float:
    """When the day was issued from a given charge. Only a later measurement may replace that."""
    piece, issued = Ledger(folder).at(start), revision_of(folder, local(start, folder.zone).date())
    if piece is None or issued is None or battery not in piece.measured_soc:
        return -np.inf
    return parse_moment(issued.issued_at, folder.zone, "issued_at")


def _ignore(case: CaseData, reason: str) -> None:
    log.warning("measurement ignored", case=case.name, reason=reason)


def _measurement(
    case: CaseData, place: str, row: dict[str, str], now: int
) -> tuple[str, int, float]:
    name, soc = read_charge(case, row.get("battery", ""), row.get("soc", ""), place)
    time = parse_moment(row.get("time", ""), zone_of(case), place)
    if time > now + CLOCK_SKEW:
        raise refuse(
            place, f"{quoted(row['time'])} is in the future.", "Check its clock and its offset."
        )
    return name, time, soc


def read_charge(case: CaseData, name: str, written: str, place: str) -> tuple[str, float]:
    names = [battery.name for battery in case.batteries]
    if name not in names:
        known = f"The batteries are {', '.join(map(quoted, names))}." if names else "It has none."
        raise refuse(
            place, f"the case has no battery {quoted(name)}.", did_you_mean(name, names) + known
        )
    try:
        soc = float(written)
    except ValueError:
        soc = np.nan
    if not 0 <= soc <= 1:
        raise refuse(
            place, f"{quoted(written)} is not a charge from 0 to 1.", "Write a share: 40% is 0.4."
        )
    return name, soc


def _planned_use(folder: Folder, battery: Battery, start: int, end: int) -> float:
    """The share of its capacity that the issued set-points take out between two instants."""
    kwh, day = 0.0, local(start - folder.marker.step_us, folder.zone).date()
    while day <= local(end - 1, folder.zone).date():
        if revision := revision_of(folder, day):
            table = set_points(folder, revision)
            own = columns.equals(table, "unit", battery.name)
            stamps, power = (
                columns.instants(table)[own],
                np.nan_to_num(columns.values(table, "power_kw")[own]),
            )
            overlap = np.minimum(stamps + folder.marker.step_us, end) - np.maximum(stamps, start)
            kwh += float(from_cells(power, [battery]) @ np.maximum(overlap, 0)) / HOUR
        day += timedelta(days=1)
    return kwh / battery.capacity_kwh
