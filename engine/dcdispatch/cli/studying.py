"""`study`."""

from pathlib import Path

from dcdispatch.cli.exits import Exit, resumable
from dcdispatch.cli.printing import progress_bar, say, say_columns
from dcdispatch.errors import counted
from dcdispatch.report.exports import write_table
from dcdispatch.report.ranking import ranking_rows, shared_trouble
from dcdispatch.results.transaction import replace_file
from dcdispatch.study.comparison import SCHEMA, compare
from dcdispatch.study.coordinator import Coordinator
from dcdispatch.study.pools import open_pool
from dcdispatch.study.scenarios import Study
from dcdispatch.timeline import show_span

SCENARIOS_SHOWN = 25


@resumable()
def run_study_file(
    path: Path,
    chosen: Path | None,
    scheduler: str | None,
    workers: int | None,
    force: bool,
    log_level: str,
) -> Exit:
    with open_pool(scheduler, workers, log_level) as pool:
        from dcdispatch.report.study_page import study_page  # while the workers start

        study = Study(path)
        base, out = study.job, study.output(chosen)
        with progress_bar(len(study.scenarios), "scenarios") as advance:
            rows = Coordinator(study, out, pool, force, advance).run()
    table = compare(rows, study.base.objective, {one.name: one.swept for one in study.scenarios})
    for suffix in ("csv", "parquet"):
        write_table(table, out / f"comparison.{suffix}")

    span = f"{show_span(base.grid.start, base.grid.end, base.zone)} ({base.zone.key})"
    records, swept = table.to_pylist(), table.column_names[len(SCHEMA) :]
    replace_file(
        out / "report.html",
        study_page(study.keys.name, span, study.base.objective, records, swept).encode(),
    )
    say(f"{study.keys.name}: the base and {counted(len(rows) - 1, 'scenario')}")
    say(span)
    say()
    ranking = ranking_rows(records)
    say_columns(ranking[: SCENARIOS_SHOWN + 1], right={0, *range(2, len(ranking[0]) - 1)})
    if len(records) > SCENARIOS_SHOWN:
        say(f"  ... and {len(records) - SCENARIOS_SHOWN:,} more")
    for trouble in shared_trouble(records):
        say(f"  ! {trouble}")
    for row in (row for row in rows if row.error):
        say(f"  ! {row.scenario} failed: {row.error}")
    say()
    say_columns([("Report", str(out / "report.html")), ("Table", str(out / "comparison.csv"))])
    is_clean = all(
        not row.error and row.totals["steps_solved"] == row.totals["steps"] for row in rows
    )
    return Exit.SOLVED if is_clean else Exit.NOT_ALL_SOLVED
