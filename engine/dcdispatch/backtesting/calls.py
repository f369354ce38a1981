"""From a case to its backtest's folder: the controls' results, the comparison and the report."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from dcdispatch.backtesting.comparison import compare_controls, control_folder
from dcdispatch.backtesting.setting import CONTROLS, controls_of, open_backtest
from dcdispatch.backtesting.side_by_side import run_controls
from dcdispatch.case.case import Case, output_of
from dcdispatch.case.schema import CaseData, zone_of
from dcdispatch.clock.timeline import Grid, Moment, Window
from dcdispatch.common.arrays import Floats
from dcdispatch.common.errors import InputError, Problem, did_you_mean, listing, quoted, refuse
from dcdispatch.model.devices.load import Loads
from dcdispatch.planning.options import options_of
from dcdispatch.report.backtest_events import EventOutcome, event_outcomes, outcome_table
from dcdispatch.report.exports import write_table
from dcdispatch.results.folder import MARKER, Folder
from dcdispatch.results.summary import Summary
from dcdispatch.results.writer import find_compatible
from dcdispatch.runs.filing import metadata_of
from dcdispatch.runs.job import Job
from dcdispatch.workers.progress import ProgressDisplay, no_progress

if TYPE_CHECKING:
    from pandas import DataFrame

# A folder that has one of these holds the work of another command.
_OTHER_CONTENTS = {
    MARKER: "the results of a run or a schedule",
    "scenarios": "a study",
    "design.json": "a design",
}


@dataclass(frozen=True)
class FinishedBacktest:
    """A backtest's job, its comparison, each control's summary, and the folder that has them."""

    job: Job
    comparison: pa.Table
    summaries: dict[str, Summary]
    events: list[EventOutcome]
    out: Path


def backtest(
    case: Case,
    out: str | os.PathLike[str] | None = None,
    *,
    start: Moment | None = None,
    end: Moment | None = None,
    controls: str | Iterable[str] | None = None,
) -> "DataFrame":
    """Replay a case's schedule over its measured history, and return a row for each control.

    Like `dcdispatch backtest`, it writes each control's results, the comparison and the report to
    the folder `out`. By default that is the case's results folder with "-backtest" added to its
    name, and all controls that apply to the case are run.
    """
    finished = run_backtest(case, out, start, end, controls, no_progress, log_level=None)
    comparison: DataFrame = finished.comparison.to_pandas()
    return comparison


def run_backtest(
    case: Case,
    requested_out: str | os.PathLike[str] | None,
    start: Moment | None,
    end: Moment | None,
    requested_controls: str | Iterable[str] | None,
    show_progress: ProgressDisplay,
    log_level: str | None,
) -> FinishedBacktest:
    """Run the controls, write the comparison and the report, and return them."""
    options = options_of(case)
    controls = _chosen_controls(case, requested_controls)
    job = open_backtest(case, Window.parse(start, end, zone_of(case)), options)
    out = _default_folder(case) if requested_out is None else Path(requested_out)
    _check_folder(job, out, controls)

    with show_progress(len(controls) * job.grid.count, "steps") as report_progress:
        summaries = run_controls(job, controls, out, report_progress, log_level)
    comparison = compare_controls(job, out, summaries)
    for suffix in ("csv", "parquet"):
        write_table(comparison, out / f"comparison.{suffix}")
    folders = {control: Folder.open(control_folder(out, control)) for control in summaries}
    events = event_outcomes(case, job.grid, folders, partial(_demand_kw, job))
    if events:
        write_table(outcome_table(events), out / "events.csv")
    else:  # An earlier backtest may have left one.
        (out / "events.csv").unlink(missing_ok=True)
    # This import is slow, and the workers have no use for it.
    from dcdispatch.backtesting.page import write_backtest_page  # noqa: PLC0415

    write_backtest_page(job, out, comparison, events)
    return FinishedBacktest(job, comparison, summaries, events, out)


def _demand_kw(job: Job, steps: Grid) -> Floats:
    """Return what all loads really wanted in each of these steps."""
    loads = job.site.device(Loads)
    if loads is None:
        return np.zeros(steps.count)
    return np.asarray(loads.demand_kw(job.inputs(steps)).clip(0).sum(axis=1))


def _chosen_controls(case: CaseData, requested: str | Iterable[str] | None) -> list[str]:
    """Return the requested controls in their usual order, or else all that apply to the case."""
    applicable = controls_of(case)
    if requested is None:
        return applicable
    names = [requested] if isinstance(requested, str) else [str(name) for name in requested]
    choice = f"Choose from {listing(applicable)}."
    if not names:
        raise refuse("controls", "the list is empty.", f"Leave it out to run all. {choice}")
    problems = []
    for name in names:
        place = f"control {quoted(name)}"
        if name not in CONTROLS:
            remedy = did_you_mean(name, applicable) + choice
            problems.append(Problem(place, "there is no such control.", remedy))
        elif name not in applicable:
            fault = "a battery of this case holds the voltage, so it cannot be left idle."
            problems.append(Problem(place, fault, choice))
    if problems:
        raise InputError(*problems)
    return [control for control in applicable if control in names]


def _default_folder(case: CaseData) -> Path:
    """Return a folder beside the case's own results, so that the two never mix."""
    results = output_of(case)
    if results.name in ("", ".."):
        results = results.resolve()
    return results.parent / f"{results.name}-backtest"


def _check_folder(job: Job, out: Path, controls: list[str]) -> None:
    """Refuse a folder that holds anything but backtests of this case, before any control starts."""
    remedy = "Give the backtest a folder of its own with --out."
    if out.exists() and not out.is_dir():
        raise refuse(out, "it is a file, and a backtest needs a folder.", remedy)
    for name, contents in _OTHER_CONTENTS.items():
        if (out / name).exists():
            raise refuse(out, f"it holds {contents}, which a backtest must not mix with.", remedy)
    for control in controls:
        find_compatible(control_folder(out, control), metadata_of(job))
