"""Stopping a study between two pieces of work."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def deferred_signals() -> Iterator[Callable[[], None]]:
    """Gives a check that raises once SIGINT or SIGTERM has come. A second one acts at once.

    Raised at any moment, the exception may turn into another, and pass for a failed scenario.
    """
    received: list[int] = []

    def note(number: int, _: object) -> None:
        received.append(number)
        signal.signal(number, signal.SIG_DFL)

    def check() -> None:
        if received:
            raise (
                KeyboardInterrupt if received[0] == signal.SIGINT else SystemExit(128 + received[0])
            )

    is_main = threading.current_thread() is threading.main_thread()  # only that one gets signals
    before = {n: signal.signal(n, note) for n in (signal.SIGINT, signal.SIGTERM) if is_main}
    try:
        yield check
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
