"""Coupled steps: each step's network, reduced to the nodes where something is decided.

A passive node has no variable and no limit that is watched. Eliminating it from the KKT system
leaves a subproblem of the same form, so this is done once for each linearisation, and the
interior-point method then works on what remains of all the steps together: the plan's model.
"""

from typing import Any, NamedTuple

from dcdispatch.opf.kernel import kkt, physics
from dcdispatch.opf.kernel.interior import resume_interior, solve_interior
from dcdispatch.opf.kernel.jit import YES, entry, inner
from dcdispatch.opf.kernel.linearise import is_convex, linearise, set_curvature
from dcdispatch.opf.kernel.records import NODE, RIGID, Inputs, Model, Point
from dcdispatch.opf.kernel.steps import load_step, set_voltages
from dcdispatch.opf.problem import LONGEST_MOVE

# A coupling constraint gets no stiffness from the network, so it must not be softer than this.
MOST_SOFTNESS = 1e-7


class Reduction(NamedTuple):
    """Each array has a row for each step. The step's model has its passive nodes first."""

    constraint_at: Any  # for each constraint that is kept, its place in the plan's model
    entry_at: Any  # likewise
    passive: Any  # for each passive node, its moves in u and dual were the others to stand still
    factors: Any  # for each entry in a passive node's column, the block of the factor


@inner
def _linearise_step(m: Model, given: Inputs, point: Point, t: int, is_exact: bool) -> None:
    load_step(m, given, t)
    set_voltages(m, point.u[t])
    for constraint in m.constraints:
        constraint.dual = point.dual[t, constraint.index]
    physics.evaluate(m)
    for variable in m.variables[: m.state[0].decisions]:
        variable.x = min(max(point.x[t, variable.column], variable.lo), variable.hi)
    linearise(m)
    set_curvature(m, m.state[0].caution > 0)
    if not (is_exact or is_convex(m)):
        set_curvature(m, YES)


@inner
def _eliminate_passive(m: Model, reduction: Reduction, t: int) -> bool:
    passive, factors = reduction.passive[t], reduction.factors[t]
    kkt.rewind(m)
    for r in range(len(m.constraints)):
        constraint, is_vertex = m.constraints[r], r < len(m.vertices)
        constraint.compliance = 0.0 if is_vertex else RIGID
        constraint.miss = constraint.exact if is_vertex else 0.0
    kkt.assemble(m)
    is_sound = kkt.eliminate(m, len(passive))
    kkt.forward(m, len(factors))
    for i in range(len(passive)):
        vertex = m.vertices[i]
        passive[i, 0] = vertex.uu * vertex.step_u + vertex.uy * vertex.step_y
        passive[i, 1] = vertex.uy * vertex.step_u + vertex.yy * vertex.step_y
    for e in range(len(factors)):
        block = m.entries[e]
        factors[e, 0], factors[e, 1] = block.uu, block.uy
        factors[e, 2], factors[e, 3] = block.yu, block.yy
    return is_sound


@inner
def _hand_over(m: Model, plan: Model, reduction: Reduction, t: int, columns: int) -> None:
    passive, factors = reduction.passive.shape[1], reduction.factors.shape[1]
    for k, place in enumerate(reduction.constraint_at[t]):
        own, kept = m.constraints[passive + k], plan.constraints[place]
        kept.base_dual, kept.exact, kept.gain = own.dual, own.exact, own.gain
        if passive + k < len(m.vertices):
            vertex, twin = m.vertices[passive + k], plan.vertices[place]
            twin.hessian = 0.0 if vertex.held else vertex.uu
            twin.jacobian, twin.gradient, kept.exact = vertex.uy, -vertex.step_u, -vertex.step_y
    for k, place in enumerate(reduction.entry_at[t]):
        block, twin = m.entries[factors + k], plan.entries[place]
        twin.hessian, twin.up, twin.down = block.uu, block.uy, block.yu
    for variable in m.variables[: m.state[0].decisions]:
        if variable.exponent > 0:
            twin = plan.variables[t * columns + variable.column]
            share = (twin.x - twin.lo) / (twin.hi - twin.lo) if twin.lo < twin.hi else 0.0
            twin.lo, twin.hi = variable.lo, variable.hi
            twin.x = twin.lo + share * (twin.hi - twin.lo)
    plan.state[0].softness = min(plan.state[0].softness, m.state[0].softness)


@entry
def reduce_steps(
    m: Model, plan: Model, reduction: Reduction, given: Inputs, point: Point, is_exact: bool
) -> bool:
    """Pose the plan's subproblem. Unless the curvature `is_exact`, each step's is convex."""
    plan.state[0].softness = MOST_SOFTNESS
    for t in range(len(point.u)):
        _linearise_step(m, given, point, t, is_exact)
        if not _eliminate_passive(m, reduction, t):
            return False
        _hand_over(m, plan, reduction, t, point.x.shape[1])
    return True


@entry
def solve_plan(plan: Model, resume: bool, aim: float) -> bool:
    return resume_interior(plan, aim) if resume else solve_interior(plan, aim)


@inner
def _expand_step(m: Model, plan: Model, reduction: Reduction, t: int) -> None:
    """Find every vertex's `step_u` and `step_y` from those that were kept."""
    vertices, passive, factors = m.vertices, reduction.passive[t], reduction.factors[t]
    for i in range(len(passive), len(vertices)):
        place = reduction.constraint_at[t, i - len(passive)]
        vertices[i].step_u = plan.vertices[place].du
        vertices[i].step_y = plan.constraints[place].dual - plan.constraints[place].base_dual
    for i in range(len(passive) - 1, -1, -1):
        vertex, u, y = vertices[i], passive[i, 0], passive[i, 1]
        for e in range(vertex.first, vertex.last):
            below = vertices[m.entries[e].below]
            u -= factors[e, 0] * below.step_u + factors[e, 2] * below.step_y
            y -= factors[e, 1] * below.step_u + factors[e, 3] * below.step_y
        vertex.step_u, vertex.step_y = u, y


@entry
def move_point(m: Model, plan: Model, reduction: Reduction, point: Point) -> float:
    """Make the subproblem's answer the next linearisation point; return the largest change."""
    change, passive, columns = 0.0, reduction.passive.shape[1], point.x.shape[1]
    for t in range(len(point.u)):
        _expand_step(m, plan, reduction, t)
        u, dual, steepest = point.u[t], point.dual[t], LONGEST_MOVE
        for i in range(len(m.vertices)):
            if m.constraints[i].kind == NODE:
                move = abs(m.vertices[i].step_u)
                change, v = max(change, move), 1 + u[m.constraints[i].index]
                steepest = move / v if move > steepest * v else steepest
        for i in range(len(m.vertices)):
            if m.constraints[i].kind == NODE:
                u[m.constraints[i].index] += LONGEST_MOVE / steepest * m.vertices[i].step_u
            if i < passive:
                dual[m.constraints[i].index] += m.vertices[i].step_y
        for k, place in enumerate(reduction.constraint_at[t]):
            dual[m.constraints[passive + k].index] = plan.constraints[place].dual
        for column in range(columns):
            point.x[t, column] = plan.variables[t * columns + column].x
    for constraint in plan.constraints:
        constraint.base_dual = constraint.dual
    return change
