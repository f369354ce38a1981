"""Constraints among the variables of any steps, gathered into the solver's sparse form."""

from collections.abc import Sequence

import numpy as np

from dcdispatch.common.arrays import Flags, Floats, Ints
from dcdispatch.model.expressions import Expression, Term
from dcdispatch.opf.problem import UNCOUPLED, Coupling

# The cost of falling short of a soft constraint: above all shedding, and below a network limit.
SOFT_PENALTY = 1e3
NO_CONSTRAINT = -1


class ConstraintSet:
    """The constraints of one problem. They come in kW and kWh, and go out per unit."""

    def __init__(self, steps: int, base_kw: float) -> None:
        self._steps = steps
        self._per_kw = 1 / base_kw
        self._count = 0
        # Each term has, by step and unit, the number of the constraint that it is part of.
        self._terms: list[tuple[Ints, Term]] = []
        self._limits: list[Floats] = []  # rows of lower bounds, upper bounds and penalties

    def add_sums(
        self,
        parts: Sequence[tuple[Expression, Ints]],
        lower: Floats,
        upper: Floats,
        priority: float,
    ) -> None:
        """Add one constraint for each pair of bounds.

        `Formulation.constrain_sums` has the details.
        """
        limits = np.empty((3, len(lower)))
        limits[0] = lower * self._per_kw
        limits[1] = upper * self._per_kw
        limits[2] = SOFT_PENALTY * priority
        for expression, numbers in parts:
            shifted = np.where(numbers >= 0, numbers + self._count, NO_CONSTRAINT)
            self._terms += [(shifted, term) for term in expression.terms]
        self._limits.append(limits)
        self._count += len(lower)

    def coupling(self, width: int) -> Coupling:
        """Return the constraints for a problem with `width` variables in each step."""
        if not self._count:
            return UNCOUPLED
        first_columns = width * np.arange(self._steps)[:, None]
        entries = []
        for numbers_by_step, term in self._terms:
            variables = first_columns + (term.columns - term.lag * width)
            numbers = numbers_by_step
            if term.is_total:
                numbers = np.repeat(numbers, len(term.columns), axis=1)
            gains = np.full(numbers.shape, term.gain)
            squares = np.full(numbers.shape, term.square / self._per_kw)
            counts = (numbers >= 0) & (gains != 0)
            counts[: term.lag] = False
            entries.append((numbers[counts], variables[counts], gains[counts], squares[counts]))
        by_entry = map(np.concatenate, zip(*entries, strict=True))
        return Coupling(*by_entry, *np.hstack(self._limits))


def without_soft_constraints_on(coupling: Coupling, is_chosen: Flags) -> Coupling:
    """Return the constraints, less the soft ones that bind only chosen columns."""
    is_of_another = ~is_chosen[coupling.variable % len(is_chosen)]
    binds_another = np.bincount(coupling.constraint, is_of_another, len(coupling)) > 0
    stays = binds_another | np.isinf(coupling.penalty)
    terms = stays[coupling.constraint]
    return Coupling(
        constraint=(stays.cumsum() - 1)[coupling.constraint[terms]],
        variable=coupling.variable[terms],
        gain=coupling.gain[terms],
        square=coupling.square[terms],
        lower=coupling.lower[stays],
        upper=coupling.upper[stays],
        penalty=coupling.penalty[stays],
    )
