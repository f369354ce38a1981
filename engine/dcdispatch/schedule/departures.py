"""The column of a state file in which a vehicle says when it leaves."""

from zoneinfo import ZoneInfo

from dcdispatch.case.log_table import LogRow
from dcdispatch.case.operation_checks import LONG_VISIT_DAYS
from dcdispatch.clock.timeline import DAY, SECOND
from dcdispatch.common.errors import InputError, quoted, refuse
from dcdispatch.metering.power_rows import DEPARTURE_COLUMNS
from dcdispatch.metering.state_rows import instant_of_row

# A departure that is this far ahead most likely has a mistyped month or year.
FURTHEST_DEPARTURE = LONG_VISIT_DAYS * DAY


def check_has_its_state(row: LogRow) -> None:
    """Refuse a row that gives a departure without the state that it goes with."""
    for column, state_column in DEPARTURE_COLUMNS.items():
        if column in row.values and state_column not in row.values:
            remedy = f"Give the vehicle's {state_column} in the same row, even if that is 0."
            raise refuse(row.place, f"it has a {column}, but no {state_column}.", remedy)


def read_departure(row: LogRow, time: int, zone: ZoneInfo) -> int | None:
    """Return when a row's unit leaves, to the second, if it says so. `time` is the row's own."""
    column = next((column for column in DEPARTURE_COLUMNS if column in row.values), None)
    if column is None:
        return None
    subject = f"its {column}, {quoted(row.values[column])},"
    try:
        leaves_at = round(instant_of_row(row, zone, column) / SECOND) * SECOND
    except InputError:
        remedy = "Write it like '2026-03-01 17:30' or 2026-03-01T17:30+01:00."
        raise refuse(row.place, f"{subject} is not a date with a time.", remedy) from None
    if leaves_at <= time:
        fault = f"{subject} is in the past: it is not after the row's time."
        raise refuse(row.place, fault, "Check its date and offset, or leave it empty.")
    if leaves_at - time >= FURTHEST_DEPARTURE:
        fault = f"{subject} is {(leaves_at - time) // DAY:,} days after the row's time."
        remedy = "Check its month and year. If it is right, list the visit in flexible_loads."
        raise refuse(row.place, fault, remedy)
    return leaves_at
