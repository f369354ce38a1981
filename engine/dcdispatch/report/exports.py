"""A table as a file for other jobs: JSON, CSV or Parquet, by the end of its name."""

from pathlib import Path

import pyarrow as pa

from dcdispatch.results.transaction import Content, as_json, replace_file
from dcdispatch.tabular.writing import csv_bytes, parquet_bytes, spreadsheet_text

SUFFIXES = (".json", ".csv", ".parquet")


def write_table(table: pa.Table, path: Path) -> None:
    content: Content
    if path.suffix.lower() == ".json":
        content = as_json(table.to_pylist())
    elif path.suffix.lower() == ".csv":
        rows = ([_cell(name, value) for name, value in row.items()] for row in table.to_pylist())
        content = csv_bytes([table.column_names, *rows])
    else:
        content = parquet_bytes(table)
    replace_file(path, content)


def _cell(column: str, value: object) -> object:
    return spreadsheet_text(value) if isinstance(value, str) and column != "period" else value
