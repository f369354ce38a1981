"""The unit of work: some periods of one scenario. It reads no file, and gives back the new ones."""

from dataclasses import dataclass
from pathlib import Path

from dcdispatch.case.schema import CaseData
from dcdispatch.machine import on_one_core
from dcdispatch.profiles.profiles import Profiles
from dcdispatch.results.folder import Charges, Piece
from dcdispatch.results.schema import SCHEMAS, end_to_end
from dcdispatch.results.transaction import Content, leave_in
from dcdispatch.results.writer import period_files
from dcdispatch.runs.job import Job
from dcdispatch.runs.options import Options
from dcdispatch.timeline import Grid
from dcdispatch.version import __version__


@dataclass(frozen=True)
class Task:
    case: CaseData
    profiles: Profiles
    options: Options
    periods: list[tuple[str, Grid]]
    start_soc: Charges
    inbox: Path | None  # spares a worker on this machine sending its files through a pipe
    version: str = __version__


@dataclass(frozen=True)
class SolvedPeriod:
    period: str
    pieces: list[Piece]
    files: dict[str, Content]


@on_one_core()
def work(task: Task) -> list[SolvedPeriod]:
    if task.version != __version__:
        raise RuntimeError(f"a worker has dcdispatch {__version__}, and the study {task.version}")
    job = Job(task.case, task.profiles, task.periods[0][1], task.options)
    done, soc, voltages = [], task.start_soc, None
    for period, part in task.periods:
        solved = list(job.solve_in_turn(part, soc, voltages))
        soc, voltages = solved[-1].end_soc, solved[-1].end_voltages
        pieces = [piece for one in solved for piece in job.pieces(one, {})]
        tables = {name: end_to_end(name, [one.tables[name] for one in solved]) for name in SCHEMAS}
        files: dict[str, Content] = {
            name: leave_in(task.inbox, name, content) if task.inbox else bytes(content)
            for name, content in period_files(period, pieces, tables).items()
        }
        done.append(SolvedPeriod(period, pieces, files))
    return done
