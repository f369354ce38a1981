"""Addresses of a case's keys, such as `lines.1-2.in_service`. Studies and events share them."""

from collections.abc import Sequence
from typing import NamedTuple

from dcdispatch.common.errors import did_you_mean, listing, quoted


class Address(NamedTuple):
    """A list of the case, the name of an element or `*` for all, and a key of that element."""

    kind: str
    name: str
    key: str


def split_address(address: str) -> Address:
    """Return the parts of an address. The name may hold dots, and a missing part is empty."""
    kind, _, rest = address.partition(".")
    name, _, key = rest.rpartition(".")
    return Address(kind, name, key)


def no_such_element(address: str, kind: str, name: str, names: Sequence[str]) -> tuple[str, str]:
    """Return the fault and the remedy for an address whose name is none of a list's `names`."""
    known = listing(list(dict.fromkeys(names))) or "none"
    remedy = f"{did_you_mean(name, names)}The {kind} are {known}; * stands for all."
    return f"{quoted(address)} names none of the {kind}.", remedy
