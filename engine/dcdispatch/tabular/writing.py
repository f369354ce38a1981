"""Tables as the bytes of a file: Parquet, or CSV that a spreadsheet opens as it was meant."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

import pyarrow as pa
import pyarrow.parquet as pq

_FORMULA = re.compile(r"[=+\-@\s].*", re.DOTALL)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# What would be taken for a number, a time, a date, a truth value or an error, or lose a character.
_CONVERTED = re.compile(
    rf"[$€£(.]?\d[\d\s.,:/%)e+-]*(?:am|pm)?|\d*\W?{_MONTH}\W?\d+|\d+\W?{_MONTH}|true|false|['#].*",
    re.IGNORECASE | re.DOTALL,
)
_SHOWN_AS_WRITTEN = re.compile(r"0|[1-9]\d{0,10}")


def spreadsheet_text(name: str, formulas_only: bool = False) -> str:
    """An apostrophe keeps a name as text, also where another locale would split the cell."""
    name = re.sub(r"""([;\t\r\n])(?=[\s"]*[=+\-@])""", r"\1'", name)
    is_converted = _CONVERTED.fullmatch(name) and not _SHOWN_AS_WRITTEN.fullmatch(name)
    return f"'{name}" if _FORMULA.fullmatch(name) or (is_converted and not formulas_only) else name


def csv_bytes(rows: Iterable[Sequence[object]]) -> bytes:
    """Excel takes a file for UTF-8 only if it begins with a byte-order mark."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def parquet_bytes(table: pa.Table, **options: object) -> memoryview:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, **options)
    return memoryview(sink.getvalue())
