"""The order in which a sparse factorisation takes the unknowns, and the entries that it fills."""

import heapq
import math
from collections.abc import Iterable
from itertools import count

Edge = tuple[int, int]

FITS_THE_CACHE = 400  # vertices


class Elimination:
    """A graph whose vertices are taken out in turn. Each leaves its neighbours joined."""

    def __init__(self, size: int, edges: Iterable[Edge]) -> None:
        self._neighbours: list[set[int]] = [set() for _ in range(size)]
        self._taken: set[int] = set()
        for a, b in edges:
            self._neighbours[a].add(b)
            self._neighbours[b].add(a)

    def take(self, vertices: Iterable[int], most_degree: float = math.inf) -> list[int]:
        """Of these, the one with the fewest neighbours first, while that is at most `most_degree`.

        A radial feeder then fills nothing. Ties go to the vertex that waited longest, which
        interleaves the branches, so the processor can work on several at once.
        """
        neighbours, waiting, arrival = self._neighbours, set(vertices) - self._taken, count()
        queue = [(len(neighbours[a]), next(arrival), a) for a in sorted(waiting)]
        heapq.heapify(queue)
        order = []
        while queue and queue[0][0] <= most_degree:
            degree, _, a = heapq.heappop(queue)
            if a not in waiting or degree != len(neighbours[a]):
                continue
            waiting.remove(a)
            order.append(a)
            for b in sorted(neighbours[a]):
                neighbours[b] |= neighbours[a]
                neighbours[b] -= {a, b}
                if b in waiting:
                    heapq.heappush(queue, (len(neighbours[b]), next(arrival), b))
        self._taken.update(order)
        return self._branch_by_branch(order) if len(order) > FITS_THE_CACHE else order

    def _branch_by_branch(self, order: list[int]) -> list[int]:
        """A postorder of the elimination tree: the same fill, with neighbours close in memory."""
        rank = {vertex: place for place, vertex in enumerate(order)}
        children: dict[int, list[int]] = {}
        for vertex in order:
            later = (b for b in self._neighbours[vertex] if b in rank)
            children.setdefault(min(later, key=rank.__getitem__, default=-1), []).append(vertex)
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
