"""Excel workbooks."""

import re
import zipfile
import zlib
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from pathlib import Path

from python_calamine import CalamineError, CalamineWorkbook

from dcdispatch import limits
from dcdispatch.errors import InputError, did_you_mean, listing, quoted, refuse
from dcdispatch.tabular.cells import Cells, columns_of
from dcdispatch.tabular.text import fold

_REFERENCE = re.compile(rb"""<(?:\w+:)?(?:c|row)\s[^>]*?\br=["']([A-Za-z]*)(\d+)["']""")
_BROKEN = re.compile(
    rb'<c r="([A-Z]{1,3})(\d{1,8})"'
    rb'(?:[^>]{0,80}t="e"|(?![^>]{0,80}t="str")[^>]{0,80}><f[^>]{0,80}>[^<]{0,9000}</f>(?:<v '
    rb"?/>|<v></v>)?</c>)"
)


def read_workbook(path: Path, sheet: str | None) -> Iterator[Cells]:
    """The named sheet, or else each sheet that has any cells."""
    try:
        _check_size(path)
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        for name in _choose(path, book.sheet_names, sheet):
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            if rows:
                text = [[cell_text(cell) for cell in row] for row in rows]
                yield Cells(path, columns_of(path, text), sheet=name)
    except InputError:
        raise
    except (
        CalamineError,
        zipfile.BadZipFile,
        OSError,
        ValueError,
        RuntimeError,
        EOFError,
        zlib.error,
    ) as error:
        fault = f"this workbook is cut off, damaged or locked with a password ({error})."
        raise refuse(path, fault, "Save it again as .xlsx, without a password.") from None


def _choose(path: Path, names: list[str], wanted: str | None) -> list[str]:
    if wanted is None:
        return names
    if found := [name for name in names if fold(name) == fold(wanted)]:
        return found[:1]
    remedy = f"{did_you_mean(wanted, names)}Set `sheet` to one of {listing(names)}."
    raise refuse(path, f"there is no sheet {quoted(wanted)}.", remedy)


def _check_size(path: Path) -> None:
    """The reader allocates a sheet's whole rectangle, so one far-off cell could exhaust memory."""
    remedy = "Delete stray cells far from the table, or save the sheet as CSV."
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > limits.WORKBOOK_UNPACKED_BYTES:
            most = limits.WORKBOOK_UNPACKED_BYTES // 2**20
            fault = f"the workbook unpacks to {unpacked // 2**20:,} MiB; the limit is {most} MiB."
            raise refuse(path, fault, remedy)
        for member in archive.namelist():
            rows, letters = 0, {b""}
            for reference in _REFERENCE.finditer(archive.read(member)):
                rows = max(rows, int(reference[2][:12]))
                letters.add(reference[1])
            cells = rows * max(map(_column_number, letters))
            if cells > limits.WORKBOOK_CELLS:
                fault = f"a sheet spans {cells:,} cells; the limit is {limits.WORKBOOK_CELLS:,}."
                raise refuse(path, fault, remedy)


def broken_cells(path: Path) -> set[tuple[int, int]]:
    """Rows and columns, on any sheet, of errors and uncalculated formulas, which read as empty."""
    with zipfile.ZipFile(path) as archive:
        sheets = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        return {
            (int(found[2]) - 1, _column_number(found[1]) - 1)
            for sheet in sheets
            for found in _BROKEN.finditer(sheet)
        }


def _column_number(letters: bytes) -> int:
    return sum((code - 64) * 26**power for power, code in enumerate(letters.upper()[:8][::-1]))


def cell_text(cell: object) -> str:
    """A typed cell as the text that reads back as the same value."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e18 else repr(cell)
    if isinstance(cell, datetime):
        # Spreadsheets count in fractions of a day, so a filled-down stamp drifts by milliseconds.
        return (cell + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(cell, time):
        cell = datetime.combine(date.min, cell) - datetime.combine(date.min, time())
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if cell is None else str(cell)
