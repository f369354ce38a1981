"""The order in which a sparse factorisation takes the unknowns, and the entries that it fills."""

import heapq
from collections.abc import Iterable, Sequence
from itertools import count

Edge = tuple[int, int]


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
    return [*order, *last]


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
