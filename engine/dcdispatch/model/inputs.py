"""What the profiles say in each step, and what a device's keys make of that."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dcdispatch.common.arrays import ByStep, Flags, Floats, Ints
from dcdispatch.profiles.profiles import Profiles


@dataclass(frozen=True)
class StepInputs(ByStep):
    """All that a plan is told about its steps. Every array has a row for each step."""

    time: Ints  # the step's start
    hours: Floats  # the step's length
    missing: Flags  # A profile that the step needs has no value.
    filled: Flags  # A profile's value was filled in.
    profiles: Floats  # a column for each profile, and then a column of ones
    load_scale: Floats  # the factor on all demand, which a study may set
    hedges: Floats  # what was chosen from the site's history, in the columns of `PlanColumns`
    events: Flags  # for each of the case's events, whether it holds


class UnitSeries:
    """A value for each step and unit: a number times a profile, or a number alone."""

    def __init__(self, terms: Sequence[tuple[float, str | None]], profiles: Profiles) -> None:
        column_of: dict[str | None, int] = {name: i for i, name in enumerate(profiles.by_name)}
        column_of_ones = len(column_of)
        self.factors = np.array([factor for factor, _ in terms], dtype=np.float64)
        self.columns = np.array(
            [column_of.get(name, column_of_ones) for _, name in terms], dtype=np.int64
        )

    @classmethod
    def of_key(cls, units: Iterable[object], key: str, absent: float, profiles: Profiles) -> Self:
        """Return the series of a key that is a number, a profile's name, or else `absent`."""
        terms: list[tuple[float, str | None]] = []
        for unit in units:
            value = getattr(unit, key)
            if isinstance(value, str):
                terms.append((1.0, value))
            else:
                terms.append((absent if value is None else value, None))
        return cls(terms, profiles)

    def __call__(self, inputs: StepInputs) -> Floats:
        """Return the values by step and unit."""
        values = inputs.profiles.take(self.columns, axis=1)
        values *= self.factors
        return values

    def total(self, inputs: StepInputs) -> Floats:
        """Return the sum over the units by step, without making an array for all of them."""
        weights = np.bincount(self.columns, self.factors, inputs.profiles.shape[1])
        total = np.zeros(len(inputs))
        for column in np.flatnonzero(weights):
            total += weights[column] * inputs.profiles[:, column]
        return total


def values_of(units: Iterable[object], key: str) -> Floats:
    """Return each unit's value of a key, with NaN where it has none."""
    return np.array([getattr(unit, key) for unit in units], dtype=np.float64)


def indices_where(flags: Iterable[object]) -> Ints:
    """Return the positions of the items that are true."""
    return np.flatnonzero([bool(flag) for flag in flags])
