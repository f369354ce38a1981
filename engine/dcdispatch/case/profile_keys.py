"""The keys of an entry of `profiles`."""

from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator, Field
from pydantic.json_schema import SkipJsonSchema

from dcdispatch.case.values import (
    WEEKDAYS,
    AnyCase,
    Duration,
    Encoding,
    Name,
    Section,
    Signed,
    Stamp,
    TimeOfDay,
    UnreadableError,
    Weekdays,
    Zone,
    as_list,
)
from dcdispatch.errors import quoted

EVERY = "*"  # in place of a name
UnitName = Literal["pu", "W", "kW", "MW", "Wh", "kWh", "MWh", "per_kWh", "per_MWh"]
UNITS = get_args(UnitName)


def _unit(value: object, fault: str = "is not a unit") -> object:
    if isinstance(value, dict):
        return {
            str(name): _unit(unit, f"has {quoted(unit)}, which is not a unit")
            for name, unit in value.items()
        }
    written = str(value).strip().replace(" ", "_")
    # Letter case is forgiven except in the m of mega, which could be milli.
    for unit in UNITS:
        if unit.lower() == written.lower() and ("M" in written or "M" not in unit):
            return unit
    raise UnreadableError(fault, f"Use one of {', '.join(UNITS)}.")


def _by_name(value: object) -> object:
    return value if isinstance(value, dict) else {EVERY: value}


class TimeRule(Section):
    value: Signed
    start: TimeOfDay = "00:00"
    end: TimeOfDay = "24:00"
    days: Weekdays = WEEKDAYS
    months: Annotated[
        tuple[Annotated[int, Field(ge=1, le=12)], ...],
        Field(min_length=1),
        BeforeValidator(as_list),
    ] = tuple(range(1, 13))


class ProfileSource(Section):
    path: Path | None = None
    name: Name | None = None
    by_time: tuple[TimeRule, ...] = ()
    scale: Annotated[dict[Name, Signed], BeforeValidator(_by_name)] = Field(default_factory=dict)
    offset: Annotated[dict[Name, Signed], BeforeValidator(_by_name)] = Field(default_factory=dict)
    data: SkipJsonSchema[Any] = Field(default=None, exclude=True, repr=False)
    unit: Annotated[UnitName | dict[Name, UnitName], BeforeValidator(_unit)] | None = None
    timezone: Zone | None = None
    columns: dict[Name, Name] = Field(default_factory=dict)
    stamps: Annotated[Literal["start", "end"], AnyCase] = "start"
    time_column: Annotated[tuple[Name, ...], Field(max_length=2), BeforeValidator(as_list)] = ()
    time_format: Name | None = None
    sheet: Name | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Encoding | None = None
    name_column: Name | None = None
    value_column: Name | None = None
    start: Stamp | None = None
    step: Duration | None = None
    gaps: Annotated[Literal["skip", "interpolate", "hold", "repeat"], AnyCase] = "skip"
    max_gap: Duration | None = None
    typical_year: bool = False
