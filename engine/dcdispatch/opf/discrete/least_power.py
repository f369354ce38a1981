"""Powers that are either nothing or at least some value, such as a charger's.

An entry is one variable in one step. Entries form visits, and a visit may have one entry that is
exempt. Choosing a `Mode` for each entry makes the problem convex again.
"""

from dataclasses import dataclass, fields, replace
from enum import IntEnum

import numpy as np

from dcdispatch.common.arrays import Flags, Floats, Ints
from dcdispatch.opf.discrete.milp import Milp
from dcdispatch.opf.problem import LIMIT_TOLERANCE, PlanProblem, Solution, Steps

NO_COLUMN = -1


class Mode(IntEnum):
    """What an entry may take."""

    OFF = 0  # nothing
    ON = 1  # at least its least power
    EXEMPT = 2  # anything within its bounds


@dataclass(frozen=True)
class LeastPowers:
    """The entries of a plan, visit by visit and in the order of time.

    Their bounds in `Steps` allow every mode.
    """

    # These are by entry.
    step: Ints
    column: Ints
    least: Floats  # It is negative for a variable that is never positive.
    opposite: Ints  # the column that must be 0 while the entry is on, or `NO_COLUMN`
    balance: Ints  # where its power is drawn
    visit: Ints
    # This is by visit.
    has_exemption: Flags
    # A power, or a sum of powers, that misses its value by less than this shows only rounding.
    tolerance: float

    def sizes(self, x: Floats) -> Floats:
        """Return each entry's power as a positive number. `x` is by step and variable."""
        return np.asarray(x[self.step, self.column] * np.sign(self.least))

    def most(self, steps: Steps) -> Floats:
        """Return the largest size that each entry's bounds allow."""
        return np.maximum(self.sizes(steps.lower), self.sizes(steps.upper))

    def opposite_sizes(self, x: Floats) -> Floats:
        """Return, by entry, the value of its opposite variable, or 0 if it has none."""
        return np.where(self.opposite == NO_COLUMN, 0, x[self.step, self.opposite])

    def are_kept(self, x: Floats) -> bool:
        """Return whether no visit has more entries under their least power than it may have."""
        net = self.sizes(x) - self.opposite_sizes(x)
        is_low = (net > self.tolerance) & (net < np.abs(self.least) - self.tolerance)
        low_counts = np.bincount(self.visit, is_low, len(self.has_exemption))
        return bool((low_counts <= self.has_exemption).all())


@dataclass(frozen=True, kw_only=True)
class PlanWithLeastPowers(PlanProblem):
    """A plan in which some variables have a least power."""

    least_powers: LeastPowers

    def relaxed(self) -> PlanProblem:
        """Return the plan without its least powers."""
        return PlanProblem(*(getattr(self, field.name) for field in fields(PlanProblem)))

    def is_better(self, plan: Solution, other: Solution) -> bool:
        """Return whether a plan beats the other. The network's limits count before all else.

        A mode can force a power, so a plan may meet a soft constraint by breaking a limit.
        """
        if plan.converged[0] and other.converged[0]:
            excess = self.excess(plan)
            other_excess = self.excess(other)
            if abs(excess - other_excess) > LIMIT_TOLERANCE + 1e-6 * other.violation[0]:
                return excess < other_excess
        return bool(plan.is_better(other)[0])

    def excess(self, plan: Solution) -> float:
        """Return a plan's violation without the shortfall of its soft constraints."""
        _, shortfall = self.coupling.misses(plan.x)
        return float(plan.violation[0] - shortfall)

    def with_modes(self, modes: Ints) -> PlanProblem:
        """Return the plan whose bounds keep each entry in its mode."""
        entries = self.least_powers
        lower = self.steps.lower.copy()
        upper = self.steps.upper.copy()
        most = np.where(modes == Mode.OFF, 0, entries.most(self.steps))
        least = np.where(modes == Mode.ON, np.minimum(np.abs(entries.least), most), 0)
        is_negative = entries.least < 0
        lower[entries.step, entries.column] = np.where(is_negative, -most, least)
        upper[entries.step, entries.column] = np.where(is_negative, -least, most)
        is_closed = (modes == Mode.ON) & (entries.opposite != NO_COLUMN)
        upper[entries.step[is_closed], entries.opposite[is_closed]] = 0
        return replace(self.relaxed(), steps=replace(self.steps, lower=lower, upper=upper))


def add_modes(milp: Milp, problem: PlanWithLeastPowers, x: Ints) -> Ints:
    """Add the binary variables that choose each entry's mode. `x` is by step and variable.

    The result has two rows, by entry: whether it is on, and whether it is exempt and lower.
    """
    entries = problem.least_powers
    power = x[entries.step, entries.column]
    sign = np.sign(entries.least)
    least = np.abs(entries.least)
    zeros = np.zeros(len(least))
    is_on = milp.add_variables(zeros, 1, 0, is_integer=True)
    is_low = milp.add_variables(zeros, entries.has_exemption[entries.visit], 0, is_integer=True)

    at_least = milp.add_constraints(zeros, np.inf)
    milp.add_terms(at_least, power, sign)
    milp.add_terms(at_least, is_on, -least)
    at_most = milp.add_constraints(-np.inf, zeros)
    milp.add_terms(at_most, power, sign)
    milp.add_terms(at_most, is_on, -entries.most(problem.steps))
    milp.add_terms(at_most, is_low, -least)
    one_mode = milp.add_constraints(-np.inf, zeros + 1)
    milp.add_terms(one_mode, is_on, 1)
    milp.add_terms(one_mode, is_low, 1)
    one_exemption = milp.add_constraints(-np.inf, np.ones(len(entries.has_exemption)))
    milp.add_terms(one_exemption[entries.visit], is_low, 1)

    # The opposite variable is at most its upper bound times (1 - is_on).
    most_opposite = entries.opposite_sizes(problem.steps.upper)
    of = np.flatnonzero(most_opposite > 0)
    one_way = milp.add_constraints(-np.inf, most_opposite[of])
    milp.add_terms(one_way, x[entries.step[of], entries.opposite[of]], 1)
    milp.add_terms(one_way, is_on[of], most_opposite[of])
    return np.array([is_on, is_low])


def modes_chosen(binaries: Floats) -> Ints:
    """Return each entry's mode, from the values of the variables of `add_modes`."""
    is_on, is_low = binaries > 0.5
    return np.asarray(Mode.ON * is_on + Mode.EXEMPT * is_low)
