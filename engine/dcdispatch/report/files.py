"""From a results folder and the user's choices to a report on disk."""

from pathlib import Path

from dcdispatch.errors import refuse
from dcdispatch.logs import log
from dcdispatch.report.exports import SUFFIXES, write_table
from dcdispatch.results.folder import ALWAYS, MARKER, OWN_FOLDERS, SCHEDULER_NOTES, Folder
from dcdispatch.results.ledger import Ledger
from dcdispatch.results.totals import totals
from dcdispatch.results.transaction import replace_file
from dcdispatch.timeline import Grid, Moment, Window, show_span


def write_report(
    directory: Path,
    start: Moment | None,
    end: Moment | None,
    out: Path | None,
    by: str | None = None,
) -> Path:
    folder = Folder.open(directory)
    window, out = Window.parse(start, end, folder.zone), out or directory / "report.html"
    _check_target(folder, out)
    first = ALWAYS[0] if window.start is None else window.start
    last = ALWAYS[1] if window.end is None else window.end
    if not any(tables["losses"].num_rows for tables in folder.chunks(first, last)):
        days = list(Ledger(folder))
        held = show_span(days[0].start, days[-1].end, folder.zone) if days else "no steps"
        fault = f"it has no step in {window.describe(folder.zone)}."
        raise refuse(directory, fault, f"It holds {held}.")
    if out.suffix.lower() in SUFFIXES:
        chunks, step = folder.chunks(first, last), folder.marker.step_us
        table = totals(chunks, step, folder.zone, by or "month", (first, last))
        write_table(table, out)
        asked = Grid(folder.marker.offset_us, step, 0).between(first, last).count
        absent = asked - sum(table["steps"].to_pylist())
        if window.start is not None and window.end is not None and absent:
            log.warning("steps never run", steps=absent, note="a period with none has no row")
    else:
        from dcdispatch.report.page import results_page  # noqa: PLC0415 (matplotlib is slow to import)

        replace_file(out, results_page(folder, first, last, by).encode())
    return out


def _check_target(folder: Folder, out: Path) -> None:
    if out.is_dir() or out.suffix.lower() not in (".html", ".htm", *SUFFIXES):
        raise refuse(
            out,
            "a report cannot be written there.",
            "Name a file that ends in .html, .json, .csv or .parquet.",
        )
    owned = (*OWN_FOLDERS, MARKER, SCHEDULER_NOTES)
    if any(out.resolve().is_relative_to(folder.path.resolve() / name) for name in owned):
        raise refuse(out, "the results themselves are kept there.", "Choose another place.")
