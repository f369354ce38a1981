"""Time-series optimal power flow and daily dispatch for DC networks.

The names listed here are the public interface. The modules behind them are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from dcdispatch.errors import InputError, StorageError
from dcdispatch.version import __version__

if TYPE_CHECKING:
    from dcdispatch.case.case import Case, load_case
    from dcdispatch.case.pandapower import from_pandapower
    from dcdispatch.results.results import Results, open_results
    from dcdispatch.runs.calls import run, solve

__all__ = [
    "Case",
    "InputError",
    "Results",
    "StorageError",
    "__version__",
    "from_pandapower",
    "load_case",
    "open_results",
    "run",
    "solve",
]

# Imported on first use, so that `--help` and `check` do not wait for the solver.
_HOMES = {
    "case.case": ("Case", "load_case"),
    "case.pandapower": ("from_pandapower",),
    "results.results": ("Results", "open_results"),
    "runs.calls": ("run", "solve"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
