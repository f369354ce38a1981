"""The subproblem's KKT system, in 2x2 blocks on the network's own pattern:

    [ H   A'         ] [ step in u     ]   [ -slope ]
    [ A  -compliance ] [ step in dual  ] = [ -miss  ]

A constraint with no compliance holds exactly, and one with a rigid compliance has its dual fixed.
"""

import numpy as np

from dcdispatch.opf.kernel.jit import inner
from dcdispatch.opf.kernel.records import RIGID, Model, Record


@inner
def rewind(m: Model) -> None:
    """Go back to the linearisation point."""
    for vertex in m.vertices:
        vertex.du = 0.0
        vertex.slope = vertex.gradient
    for constraint in m.constraints:
        constraint.value = constraint.exact
        constraint.dual = constraint.base_dual


@inner
def _assemble(m: Model) -> None:
    vertices, constraints = m.vertices, m.constraints
    for i in range(len(vertices)):
        vertex = vertices[i]
        vertex.uu = RIGID if vertex.held else vertex.hessian
        vertex.uy = vertex.jacobian
        vertex.yy = -constraints[i].compliance
        if vertex.state_compliance > 0:
            vertex.uu = 1 / vertex.state_compliance
    for local in constraints[len(vertices) :]:
        if local.compliance < RIGID:
            vertices[local.node].uu += local.gain * local.gain / local.compliance
    for entry in m.entries:
        entry.uu = entry.hessian
        entry.uy = entry.up
        entry.yu = entry.down
        entry.yy = -entry.coupling


@inner
def _catch_up(m: Model, pivot: Record) -> None:
    """Apply the updates that were deferred to this column.

    Between many long sums, such as vehicles' energies, most of the work is here. Gathered by
    column, it needs no search for each entry's place, and only the duals' quarter of each block.
    """
    vertices, entries = m.vertices, m.entries
    for own in entries[pivot.first : pivot.last]:
        vertices[own.below].right = own.yy
    e = pivot.first_deferred
    for _ in range(pivot.deferred):
        entry = entries[e]
        yu, yy = entry.uu, entry.uy
        for other in entries[e + 1 : vertices[entry.column].last]:
            vertices[other.below].right -= other.yu * yu + other.yy * yy
        e = entry.next_deferred
    for own in entries[pivot.first : pivot.last]:
        own.yy = vertices[own.below].right


@inner
def factorise(m: Model) -> bool:
    """Block LDL'. False unless the pivots' signs show that the solution will be a minimum."""
    _assemble(m)
    vertices, entries = m.vertices, m.entries
    excess_positive = 0
    for pivot in vertices:
        if pivot.deferred:
            _catch_up(m, pivot)
        determinant = pivot.uu * pivot.yy - pivot.uy * pivot.uy
        if determinant > 0:
            excess_positive += 1 if pivot.uu > 0 else -1
        elif not determinant < 0:
            return False
        scale = 1 / determinant
        uu, uy, yy = pivot.yy * scale, -pivot.uy * scale, pivot.uu * scale
        pivot.uu, pivot.uy, pivot.yy = uu, uy, yy

        for e in range(pivot.first, pivot.last):
            entry = entries[e]
            l_uu, l_uy = entry.uu * uu + entry.uy * uy, entry.uu * uy + entry.uy * yy
            l_yu, l_yy = entry.yu * uu + entry.yy * uy, entry.yu * uy + entry.yy * yy
            below = vertices[entry.below]
            below.yy -= l_yu * entry.yu + l_yy * entry.yy
            if entry.defers:
                entry.uu, entry.uy, entry.yu, entry.yy = entry.yu, entry.yy, l_yu, l_yy
                continue
            below.uu -= l_uu * entry.uu + l_uy * entry.uy
            below.uy -= l_uu * entry.yu + l_uy * entry.yy
            slot = np.int64(below.first)
            for f in range(e + 1, pivot.last):
                other = entries[f]
                while entries[slot].below != other.below:
                    slot += 1
                fill = entries[slot]
                fill.uu -= other.uu * l_uu + other.uy * l_uy
                fill.uy -= other.uu * l_yu + other.uy * l_yy
                fill.yu -= other.yu * l_uu + other.yy * l_uy
                fill.yy -= other.yu * l_yu + other.yy * l_yy
            entry.uu, entry.uy, entry.yu, entry.yy = l_uu, l_uy, l_yu, l_yy
    return excess_positive == 0


