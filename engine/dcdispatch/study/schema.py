"""The study file: its keys, and reading it."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, ValidationError

from dcdispatch.case.messages import errors_of, explain
from dcdispatch.case.origin import Origin
from dcdispatch.case.schema import LISTS, Version
from dcdispatch.case.values import Name, NonNegative, Number, Section, Stamp, as_list
from dcdispatch.case.yaml_text import read_yaml
from dcdispatch.errors import InputError, Problem
from dcdispatch.tabular.calendar_text import settle_dates

Growth = Annotated[Number, Field(gt=-1, le=1)]
Listed = BeforeValidator(as_list)


class ScenarioKeys(Section):
    name: Name
    add: dict[
        Literal[*LISTS, "profiles"],  # type: ignore[valid-type]
        Annotated[list[Any], Listed],
    ] = Field(default_factory=dict)
    remove: Annotated[tuple[str, ...], Listed] = ()
    set: dict[str, Any] = Field(default_factory=dict)
    scale: dict[str, NonNegative] = Field(default_factory=dict)
    load_factor: NonNegative = 1.0
    load_growth_per_year: Growth | None = None
    power_flow: bool = False
    sweep: dict[str, Annotated[list[Any], Field(min_length=1), Listed]] = Field(
        default_factory=dict
    )
    each_line_out: Annotated[tuple[Name, ...], Listed] = ()
    each_converter_out: Annotated[tuple[Name, ...], Listed] = ()


class StudyKeys(Section):
    version: Version = 1
    name: Name
    base: Path
    start: Stamp | None = None
    end: Stamp | None = None
    load_growth_per_year: Growth = 0.0
    large_tables: bool = True
    output: Path | None = None
    scenarios: Annotated[tuple[ScenarioKeys, ...], Field(min_length=1)]


def read_study(path: Path) -> tuple[StudyKeys, Origin]:
    problems: list[Problem] = []
    origin = read_yaml(path, problems)
    origin.values.setdefault("name", path.stem)
    settle_dates([origin.values], ("start", "end"))
    try:
        keys = StudyKeys.model_validate(origin.values)
    except ValidationError as failure:
        for error in errors_of(failure):
            owner = ScenarioKeys if len(error["loc"]) > 1 else StudyKeys
            problems.append(explain(error, origin, owner.model_fields))
    if problems:
        raise InputError(*problems)
    return keys, origin
