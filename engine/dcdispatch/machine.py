"""What this process may use of the machine, and how."""

import atexit
import gc
import os


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def collect_garbage_less_often() -> None:
    """For processes of our own. Imports make a million objects that are never garbage.

    Searching them for cycles, as they are made and again at exit, takes a quarter of a year's run.
    """
    gc.set_threshold(100_000, 20)
    atexit.register(gc.freeze)
