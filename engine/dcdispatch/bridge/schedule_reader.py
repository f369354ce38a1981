"""What `serve` has issued for this moment, and the site's limits in the same step."""

from concurrent.futures import Executor, Future
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from dcdispatch.bridge.stamps import read_stamp
from dcdispatch.case.case import load_case
from dcdispatch.clock.timeline import DAY, MINUTE, SECOND, Grid, Window, day_bounds, local
from dcdispatch.common.errors import InputError
from dcdispatch.common.state import State
from dcdispatch.control.situation_reader import SituationReader
from dcdispatch.model.inputs import StepInputs
from dcdispatch.model.site import Site
from dcdispatch.planning.options import for_issuing
from dcdispatch.profiles.window import read_window
from dcdispatch.results.columns import values
from dcdispatch.results.folder import Folder
from dcdispatch.results.in_force import InForce, in_force
from dcdispatch.results.issued import revision_at
from dcdispatch.runs.job import Job
from dcdispatch.system.logs import log

LOOKS_EVERY = SECOND
RETRY_AFTER = MINUTE


@dataclass(frozen=True)
class SiteAhead:
    """The site's devices, with their limits and forecasts over some steps."""

    site: Site
    reader: SituationReader
    steps: Grid
    inputs: StepInputs
    start_state: State  # of the revision in force

    def inputs_at(self, instant: int) -> StepInputs | None:
        """Return the inputs of the step in which this instant lies, unless they are missing."""
        t = (instant - self.steps.start) // self.steps.step
        is_known = 0 <= t < self.steps.count and not self.inputs.missing[t]
        return self.inputs[t : t + 1] if is_known else None


class ScheduleReader:
    """Follows a case's results folder. `loader` reads the profiles, so that no command waits."""

    def __init__(self, case_path: Path, out: Path, loader: Executor) -> None:
        self._case_path = case_path
        self._out = out
        self._loader = loader
        self.step = InForce("the results folder has not been read yet")
        self.model: SiteAhead | None = None
        self.model_error: str | None = None  # why the last try to load it failed
        self.day_cost: float | None = None  # as planned, for the day of `step`
        self._looked_at = 0
        self._look_again_at = 0
        self._loading: Future[SiteAhead] | None = None
        self._loaded_for: tuple[str | None, int | None] = (None, None)  # a date and a revision
        self._retry_at = 0

    def refresh(self, now: int) -> None:
        """Bring the set-points up to date. Those of a step that is over are never kept."""
        if not self._looked_at <= now < self._look_again_at:
            self._read_set_points(now)
        if self._loading and self._loading.done():
            self._take_model(self._loading, now)
            self._loading = None

    def _read_set_points(self, now: int) -> None:
        before = self.step
        try:
            self.step = in_force(self._out, None, now)
            if (self.step.date, self.step.revision) != (before.date, before.revision):
                self.day_cost = None
                self.day_cost = self._planned_cost()
        except (InputError, OSError) as error:
            self.step = InForce(" ".join(str(error).split()))
        self._looked_at = now
        self._look_again_at = now + LOOKS_EVERY
        if self.step.until:
            self._look_again_at = min(self._look_again_at, read_stamp(self.step.until))

        revision = self.step.date, self.step.revision
        must_retry = self.model_error is not None and now >= self._retry_at
        if (
            self.step.setpoints
            and not self._loading
            and (revision != self._loaded_for or must_retry)
        ):
            self._loaded_for = revision
            self._loading = self._loader.submit(_load_model, self._case_path, self._out, now)

    def _planned_cost(self) -> float | None:
        """Return the cost of the day's plan, or None unless each of its steps has one."""
        if self.step.date is None or self.step.revision is None:
            return None
        folder = Folder.open(self._out)
        start, end = day_bounds(date.fromisoformat(self.step.date), folder.zone)
        try:
            costs = [values(tables["losses"], "cost") for tables in folder.chunks(start, end)]
        except OSError:  # `status` tells of a damaged table, and the set-points do not need it.
            return None
        total = float(np.concatenate([[0.0], *costs]).sum())
        return None if np.isnan(total) else round(total, 4) + 0.0

    def _take_model(self, loading: Future[SiteAhead], now: int) -> None:
        """Use a newly loaded model.

        If that failed, the last one serves for as long as it reaches.
        """
        try:
            self.model = loading.result()
            self.model_error = None
        except (InputError, OSError) as error:
            reason = " ".join(str(error).split())
            if reason != self.model_error:
                log.warning("case or profiles unreadable", reason=reason)
            self.model_error = reason
            self._retry_at = now + RETRY_AFTER


def _load_model(case_path: Path, out: Path, now: int) -> SiteAhead:
    """Return the model of the case as it is now, for a day from now and at the folder's step."""
    folder = Folder.open(out)
    metadata = folder.metadata
    step = metadata.step_us
    steps = Grid(metadata.offset_us, step, 0).between(now - step, now + DAY + step)
    case = load_case(case_path).model_copy(update={"step": timedelta(microseconds=step)})
    profiles = read_window(case, Window(steps.start, steps.end))
    job = Job(case, profiles, steps, for_issuing(case), now)
    revision = revision_at(folder, local(now, folder.zone).date(), now)
    start_state = revision.start_state if revision else {}
    return SiteAhead(job.site, SituationReader(job.site), steps, job.inputs(steps), start_state)
