"""Tell a file's kind by its content, because names lie, and read it as cells."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from dcdispatch.errors import refuse
from dcdispatch.tabular.cells import Cells
from dcdispatch.tabular.delimited import read_delimited
from dcdispatch.tabular.text import require_file
from dcdispatch.tabular.workbook import read_workbook

Kind = Literal["parquet", "workbook", "json", "text"]
JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
_JSON_START = re.compile(rb'[\xef\xbb\xbf\xff\xfe\s]*(\{\s*"|\[\s*[\[{])')


def kind_of(path: Path) -> Kind:
    if require_file(path) == 0:
        raise refuse(path, "the file is empty.", "If it is still being copied, wait for that.")
    try:
        with path.open("rb") as file:
            head = file.read(200)
    except OSError as error:
        raise refuse(path, f"cannot be read: {error.strerror}.", "Check its permissions.") from None
    if head.startswith(b"PK\x03\x04"):
        return "workbook"
    if head.startswith(b"PAR1") or path.suffix.lower() in (".parquet", ".pq"):
        return "parquet"
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        fault = "this is an old .xls workbook, or one locked with a password."
        raise refuse(path, fault, "Save it as .xlsx, without a password, or as CSV.")
    if head.startswith(b"\x1f\x8b"):
        raise refuse(path, "this file is compressed with gzip.", "Unpack it first.")
    is_json = path.suffix.lower() in JSON_SUFFIXES or _JSON_START.match(head.replace(b"\0", b""))
    return "json" if is_json else "text"


def read_sheets(
    path: Path, sheet: str | None = None, encoding: str | None = None
) -> Iterator[Cells]:
    """The one sheet of a text file, or the sheets of a workbook."""
    if kind_of(path) == "workbook":
        yield from read_workbook(path, sheet)
    else:
        yield read_delimited(path, encoding)
