"""A converter's losses over its load: three coefficients, given or fitted to a datasheet."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Annotated, NamedTuple

from pydantic import BeforeValidator, Field, WithJsonSchema

from dcdispatch.case.values import Name, Number, Section, UnreadableError

COEFFICIENTS = ("idle_pu", "linear_pu", "quadratic_pu")
# Each is far above any real converter's, and under the figure that per cent would mostly give.
LARGEST_COEFFICIENT = 0.25
# No datasheet goes beyond twice the rating, so larger loads are per cent.
LARGEST_SHARE = 2.0
LOWEST_EFFICIENCY = 0.2

_FIGURE = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)? ?%?"
_EXAMPLE = "Write points like {0.1: 0.955, 0.5: 0.976, 1: 0.972}, as shares or per cent."


def _figure(value: object) -> tuple[float, bool]:
    """The number, and whether it says that it is per cent."""
    written = str(value).strip()
    if not re.fullmatch(_FIGURE, written):
        raise UnreadableError(f"has {written!r}, which is not a number", _EXAMPLE)
    return float(written.rstrip("% ")), written.endswith("%")


def _share(value: object) -> object:
    if isinstance(value, str) and re.fullmatch(_FIGURE, text := value.strip().replace(",", ".")):
        number, is_per_cent = _figure(text)
        return number / 100 if is_per_cent else value
    return value


def _pairs_in(text: str) -> list[tuple[str, str]]:
    """From a table's cell, such as "10%: 95,5; 50%: 97,6"."""
    if "." not in text and re.search(r";|\||, ", text):
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    figures = re.findall(_FIGURE, text)
    if len(figures) % 2 or len(re.findall("[:=]", text)) not in (0, len(figures) // 2):
        raise UnreadableError("is not a list of loads, each with its efficiency", _EXAMPLE)
    return list(zip(figures[::2], figures[1::2], strict=True))


def _points(value: object) -> dict[float, float]:
    pairs = value.items() if isinstance(value, Mapping) else _pairs_in(str(value))
    figures = [(_figure(load), _figure(efficiency)) for load, efficiency in pairs]
    in_per_cent = any(load > LARGEST_SHARE for (load, says), _ in figures if not says)
    points = {}
    for (load, load_says), (efficiency, efficiency_says) in figures:
        share = load / 100 if load_says or in_per_cent else load
        points[share] = efficiency / 100 if efficiency_says or efficiency > 1 else efficiency
        if not 0 < share <= LARGEST_SHARE:
            remedy = "Give loads above 0, and up to twice the rating."
            raise UnreadableError(f"has a point at a load of {load:g}", remedy)
        if not LOWEST_EFFICIENCY <= points[share] <= 1:
            remedy = "Give efficiencies, not losses, from 20% to 100%."
            raise UnreadableError(f"has an efficiency of {efficiency:g}", remedy)
    if len(points) < len(figures):
        raise UnreadableError("has one load twice", "Keep one efficiency for each load.")
    if len(points) < len(COEFFICIENTS):
        remedy = "Give a point at low, middle and full load. For one figure, use `efficiency`."
        raise UnreadableError("has too few points to fit a curve to", remedy)
    return dict(sorted(points.items()))


Coefficient = Annotated[
    Number,
    Field(ge=0, le=LARGEST_COEFFICIENT),
    BeforeValidator(_share),
    WithJsonSchema({"type": ["number", "string"], "examples": [0.005, "0.5%"]}),
]
Points = Annotated[
    dict[float, float],
    BeforeValidator(_points),
    WithJsonSchema({"type": ["object", "string"], "examples": [{"10": 95.5, "50": 97.6}]}),
]


class Losses(NamedTuple):
    """At a share s of its rating R, a converter loses R (idle + linear s + quadratic s²)."""

    idle: float
    linear: float
    quadratic: float

    def efficiency(self, share: float) -> float:
        return share / (share + self.idle + self.linear * share + self.quadratic * share**2)


class Curve(Section):
    name: Name
    idle_pu: Coefficient | None = None
    linear_pu: Coefficient | None = None
    quadratic_pu: Coefficient | None = None
    efficiency_at: Points | None = None

    @property
    def losses(self) -> Losses:
        if self.efficiency_at:
            return _fit(tuple(self.efficiency_at.items()))
        return Losses(*(getattr(self, key) or 0.0 for key in COEFFICIENTS))


@lru_cache(maxsize=256)
def _fit(points: tuple[tuple[float, float], ...]) -> Losses:
    """Least squares in the efficiency, with no coefficient under 0, so the loss is convex."""
    import numpy as np  # noqa: PLC0415 (both are slow to import)
    from scipy.optimize import nnls  # noqa: PLC0415

    share, efficiency = np.array(points).T
    weight = efficiency**2 / share  # the change in efficiency for one in the loss
    powers = np.vander(share, len(COEFFICIENTS), increasing=True)
    found, _ = nnls(powers * weight[:, None], share * (1 / efficiency - 1) * weight)
    return Losses(*found.tolist())
