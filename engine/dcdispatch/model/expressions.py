"""Sums of variables, and of their squares, with a value for each step and unit."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from dcdispatch.common.arrays import Floats, Ints

# One number for all, an array by unit, or an array by step and unit.
Coefficient: TypeAlias = Floats | float
# An hour sooner or later changes a cost by this share of the highest price, where a device asks
# for that with `Formulation.put_off`.
TILT_PER_HOUR = 2e-5


@dataclass(frozen=True)
class Quadratic:
    """The function linear x + square x², for an x in kW."""

    linear: Coefficient
    square: Coefficient = 0.0

    # This makes NumPy leave the product of an array and a Quadratic to `__rmul__`.
    __array_ufunc__ = None

    def __call__(self, x: Floats) -> Floats:
        return np.asarray(x * (self.linear + self.square * x))

    def inverse(self, value: Floats) -> Floats:
        """Return the x near 0 at which the function has this value, or about its turning point."""
        root = np.sqrt(np.maximum(self.linear**2 + 4 * self.square * value, 0))
        return np.asarray(2 * value / (self.linear + root))

    def __rmul__(self, factor: Coefficient) -> "Quadratic":
        return Quadratic(factor * self.linear, factor * self.square)

    def __getitem__(self, units: Ints) -> "Quadratic":
        return Quadratic(np.asarray(self.linear)[..., units], np.asarray(self.square)[..., units])

    def beyond(self, x: Coefficient) -> "Quadratic":
        """Return the function's rise from the point x on."""
        return Quadratic(self.linear + 2 * self.square * x, self.square)

    @property
    def minus_x(self) -> "Quadratic":
        """This function less x itself. Of the power that is drawn to give x, that is the loss."""
        return Quadratic(self.linear - 1, self.square)


def as_quadratic(function: Quadratic | Coefficient) -> Quadratic:
    """Return the function itself, or for a coefficient the straight line with that slope."""
    return function if isinstance(function, Quadratic) else Quadratic(function)


@dataclass(frozen=True)
class Term:
    """One part of an expression: gain x + square x², for one variable x of each unit."""

    columns: Ints  # by unit, the variable's column in the problem
    gain: Coefficient = 1.0
    lag: int = 0  # The variables are those of this many steps before.
    is_total: bool = False  # The term is summed over the units.
    square: Coefficient = 0.0


@dataclass(frozen=True)
class Expression:
    """A sum of terms. Expressions can be added, subtracted, and multiplied by coefficients."""

    terms: tuple[Term, ...] = ()

    __array_ufunc__ = None

    def __add__(self, other: "Expression") -> "Expression":
        return Expression(self.terms + other.terms)

    def __neg__(self) -> "Expression":
        return -1.0 * self

    def __sub__(self, other: "Expression") -> "Expression":
        return self + -other

    def __rmul__(self, factor: Coefficient) -> "Expression":
        return Expression(
            tuple(
                Term(
                    term.columns, factor * term.gain, term.lag, term.is_total, factor * term.square
                )
                for term in self.terms
            )
        )

    def through(self, function: Quadratic) -> "Expression":
        """Return the function of this expression, which must hold one variable for each unit."""
        terms = []
        for term in self.terms:
            gain = function.linear * term.gain
            square = function.square * term.gain**2
            terms.append(Term(term.columns, gain, term.lag, term.is_total, square))
        return Expression(tuple(terms))

    def before(self, steps: int = 1) -> "Expression":
        """Return the expression as it was some steps earlier. Before the first step it is 0."""
        return Expression(tuple(replace(term, lag=term.lag + steps) for term in self.terms))

    def total(self) -> "Expression":
        """Return the sum over the units."""
        return Expression(tuple(replace(term, is_total=True) for term in self.terms))

    def among(self, owners: Ints, wanted: Ints) -> "Expression":
        """Return this variable of the units `owners` for the units `wanted`. Others have 0."""
        place = np.searchsorted(owners, wanted).clip(max=len(owners) - 1)
        has_it = owners[place] == wanted
        return Expression((Term(self.columns[place], 1.0 * has_it),))

    @property
    def columns(self) -> Ints:
        """The problem's column for each unit, where the expression is a single variable."""
        (term,) = self.terms
        return term.columns


def at_first_step(values: Floats, steps: int) -> Floats:
    """Return an array by step and unit with these values in the first step, and zeros after it."""
    by_step = np.zeros((steps, len(values)))
    by_step[0] = values
    return by_step
