"""The kernel's working tables. Each thread has its own copy.

Every constraint is a row: a quantity that depends on the voltages must equal the sum of the
row's segments, each a bounded variable with a linear cost. For a node the quantity is the power
that it needs and the segments are its offers. For a limit it is a voltage or a current, and the
segments are the allowed range, at no cost, and an excess on either side, at a penalty.

The first rows are vertices of the sparse matrix, in elimination order, each with two unknowns:
a voltage and a price. The rest are gauges, which watch one node and fold into its diagonal.
"""

from typing import Any, NamedTuple

import numpy as np

Record = Any
Table = Any

# Kinds of row.
NODE, CURRENT, STORE, VOLTAGE, DROOP = range(5)

# On a diagonal, this pins the unknown exactly. Its square is still a finite number.
RIGID = 1e60


def _record(floats: str, ints: str = "", flags: str = "") -> np.dtype[np.void]:
    groups = ((floats, np.float64), (ints, np.uint32), (flags, np.bool_))
    return np.dtype([(name, kind) for names, kind in groups for name in names.split()], align=True)


VERTEX = _record(
    "u du "  # the linearisation point, and the subproblem's move from it
    "outflow "  # current into the lines: (G v)
    "hessian jacobian "  # the diagonals of the subproblem's H and A
    "gradient slope "  # of the Lagrangian in u: at the linearisation point, and after the move
    "give "  # of a store's charge, which takes the place of u in the linear system
    "uu uy yy "  # the 2x2 pivot, then its inverse
    "step_u step_y "  # the right-hand side, then the solution
    "diagonal right",  # the same for matrices with one unknown a vertex
    ints="first last",  # its column of entries
    flags="held",  # u cannot move; also true of vertices that are not nodes
)

ENTRY = _record(
    "hessian down up "  # H[below, column], A[below, column] and A[column, below]
    "coupling "  # between the two prices, through offers that enter both rows
    "carry "  # like `down`, for the charge that one store hands to the next
    "uu uy yu yy "  # the block of the matrix, then of its factor
    "scalar",
    ints="below column",
)

ROW = _record(
    "demand "
    "exact value "  # the quantity at the linearisation point, and its linear model after the move
    "base_price price "  # likewise
    "level side "  # where the row is guessed to be on its staircase
    "min_value max_value min_price max_price "  # the piece of the staircase at that place
    "compliance miss step "  # its line of the linear system: A du - compliance step = -miss
    "gain "  # a gauge's derivative in u
    "droop_g droop_u "
    "dual",  # the multiplier that the proof tries
    ints="kind index first last node marginal",  # `index` is its place in the caller's arrays
    flags="flat",  # the price is known and the value is free, not the other way round
)

LINE = _record("g", ints="a b entry meter entry_a entry_b", flags="metered")

SEGMENT = _record(
    "x lo hi cost "  # as the subproblem sees them
    "rated_lo rated_hi own_cost waste penalty link_gain "
    "room_lo room_hi push_lo push_hi "  # interior point: the bounds' slacks and multipliers
    "give pull dx dpush_lo dpush_hi",
    ints="row offer exponent link entry",
    flags="linked is_load is_holder inside",
)

STATE = _record(
    "loss_weight drop tolerance "
    "penalty_weight "  # the cost of one unit of broken limit
    "softness "  # the compliance of a row that is meant to hold exactly
    "caution "  # how many times the curvature is added again
    "change residual violation objective bound loadability",
    ints="offers max_iterations iterations",
    flags="minimise_cost full warm_start prove has_stores",
)


class Model(NamedTuple):
    vertices: Table
    entries: Table
    rows: Table
    lines: Table
    segments: Table  # the offers come first
    supplied: Table  # the rows that have offers
    state: Table  # one record
    trace: Table
