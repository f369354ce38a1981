"""Starting the local worker processes."""

import multiprocessing
import os
import sys
from concurrent.futures import Executor, ProcessPoolExecutor
from multiprocessing import forkserver
from multiprocessing.synchronize import Semaphore

from dcdispatch.logs import send_to_standard_error
from dcdispatch.runs.processes import follow_parent


class Workers:
    """Where forking is safe, one process imports the solver for all, starting at once."""

    def __init__(self, count: int, log_level: str) -> None:
        self._count, self._log_level = count, log_level
        can_fork = sys.platform == "linux"
        self._context = multiprocessing.get_context("forkserver" if can_fork else "spawn")
        if can_fork:
            os.environ["PYTHONSAFEPATH"] = "1"  # or it would import the user's own random.py
            self._context.set_forkserver_preload(["dcdispatch.study.preload"])
            forkserver.ensure_running()

    def start(self) -> Executor:
        voice = self._context.Semaphore(1)
        return ProcessPoolExecutor(self._count, self._context, _begin, (voice, self._log_level))


def _begin(voice: Semaphore, log_level: str) -> None:
    """One worker speaks for all, so that the user hears once that the solver is being compiled."""
    follow_parent()
    if voice.acquire(block=False):
        send_to_standard_error("info" if log_level == "debug" else log_level)
