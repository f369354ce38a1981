"""From what the user asked for to a job: which steps, solved in which way."""

from typing import Any, get_args

from dcdispatch.case.schema import CaseData
from dcdispatch.errors import quoted, refuse
from dcdispatch.logs import log
from dcdispatch.opf.solver import BackendName
from dcdispatch.profiles.horizon import open_window
from dcdispatch.runs.job import Job, Options
from dcdispatch.timeline import Window


def options_of(case: CaseData, backend: Any = None, power_flow: bool = False) -> Options:
    if not isinstance(case, CaseData):
        raise TypeError(f"Expected a Case, not {type(case).__name__}; load_case(path) reads one.")
    if backend is not None and backend not in get_args(BackendName):
        raise refuse(
            "backend", f"{quoted(backend)} is not a backend.", "Use auto, native or conic."
        )
    return Options(backend or case.solver.backend, bool(power_flow))


def prepare(case: CaseData, window: Window, options: Options) -> Job:
    profiles, grid = open_window(case, window)
    for warning in profiles.warnings:
        log.warning("doubtful input", case=case.name, note=warning)
    return Job(case, profiles, grid, options)
