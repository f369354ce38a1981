"""The cells of a workbook whose formulas have no result that can be trusted.

Programs that write workbooks do not calculate. openpyxl stores no result. XlsxWriter stores 0,
and asks the spreadsheet to calculate on loading, which takes that request away when it saves.
"""

import re
from dataclasses import dataclass
from xml.etree import ElementTree
from zipfile import ZipFile

Places = frozenset[tuple[int, int]]  # rows and columns, from 0

RECALCULATE = (
    "Open the workbook in a spreadsheet, recalculate it (Ctrl+Shift+F9 in LibreOffice) "
    "and save it, or write values in place of formulas."
)

_CELL = rb"""<(?:\w+:)?c\s(?=[^>]{0,200}?\br=["']([A-Z]{1,3})(\d{1,8})["'])"""
_ERROR = re.compile(_CELL + rb"""[^>]{0,200}?\bt=["']e["']""")
_FORMULA = re.compile(
    _CELL + rb"([^>]{0,200})>\s*<(?:\w+:)?f\b[^>]{0,200}?(?:/>|>[^<]{0,90000}</[\w:]+>)\s*"
    rb"(?:<(?:\w+:)?v\b[^>/]{0,80}>([^<]{0,80}))?"
)
_ANY_FORMULA = re.compile(rb"[<:]f[\s>/]")
_TEXT_RESULT = re.compile(rb"""\bt=["'](?:str|inlineStr)["']""")
_WANTS_CALCULATING = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)["']""")


@dataclass(frozen=True)
class Unusable:
    errors: Places
    uncalculated: Places


def unusable_cells(archive: ZipFile, sheet: str) -> Unusable:
    book, xml = archive.read("xl/workbook.xml"), archive.read(_member(archive, sheet))
    if not _ANY_FORMULA.search(xml):
        formulas = []
    elif _WANTS_CALCULATING.search(book) or _WANTS_CALCULATING.search(xml):
        formulas = [cell for cell in _FORMULA.finditer(xml) if cell[4] in (None, b"", b"0")]
    else:
        formulas = [
            cell for cell in _FORMULA.finditer(xml) if not (cell[4] or _TEXT_RESULT.search(cell[3]))
        ]
    errors = _ERROR.finditer(xml) if b't="e"' in xml or b"t='e'" in xml else ()
    return Unusable(frozenset(map(_place, errors)), frozenset(map(_place, formulas)))


def _member(archive: ZipFile, sheet: str) -> str:
    """The file in the archive that holds this sheet."""
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    keys = {one.get("name"): one.attrib for one in sheets}[sheet]
    link = {key.rpartition("}")[2]: value for key, value in keys.items()}["id"]
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = {one.get("Id"): one.get("Target", "") for one in links}[link]
    name = target[1:] if target.startswith("/") else f"xl/{target}"
    return {member.lower(): member for member in archive.namelist()}[name.lower()]


def _place(cell: re.Match[bytes]) -> tuple[int, int]:
    return int(cell[2]) - 1, column_number(cell[1]) - 1


def column_number(letters: bytes) -> int:
    return sum((code - 64) * 26**power for power, code in enumerate(letters.upper()[:8][::-1]))
