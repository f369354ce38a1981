"""Where tasks run: in local processes, or on a Dask cluster."""

from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import contextmanager
from functools import partial

from dcdispatch.errors import StorageError, quoted, refuse
from dcdispatch.logs import log
from dcdispatch.machine import cores
from dcdispatch.study.tasks import SolvedPeriod, Task, work
from dcdispatch.study.workers import Workers

CONNECT_SECONDS = 20


class Pool:
    def __init__(self, start: Callable[[], Executor], size: int, is_local: bool) -> None:
        self._start, self.size, self.is_local = start, size, is_local
        self._executor = start()

    def submit(self, task: Task) -> "Future[list[SolvedPeriod]]":
        try:
            return self._executor.submit(work, task)
        except BrokenExecutor:  # a local worker was killed, and took the pool with it
            self.close()
            self._executor = self._start()
            return self._executor.submit(work, task)

    def close(self) -> None:
        self._executor.shutdown()


@contextmanager
def open_pool(scheduler: str | None, workers: int | None, log_level: str) -> Iterator[Pool]:
    if scheduler is not None:
        with _cluster(scheduler) as pool:
            yield pool
        return
    size = workers or cores()
    pool = Pool(Workers(size, log_level).start, size, is_local=True)
    try:
        yield pool
    finally:
        pool.close()


@contextmanager
def _cluster(address: str) -> Iterator[Pool]:
    try:
        from distributed import Client  # noqa: PLC0415 (an optional extra)
    except ImportError:
        remedy = "Install the extra: pip install '.[cluster]' in the project's folder."
        raise refuse("--scheduler", "Dask is not installed.", remedy) from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise refuse(
            "--scheduler", f"{quoted(address)} is not an address.", "Write it like tcp://host:8786."
        ) from error
    except OSError as error:
        raise StorageError(
            f"No Dask scheduler answers at {address}. Check that it runs."
        ) from error
    with client:
        if not (threads := sum(client.nthreads().values())):
            log.warning("waiting for workers", scheduler=address)
        yield Pool(partial(client.get_executor, pure=False), max(threads, 2), is_local=False)
