"""A variable's terms in its constraints, linear x + square x²: exactly, and as tangents."""

from dcdispatch.opf.kernel.jit import inner
from dcdispatch.opf.kernel.records import Model, Record


@inner
def value_of(term: Record, x: float) -> float:
    return float(x * (term.linear + term.square * x))


@inner
def slope_of(term: Record, x: float) -> float:
    return float(term.linear + 2 * term.square * x)


@inner
def linearise_terms(m: Model) -> None:
    """At the anchors. What that drops goes into the variable's curvature, weighted by the duals."""
    terms, constraints, caution = m.terms, m.constraints, m.state[0].caution
    for variable in m.variables:
        dropped = 0.0
        for term in terms[variable.first : variable.last]:
            if term.square != 0:
                constraint = constraints[term.constraint]
                term.gain = slope_of(term, variable.anchor)
                constraint.exact += term.square * variable.anchor**2
                dropped -= 2 * term.square * constraint.base_dual
        variable.damping = max(dropped, -variable.curvature) + caution * abs(dropped)
    for product in m.products:
        product.gain = terms[product.one].gain * terms[product.other].gain


@inner
def tangent_error(m: Model) -> float:
    """The most by which a term differs from its tangent, where the variables now stand."""
    error = 0.0
    for variable in m.variables:
        for term in m.terms[variable.first : variable.last]:
            error = max(error, abs(term.square) * (variable.x - variable.anchor) ** 2)
    return error
