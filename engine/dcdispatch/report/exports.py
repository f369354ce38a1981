"""A table as a file for other jobs: JSON, CSV or Parquet, by the end of its name."""

from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from dcdispatch.results.transaction import as_json, replace_file
from dcdispatch.tabular.writing import csv_bytes, spreadsheet_text

SUFFIXES = (".json", ".csv", ".parquet")


def write_table(table: pa.Table, path: Path) -> None:
    if path.suffix.lower() == ".json":
        content = as_json(table.to_pylist())
    elif path.suffix.lower() == ".csv":
        rows = ([_cell(name, value) for name, value in row.items()] for row in table.to_pylist())
        content = csv_bytes([table.column_names, *rows])
    else:
        sink = pa.BufferOutputStream()
        pq.write_table(table, sink)
        content = sink.getvalue().to_pybytes()
    replace_file(path, content)


def _cell(column: str, value: object) -> object:
    return spreadsheet_text(value) if isinstance(value, str) and column != "period" else value
