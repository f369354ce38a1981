"""Issuing one day on request, from the command line or from Python."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from dcdispatch.case.case import Case, output_of
from dcdispatch.case.schema import zone_of
from dcdispatch.clock.timeline import (
    FIRST_YEAR,
    LAST_YEAR,
    Moment,
    Window,
    local,
    now,
    parse_moment,
)
from dcdispatch.common.errors import StorageError, quoted, refuse
from dcdispatch.common.state import State, overlaid
from dcdispatch.metering.updating import store_actuals
from dcdispatch.model.site import Site
from dcdispatch.planning.options import for_issuing
from dcdispatch.profiles.window import open_window
from dcdispatch.results.folder import ALWAYS, Folder
from dcdispatch.results.issued import set_points
from dcdispatch.runs.issuing import IssuedDay, issue_day
from dcdispatch.runs.job import Job, prepare
from dcdispatch.schedule.day_job import at_folders_step, log_ignored, request_for
from dcdispatch.schedule.metrics import write_metrics
from dcdispatch.schedule.state_columns import measured_units, no_such_unit, read_value
from dcdispatch.system.logs import log
from dcdispatch.tabular.text import tidy

if TYPE_CHECKING:
    from pandas import DataFrame


class ArgumentNames(NamedTuple):
    """What the caller calls each part of a request, for messages."""

    day: str = "date"
    since: str = "start"
    soc: str = "soc"


@dataclass(frozen=True)
class DispatchRequest:
    """What a user asked for, as it was written."""

    day: date | str | None
    since: Moment | None
    soc: Iterable[tuple[str, object]]  # batteries' names and charges
    names: ArgumentNames = ArgumentNames()  # noqa: RUF009


def issue(
    case: Case,
    out: str | os.PathLike[str] | None = None,
    *,
    date: date | str | None = None,
    start: Moment | None = None,
    soc: Mapping[str, float] | None = None,
) -> "DataFrame":
    """Do what `dcdispatch dispatch` does, and return the day's set-points as they are issued.

    `start` plans the day again from that time, and `soc` gives batteries' charges by name.
    """
    folder = output_of(case, out)
    if soc is not None and not hasattr(soc, "items"):
        raise refuse("soc", f"{quoted(soc)} names no battery.", 'Write it like {"store": 0.4}.')
    request = DispatchRequest(date, start, () if soc is None else soc.items())
    _, issued = dispatch(case, folder, request)
    rows: DataFrame = set_points(Folder.open(folder), issued.revision).to_pandas()
    return rows


def dispatch(case: Case, out: Path, request: DispatchRequest) -> tuple[Job, IssuedDay]:
    """Issue the requested day. Return the job of the steps that were planned, and what was done."""
    options = for_issuing(case)
    day, since = _day_and_start(case, request)
    window = Window.of_day(day, zone_of(case))
    folder = Folder.find(out)
    whole_day = prepare(case, window, options, now())
    if resampled := at_folders_step(whole_day, folder):
        whole_day = Job(
            resampled, *open_window(resampled, window, for_forecast=True), options, now()
        )
    charges = _given_charges(whole_day.site, request)

    wanted = request_for(whole_day, folder, now(), since)
    if wanted is None:
        raise refuse(day.isoformat(), "no step of it is left to plan.", "Dispatch the next day.")
    log_ignored(case, wanted.measured.ignored)
    measured = replace(wanted.measured, state=overlaid(wanted.measured.state, charges))
    job = whole_day.on(wanted.steps)
    issued = issue_day(job, out, measured, now())
    has_new_actuals = _store_actuals(job, out, job.grid.start if issued.is_new else ALWAYS[1])
    if issued.is_new or has_new_actuals:
        write_metrics(out, now())
    return job, issued


def _store_actuals(job: Job, out: Path, since: int) -> bool:
    """Store the metered powers, and return whether any were new. The day is issued either way."""
    try:
        return bool(store_actuals(job.case, Folder.open(out), now(), since))
    except StorageError as error:
        log.error("metered powers not stored", case=job.case.name, reason=str(error))
        return False


def _given_charges(site: Site, request: DispatchRequest) -> State:
    """Return the charges that the request gives, as part of a state."""
    units = measured_units(site)
    place = request.names.soc
    charges = {}
    for written_name, value in request.soc:
        name = tidy(str(written_name))
        if name not in units or "soc" not in units[name].variables:
            raise no_such_unit(units, name, "soc", place)
        charges[name] = read_value(units[name].variables["soc"], str(value), place)
    return {"soc": charges} if charges else {}


def _day_and_start(case: Case, request: DispatchRequest) -> tuple[date, int | None]:
    """Return the day to issue and, if the request gives one, the instant to plan it from."""
    if request.since is None:
        return _day(case, request.day, request.names.day), None
    since = parse_moment(request.since, zone_of(case), request.names.since)
    day = local(since, zone_of(case)).date()
    named_day = _day(case, request.day, request.names.day) if request.day else day
    if named_day != day:
        fault = f"{quoted(request.since)} is not on {named_day}."
        raise refuse(request.names.since, fault, f"Leave {request.names.day} out.")
    return day, since


def _day(case: Case, given: date | str | None, place: str) -> date:
    """Return the day that is given or, by default, the day that the schedule would issue now."""
    zone = zone_of(case)
    if given is None:
        ahead = case.schedule.days_ahead if case.schedule else 1
        return local(now(), zone).date() + timedelta(days=ahead)
    if isinstance(given, datetime):
        return local(parse_moment(given, zone, place), zone).date()
    try:
        day = date.fromisoformat(str(given).strip())
    except ValueError:
        day = date.min
    if not FIRST_YEAR <= day.year <= LAST_YEAR:
        raise refuse(place, f"{quoted(given)} is not a date.", "Write it like 2026-03-01.")
    return day
