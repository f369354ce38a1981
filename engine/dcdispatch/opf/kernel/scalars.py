"""Symmetric systems with one unknown a vertex, on the same pattern as `kkt`."""

import numpy as np

from dcdispatch.opf.kernel.jit import YES, inner
from dcdispatch.opf.kernel.records import RIGID, Model


@inner
def clear(m: Model, pins_floating: bool) -> None:
    for vertex in m.vertices:
        vertex.diagonal = RIGID if vertex.held or (pins_floating and vertex.is_reference) else 0.0
        vertex.right = 0.0
    for entry in m.entries:
        entry.scalar = 0.0


@inner
def set_conductances(m: Model) -> None:
    """G, with every reference pinned."""
    clear(m, YES)
    for line in m.lines:
        m.vertices[line.a].diagonal += line.g
        m.vertices[line.b].diagonal += line.g
        m.entries[line.entry].scalar -= line.g


@inner
def eliminate(m: Model, but_for_last: bool) -> bool:
    """LDL', applied to the right-hand side as it goes. False unless positive definite.

    Where `but_for_last`, the last pivot of each part may have either sign.
    """
    vertices, entries = m.vertices, m.entries
    for pivot in vertices:
        if but_for_last and pivot.is_last:
            continue
        if not pivot.diagonal > 0:
            return False
        inverse = 1 / pivot.diagonal
        for e in range(pivot.first, pivot.last):
            entry = entries[e]
            factor = entry.scalar * inverse
            below = vertices[entry.below]
            below.diagonal -= factor * entry.scalar
            below.right -= factor * pivot.right
            slot = np.int64(below.first)
            for f in range(e + 1, pivot.last):
                while entries[slot].below != entries[f].below:
                    slot += 1
                entries[slot].scalar -= factor * entries[f].scalar
            entry.scalar = factor
    return True


@inner
def substitute(m: Model) -> None:
    """Finish the solve that `eliminate` began; the solution replaces `right`."""
    vertices, entries = m.vertices, m.entries
    for i in range(len(vertices) - 1, -1, -1):
        vertex = vertices[i]
        value = vertex.right / vertex.diagonal
        for e in range(vertex.first, vertex.last):
            value -= entries[e].scalar * vertices[entries[e].below].right
        vertex.right = 0.0 if vertex.is_reference else value
