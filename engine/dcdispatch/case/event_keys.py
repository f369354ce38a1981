"""The keys of an event, which changes other keys of the case for some time."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated

from pydantic import BeforeValidator, WithJsonSchema

from dcdispatch.case.values import Name, Section, Stamp, UnreadableError, as_name

# The key that a new value is for decides which of these it may be.
NewValue = bool | float | str | None

_WRITE_CHANGES = (
    "Write it like {lines.feeder.in_service: false}. "
    "In a table, separate several by semicolons: `a.b.c: 1; d.e.f: 0`."
)
_FLAGS = {"true": True, "false": False}
_NO_VALUE = ("null", "~")


def _changes(value: object) -> dict[str, object]:
    """Return the new values by address, from a mapping or from the text of a table's cell."""
    if isinstance(value, str):
        value = _changes_in_text(value)
    if not isinstance(value, Mapping) or not value:
        raise UnreadableError("is not a mapping of addresses to values", _WRITE_CHANGES)
    if not all(isinstance(new, NewValue | int) for new in value.values()):
        raise UnreadableError("has a value that is a list or a mapping", _WRITE_CHANGES)
    return {str(as_name(address)): _typed(new) for address, new in value.items()}


def _typed(value: object) -> object:
    """Return text that spells a flag or a finite number as that, so that a study can scale it."""
    if not isinstance(value, str):
        return value
    with suppress(ValueError):
        if math.isfinite(float(value)):
            return float(value)
    return _FLAGS.get(value.strip().lower(), value)


def _changes_in_text(text: str) -> dict[str, object]:
    """Return the changes in text such as "a.b.c: 1; d.e.f: 0", or none if it cannot be read."""
    changes: dict[str, object] = {}
    # A comma before a digit may be a decimal comma, which the key's own check then refuses.
    for item in re.split(r"[;\n]|,(?!\d)", text.strip().removeprefix("{").removesuffix("}")):
        if not item.strip():
            continue
        match = re.fullmatch(r"(.+)[:=]([^:=]+)", item)
        if match is None:
            return {}
        address, written = (part.strip(" '\"") for part in match.groups())
        if address in changes:
            raise UnreadableError(f"has {address} twice", "Leave one out.")
        changes[address] = None if written in _NO_VALUE else written
    return changes


Changes = Annotated[
    dict[str, NewValue],
    BeforeValidator(_changes),
    WithJsonSchema(
        {"type": ["object", "string"], "examples": [{"sources.grid.in_service": False}]}
    ),
]


class Event(Section):
    """Maintenance, an outage or a special rule, which holds from `start` until `end`."""

    name: Name
    start: Stamp
    end: Stamp
    set: Changes
    foreseen: bool = True
