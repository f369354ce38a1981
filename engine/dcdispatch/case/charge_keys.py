"""The keys of a demand charge. docs/tariffs.md explains them."""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated

from pydantic import BeforeValidator, Field, WithJsonSchema

from dcdispatch.case.key_tags import KW
from dcdispatch.case.values import (
    AnyCase,
    Duration,
    Name,
    NonNegative,
    Section,
    Share,
    Span,
    UnreadableError,
)

_WRITE_TIERS = "Write each tier's bound in kW with its fee, like {5: 147, 10: 252}."
_PAIR_PATTERN = r"\s*([^:=]+?)\s*(?:kw)?\s*[:=]\s*([^:=]+?)\s*"


def _pairs_in(text: str) -> list[tuple[str, str]]:
    """Return each bound and its fee from a table's cell, such as "5: 147,50; 10: 252"."""
    text = text.strip().strip("{}").lower()
    has_decimal_commas = ";" in text or "|" in text
    pairs = []
    for part in re.split("[;|]" if has_decimal_commas else ",", text):
        match = re.fullmatch(_PAIR_PATTERN, part.replace(",", "."))
        if match is None or re.search(r",\d{3}\b", part):  # That comma may mark thousands.
            raise UnreadableError("is not a list of bounds, each with its fee", _WRITE_TIERS)
        pairs.append((match[1], match[2]))
    return pairs


def _read_figure(written: object) -> float:
    """Return a tier's bound or fee."""
    try:
        figure = float(str(written))
    except ValueError:
        raise UnreadableError(f"has {written!r}, which is not a number", _WRITE_TIERS) from None
    if not 0 <= figure <= 1e12:
        raise UnreadableError(f"has {written!r}, which is not from 0 to 1e12", _WRITE_TIERS)
    return figure


def _read_tiers(value: object) -> dict[float, float]:
    """Return the fees by bound, with the lowest bound first."""
    written = value.items() if isinstance(value, Mapping) else _pairs_in(str(value))
    tiers = sorted((_read_figure(bound), _read_figure(fee)) for bound, fee in written)
    if not tiers:
        raise UnreadableError("has no tier", _WRITE_TIERS)
    for (bound, fee), (next_bound, next_fee) in pairwise(tiers):
        if next_bound == bound:
            raise UnreadableError(f"has the bound {bound:g} twice", "Keep one fee for each bound.")
        if next_fee < fee:
            fault = f"falls from {fee:g} at {bound:g} kW to {next_fee:g} at {next_bound:g} kW"
            raise UnreadableError(fault, "Give each tier's whole fee, and not what it adds.")
    return dict(tiers)


Tiers = Annotated[
    dict[float, float],
    BeforeValidator(_read_tiers),
    WithJsonSchema({"type": ["object", "string"], "examples": [{"5": 147, "10": 252}]}),
]


class DemandCharge(Section):
    """A charge on the highest power that a source buys in each billing period."""

    name: Name
    source: Name
    price_per_kw: NonNegative | None = None
    tiers: Tiers | None = None
    period: Annotated[Span, AnyCase] = "month"
    profile: Name | None = None
    window: Duration | None = None
    highest_days: Annotated[int, Field(ge=1, le=366)] = 1
    min_billed_kw: Annotated[NonNegative, KW] = 0.0
    ratchet: Share = 0.0
    expected_kw: Annotated[NonNegative, KW] | None = None

    @property
    def steepest_price_per_kw(self) -> float:
        """Return `price_per_kw`, or the most that a tier adds to the fee for each kW it allows."""
        if self.tiers is None:
            return self.price_per_kw or 0.0
        steps = pairwise(self.tiers.items())
        slopes = ((dearer - fee) / (higher - bound) for (bound, fee), (higher, dearer) in steps)
        return max(slopes, default=0.0)

    @property
    def has_daily_limit(self) -> bool:
        """Return whether the bill is other than a price on the period's one highest peak.

        Such a charge is defended by a limit for each day, and not by a peak for the period.
        """
        return self.tiers is not None or self.highest_days > 1
