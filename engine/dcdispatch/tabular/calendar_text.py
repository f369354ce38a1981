"""Single dates and clock times, as people write them."""

import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, timezone
from itertools import pairwise
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from dcdispatch.clock.timeline import FIRST_YEAR, HOUR, LAST_YEAR, MINUTE, SECOND, UTC_ZONE, local

# A date may be written in these orders of day, month and year.
DATE_ORDERS = ("dmy", "mdy", "ymd")
_EXCEL_DAYS_TO_1970 = 25_569
# Each string has the beginnings of one month's name in several languages.
_MONTH_NAMES = (
    "jan jän janv ene gen", "feb fév fev", "mar mär mrz maa", "apr avr abr", "may mai mei mag",
    "jun juin giu", "jul juil lug", "aug aoû aou ago", "sep set", "oct okt ott out", "nov",
    "dec dez déc dic",
)  # fmt: skip
_MONTH_NUMBERS = {
    name: number for number, names in enumerate(_MONTH_NAMES, start=1) for name in names.split()
}
_HOURS_FROM_UTC = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "mez": 1, "cest": 2, "mesz": 2}

_MONTH_WORD = r"[a-zäéû]{3,10}\.?"
# These are also given to Arrow, so they keep to what both regular expression engines share.
WEEKDAY = r"(?:(?:mo|tu|we|th|fr|sa|su|di|mi|do|so)[a-z]{0,8}\.?,? +)?"
# The four lines match 2026-03-01; 1.3.26 or 1 Mar 2026; March 1, 2026; and 20260301.
DATE = (
    rf"\d{{4}}[-/.](?:\d\d?|{_MONTH_WORD})[-/.]\d\d?"
    rf"|\d\d?(?:[-/.] ?\d\d?[-/.] ?|[-/. ]{{0,2}}{_MONTH_WORD}[-/, ]{{0,2}})(?:\d{{4}}|\d\d)"
    rf"|{_MONTH_WORD} \d\d?,? \d{{4}}"
    r"|(?:19|2[01])\d\d[01]\d[0-3]\d"
)
_PLAIN_ISO = re.compile(r"20\d\d-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{3})?[+-]\d\d:[0-5]\d", re.ASCII)
# This is a stamp of digits alone, such as 20260301 or 202603011400.
COMPACT_STAMP = (
    r"(?:19|2[01])\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
    r"(?:(?:[01]\d|2[0-4])(?:[0-5]\d){0,2})?"
)
# This matches 00 - 01, or 7-8 Uhr. Its groups are the two hours.
HOUR_RANGE = r"(\d\d?)(?:\s|\xa0|&nbsp;)*[-–](?:\s|\xa0|&nbsp;)*(\d\d?) ?(?:h|uhr)?"
_STARTS_WITH_DATE = re.compile(rf"{WEEKDAY}(?P<date>{DATE})(?P<rest>.*)", re.IGNORECASE)
# This is a time of day, then am or pm, then a zone's name, then an offset. Each may be absent.
_CLOCK = re.compile(
    r"(?:(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)?)?"
    r" *(?:(?P<am_pm>[ap])\.?m\.?|uhr)? *\(?(?P<zone>[a-z]{1,5})?"
    r" *(?:(?P<sign>[-+−])(?P<offset_hours>\d\d?)(?::?(?P<offset_minutes>\d\d))?)?"
    r"\)?(?: *\[[\w/+-]+\])?"
)
_CLOCK_ALONE = re.compile(r"\d\d?:\d\d.{0,30}|\d\d? ?[ap]m", re.IGNORECASE)
_PLAIN_NUMBER = re.compile(r"[\d,]+(\.\d+)?(e[-+]?\d+)?|\d+(\.\d{3})+(,\d+)?")
# Programs that format for a locale write these, and they look like a space, a hyphen or nothing.
LOOKALIKES = {"[\xa0\u2000-\u200a\u202f\u3000]": " ", "[\u2010\u2011]": "-", "[\u200b-\u200f]": ""}


def without_lookalikes(text: str) -> str:
    """Return the text with plain spaces and hyphens, and without invisible marks."""
    if not text.isascii():
        for pattern, plain in LOOKALIKES.items():
            text = re.sub(pattern, plain, text)
    return text


def _split_off_date(cell: str) -> re.Match[str] | None:
    """Return a match with the groups `date` and `rest`, or None if no date begins the cell."""
    return _STARTS_WITH_DATE.fullmatch(without_lookalikes(cell[:100]))


def looks_like_date(cell: str) -> bool:
    """Return whether the cell begins with a date. Digits alone do not, as they may be a number."""
    parts = _split_off_date(cell)
    if not parts or _PLAIN_NUMBER.fullmatch(cell):
        return False
    return any(read_date(parts["date"], order) for order in DATE_ORDERS)


