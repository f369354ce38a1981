"""`run` and `dispatch`."""

from datetime import date, timedelta
from pathlib import Path

from dcdispatch.case.case import Case, output_of
from dcdispatch.case.schema import zone_of
from dcdispatch.cli.exits import Exit, resumable
from dcdispatch.cli.inspection import read_case
from dcdispatch.cli.printing import progress_bar, say_summary
from dcdispatch.errors import counted, quoted, refuse
from dcdispatch.profiles.window import open_window
from dcdispatch.results import wording
from dcdispatch.results.folder import Folder
from dcdispatch.results.summary import Summary
from dcdispatch.runs.calls import run_job
from dcdispatch.runs.job import Job, prepare
from dcdispatch.runs.options import for_issuing, options_of
from dcdispatch.schedule.state_file import read_value
from dcdispatch.state import State, overlaid
from dcdispatch.timeline import FIRST_YEAR, LAST_YEAR, Window, local, now, parse_moment, show

TROUBLES_SHOWN = 6


@resumable()
def run_case(
    path: Path,
    out: Path | None,
    start: str | None,
    end: str | None,
    backend: str | None,
    power_flow: bool,
    force: bool,
) -> Exit:
    case = read_case(path)
    job = prepare(
        case, Window.parse(start, end, zone_of(case)), options_of(case, backend, power_flow)
    )
    folder = output_of(case, out)
    with progress_bar(job.grid.count, "steps") as advance:
        updated = run_job(job, folder, force, advance)
    closing = []
    if kept := job.grid.count - updated.steps_computed:
        note = f"{counted(kept, 'step')} kept from an earlier run; --force solves them again"
        closing.append(("Unchanged", note))
    if later := updated.later_steps_redone:
        closing.append(("Also redone", f"{counted(later, 'later step')}, from a changed state"))
    return _conclude(job, updated.summary, [*closing, ("Results", str(folder))])


def dispatch_day(
    path: Path, written_date: str | None, written_from: str | None, out: Path | None, soc: list[str]
) -> Exit:
    from dcdispatch.runs.issuing import Given, issue_day
    from dcdispatch.schedule.metrics import write_metrics
    from dcdispatch.schedule.replanning import at_folders_step, log_ignored, what_to_plan

    case = read_case(path)
    zone, folder, by_hand = zone_of(case), output_of(case, out), _charges(case, soc)
    since = None if written_from is None else parse_moment(written_from, zone, "--from")
    day = _day(case, written_date) if since is None or written_date else local(since, zone).date()
    if since is not None and local(since, zone).date() != day:
        raise refuse("--from", f"{quoted(written_from)} is not on {day}.", "Leave --date out.")
    window, stored = Window.of_day(day, zone), Folder.find(folder)
    whole = prepare(case, window, for_issuing(case))
    if resampled := at_folders_step(whole, stored):
        whole = Job(resampled, *open_window(resampled, window), whole.options)
    if (found := what_to_plan(whole, stored, now(), since)) is None:
        fault, remedy = "no step of it is left to plan.", "Dispatch the next day."
        raise refuse(day.isoformat(), fault, remedy)
    job, measured = found
    log_ignored(case, measured.ignored)
    given = Given(overlaid(measured.state, by_hand), measured.ignored)
    issued = issue_day(job, folder, given, now())
    if issued.is_new:
        write_metrics(folder, now())
    state = f"revision {issued.revision.revision}" + ("" if issued.is_new else ", unchanged")
    charges = issued.revision.start_state.get("soc", {}).items()
    start = issued.revision.start(zone)
    when = f" at {show(start, zone)[11:]}" if start > whole.grid.start else ""
    closing = [("Starting charge", f"{soc:.1%}  ({name}){when}") for name, soc in charges]
    closing.append(("Schedule", f"{folder / issued.revision.stem}.csv ({state})"))
    closing += [("Also revised", f"{folder / later.stem}.csv") for later in issued.later_revisions]
    return _conclude(job, issued.summary, closing)


def _charges(case: Case, settings: list[str]) -> State:
    charges: dict[str, float] = {}
    for setting in settings:
        name, equals, value = setting.rpartition("=")
        if not equals or name.strip() in charges:
            fault = f"{quoted(setting)} {'repeats a battery' if equals else 'is not NAME=X'}."
            raise refuse("--soc", fault, "Name each battery once, as in --soc store=0.4.")
        charges.update([read_value(case, "soc", name, value, "--soc")])
    return {"soc": charges} if charges else {}


def _day(case: Case, written: str | None) -> date:
    if written is None:
        return local(now(), zone_of(case)).date() + timedelta(
            days=case.schedule.days_ahead if case.schedule else 1
        )
    try:
        day = date.fromisoformat(written.strip())
    except ValueError:
        day = date.min
    if not FIRST_YEAR <= day.year <= LAST_YEAR:
        raise refuse("--date", f"{quoted(written)} is not a date.", "Write it like 2026-03-01.")
    return day


def _conclude(job: Job, summary: Summary, closing: list[tuple[str, str]]) -> Exit:
    say_summary(
        [f"{job.case.name}: {wording.headline(summary)}", wording.span(summary, job.zone)],
        wording.troubles(summary, job.zone, TROUBLES_SHOWN),
        wording.facts(summary, job.zone, job.options.power_flow),
        closing,
    )
    return Exit.SOLVED if summary.solved == summary.steps else Exit.NOT_ALL_SOLVED
