"""How the kernel is compiled and cached."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pkgutil import iter_modules
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from dcdispatch.opf import kernel

Function = TypeVar("Function", bound=Callable[..., Any])

# numba compiles a function afresh for each literal that it is called with, but not for these.
YES, NO = cast(bool, np.True_), cast(bool, np.False_)
FIRST = cast(int, np.int64(0))


def inner(function: Function) -> Function:
    """Compile a function that only the kernel calls.

    It allocates nothing, so it goes without reference counts, which cost more than most of
    these functions do.
    """
    options: Any = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(
        Function, numba.njit(error_model="numpy", fastmath={"contract"}, **options)(function)
    )


def entry(function: Function) -> Function:
    """Compile a function that Python calls, and keep the result on disk where that is possible."""
    try:
        return cast(Function, numba.njit(nogil=True, cache=True)(function))
    except RuntimeError:  # no writable folder: compile in each process
        return cast(Function, numba.njit(nogil=True)(function))


def source_fingerprint() -> str:
    """A digest of the kernel's source.

    numba notices edits only to the file of the function that it caches, not to those that it
    calls. So the digest goes into the argument types, which are part of its cache key.
    """
    names = [f"{kernel.__name__}.{module.name}" for module in iter_modules(kernel.__path__)]
    modules = map(import_module, [*names, "dcdispatch.opf.problem"])
    return hashlib.sha256("".join(map(inspect.getsource, modules)).encode()).hexdigest()[:16]


class _FirstCompile(event.Listener):
    def __init__(self, announce: Callable[[], None]) -> None:
        self._pending = [announce]

    def on_start(self, event: event.Event) -> None:
        if self._pending:
            self._pending.pop()()

    def on_end(self, event: event.Event) -> None:
        """Only the start is news."""


@contextmanager
def when_compiling(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if the cache misses inside the block."""
    with event.install_listener("numba:compile", _FirstCompile(announce)):
        yield
