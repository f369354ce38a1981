"""The order in which a sparse factorisation takes the unknowns, and the entries that it fills."""

import heapq
from collections.abc import Iterable, Sequence
from itertools import count

Edge = tuple[int, int]

FITS_THE_CACHE = 400  # vertices


def minimum_degree(size: int, edges: Iterable[Edge], last: Sequence[int]) -> list[int]:
    """Take the vertex with the fewest neighbours first, and those in `last` at the end.

    A radial feeder then fills nothing. Ties go to the vertex that waited longest, which
    interleaves the branches, so the processor can work on several at once.
    """
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for a, b in edges:
        neighbours[a].add(b)
        neighbours[b].add(a)
    taken = set(last)
    arrival = count()
    queue = [(len(neighbours[a]), next(arrival), a) for a in range(size)]
    heapq.heapify(queue)
    order = []
    while queue:
        degree, _, a = heapq.heappop(queue)
        if a in taken or degree != len(neighbours[a]):
            continue
        taken.add(a)
        order.append(a)
        for b in sorted(neighbours[a]):
            neighbours[b] |= neighbours[a]
            neighbours[b] -= {a, b}
            heapq.heappush(queue, (len(neighbours[b]), next(arrival), b))
    return [*(_branch_by_branch(order, neighbours) if size > FITS_THE_CACHE else order), *last]


def _branch_by_branch(order: list[int], neighbours: list[set[int]]) -> list[int]:
    """A postorder of the elimination tree: the same fill, but neighbours lie together in memory."""
    rank = {vertex: place for place, vertex in enumerate(order)}
    children: dict[int, list[int]] = {}
    for vertex in order:
        parent = min((b for b in neighbours[vertex] if b in rank), key=rank.__getitem__, default=-1)
        children.setdefault(parent, []).append(vertex)
    backwards, stack = [], children.get(-1, [])
    while stack:
        backwards.append(stack.pop())
        stack += children.get(backwards[-1], [])
    return backwards[::-1]


def filled_columns(size: int, edges: Iterable[Edge]) -> list[list[int]]:
    """The rows below the diagonal in each column of the factor, for vertices already in order."""
    below: list[set[int]] = [set() for _ in range(size)]
    for a, b in edges:
        below[min(a, b)].add(max(a, b))
    columns = []
    for rows in below:
        column = sorted(rows)
        if column:
            below[column[0]].update(column[1:])
        columns.append(column)
    return columns
