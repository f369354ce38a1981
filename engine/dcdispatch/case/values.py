"""The kinds of value that a case holds, and how each is read from text."""

import math
import re
from contextlib import suppress
from datetime import time, timedelta
from numbers import Integral
from typing import Annotated, Literal
from zoneinfo import available_timezones

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    TypeAdapter,
    ValidationError,
    WithJsonSchema,
)

from dcdispatch.case.key_tags import KeyTag
from dcdispatch.clock.timeline import UTC_ZONE, parse_moment
from dcdispatch.clock.zones import zone_named
from dcdispatch.common.errors import InputError, did_you_mean
from dcdispatch.tabular.calendar_text import as_iso, is_ambiguous
from dcdispatch.tabular.text import tidy

_SECONDS_IN = {
    **dict.fromkeys(("s", "sec", "second"), 1),
    **dict.fromkeys(("m", "min", "minute"), 60),
    **dict.fromkeys(("h", "hr", "hour"), 3600),
    **dict.fromkeys(("d", "day"), 86400),
}
_SHORTEST_DURATION = timedelta(seconds=1)
_LONGEST_DURATION = timedelta(days=3660)
_DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
WEEKDAYS = tuple(name[:3] for name in _DAY_NAMES)
MINUTES_IN_A_DAY = 24 * 60
ALL = "all"  # It stands in place of a list of buses.
FREE = "free"  # It stands in place of a voltage, which the optimiser then chooses.
SURPLUS = "surplus"  # It is the strictest value of `export_from_storage`.

_WRITE_A_SHARE = "Write a share, not a percentage: 95% is 0.95."
_WRITE_PER_UNIT = "Write it per unit: the voltage divided by nominal_voltage_v."


class Section(BaseModel):
    """A frozen group of keys, which refuses any key that it does not know."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)


class UnreadableError(ValueError):
    """A value is not of the kind that its key needs.

    A message quotes the value and then gives `fault`, so that begins like "is not a number".
    """

    def __init__(self, fault: str, remedy: str) -> None:
        super().__init__(fault)
        self.fault = fault
        self.remedy = remedy


def as_name(value: object) -> object:
    """Return text tidied, and a whole number as text. Anything else is left for the schema."""
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if is_whole and not isinstance(value, bool):
        return str(int(value))  # type: ignore[call-overload]
    return tidy(value) if isinstance(value, str) else value


def lower_case(value: object) -> object:
    """Return text trimmed and in lower case, and any other value as it is."""
    return value.strip().lower() if isinstance(value, str) else value


def as_list(value: object) -> list[object] | tuple[object, ...]:
    """Return a list as it is, and any other value as a list of one."""
    return value if isinstance(value, list | tuple) else [value]


def minute_of_day(written: str) -> int | None:
    """Return the minutes since midnight of a time such as "18:30", or None for a stamp."""
    if not re.fullmatch(r"\d\d:\d\d", written):
        return None
    return 60 * int(written[:2]) + int(written[3:])


def at_most(most: float, remedy: str) -> AfterValidator:
    """Return a check that refuses a larger number with this remedy. A profile's name passes.

    Put it before a `Field` with the same bound, which then only informs the JSON Schema.
    """

    def check(value: float | str) -> float | str:
        if isinstance(value, float) and value > most:
            raise UnreadableError(f"is not at most {most:g}", remedy)
        return value

    return AfterValidator(check)


def _not_negative(remedy: str) -> AfterValidator:
    """Return a check that refuses a negative number with this remedy. A profile's name passes."""

    def check(value: float | str) -> float | str:
        if isinstance(value, float) and value < 0:
            raise UnreadableError("is negative", remedy)
        return value

    return AfterValidator(check)


def _not_a_flag(value: object) -> object:
    """Refuse true and false, which Python would take as the numbers 1 and 0."""
    if isinstance(value, bool):
        raise UnreadableError("is not a number", "Write a number.")
    return value


def _number_or_name(value: object) -> float | str:
    """Return a finite number, or else the text as the name of a profile."""
    try:
        number = float(_not_a_flag(value))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        if isinstance(value, str) and tidy(value):
            return tidy(value)
        number = math.nan
    if math.isnan(number) or abs(number) > 1e12:
        fault = "is neither a finite number nor a profile's name"
        raise UnreadableError(fault, "Write one of those, or leave the key out.")
    return number