@inner
def _forward(m: Model) -> None:
    """Pose the right-hand side, and apply the factor to it."""
    vertices, constraints = m.vertices, m.constraints
    for i in range(len(vertices)):
        vertices[i].step_u = 0.0 if vertices[i].held else -vertices[i].slope
        vertices[i].step_y = -constraints[i].miss
    for local in constraints[len(vertices) :]:
        if local.miss != 0:
            vertices[local.node].step_u -= local.gain * local.miss / local.compliance
    for entry in m.entries:
        known, below = vertices[entry.column], vertices[entry.below]
        u, y = known.step_u, known.step_y
        below.step_u -= 0.0 if entry.defers else entry.uu * u + entry.uy * y
        below.step_y -= entry.yu * u + entry.yy * y


@inner
def solve(m: Model) -> None:
    """Find each vertex's `step_u` and each constraint's `step`."""
    vertices, entries, constraints = m.vertices, m.entries, m.constraints
    _forward(m)
    for i in range(len(vertices) - 1, -1, -1):
        vertex = vertices[i]
        u = vertex.uu * vertex.step_u + vertex.uy * vertex.step_y
        y = vertex.uy * vertex.step_u + vertex.yy * vertex.step_y
        for e in range(vertex.first, vertex.last):
            entry = entries[e]
            below = vertices[entry.below]
            u -= entry.uu * below.step_u + entry.yu * below.step_y
            y -= entry.uy * below.step_u + entry.yy * below.step_y
        vertex.step_u = 0.0 if vertex.held and vertex.state_compliance == 0 else u
        vertex.step_y = y
        constraints[i].step = y

    for local in constraints[len(vertices) :]:
        local.step = (local.gain * vertices[local.node].step_u + local.miss) / local.compliance


@inner
def take_step(m: Model, length: float) -> None:
    """Move along the solved direction, and bring the constraints' values up to date."""
    vertices, constraints = m.vertices, m.constraints
    for i in range(len(vertices)):
        vertex, constraint = vertices[i], constraints[i]
        vertex.du += 0.0 if vertex.held else length * vertex.step_u
        constraint.dual += length * constraint.step
        constraint.value = constraint.exact + vertex.jacobian * vertex.du
    for entry in m.entries:
        constraints[entry.below].value += entry.down * vertices[entry.column].du
        constraints[entry.column].value += entry.up * vertices[entry.below].du
    for local in constraints[len(vertices) :]:
        local.dual += length * local.step
        local.value = local.exact + local.gain * vertices[local.node].du


@inner
def update_slopes(m: Model) -> None:
    """Recompute the Lagrangian's slope, as a further solve from the moved point needs it."""
    vertices, constraints = m.vertices, m.constraints
    for i in range(len(vertices)):
        vertex = vertices[i]
        moved = constraints[i].dual - constraints[i].base_dual
        vertex.slope = vertex.gradient + vertex.hessian * vertex.du + vertex.jacobian * moved
    for entry in m.entries:
        a, b = vertices[entry.column], vertices[entry.below]
        constraint_a, constraint_b = constraints[entry.column], constraints[entry.below]
        a.slope += entry.hessian * b.du + entry.down * (constraint_b.dual - constraint_b.base_dual)
        b.slope += entry.hessian * a.du + entry.up * (constraint_a.dual - constraint_a.base_dual)
    for local in constraints[len(vertices) :]:
        vertices[local.node].slope += local.gain * (local.dual - local.base_dual)
