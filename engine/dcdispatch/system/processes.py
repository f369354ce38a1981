"""What our processes do first: children follow their parent, and daemons listen for signals."""

import multiprocessing
import os
import signal
import threading
from multiprocessing.connection import wait

from dcdispatch.system.startup import defer_pandas, tune_process


def follow_parent() -> None:
    """Set up a child process: it leaves Ctrl-C to its parent, and ends whenever that ends."""

    def exit_with_parent() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            wait([parent.sentinel])
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_with_parent, daemon=True).start()
    tune_process()
    defer_pandas()


def stop_on_signals(stop: threading.Event) -> None:
    """Let SIGTERM and Ctrl-C set `stop`."""
    for number in (signal.SIGTERM, signal.SIGINT):
        # A new thread sets it, because the handler may interrupt one that holds the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