def has_clock(cell: str) -> bool:
    """Return whether the cell has a date, and then a time of day other than 00:00."""
    parts = _split_off_date(cell)
    if not parts:
        return False
    clock_without_offset = re.split(r"[-+]", parts["rest"].lstrip(" -"))[0]
    return bool(re.search(r"[1-9]", clock_without_offset))


def looks_like_clock(cell: str) -> bool:
    """Return whether the cell is a time of day without a date, such as 14:00, 2 pm or 14 - 15."""
    return bool(_CLOCK_ALONE.fullmatch(without_lookalikes(cell))) or is_hour_range(cell)


def is_hour_range(text: str) -> bool:
    """Return whether the text names one hour by its start and its end, such as 00 - 01."""
    hours = re.fullmatch(HOUR_RANGE, text, re.IGNORECASE)
    if not hours:
        return False
    start, end = map(int, hours.groups())
    return start < 24 and (end - start) % 24 == 1


def read_date(text: str, order: str) -> date | None:
    """Return the date that the text spells, or None if it spells none in the supported years.

    `order` is one of `DATE_ORDERS`. It is used only where the text does not show its own order.
    """
    parts = re.findall(r"\d+|[^\W\d]+", text.lower())
    if len(parts) == 1:  # The digits run together, as in 20260301.
        parts = [text[:4], text[4:6], text[6:]]
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif not parts[0].isdigit():
        order = "mdy"
    elif not parts[1].isdigit():
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        parsed = date(_full_year(year), _month_number(month), int(day))
    except (ValueError, KeyError):
        return None
    is_supported = FIRST_YEAR <= parsed.year <= LAST_YEAR
    return parsed if is_supported and len(year) > 1 else None


def _full_year(year: str) -> int:
    """Return the year with its century. Two digits mean a year from 1970 to 2069."""
    if len(year) > 2:
        return int(year)
    century = 2000 if int(year) < 70 else 1900
    return century + int(year)


def _month_number(month: str) -> int:
    """Return the number of a month that is given in digits or by name, or raise `KeyError`."""
    if month.isdigit():
        return int(month)
    return _MONTH_NUMBERS.get(month[:4]) or _MONTH_NUMBERS[month[:3]]


@dataclass(frozen=True)
class WrittenClock:
    """A time of day as a text gives it. Both fields are in microseconds."""

    since_midnight: int
    offset: int | None  # This is the offset from UTC, or None if the text gives none.


def read_clock(text: str, zone: ZoneInfo) -> WrittenClock | None:
    """Return the time of day that the text spells, or None if it spells none.

    An empty text is midnight, and 24:00 is the next midnight. `zone` is the file's own zone, whose
    abbreviations are understood too.
    """
    text = re.sub(r"\s", " ", text.lower())
    text = re.sub(r"^(?:[ ,_:-]|t(?=\d))+", "", text)  # These marks only part it from the date.
    parts = _CLOCK.fullmatch(text)
    if not parts:
        return None
    since_midnight = _since_midnight(parts)
    if since_midnight is None:
        return None

    offset = None
    if parts["sign"]:
        size = int(parts["offset_hours"]) * HOUR + int(parts["offset_minutes"] or 0) * MINUTE
        offset = size if parts["sign"] == "+" else -size
    elif parts["zone"]:
        offset = _offset_of_abbreviation(parts["zone"], zone)
        if offset is None:
            return None
    return WrittenClock(since_midnight, offset)


def _since_midnight(clock: re.Match[str]) -> int | None:
    """Return the microseconds since midnight, or None if no clock could show this time."""
    hour = int(clock["hour"] or 0)
    minute = int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    if clock["am_pm"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if clock["am_pm"] == "p" else 0)
    since_midnight = hour * HOUR + minute * MINUTE + round(second * SECOND)
    if minute > 59 or second >= 61 or since_midnight > 24 * HOUR + SECOND / 2:
        return None
    return since_midnight


def _offset_of_abbreviation(name: str, zone: ZoneInfo) -> int | None:
    """Return the offset from UTC, in microseconds, of an abbreviation such as "cet".

    Most abbreviations mean several things, so beyond a few only those of the file's `zone` count.
    """
    if name in _HOURS_FROM_UTC:
        return _HOURS_FROM_UTC[name] * HOUR
    for month in (1, 7):
        moment = datetime(2025, month, 15, tzinfo=zone)
        if (moment.tzname() or "").lower() == name:
            return (moment.utcoffset() or timedelta()) // timedelta(microseconds=1)
    return None


