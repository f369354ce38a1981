"""The tables of what really happened, and their totals. docs/results.md explains the columns.

They have a file for each month, apart from the plans' periods, so that no plan overwrites them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dcdispatch.clock.timeline import DAY, HOUR, MINUTE, Grid, local, period_bounds, period_label
from dcdispatch.common.arrays import Floats, Ints
from dcdispatch.results import columns
from dcdispatch.results.accounts import Peak
from dcdispatch.results.folder import ALWAYS, Folder
from dcdispatch.results.records import damaged
from dcdispatch.results.schema import ACTUAL_SCHEMAS, COSTS, TIME, between
from dcdispatch.results.transaction import Content, read_committed
from dcdispatch.tabular.writing import parquet_bytes

ActualTables = Mapping[str, pa.Table]

# A unit is named once it has been off its command for this long in all.
LEAST_TIME_OFF_COMMAND = 30 * MINUTE


def read_parquet(root: Path, name: str, table_schema: pa.Schema) -> pa.Table:
    """Return a file of the folder as a table, which is empty if the file does not exist."""
    try:
        content = pa.BufferReader(read_committed(root, name))
        return pq.ParquetFile(content).read(use_threads=False).cast(table_schema)
    except FileNotFoundError:
        return pa.Table.from_batches([], table_schema)
    except (OSError, ValueError, pa.ArrowException) as error:
        raise damaged(root, name, error) from error


def _read_month(folder: Folder, name: str, month: str) -> pa.Table:
    return read_parquet(folder.path, f"{name}/{month}.parquet", ACTUAL_SCHEMAS[name])


def stored_actual(folder: Folder | None, name: str, start: int, end: int) -> pa.Table:
    """Return the stored rows of one of the tables, from `start` up to `end`."""
    parts = [pa.Table.from_batches([], ACTUAL_SCHEMAS[name])]
    if folder:
        for month in folder.names(name, ".parquet"):
            first, last = period_bounds(month, folder.zone)
            # A day is added at each side, because new zone data may have moved the midnights.
            if first - DAY < end and start < last + DAY:
                parts.append(between(_read_month(folder, name, month), start, end))
    return pa.concat_tables(parts)


def stored_actuals(folder: Folder | None, start: int, end: int) -> ActualTables:
    """Return the stored rows of all the tables, from `start` up to `end`."""
    return {name: stored_actual(folder, name, start, end) for name in ACTUAL_SCHEMAS}


def last_rows(folder: Folder | None, name: str, before: int = ALWAYS[1]) -> pa.Table:
    """Return a table's rows of the last step that is stored before an instant, if there is one."""
    if folder:
        for month in reversed(folder.names(name, ".parquet")):
            if period_bounds(month, folder.zone)[0] - DAY < before:
                rows = between(_read_month(folder, name, month), ALWAYS[0], before)
                if rows.num_rows:
                    return between(rows, int(columns.instants(rows)[-1]), before)
    return pa.Table.from_batches([], ACTUAL_SCHEMAS[name])


def start_of_lost_figures(folder: Folder) -> int:
    """Return the start of the first month that has lost a file, or else the end of all time."""
    months = [set(folder.names(name, ".parquet")) for name in ACTUAL_SCHEMAS]
    incomplete = months[0].difference(set.intersection(*months))
    return period_bounds(min(incomplete), folder.zone)[0] if incomplete else ALWAYS[1]


def long_table(
    table_schema: pa.Schema,
    time: Ints,
    texts: Sequence[Sequence[str]],
    numbers: Sequence[Floats],
) -> pa.Table:
    """Return a table with a row for each step and item that has any number.

    Each of `texts` has a label for each item, and each of `numbers` is by step and item.
    """
    step, item = np.nonzero(~np.isnan(numbers).all(axis=0))
    arrays = [
        columns.column(time[step], TIME),
        *(columns.labels(names, item) for names in texts),
        *(columns.figures(values[step, item]) for values in numbers),
    ]
    return pa.Table.from_arrays(arrays, names=table_schema.names).cast(table_schema)


