"""Measured charge, carried forward through the issued plan to a day's start."""

from datetime import timedelta

import numpy as np

from dcdispatch.case.schema import Battery, CaseData, zone_of
from dcdispatch.errors import quoted
from dcdispatch.logs import log
from dcdispatch.results import columns
from dcdispatch.results.folder import Folder
from dcdispatch.results.issued import revision_of, set_points
from dcdispatch.results.ledger import Ledger
from dcdispatch.results.records import DamagedError
from dcdispatch.schedule.state_file import read_state
from dcdispatch.timeline import HOUR, local, microseconds, parse_moment, show

NOTICEABLE_CHARGE = 1e-3


def measured_charges(
    case: CaseData, folder: Folder | None, start: int, now: int
) -> dict[str, float]:
    """A measurement that cannot be used never holds a schedule up: the plan's charge stands."""
    measurements, problems = read_state(case, now)
    for problem in problems:
        _ignore(case, str(problem))
    # Of two rows with one stamp, the lower is the correction.
    in_order = sorted(measurements, key=lambda measurement: measurement[0])
    latest = {name: (time, soc) for time, name, soc in in_order if time <= start}
    charges = {}
    for battery in (battery for battery in case.batteries if battery.name in latest):
        time, soc = latest[battery.name]
        subject = f"that of {quoted(battery.name)} from {show(time, zone_of(case))}"
        try:
            carried = soc - (_planned_use(folder, battery, time, start) if folder else 0.0)
        except DamagedError as error:
            _ignore(case, f"{subject} cannot be carried through the plan. {error}")
            continue
        charge = round(min(max(carried, 0.0), 1.0), 9)
        settled_at, settled = _settled(folder, battery.name, start)
        assert case.schedule is not None
        if time <= settled_at:
            if abs(charge - settled) > NOTICEABLE_CHARGE:
                cure = f"stamp it later, or use --soc, to replace the {settled:g} that was issued"
                _ignore(case, f"{subject} is older than the day's schedule; {cure}")
        elif min(now, start) - time > microseconds(case.schedule.state_max_age):
            _ignore(case, f"{subject} is stale")
        else:
            charges[battery.name] = charge
            if abs(charge - carried) > NOTICEABLE_CHARGE:
                note = f"carried through the plan, {subject} comes to {carried:.2f}"
                log.warning("measurement capped", case=case.name, note=note)
    return charges


def _settled(folder: Folder | None, battery: str, start: int) -> tuple[float, float]:
    """When the day was issued from a given charge, and from which. Only news may replace that."""
    if folder is not None:
        stored = Ledger(folder).at(start)
        issued = revision_of(folder, local(start, folder.zone).date())
        if stored and issued and battery in stored.measured_state.get("soc", {}):
            when = parse_moment(issued.issued_at, folder.zone, "issued_at")
            return when, stored.measured_state["soc"][battery]
    return -np.inf, np.nan


def _ignore(case: CaseData, reason: str) -> None:
    log.warning("measurement ignored", case=case.name, reason=reason)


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
            from_cells = np.where(
                power > 0, power / battery.discharge_efficiency, power * battery.charge_efficiency
            )
            kwh += float(from_cells @ np.maximum(overlap, 0)) / HOUR
        day += timedelta(days=1)
    return kwh / battery.capacity_kwh
