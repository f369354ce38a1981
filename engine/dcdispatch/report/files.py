"""From a results folder and the user's choices to a report on disk."""

from pathlib import Path

from dcdispatch.errors import refuse
from dcdispatch.report.exports import SUFFIXES, write_table
from dcdispatch.results.folder import ALWAYS, MARKER, OWN_FOLDERS, Folder
from dcdispatch.results.totals import totals
from dcdispatch.results.transaction import replace_file
from dcdispatch.timeline import Moment, Window, show


def write_report(
    directory: Path, start: Moment | None, end: Moment | None, out: Path | None, by: str = "month"
) -> Path:
    folder = Folder.open(directory)
    window, out = Window.parse(start, end, folder.zone), out or directory / "report.html"
    _check_target(folder, out)
    first = ALWAYS[0] if window.start is None else window.start
    last = ALWAYS[1] if window.end is None else window.end
    if not any(tables["losses"].num_rows for tables in folder.chunks(first, last)):
        pieces = [piece for period in folder.periods() for piece in folder.pieces(period)]
        held = (
            f"{show(pieces[0].start, folder.zone)} to {show(pieces[-1].end, folder.zone)}"
            if pieces
            else "no steps"
        )
        raise refuse(
            directory, f"it has no step in {window.describe(folder.zone)}.", f"It holds {held}."
        )
    if out.suffix.lower() in SUFFIXES:
        write_table(
            totals(
                folder.chunks(first, last), folder.marker.step_us, folder.zone, by, (first, last)
            ),
            out,
        )
    else:
        from dcdispatch.report.page import results_page  # noqa: PLC0415 (matplotlib is slow to import)

        replace_file(out, results_page(folder, first, last).encode())
    return out


def _check_target(folder: Folder, out: Path) -> None:
    if out.is_dir() or out.suffix.lower() not in (".html", ".htm", *SUFFIXES):
        raise refuse(
            out,
            "a report cannot be written there.",
            "Name a file that ends in .html, .json, .csv or .parquet.",
        )
    owned = (*OWN_FOLDERS, MARKER, "scheduler.json")
    if any(out.resolve().is_relative_to(folder.path.resolve() / name) for name in owned):
        raise refuse(out, "the results themselves are kept there.", "Choose another place.")
