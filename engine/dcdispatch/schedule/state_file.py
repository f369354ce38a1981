"""What was measured at the site, as the user wrote it down."""

import math
from dataclasses import dataclass

from dcdispatch.case.schema import CaseData, zone_of
from dcdispatch.case.tables import read_table
from dcdispatch.errors import Problem, collecting, did_you_mean, quoted, refuse
from dcdispatch.tabular.calendar_text import as_iso, settle_dates
from dcdispatch.tabular.text import tidy
from dcdispatch.timeline import MINUTE, parse_moment

CLOCK_SKEW = 5 * MINUTE
_SWITCH = dict.fromkeys(("true", "on", "yes", "1", "1.0"), "1")
_SWITCH |= dict.fromkeys(("false", "off", "no", "0", "0.0"), "0")


@dataclass(frozen=True)
class _Column:
    list: str  # of the case
    unit: str
    most: float
    meaning: str
    remedy: str


_COLUMNS = {
    "soc": _Column("batteries", "battery", 1, "a charge from 0 to 1", "Write a share: 40% is 0.4."),
    "is_on": _Column("generators", "switchable generator", 1, "on or off", "Write true or false."),
    "peak_kw": _Column("sources", "source with a demand charge", 1e12, "a peak", "Write it in kW."),
    "needed_kwh": _Column("flexible_loads", "flexible load", 1e12, "an energy", "Write it in kWh."),
}


@dataclass(frozen=True)
class Measurement:
    time: int
    name: str
    value: float


def read_state(
    case: CaseData, now: int, history: bool = False
) -> tuple[list[Measurement], list[Problem]]:
    """The rows that can be used, in the file's order, and what is wrong with the others.

    Without `history`, a bad row is forgotten once a good one for its unit follows. If it names no
    unit of the case, that takes a good one with a later time.
    """
    found, problems, bad = list[Measurement](), list[Problem](), dict[str, list[Problem]]()
    columns = {name: column for column in _COLUMNS for name in _names(case, column)}
    if case.schedule is None or case.schedule.state_file is None or not columns:
        return [], []
    with collecting(problems):
        keys = ["time", "battery", "unit", *_COLUMNS]
        if not (rows := read_table(case.schedule.state_file, "measurements", keys)):
            fault = "the state file holds no measurement, only its header."
            remedy = "Until it has one, a day starts from the planned charge or initial_soc."
            raise refuse(case.schedule.state_file, fault, remedy)
        settle_dates([row for _, row in rows], ("time",))
        stray_time = None
        for place, row in rows:
            name = tidy(row.get("unit") or row.get("battery", ""))
            stray_time = stray_time if name in columns else row.get("time")
            with collecting(bad.setdefault(name if name in columns else "", [])):
                found.append(_measurement(case, place, name, columns.get(name), row, now))
                if not history:
                    bad[name] = []
                    bad[""] = bad.get("", []) if row.get("time") == stray_time else []
    return found, problems + [p for own in bad.values() for p in (own if history else own[-1:])]


def _measurement(
    case: CaseData, place: str, name: str, own: str | None, row: dict[str, str], now: int
) -> Measurement:
    given = [column for column in _COLUMNS if column in row]
    column = own or (given or ["soc"])[0]
    if own and (others := [other for other in given if other != column]):
        fault = f"{quoted(name)} has no {others[0]}."
        raise refuse(place, fault, f"Leave that cell empty, and give its {column}.")
    name, value = read_value(case, column, name, row.get(column, ""), place)
    written, zone = row.get("time", ""), zone_of(case)
    time = parse_moment(as_iso(written, zone) or written, zone, place)
    if time > now + CLOCK_SKEW:
        raise refuse(place, f"{quoted(written)} is in the future.", "Check its clock and offset.")
    return Measurement(time, name, value)


def _names(case: CaseData, column: str) -> list[str]:
    units = getattr(case, _COLUMNS[column].list)
    if column == "peak_kw":
        return [unit.name for unit in units if unit.peak_price_per_kw is not None]
    return [unit.name for unit in units if unit.links_steps]


def read_value(
    case: CaseData, column: str, name: str, written: str, place: str
) -> tuple[str, float]:
    name, names, kind = tidy(name), list(dict.fromkeys(_names(case, column))), _COLUMNS[column]
    if name not in names:
        known = f"It has {', '.join(map(quoted, names))}." if names else "It has none."
        raise refuse(
            place, f"the case has no {kind.unit} {quoted(name)}.", did_you_mean(name, names) + known
        )
    try:
        value = float(_SWITCH.get(written.casefold(), "") if column == "is_on" else written)
    except ValueError:
        value = math.nan
    if not 0 <= value <= kind.most:
        raise refuse(place, f"{quoted(written)} is not {kind.meaning}.", kind.remedy)
    return name, value