def fitting_orders(dates: Collection[str]) -> list[str]:
    """Return the orders of day, month and year that fit these dates best.

    If more than one is returned, the dates are ambiguous: the others read them unlike the first.
    """
    readings = {order: [read_date(text, order) for text in dates] for order in DATE_ORDERS}
    readable_count = {order: sum(map(bool, days)) for order, days in readings.items()}
    most_readable = max(readable_count.values())
    orders = [order for order in DATE_ORDERS if readable_count[order] == most_readable]
    if orders[0] == "dmy" and all("." in text for text in dates if not _shows_its_order(text)):
        return ["dmy"]  # Nobody writes the month first with dots.
    plausible = [order for order in orders if not _jumps_by_years(readings[order])]
    first, *others = plausible or orders[:1]
    return [first, *(order for order in others if readings[order] != readings[first])]


def _jumps_by_years(days: list[date | None]) -> bool:
    """Return whether the dates often lie a year apart, as they do if a day is taken for a year."""
    distinct = sorted({day for day in days if day})
    is_jump = [(later - earlier).days >= 365 for earlier, later in pairwise(distinct)]
    return sum(is_jump) > 0.02 * len(is_jump)


def _shows_its_order(text: str) -> bool:
    """Return whether a date begins with its full year, or names its month."""
    return not re.match(r"\d\d?\W+\d", text)


def settle_dates(rows: Iterable[Any], keys: Collection[str]) -> None:
    """Rewrite the dates under these keys with the year first, if together they show their order.

    The rows are changed in place. A row that is no dictionary is left alone.
    """
    unsettled = []
    for row in rows:
        if not isinstance(row, dict):
            continue
        for key in keys:
            parts = _split_off_date(str(row.get(key)))
            if parts and not _shows_its_order(parts["date"]):
                unsettled.append((row, key, parts))
    orders = fitting_orders({parts["date"] for _, _, parts in unsettled})
    if len(orders) > 1:
        return
    for row, key, parts in unsettled:
        if day := read_date(parts["date"], orders[0]):
            row[key] = f"{day}{parts['rest']}"


def is_ambiguous(stamp: str) -> bool:
    """Return whether the stamp's date can be read in two ways, as 03/04/2026 can."""
    parts = _split_off_date(stamp)
    return parts is not None and len(fitting_orders([parts["date"]])) > 1


class CountScale(NamedTuple):
    """The meaning of a stamp that is a plain number: a spreadsheet's days, or Unix time."""

    count_at_1970: float
    seconds_per_count: float
    is_utc: bool


def scale_of_counts(size: float) -> CountScale | None:
    """Return the scale of stamps that are numbers of about this size, or None if none fits.

    The size tells the units apart, for times from 1973 onwards.
    """
    if 2e4 <= size < 1e5:
        return CountScale(_EXCEL_DAYS_TO_1970, 86_400, is_utc=False)
    for seconds_per_count in (1, 1e-3, 1e-6, 1e-9):
        if 1e8 <= size * seconds_per_count < 1e10:
            return CountScale(0, seconds_per_count, is_utc=True)
    return None


def as_iso(stamp: str, zone: ZoneInfo) -> str | None:
    """Return a single stamp in ISO 8601 form, or None unless it can be read in just one way."""
    if _PLAIN_ISO.fullmatch(stamp):  # A logger writes thousands of these, and they need no search.
        with suppress(ValueError):
            return datetime.fromisoformat(stamp).isoformat()
    if re.fullmatch(r"[0-9]{1,20}([.,][0-9]+)?", stamp) and not re.fullmatch(COMPACT_STAMP, stamp):
        return _count_as_iso(float(stamp.replace(",", ".")))
    parts = _split_off_date(stamp)
    if not parts:
        return None
    clock = read_clock(parts["rest"], zone)
    if clock is None or is_ambiguous(stamp):
        return None
    order = fitting_orders([parts["date"]])[0]
    day = read_date(parts["date"], order)
    if day is None or abs(clock.offset or 0) >= 24 * HOUR:
        return None
    offset = None if clock.offset is None else timezone(timedelta(microseconds=clock.offset))
    midnight = datetime.combine(day, time(), offset)
    return (midnight + timedelta(microseconds=clock.since_midnight)).isoformat()


def _count_as_iso(count: float) -> str | None:
    """Return a spreadsheet's day number or a Unix time in ISO 8601 form, to the second."""
    scale = scale_of_counts(count)
    if scale is None:
        return None
    seconds = round((count - scale.count_at_1970) * scale.seconds_per_count)
    moment = local(seconds * SECOND, UTC_ZONE)
    if not scale.is_utc:
        moment = moment.replace(tzinfo=None)
    return moment.isoformat()