def spliced(old: pa.Table, new: pa.Table, steps: Grid) -> pa.Table:
    """Return the old rows, with the new ones in place of those that lie in these steps."""
    earlier = between(old, ALWAYS[0], steps.start)
    return pa.concat_tables([earlier, new, between(old, steps.end, ALWAYS[1])])


@dataclass(frozen=True)
class NewActuals:
    """Rows that take the place of the stored ones in some steps."""

    steps: Grid
    tables: ActualTables

    def over(self, stored: ActualTables, start: int, end: int) -> ActualTables:
        """Return stored tables from `start` up to `end`, with these rows put in."""
        return {
            name: between(spliced(table, self.tables[name], self.steps), start, end)
            for name, table in stored.items()
        }

    def changed_days(self, folder: Folder) -> list[date]:
        """Return the local days in which these rows differ from the stored ones."""
        stored = stored_actuals(folder, self.steps.start, self.steps.end)
        return [
            local(day.start, folder.zone).date()
            for day in self.steps.days(folder.zone)
            if any(
                between(stored[name], day.start, day.end) != between(table, day.start, day.end)
                for name, table in self.tables.items()
            )
        ]

    def files(self, folder: Folder) -> dict[str, Content]:
        """Return the content of each file that these rows change, by name."""
        files: dict[str, Content] = {}
        around = self.steps.between(self.steps.start - DAY, self.steps.end + DAY)
        for part in around.periods("month", folder.zone):
            month = period_label(part.start, "month", folder.zone)
            old = {name: _read_month(folder, name, month) for name in self.tables}
            new = {
                name: spliced(old[name], between(table, part.start, part.end), self.steps)
                for name, table in self.tables.items()
            }
            # A month has all its files or none, so that one which is lost can be told.
            if new != old:
                for name, table in new.items():
                    files[f"{name}/{month}.parquet"] = parquet_bytes(table.combine_chunks())
        return files


@dataclass(frozen=True)
class Deviation:
    """How long and how far a unit was off its command."""

    hours: float
    kwh: float
    first_time: int


@dataclass(frozen=True)
class ActualTotals:
    """The totals of some metered steps. A figure that no step has is None."""

    steps: int  # in which all that the bill needs was metered
    priced: int  # those of them that have a cost
    cost: float | None
    costs: dict[str, float | None]  # by part
    peak: Peak | None  # of the purchase
    shed_kwh: float | None
    deviations: dict[str, Deviation]  # of the units that did not follow their commands

    @classmethod
    def of(cls, tables: ActualTables, step: int) -> Self:
        """Return the totals of these tables, whose steps last `step`."""
        accounts = tables["actual_accounts"]
        purchase_kw = columns.values(accounts, "purchase_kw")
        is_metered = ~np.isnan(purchase_kw)
        is_priced = ~np.isnan(columns.values(accounts, "cost"))
        peak = None
        if is_metered.any():
            highest = np.nanargmax(purchase_kw)
            peak = Peak(float(purchase_kw[highest]), int(columns.instants(accounts)[highest]))
        return cls(
            steps=int(is_metered.sum()),
            priced=int(is_priced.sum()),
            cost=_total(columns.values(accounts, "cost")),
            costs={name: _total(columns.values(accounts, name)[is_priced]) for name in COSTS},
            peak=peak,
            shed_kwh=_total(columns.values(accounts, "shed_kw") * step / HOUR),
            deviations=_deviations(tables["actual_commands"], step),
        )


def _total(values: Floats) -> float | None:
    return None if np.isnan(values).all() else float(np.nansum(values))


def _deviations(commands: pa.Table, step: int) -> dict[str, Deviation]:
    """Return the deviation of each unit that was off its command for long enough to be named."""
    unit_of_row = columns.texts(commands, "unit")
    off_kw = np.abs(columns.values(commands, "deviation_kw"))
    time = columns.instants(commands)
    deviations = {}
    for unit in dict.fromkeys(unit_of_row[off_kw > 0]):
        rows = (unit_of_row == unit) & (off_kw > 0)
        duration = int(rows.sum()) * step
        if duration >= LEAST_TIME_OFF_COMMAND:
            kwh = float(off_kw[rows].sum()) * step / HOUR
            deviations[unit] = Deviation(duration / HOUR, kwh, int(time[rows][0]))
    return deviations
