"""Keeping compiled code on disk, in place of numba's own cache.

numba's cache has three faults. It notices edits only in the file of the function that it keeps, it
trusts damaged files, and it can pair a new index with old code.

Here a folder's name says what the code was made from, and a damaged file is discarded. The files
are run, so none is loaded that another user could have changed. docs/architecture.md lists what
this takes from numba's insides.
"""

import hashlib
import os
import pickle
import platform
import re
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import filelock
import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, config, serialize
from numba.core.runtime.nrt import rtsys

from dcdispatch.compilation.compiler import progress
from dcdispatch.compilation.trust import (
    FILE_MODE,
    UntrustedError,
    check_trusted,
    make_trusted_folder,
)
from dcdispatch.system.logs import log
from dcdispatch.system.machine import cores

_DIGEST_BYTES = hashlib.sha256().digest_size
_SETTINGS: Any = config  # Its attributes are made on import, so mypy cannot see them.

# A second process runs this to compile one function, and so leaves its code in the cache.
_HELPER = """
import gc, importlib, pickle, sys
gc.disable()
sys.path[:] = pickle.load(sys.stdin.buffer)
module, name, signature = pickle.load(sys.stdin.buffer)
getattr(importlib.import_module(module), name).compile(signature)
"""


def keep_on_disk(dispatcher: Any, sources: Sequence[str]) -> None:
    """Make a numba function keep its compiled code in our cache.

    `sources` are the modules and packages whose code and constants go into the function.
    """
    store = _CodeStore(dispatcher, tuple(sources))
    dispatcher._cache = store
    compile_now = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        """Compile as numba does, but only once no other process is compiling the same."""
        with store.turn_to_compile(signature):
            return compile_now(signature)

    dispatcher.compile = compile_in_turn


def compile_ahead(entry: Any, *arguments: object) -> None:
    """Have another core compile this call meanwhile. If that fails, the call itself compiles it."""
    # With NUMBA_DISABLE_JIT the entry is a plain function, which has no overloads to compile.
    is_ready = getattr(entry, "overloads", True)
    if is_ready or entry._cache.was_asked_ahead or cores() < 2:
        return
    entry._cache.was_asked_ahead = True
    signature = tuple(map(entry.typeof_pyval, arguments))
    lookup = entry._cache.find(signature)
    if lookup.file is not None and lookup.code is None:
        function = (entry.__module__, entry.__name__, signature)
        request = pickle.dumps(sys.path) + pickle.dumps(function)
        threading.Thread(target=_run_helper, args=[request], daemon=True).start()


def _run_helper(request: bytes) -> None:
    """Run the process that compiles the requested function, and wait for it to end."""
    quiet = subprocess.DEVNULL
    with suppress(OSError):
        command = [sys.executable, "-P", "-c", _HELPER]
        subprocess.run(command, input=request, stdout=quiet, stderr=quiet, check=False)


@dataclass(frozen=True)
class _Lookup:
    """Where one signature's code is kept, or is to be kept."""

    file: Path | None  # It is None if no folder can take the code.
    code: bytes | None  # It is None if the code must still be compiled.
    distrust: str | None  # The reason why a folder that would have served was passed over.


class _CodeStore(caching.NullCache):
    """The cache of one function. Each signature has a file: a checksum, and then the code."""

    def __init__(self, dispatcher: Any, sources: tuple[str, ...]) -> None:
        self._dispatcher = dispatcher
        self._sources = sources
        self.was_asked_ahead = False  # Whether `compile_ahead` has dealt with the function.

    @contextmanager
    def turn_to_compile(self, signature: Any) -> Iterator[None]:
        """Wait while another process compiles the same code, and then keep others waiting.

        Where the file system has no locks, each process compiles for itself.
        """
        with ExitStack() as locks:
            lookup = self.find(signature)
            if lookup.code is None:
                _distrust_warning.give(lookup.distrust)
                progress.announce()
            if lookup.code is None and lookup.file is not None:
                lock = filelock.FileLock(f"{lookup.file}.lock", fallback_to_soft=False)
                with suppress(OSError):
                    locks.enter_context(lock)
            yield

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the compiled function for this signature, or None. numba calls this."""
        code = self.find(sig).code
        if code is None:
            return None
        # Compiled code needs only numba's runtime. Its own cache would load the whole compiler.
        rtsys.initialize(target_context)
        rebuild: Callable[..., Any] = compiler.CompileResult._rebuild
        return rebuild(target_context, *pickle.loads(code))

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Write a newly compiled function to its file. numba calls this."""
        file = self.find(sig).file
        code = serialize.dumps(cres._reduce())  # type: ignore[no-untyped-call]
        if file is None or not _write(file, hashlib.sha256(code).digest() + code):
            _warn_not_kept()

    def find(self, signature: Any) -> _Lookup:
        """Return the file in the first trusted folder that has the code, or could take it."""
        dispatcher = self._dispatcher
        folder = _folder_name(self._sources, dispatcher.targetctx.codegen().magic_tuple())
        name = f"{dispatcher.__name__}-{_digest(signature)}.nbc"
        any_distrust = None  # Why the first untrusted folder was passed over.
        costly_distrust = None  # The same, for the first one that would have served.
        for root in _roots():
            file = root / folder / name
            try:
                make_trusted_folder(file.parent)
                with suppress(FileNotFoundError):
                    check_trusted(file)
            except UntrustedError as error:
                any_distrust = any_distrust or str(error)
                if _would_have_served(root, file):
                    costly_distrust = costly_distrust or str(error)
                continue
            except OSError:
                continue
            code = _read(file)
            if code is not None or _can_write(file.parent):
                return _Lookup(file, code, costly_distrust)
        return _Lookup(None, None, costly_distrust or any_distrust)


