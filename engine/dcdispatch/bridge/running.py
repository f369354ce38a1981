"""The bridge as a process: its threads, its health, and how it ends."""

import gc
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import filelock

from dcdispatch.bridge.exchange import Exchange
from dcdispatch.bridge.feeds.downloader import Downloader
from dcdispatch.case.case import output_of
from dcdispatch.case.schema import CaseData
from dcdispatch.clock.timeline import SECOND, now
from dcdispatch.common.errors import StorageError
from dcdispatch.results.transaction import writing_to
from dcdispatch.schedule import watchdog
from dcdispatch.schedule.bridge_health import (
    WRITTEN_EVERY,
    BridgeHealth,
    write_bridge_health,
)
from dcdispatch.system.logs import log

# Messages are gathered for this long between two turns. Without any, a turn comes this often.
SHORTEST_PAUSE_S = 0.1
LONGEST_PAUSE_S = 0.25
CONNECTING_S = 20  # `--once` waits this long for the broker.
FEEDS_CHECKED_EVERY_S = 1.0
# A change in the health, such as a higher count, is written after at most this long.
HEALTH_CHECKED_EVERY = 5 * SECOND


class Bridge:
    """One case's bridge. Making it refuses bad input, and touches no network."""

    def __init__(self, path: Path, case: CaseData, clock: Callable[[], int] = now) -> None:
        self._case = case
        self._out = output_of(case)
        self._clock = clock
        self._downloader = Downloader(case, clock)
        self._disk = ThreadPoolExecutor(1, "disk")
        self._loader = ThreadPoolExecutor(1, "loader")
        self._exchange = (
            Exchange(path, case, clock, self._disk, self._loader) if case.mqtt else None
        )
        self._written_health: BridgeHealth | None = None
        self._health_checked_at = 0

    def run(self, stop: threading.Event) -> None:
        """Exchange with the broker and download the feeds, until `stop` is set."""
        with self._running(is_once=False):
            feeds = threading.Thread(target=self._download_feeds, args=[stop], daemon=True)
            feeds.start()
            gc.freeze()  # What was imported is never garbage, so the collector need not search it.
            log.info("bridging", case=self._case.name)
            while not stop.wait(SHORTEST_PAUSE_S):
                if self._exchange:
                    self._exchange.link.has_news.wait(LONGEST_PAUSE_S - SHORTEST_PAUSE_S)
                    self._exchange.link.has_news.clear()
                    self._exchange.turn()
                self._report_health()
        log.info("stopped")

    def run_once(self) -> BridgeHealth:
        """Download the feeds, publish the set-points in force, and return how that went."""
        with self._running(is_once=True):
            self._downloader.download_all()
            if self._exchange:
                link = self._exchange.link
                give_up = time.monotonic() + CONNECTING_S
                while not (link.is_connected or link.error) and time.monotonic() < give_up:
                    time.sleep(SHORTEST_PAUSE_S)
                self._exchange.turn()
            return self._health(is_once=True)

    @property
    def no_set_points(self) -> str | None:
        """Why the last message to the broker had no set-points, if it had none."""
        return self._exchange.schedule.step.reason if self._exchange else None

    @contextmanager
    def _running(self, is_once: bool) -> Iterator[None]:
        """Hold the connection, and at the end write the readings and the last health."""
        if self._exchange:
            self._exchange.link.open()
        try:
            yield
        finally:
            health = replace(self._health(is_once), is_running=False)
            if self._exchange:
                self._exchange.close()
            self._loader.shutdown(wait=False)
            self._disk.submit(self._write_health, health)
            self._disk.shutdown()

    def _download_feeds(self, stop: threading.Event) -> None:
        while not stop.is_set():
            self._downloader.download_due()
            stop.wait(FEEDS_CHECKED_EVERY_S)

    def _report_health(self) -> None:
        """Write the health if it has changed or is old, and tell systemd that the bridge lives."""
        time_now = self._clock()
        written = self._written_health
        is_connected = self._exchange.link.is_connected if self._exchange else None
        is_same_link = written is not None and written.is_connected == is_connected
        if is_same_link and abs(time_now - self._health_checked_at) < HEALTH_CHECKED_EVERY:
            return
        self._health_checked_at = time_now
        watchdog.feed()
        gc.collect()  # For speed, the command otherwise lets reference cycles pile up.
        health = self._health(is_once=False)
        if written is None or _is_worth_writing(health, written):
            self._written_health = health
            self._disk.submit(self._write_health, health)

    def _write_health(self, health: BridgeHealth) -> None:
        try:
            write_bridge_health(self._out, health)
        except OSError as error:  # `status` then finds the bridge silent.
            log.error("status not written", reason=str(error))

    def _health(self, is_once: bool) -> BridgeHealth:
        time_now = self._clock()
        health = BridgeHealth(
            name=self._case.name,
            timezone=self._case.timezone,
            last_seen=time_now,
            is_running=True,
            was_run_once=is_once,
            is_connected=None,
            feeds=self._downloader.health(),
        )
        exchange = self._exchange
        if exchange is None:
            return health
        link_error = exchange.link.error
        if is_once and not exchange.link.is_connected:
            link_error = (
                link_error or "The broker does not answer. Check the url's scheme and port."
            )
        return replace(
            health,
            is_connected=exchange.link.is_connected,
            errors=list(
                dict.fromkeys(filter(None, [link_error, *exchange.recorder.errors.values()]))
            ),
            rule_reason=exchange.rule_reason,
            readings=exchange.intake.reading_count,
            silent_topics=exchange.silent_topics(time_now),
            passed_over=list(exchange.intake.passed_over.values()),
        )


def _is_worth_writing(health: BridgeHealth, written: BridgeHealth) -> bool:
    """Return whether the written health is old, or differs in more than its time and readings."""
    is_old = abs(health.last_seen - written.last_seen) >= WRITTEN_EVERY
    return (
        is_old or replace(health, last_seen=written.last_seen, readings=written.readings) != written
    )


@contextmanager
def only_bridge(case: CaseData) -> Iterator[None]:
    """Keep a second bridge away from the case. The two would write each reading twice."""
    out = output_of(case)
    lock = filelock.FileLock(out / ".bridge.lock", timeout=0)
    with writing_to(out):
        out.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise StorageError(f"Another bridge is running for {out}. Stop it first.") from None
    try:
        yield
    finally:
        lock.release()
