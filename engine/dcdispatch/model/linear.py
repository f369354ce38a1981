"""Linear expressions in the variables, with a value for each step and unit."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from dcdispatch.arrays import Floats, Ints

Figure: TypeAlias = Floats | float  # by unit, by step and unit, or one for all


@dataclass(frozen=True)
class Term:
    columns: Ints  # by unit
    gain: Figure = 1.0
    lag: int = 0  # the variables are those of this many steps before, where there are any
    is_total: bool = False  # they are summed over the units


@dataclass(frozen=True)
class Linear:
    terms: tuple[Term, ...]

    __array_ufunc__ = None  # so that an array times this comes here

    def __add__(self, other: "Linear") -> "Linear":
        return Linear(self.terms + other.terms)

    def __sub__(self, other: "Linear") -> "Linear":
        return self + -1.0 * other

    def __rmul__(self, factor: Figure) -> "Linear":
        return Linear(
            tuple(Term(t.columns, factor * t.gain, t.lag, t.is_total) for t in self.terms)
        )

    def before(self, steps: int = 1) -> "Linear":
        """As it was that many steps ago. Before the plan's first step it is 0."""
        return Linear(tuple(replace(term, lag=term.lag + steps) for term in self.terms))

    def total(self) -> "Linear":
        """Over the units."""
        return Linear(tuple(replace(term, is_total=True) for term in self.terms))

    def among(self, own: Ints, wanted: Ints) -> "Linear":
        """A variable that the units `own` have, for the units `wanted`: 0 where they lack it."""
        place = np.searchsorted(own, wanted).clip(max=len(own) - 1)
        return Linear((Term(self.columns[place], 1.0 * (own[place] == wanted)),))

    @property
    def columns(self) -> Ints:
        (term,) = self.terms
        return term.columns


def at_first_step(values: Floats, steps: int) -> Floats:
    by_step = np.zeros((steps, len(values)))
    by_step[0] = values
    return by_step