def _would_have_served(root: Path, file: Path) -> bool:
    """Return whether the user chose this folder for the cache, or it holds the code."""
    if _SETTINGS.CACHE_DIR and root == Path(_SETTINGS.CACHE_DIR):
        return True
    return os.access(file, os.F_OK)


class _DistrustWarning:
    """Says once in a process that a folder was passed over."""

    def __init__(self) -> None:
        self._is_given = False

    def give(self, reason: str | None) -> None:
        """Log the reason, unless there is none or one was logged before."""
        if reason is None or self._is_given:
            return
        self._is_given = True
        note = (
            "code from there is not run, so the solver is compiled again; set NUMBA_CACHE_DIR to "
            "a folder that only this user or root can write, as must hold for the folders above it"
        )
        log.warning("cache folder not trusted", reason=reason, note=note)


_distrust_warning = _DistrustWarning()


@cache
def _warn_not_kept() -> None:
    """Warn, once in a process, that the compiled code could not be written."""
    note = (
        "every run will compile it again; "
        "set NUMBA_CACHE_DIR to a folder that this user can write, and others cannot"
    )
    log.warning("compiled solver not kept", note=note)


def _digest(*parts: object) -> str:
    """Return a short fingerprint of these values."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _folder_name(sources: tuple[str, ...], target: tuple[str, str, str]) -> str:
    """Return a name that changes with the source code, the tools and the processor.

    `target` is the operating system, the processor and its features.
    """
    texts = []
    for name in sources:
        file = Path(str(import_module(name).__file__))
        files = sorted(file.parent.glob("*.py")) if file.stem == "__init__" else [file]
        texts += [source.read_bytes() for source in files]
    tools = (sys.implementation.cache_tag, llvmlite.__version__, np.__version__)
    options = (int(_SETTINGS.OPT), _SETTINGS.BOUNDSCHECK)
    processor = re.sub(r"\W", "_", target[1] or platform.machine())
    made_by = f"numba{numba.__version__}-{processor}-{_digest(target, tools, options)}"
    return f"dcdispatch-{_digest(texts)}-{made_by}"


def _roots() -> Iterator[Path]:
    """Yield the folders in which the cache may lie, with the preferred one first."""
    if _SETTINGS.CACHE_DIR:
        yield Path(_SETTINGS.CACHE_DIR)
    yield Path(__file__).parents[1] / "__pycache__"
    with suppress(RuntimeError):  # The user may have no home folder.
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "numba")
    if hasattr(os, "geteuid"):  # Elsewhere, we could not tell who made a folder there.
        with suppress(OSError):
            yield Path(tempfile.gettempdir(), f"dcdispatch-{os.geteuid()}")


def _read(file: Path) -> bytes | None:
    """Return the code in the file, or None if there is none. A damaged file is deleted."""
    try:
        content = file.read_bytes()
    except OSError:
        return None
    digest = content[:_DIGEST_BYTES]
    code = content[_DIGEST_BYTES:]
    if hashlib.sha256(code).digest() == digest:
        return code
    with suppress(OSError):
        file.unlink()
        log.warning("damaged cache discarded", file=str(file))
    return None


def _can_write(folder: Path) -> bool:
    """Return whether a file can be made in the folder."""
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _write(file: Path, content: bytes) -> bool:
    """Write the file whole or not at all, and return whether that worked."""
    temporary = file.with_name(f"{file.name}.{os.getpid()}.tmp")
    try:
        temporary.touch(FILE_MODE)
        temporary.write_bytes(content)
        temporary.replace(file)
    except OSError:
        with suppress(OSError):
            temporary.unlink()
        return False
    return True