def _regulated_voltage(value: object) -> float | str:
    """Return a regulator's set-point per unit, or `FREE`."""
    if lower_case(value) == FREE:
        return FREE
    try:
        voltage = float(_not_a_flag(value))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        remedy = f"Write a plain number with a decimal point, and no unit, or `{FREE}`."
        raise UnreadableError("is not a number", remedy) from None
    if math.isnan(voltage) or voltage <= 0:
        raise UnreadableError("is not above 0", "Make it above 0, on a negative pole too.")
    if voltage > 2:
        raise UnreadableError("is not at most 2", _WRITE_PER_UNIT)
    return voltage


def _flag_or_surplus(value: object) -> bool | str:
    """Return true or false, in any spelling that a flag may have, or `SURPLUS`."""
    if lower_case(value) == SURPLUS:
        return SURPLUS
    try:
        return TypeAdapter(bool).validate_python(value)
    except ValidationError:
        fault = f"is not true, false or {SURPLUS}"
        raise UnreadableError(fault, "Write one of those three.") from None


def _names_or_all(value: object) -> object:
    """Return the names of one or several buses, or `ALL`."""
    if lower_case(value) == ALL:
        return ALL
    names = tuple(map(as_name, as_list(value)))
    if not all(isinstance(name, str) and name for name in names):
        raise UnreadableError("is not a list of buses", f"Write it like [1, 14], or `{ALL}`.")
    return names


def _encoding(name: str) -> str:
    """Return the name of a text encoding, if Python knows it."""
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise UnreadableError("is not an encoding", "Use a name such as cp1250 or utf-8.") from None
    return name


def _zone(name: str) -> str:
    """Return the name of a time zone, with its letter case corrected."""
    with suppress(KeyError, ValueError, OSError):
        zone_named(name)
        return name
    zones = available_timezones()
    for zone in zones:
        if zone.casefold() == name.casefold():
            return zone
    with_this_city = [zone for zone in zones if zone.casefold().endswith(f"/{name.casefold()}")]
    remedy = did_you_mean(min(with_this_city, default=name), zones)
    remedy += "Use a name such as Europe/Berlin or UTC; a fixed UTC+1 is Etc/GMT-1."
    raise UnreadableError("is not a time zone", remedy)


def _duration(value: object) -> timedelta:
    """Return a length of time, from a `timedelta` or from text such as "15min" or "2 days"."""
    if isinstance(value, str):
        match = re.fullmatch(r"(\d{1,9}\.?\d*) *([a-z]+)", value.lower())
        if match:
            number, unit = match.groups()
            unit_seconds = _SECONDS_IN.get(unit) or _SECONDS_IN.get(unit.removesuffix("s"), 0)
            value = timedelta(seconds=round(float(number) * unit_seconds))
    if not isinstance(value, timedelta) or not _SHORTEST_DURATION <= value <= _LONGEST_DURATION:
        remedy = "Write it with a unit: 90s, 15min, 1h or 2d."
        raise UnreadableError("is not a length of time", remedy)
    return value


def _duration_text(value: timedelta) -> str:
    """Return a length of time as text, in the largest unit that gives a whole number."""
    seconds = round(value.total_seconds())
    for unit in ("d", "h", "min"):
        if seconds % _SECONDS_IN[unit] == 0:
            return f"{seconds // _SECONDS_IN[unit]}{unit}"
    return f"{seconds}s"


def _clock_time(value: object) -> time:
    """Return a time from 00:00 to 23:59."""
    if isinstance(value, time):
        return value
    match = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(:00)?", str(value))
    if not match:
        raise UnreadableError("is not a time of day", 'Write it like "14:00", from 00:00 to 23:59.')
    return time(hour=int(match[1]), minute=int(match[2]))


def _clock_text(value: time) -> str:
    """Return a time as text such as "14:00"."""
    return f"{value:%H:%M}"


def _time_of_day(value: object) -> str:
    """Return a time from "00:00" to "24:00" as text. The latter is the day's end."""
    if str(value) in ("24:00", "24:00:00"):
        return "24:00"
    return _clock_text(_clock_time(value))


def _stamp(value: object) -> str:
    """Return a date or a time as ISO text. Text that is ISO already stays as it is written."""
    written = str(value)
    try:
        parse_moment(written, UTC_ZONE, "start")
    except InputError as error:
        if stamp := as_iso(written, UTC_ZONE):
            return stamp
        fault = "can be read in two ways" if is_ambiguous(written) else "is not a date or a time"
        raise UnreadableError(fault, error.problems[0].remedy) from None
    return written


def _stamp_or_time_of_day(value: object) -> str:
    """Return a time of day such as "18:00", or else a stamp as ISO text."""
    if isinstance(value, time) or re.fullmatch(r"\d\d?:\d\d(:\d\d)?", str(value)):
        return _time_of_day(value)
    with suppress(UnreadableError):
        return _stamp(value)
    remedy = 'Write a stamp like "2026-03-01 18:00", or a time of day like "18:00".'
    raise UnreadableError("is neither a time of day nor a stamp with one reading", remedy)


