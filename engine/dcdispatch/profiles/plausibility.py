"""Signs in a file that it may not mean what the case says. Each gives a warning, or nothing."""

import re
from collections.abc import Iterator

import numpy as np

from dcdispatch.arrays import Floats
from dcdispatch.errors import quoted

_UNIT = re.compile(r"(?:^|[\s_(\[])(/?[kM]?Wh?)[)\]]?$|(/[kM]Wh)[)\]]?$", re.IGNORECASE)
_CENTS = re.compile(
    r"(?<![a-z])(ct?|cents?|¢|p|pence|rp|øre|öre)\.? " r"?(/|per|pro) ?kWh", re.IGNORECASE
)
_END = re.compile(r"\b(end|ending|ende|bis)\b", re.IGNORECASE)
_UTC = re.compile(r"(?<![a-z])(utc|gmt)(?![a-z]| ?[-+] ?\d)", re.IGNORECASE)
_MARKS_FOR_UNKNOWN = (-999, -9999, -99999)
SHORTEST_REGISTER = 48


def says_utc(header: str) -> bool:
    return bool(_UTC.search(header))


def says_end(header: str) -> bool:
    return bool(_END.search(header.replace("_", " ")))


def about_unit(labels: list[str], unit: str | None) -> Iterator[str]:
    """The labels are a column's header, and the cell under it."""
    for label in labels:
        if _CENTS.search(label.replace("_", " ")):
            yield (
                f"{quoted(label)} suggests cents; if so, "
                f"give every other price and cost in cents too"
            )
        if unit not in (None, "pu") and (found := _UNIT.search(label)):
            written = (found[1] or found[2]).replace("/", "per_")
            if written.lower() != str(unit).lower():
                yield f"{quoted(label)} suggests another unit than {unit}; check `unit`"


def about_values(name: str, known: Floats, unit: str | None) -> Iterator[str]:
    if len(known) and known.min() in _MARKS_FOR_UNKNOWN:
        yield (
            f"{quoted(name)} has the value {known.min():g}; if that means unknown, "
            f"leave such cells empty"
        )
    could_be_register = is_energy(unit) and len(known) >= SHORTEST_REGISTER and known[-1] > known[0]
    if could_be_register and (np.diff(known) >= 0).all():
        yield f"{quoted(name)} never falls, like a meter's register; give the energy of each step"


def is_energy(unit: str | None) -> bool:
    return unit in ("Wh", "kWh", "MWh")
