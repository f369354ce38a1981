"""The batteries' measured charges, as the user wrote them down."""

import math

from dcdispatch.case.schema import CaseData, zone_of
from dcdispatch.case.tables import read_table
from dcdispatch.errors import Problem, collecting, did_you_mean, quoted, refuse
from dcdispatch.profiles.parse.stamps import number_as_iso
from dcdispatch.tabular.calendar_text import as_iso
from dcdispatch.tabular.text import tidy
from dcdispatch.timeline import MINUTE, parse_moment

CLOCK_SKEW = 5 * MINUTE

Measurement = tuple[int, str, float]  # time, battery, charge


def read_state(case: CaseData, now: int) -> tuple[list[Measurement], list[Problem]]:
    """The rows that can be used, in the file's order, and what is wrong with the others."""
    found, problems = list[Measurement](), list[Problem]()
    if case.schedule is not None and case.schedule.state_file is not None and case.batteries:
        with collecting(problems):
            keys = ["time", "battery", "soc"]
            if not (rows := read_table(case.schedule.state_file, "measurements", keys)):
                fault = "the state file holds no measurement, only its header."
                remedy = "Until it has one, a day starts from the planned charge or initial_soc."
                raise refuse(case.schedule.state_file, fault, remedy)
            for place, row in rows:
                with collecting(problems):
                    found.append(_measurement(case, place, row, now))
    return found, problems


def _measurement(case: CaseData, place: str, row: dict[str, str], now: int) -> Measurement:
    name, soc = read_charge(case, row.get("battery", ""), row.get("soc", ""), place)
    written, zone = row.get("time", ""), zone_of(case)
    time = parse_moment(as_iso(written, zone) or number_as_iso(written) or written, zone, place)
    if time > now + CLOCK_SKEW:
        raise refuse(place, f"{quoted(written)} is in the future.", "Check its clock and offset.")
    return time, name, soc


def read_charge(case: CaseData, name: str, written: str, place: str) -> tuple[str, float]:
    name, names = tidy(name), [battery.name for battery in case.batteries]
    if name not in names:
        known = f"The batteries are {', '.join(map(quoted, names))}." if names else "It has none."
        raise refuse(
            place, f"the case has no battery {quoted(name)}.", did_you_mean(name, names) + known
        )
    try:
        soc = float(written)
    except ValueError:
        soc = math.nan
    if not 0 <= soc <= 1:
        raise refuse(
            place, f"{quoted(written)} is not a charge from 0 to 1.", "Write a share: 40% is 0.4."
        )
    return name, soc
