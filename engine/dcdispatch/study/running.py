"""One scenario under way: it holds its folder, hands out tasks, and stores what comes back."""

from collections import deque
from contextlib import ExitStack
from pathlib import Path

from dcdispatch.results.folder import Charges
from dcdispatch.results.schema import without_large_tables
from dcdispatch.results.summary import Summary
from dcdispatch.results.totals import row_of
from dcdispatch.results.transaction import inbox
from dcdispatch.results.writer import open_writer
from dcdispatch.runs.job import MOST_ROWS_IN_A_FILE, Job
from dcdispatch.runs.record import RunRecord
from dcdispatch.study.comparison import Row
from dcdispatch.study.scenarios import Built, Scenario
from dcdispatch.study.tasks import SolvedPeriod, Task
from dcdispatch.timeline import Grid

MOST_STEPS_IN_A_TASK = 9_000


class Running:
    def __init__(self, scenario: Scenario, built: Built, job: Job, out: Path, force: bool) -> None:
        self.scenario, self._built, self._job, self._force = scenario, built, job, force
        self._lock = ExitStack()
        writing = open_writer(out / scenario.folder, job.marker(), job.grid, job.options.power_flow)
        self._writer = self._lock.enter_context(writing)
        self._inbox = self._lock.enter_context(inbox(self._writer.folder.path))
        self._record = RunRecord(job, self._writer.folder, "study")
        self._writer.riders |= self._record.files()
        self._waiting = deque(self._writer.folder.split(job.grid))
        self.tasks_out = self.steps_computed = 0

    @property
    def is_done(self) -> bool:
        return not self._waiting and not self.tasks_out

    def next_task(self, is_local: bool) -> Task | None:
        """None if nothing is left, or if batteries need the charge from a task still out."""
        job, periods, soc = self._job, list[tuple[str, Grid]](), Charges()
        if job.case.batteries and self.tasks_out:
            return None
        room = min(MOST_STEPS_IN_A_TASK, MOST_ROWS_IN_A_FILE // len(job.case.lines))
        while self._waiting and (not periods or self._waiting[0][1].count <= room):
            period, part = self._waiting[0]
            is_current = not (periods and job.case.batteries) and self._is_current(part)
            if is_current and periods:
                break
            self._waiting.popleft()
            self._record.note_inputs(job.samples(part))
            if not is_current:
                soc = soc if periods else self._charges_at(part.start)
                periods.append((period, part))
                room -= part.count
        if not periods:
            return None
        self.tasks_out += 1
        reach = job.reach(job.grid.within(periods[0][1].start, periods[-1][1].end))
        profiles = job.profiles.excerpt(reach)
        return Task(
            job.case, profiles, job.options, periods, soc, self._inbox if is_local else None
        )

    def _charges_at(self, instant: int) -> Charges:
        job = self._job
        is_carried = job.case.batteries and instant > job.grid.start
        return job.charges(self._writer.ledger.charges_at(instant) if is_carried else {})

    def _is_current(self, part: Grid) -> bool:
        job, ledger = self._job, self._writer.ledger
        job.samples(job.reach(part))
        days = part.days(job.zone)
        return not self._force and all(
            job.is_current(ledger.at(d.start), d, self._charges_at(d.start)) for d in days
        )

    def store(self, solved: list[SolvedPeriod]) -> None:
        self._writer.commit(
            {name: content for one in solved for name, content in one.files.items()}
        )
        for one in solved:
            self._writer.ledger.replace_period(one.period, one.pieces)
            self.steps_computed += sum(p.end - p.start for p in one.pieces) // self._job.grid.step
        self.tasks_out -= 1

    def finish(self) -> Row:
        grid, summary = self._job.grid, Summary(self._job.grid.step)
        for tables in self._writer.folder.chunks(grid.start, grid.end):
            summary.add(without_large_tables(tables))
        if self.steps_computed:
            self._writer.commit(self._record.files(summary, self.steps_computed))
        row = Row(
            self.scenario.name,
            self.scenario.folder,
            row_of(summary),
            len(self._built.dark_buses),
            self._cut_off_kwh(),
        )
        pieces = [p for p in self._writer.ledger if grid.start < p.end and p.start < grid.end]
        row.totals["min_voltage_pu"] = min(
            filter(None, (p.lowest_voltage_pu for p in pieces)), default=None
        )
        row.totals["max_voltage_pu"] = max(
            filter(None, (p.highest_voltage_pu for p in pieces)), default=None
        )
        return row

    def _cut_off_kwh(self) -> float:
        """Like the other totals, without the steps that have missing data."""
        job, whole = self._job, self._built.whole
        is_dark = [load.bus in self._built.dark_buses for load in whole.loads]
        if not any(is_dark):
            return 0.0
        uncut = Job(whole, job.profiles, job.grid, job.options)
        periods = (uncut.levels(part) for _, part in self._writer.folder.split(job.grid))
        kw = sum(levels.demand[~levels.missing][:, is_dark].sum() for levels in periods)
        return float(kw) * job.grid.hours

    def close(self) -> None:
        self._lock.close()
