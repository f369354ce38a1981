"""The machine's cores: how many a solve may use, and sharing work among them."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_is_sharing = ContextVar("is_sharing", default=False)


def cores() -> int:
    if _is_sharing.get():
        return 1
    return len(_allowed_cores()) or os.cpu_count() or 1


def _allowed_cores() -> list[int]:
    """Empty where the system does not tell."""
    return list(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def on_all_cores(work: Callable[[int], None], pieces: Sequence[int]) -> None:
    """Threads that hand each other Python's lock tend to end up on one core, so each gets its own.

    With cores to spare, the system knows better which are idle.
    """
    threads = min(len(pieces), cores())
    if threads <= 1:
        for piece in pieces:
            work(piece)
        return
    waiting = deque(pieces)

    def drain(core: int | None) -> None:
        if core is not None:
            with suppress(OSError):  # a sandbox may forbid it
                os.sched_setaffinity(0, [core])
        for piece in _taken_from(waiting):
            work(piece)

    own = _allowed_cores()
    with ThreadPoolExecutor(threads) as pool:
        try:
            list(pool.map(drain, own if len(own) == threads else [None] * threads))
        finally:
            waiting.clear()  # so that Ctrl-C waits only for the pieces under way


def _taken_from(waiting: deque[int]) -> Iterator[int]:
    with suppress(IndexError):
        while True:
            yield waiting.popleft()


@contextmanager
def on_one_core() -> Iterator[None]:
    """For work that runs beside more of its kind, where threads of its own would only compete."""
    token = _is_sharing.set(True)
    try:
        yield
    finally:
        _is_sharing.reset(token)
