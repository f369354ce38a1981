"""Starting the local worker processes."""

import multiprocessing
import os
import sys
from concurrent.futures import Executor, ProcessPoolExecutor
from multiprocessing import forkserver
from multiprocessing.synchronize import Semaphore

from dcdispatch.logs import send_to_standard_error
from dcdispatch.runs.processes import follow_parent

_CAN_FORK = sys.platform == "linux"


def import_ahead() -> None:
    """Where forking is safe, one process imports the solver for all workers, starting at once."""
    if _CAN_FORK:
        os.environ["PYTHONSAFEPATH"] = "1"  # or it would import the user's own random.py
        forkserver.set_forkserver_preload(["dcdispatch.study.preload"])
        forkserver.ensure_running()


def start_workers(count: int, log_level: str) -> Executor:
    context = multiprocessing.get_context("forkserver" if _CAN_FORK else "spawn")
    return ProcessPoolExecutor(count, context, _begin, (context.Semaphore(1), log_level))


def _begin(voice: Semaphore, log_level: str) -> None:
    """One worker speaks for all, so that the user hears once that the solver is being compiled."""
    follow_parent()
    if voice.acquire(block=False):
        send_to_standard_error("info" if log_level == "debug" else log_level)
