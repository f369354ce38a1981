"""Bringing a results folder up to date: solve what is stale, and keep what is not."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dcdispatch.arrays import Floats
from dcdispatch.case.wiring import Wiring
from dcdispatch.logs import log
from dcdispatch.results import columns, schema
from dcdispatch.results.folder import Charges, Piece
from dcdispatch.results.schema import Tables
from dcdispatch.results.summary import Summary
from dcdispatch.results.writer import Writer
from dcdispatch.runs.job import Job
from dcdispatch.runs.narration import log_period
from dcdispatch.runs.record import RunRecord
from dcdispatch.timeline import Grid, show

if TYPE_CHECKING:
    from dcdispatch.runs.engine import Solved

Progress = Callable[[int], None]


@dataclass(frozen=True)
class Updated:
    summary: Summary
    steps_computed: int
    later_steps_redone: int


class Updater:
    """One period is written, on a thread of its own, while the next is solved."""

    def __init__(
        self, job: Job, writer: Writer, force: bool = False, measured_soc: Charges | None = None
    ) -> None:
        self._job, self._writer, self._force = job, writer, force
        self._folder, self._ledger = writer.folder, writer.ledger
        self._measured_soc = measured_soc or {}
        self._log = log.bind(case=job.case.name)
        self._summary = Summary(job.grid.step, job.case.batteries)
        self._last: Solved | None = None
        self._writing: Future[None] | None = None

    def update(self, command: str, progress: Progress | None = None) -> Updated:
        job, record = self._job, RunRecord(self._job, self._folder, command)
        self._writer.riders |= record.files()
        computed = 0
        with ThreadPoolExecutor(1) as scribe:
            for period, part in self._folder.split(job.grid):
                record.note_inputs(job.samples(job.reach(part))[part])
                solved = self._solve_stale(part)
                computed += sum(one.grid.count for one in solved)
                # The tables are built on this thread, because the other is the busier.
                new = [(one.grid, dict(one.tables)) for one in solved]
                self._wait()
                self._writing = scribe.submit(
                    self._finish, period, part, self._ledger.of(period), new
                )
                if progress:
                    progress(part.count)
            self._wait()
        later = self._follow_charge()
        self._writer.riders |= record.files(self._summary, computed + later)
        if computed or later or command == "run":
            self._writer.commit({})
        return Updated(self._summary, computed, later)

    def _wait(self) -> None:
        if self._writing is not None:
            self._writing.result()

    def _start_of(self, day: Grid) -> tuple[Charges, Charges]:
        """The charge at the start of these steps, and the part of it that was measured."""
        if not self._job.case.batteries:
            return {}, {}
        piece = self._ledger.at(day.start)
        measured = piece.measured_soc if piece and piece.start == day.start else {}
        if day.start == self._job.grid.start:
            measured = measured | self._measured_soc
        return self._job.charges(self._ledger.charges_at(day.start) | measured), measured

    def _solve_stale(self, part: Grid) -> list["Solved"]:
        job, solved = self._job, []
        for span in job.spans(part):
            start_soc, measured = self._start_of(span)
            stale = [
                day
                for day in span.days(job.zone)
                if self._force or not job.is_current(self._ledger.at(day.start), day, start_soc)
            ]
            if stale:
                solved.append(
                    self._solve(span.within(stale[0].start, stale[-1].end), start_soc, measured)
                )
        return solved

    def _solve(self, span: Grid, start_soc: Charges, measured: Charges) -> "Solved":
        self._last = self._job.solve(span, self._voltages_before(span.start), start_soc)
        for piece in self._job.pieces(self._last, measured):
            self._ledger.note(piece)
        return self._last

    def _voltages_before(self, instant: int) -> Floats | None:
        if self._last is not None and self._last.grid.end == instant:
            return self._last.end_voltages
        before = instant - self._job.grid.step
        piece = self._ledger.at(before)
        if piece is None or not piece.fingerprint:
            return None
        self._wait()
        rows = schema.between(
            self._folder.read("buses", self._folder.period_of(before)), before, instant
        )
        voltages = columns.values(rows, "voltage_pu")
        is_same_network = columns.texts(rows, "bus").tolist() == Wiring(self._job.case.lines).buses
        return voltages if is_same_network and not np.isnan(voltages).any() else None

    def _finish(
        self, period: str, part: Grid, pieces: list[Piece], new: Sequence[tuple[Grid, Tables]]
    ) -> None:
        if new:
            stored = self._writer.store(period, pieces, new)
            tables = schema.window(stored, part.start, part.end)
            log_period(self._log, period, tables, pieces, part.step, self._job.zone)
        else:
            tables = schema.window(self._folder.tables(period), part.start, part.end)
            self._log.info("period unchanged", period=period, steps=part.count)
        self._summary.add(tables, pieces)

    def _follow_charge(self) -> int:
        """Redo the stored days after the job's, while their starting charge has changed."""
        job, redone, reached = self._job, 0, self._job.grid.end
        while job.case.batteries and (piece := self._ledger.after(reached)) is not None:
            day = job.grid.between(piece.start, piece.end)
            start_soc, measured = self._start_of(day)
            if start_soc == piece.start_soc:
                break
            period = self._folder.period_of(day.start)
            if job.missing_steps(day) > self._folder.missing_steps(day.start, day.end):
                note = (
                    "its starting charge changed, but its profiles are gone, "
                    "so it is left as it was"
                )
                self._log.warning(
                    "later day not redone", start=show(day.start, job.zone), note=note
                )
                break
            solved = self._solve(day, start_soc, measured)
            self._writer.store(period, self._ledger.of(period), [(day, solved.tables)])
            self._log.info(
                "later day redone",
                start=show(day.start, job.zone),
                note="its starting charge changed",
            )
            redone, reached = redone + day.count, day.end
        return redone
