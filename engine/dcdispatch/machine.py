"""How many of the machine's cores a solve may use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_sharing = ContextVar("is_sharing", default=False)


def cores() -> int:
    if _is_sharing.get():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def on_one_core() -> Iterator[None]:
    """For work that runs beside more of its kind, where threads of its own would only compete."""
    token = _is_sharing.set(True)
    try:
        yield
    finally:
        _is_sharing.reset(token)