def _weekdays(value: object) -> tuple[str, ...]:
    """Return the days that a list names, or text such as "mon-fri, sun". Each comes once."""
    written = " ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    with_tight_dashes = re.sub(r"\s*[-–]\s*", "-", written.lower())
    days: list[str] = []
    for day_or_range in re.findall(r"[^\s,;|\[\]'\"]+", with_tight_dashes):
        first_name, dash, last_name = day_or_range.partition("-")
        first = _weekday_number(first_name)
        last = _weekday_number(last_name) if dash else first
        day_count = (last - first) % 7 + 1  # A range such as sat-mon passes the week's end.
        days += [WEEKDAYS[(first + later) % 7] for later in range(day_count)]
    return tuple(dict.fromkeys(days))


def _weekday_number(name: str) -> int:
    """Return 0 for Monday to 6 for Sunday, from at least three letters of the day's name."""
    for number, full_name in enumerate(_DAY_NAMES):
        if len(name) >= 3 and full_name.startswith(name):
            return number
    raise UnreadableError("is not a list of days", f"Use {', '.join(WEEKDAYS)}, or mon-fri.")


# These are the kinds of text.
Name = Annotated[
    str,
    Field(min_length=1, max_length=200),
    BeforeValidator(as_name),
    WithJsonSchema({"type": ["string", "number"]}),
]
BusName = Annotated[Name, KeyTag.BUS]
NamesOrAll = Annotated[
    tuple[str, ...] | Literal["all"],
    BeforeValidator(_names_or_all),
    WithJsonSchema({"type": ["array", "string", "number"], "examples": [[1, 14], ALL]}),
]
AnyCase = BeforeValidator(lower_case)  # It lets a choice be written in any letter case.
Pole = Annotated[Literal["positive", "negative", "across"], AnyCase, KeyTag.POLE]
FlagOrSurplus = Annotated[bool | Literal["surplus"], BeforeValidator(_flag_or_surplus)]
Encoding = Annotated[str, AfterValidator(_encoding)]

# These are the kinds of number.
Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_not_a_flag)]
Signed = Annotated[Number, Field(ge=-1e12, le=1e12)]
NonNegative = Annotated[Number, Field(ge=0, le=1e12)]
Positive = Annotated[Number, Field(gt=0, le=1e12)]
Share = Annotated[Number, at_most(1, _WRITE_A_SHARE), Field(ge=0, le=1)]
Efficiency = Annotated[Number, at_most(1, _WRITE_A_SHARE), Field(gt=0, le=1)]
PerUnitVoltage = Annotated[Number, at_most(2, _WRITE_PER_UNIT), Field(gt=0, le=2)]
LeastVoltage = Annotated[Number, at_most(2, _WRITE_PER_UNIT), Field(ge=0, le=2)]
RegulatedVoltage = Annotated[
    float | str,
    BeforeValidator(_regulated_voltage),
    WithJsonSchema({"anyOf": [{"type": "number", "gt": 0, "le": 2}, {"const": FREE}]}),
]
NumberOrProfile = Annotated[float | str, BeforeValidator(_number_or_name)]
RatingOrProfile = Annotated[NumberOrProfile, _not_negative("Make it at least 0.")]
ShareOrProfile = Annotated[
    NumberOrProfile, _not_negative(_WRITE_A_SHARE), at_most(1, _WRITE_A_SHARE)
]

# These are the kinds of time.
Span = Literal["day", "month", "year"]
Zone = Annotated[str, AfterValidator(_zone)]
Stamp = Annotated[str, BeforeValidator(_stamp), KeyTag.STAMP]
TimeOfDay = Annotated[str, BeforeValidator(_time_of_day)]
StampOrTimeOfDay = Annotated[str, BeforeValidator(_stamp_or_time_of_day), KeyTag.STAMP]
Weekdays = Annotated[
    tuple[str, ...],
    Field(min_length=1),
    BeforeValidator(_weekdays),
    WithJsonSchema({"type": ["array", "string"], "examples": [["mon", "tue"], "mon-fri"]}),
]
Duration = Annotated[
    timedelta,
    BeforeValidator(_duration),
    PlainSerializer(_duration_text, when_used="json"),
    WithJsonSchema({"type": "string", "examples": ["15min", "1h"]}),
]
ClockTime = Annotated[
    time,
    BeforeValidator(_clock_time),
    PlainSerializer(_clock_text, when_used="json"),
    WithJsonSchema({"type": "string", "examples": ["14:00"]}),
]
