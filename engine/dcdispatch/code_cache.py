"""Keeping compiled code on disk, in place of numba's own cache.

numba's notices edits only to the file of the function that it keeps, trusts damaged files, and
can pair a new index with old code. Here a folder's name says what the code was made from, and
each file is whole or discarded. docs/architecture.md lists what this takes from numba's insides.
"""

import hashlib
import os
import pickle
import platform
import re
import stat
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import filelock
import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, config, serialize

from dcdispatch.compiling import progress
from dcdispatch.logs import log
from dcdispatch.machine import cores

_DIGEST_BYTES = hashlib.sha256().digest_size
_SETTINGS: Any = config  # its attributes are made when it is imported


_HELPER = """
import gc, importlib, pickle, sys
gc.disable()
sys.path[:] = pickle.load(sys.stdin.buffer)
module, name, signature = pickle.load(sys.stdin.buffer)
getattr(importlib.import_module(module), name).compile(signature)
"""


def keep_on_disk(dispatcher: Any, sources: Sequence[str]) -> None:
    """`sources` are the modules and packages whose code and constants go into the function."""
    store = dispatcher._cache = _Store(dispatcher, tuple(sources))
    compile_now = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        with store.turn_to_compile(signature):
            return compile_now(signature)

    dispatcher.compile = compile_in_turn


def compile_ahead(entry: Any, *arguments: object) -> None:
    """Have another core compile this call meanwhile. If that fails, the call itself compiles it."""
    if getattr(entry, "overloads", True) or entry._cache.is_on_its_way or cores() < 2:
        return
    entry._cache.is_on_its_way, signature = True, tuple(map(entry.typeof_pyval, arguments))
    file, code = entry._cache.find(signature)
    if file is not None and code is None:
        order = pickle.dumps(sys.path) + pickle.dumps((entry.__module__, entry.__name__, signature))
        threading.Thread(target=_run_helper, args=[order], daemon=True).start()


def _run_helper(order: bytes) -> None:
    quiet = subprocess.DEVNULL
    with suppress(OSError):
        command = [sys.executable, "-P", "-c", _HELPER]
        subprocess.run(command, input=order, stdout=quiet, stderr=quiet, check=False)


class _Store(caching.NullCache):
    """One function's files: one for each signature, which begins with a digest of the rest."""

    def __init__(self, dispatcher: Any, sources: tuple[str, ...]) -> None:
        self._dispatcher, self._sources = dispatcher, sources
        self.is_on_its_way = False

    @contextmanager
    def turn_to_compile(self, signature: Any) -> Iterator[None]:
        """Wait while another process compiles the same. Without locks, each compiles its own."""
        with ExitStack() as held:
            file, code = self.find(signature)
            if code is None:
                progress.announce()
            if code is None and file is not None:
                with suppress(OSError):
                    held.enter_context(filelock.FileLock(f"{file}.lock", fallback_to_soft=False))
            yield

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        _, code = self.find(sig)
        rebuild: Callable[..., Any] = compiler.CompileResult._rebuild
        return code and rebuild(target_context, *pickle.loads(code))

    def save_overload(self, sig: Any, cres: Any) -> None:
        file, _ = self.find(sig)
        code = serialize.dumps(cres._reduce())  # type: ignore[no-untyped-call]
        if file is None or not _write(file, hashlib.sha256(code).digest() + code):
            _warn_not_kept()

    def find(self, signature: Any) -> tuple[Path | None, bytes | None]:
        """In the first folder that has the code, or could take it."""
        dispatcher = self._dispatcher
        folder = _folder_name(self._sources, dispatcher.targetctx.codegen().magic_tuple())
        name = f"{dispatcher.__name__}-{_digest(signature)}.nbc"
        for root in _roots():
            file = root / folder / name
            if (code := _read(file)) is not None or _can_write(file.parent):
                return file, code
        return None, None


@cache
def _warn_not_kept() -> None:
    note = "every run will compile it again; set NUMBA_CACHE_DIR to a folder that can be written"
    log.warning("compiled solver not kept", note=note)


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _folder_name(sources: tuple[str, ...], target: tuple[str, str, str]) -> str:
    """`target` is the system, the processor and its features."""
    texts = []
    for name in sources:
        file = Path(str(import_module(name).__file__))
        files = sorted(file.parent.glob("*.py")) if file.stem == "__init__" else [file]
        texts += [one.read_bytes() for one in files]
    tools = sys.implementation.cache_tag, llvmlite.__version__, np.__version__
    options = int(_SETTINGS.OPT), _SETTINGS.BOUNDSCHECK
    processor = re.sub(r"\W", "_", target[1] or platform.machine())
    made_by = f"numba{numba.__version__}-{processor}-{_digest(target, tools, options)}"
    return f"dcdispatch-{_digest(texts)}-{made_by}"


def _roots() -> Iterator[Path]:
    if _SETTINGS.CACHE_DIR:
        yield Path(_SETTINGS.CACHE_DIR)
    yield Path(__file__).with_name("__pycache__")
    with suppress(RuntimeError):  # the user has no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "numba")
    if hasattr(os, "getuid"):
        with suppress(OSError):
            own = Path(tempfile.gettempdir(), f"dcdispatch-{os.getuid()}")
            own.mkdir(mode=0o700, exist_ok=True)
            # The files are run, so nobody else may have put them there.
            found = own.lstat()
            if found.st_uid == os.getuid() and found.st_mode == stat.S_IFDIR | 0o700:
                yield own


def _read(file: Path) -> bytes | None:
    try:
        content = file.read_bytes()
    except OSError:
        return None
    digest, code = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    if hashlib.sha256(code).digest() == digest:
        return code
    with suppress(OSError):
        file.unlink()
        log.warning("damaged cache discarded", file=str(file))
    return None


def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _write(file: Path, content: bytes) -> bool:
    temporary = file.with_name(f"{file.name}.{os.getpid()}.tmp")
    try:
        temporary.write_bytes(content)
        temporary.replace(file)
    except OSError:
        with suppress(OSError):
            temporary.unlink()
        return False
    return True
