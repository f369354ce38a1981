"""The profiles' values as the plans in force had them, kept to be compared with measurements."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import date

import numpy as np
import pyarrow as pa

from dcdispatch.clock.timeline import Grid, local
from dcdispatch.common.arrays import Floats
from dcdispatch.results.actuals import long_table, read_parquet, spliced
from dcdispatch.results.columns import by_step_and_unit
from dcdispatch.results.folder import Folder
from dcdispatch.results.records import DamagedError
from dcdispatch.results.schema import TIME, between
from dcdispatch.results.transaction import Content
from dcdispatch.tabular.writing import parquet_bytes

_SCHEMA = pa.schema([("time", TIME), ("profile", pa.string()), ("value", pa.float64())])


def _file_name(day: date) -> str:
    return f"issued_forecasts/{day}.parquet"


def forecast_files(
    folder: Folder, steps: Grid, profiles: Sequence[str], values: Floats
) -> dict[str, Content]:
    """Return a day's file with new values, by step and profile, for some of its steps."""
    name = _file_name(local(steps.start, folder.zone).date())
    table = long_table(_SCHEMA, steps.stamps(), [profiles], [values])
    with suppress(DamagedError):  # Earlier forecasts are then lost, and a schedule must still come.
        table = spliced(read_parquet(folder.path, name, _SCHEMA), table, steps)
    return {name: parquet_bytes(table)}


def issued_forecasts(folder: Folder, steps: Grid, profiles: Sequence[str]) -> Floats:
    """Return the forecasts by step and profile, with NaN where none was kept."""
    parts = []
    for day in steps.days(folder.zone):
        name = _file_name(local(day.start, folder.zone).date())
        rows = between(read_parquet(folder.path, name, _SCHEMA), day.start, day.end)
        rows = rows.rename_columns(["time", "unit", "value"])
        parts.append(by_step_and_unit(rows, day.stamps(), profiles, "value"))
    return np.vstack(parts)
