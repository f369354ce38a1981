"""Reads the columns of one file of a feed's folder, as the case's entries of `profiles` do."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dcdispatch.case.feed_checks import reads_file
from dcdispatch.case.schema import CaseData
from dcdispatch.clock.zones import zone_named
from dcdispatch.common.arrays import Floats, Ints
from dcdispatch.common.errors import InputError, Problem, collecting
from dcdispatch.profiles.parse.opening import EntryOpener
from dcdispatch.profiles.reader import TableReader
from dcdispatch.profiles.uses import uses_of


class ColumnKey(NamedTuple):
    """One column, as one entry of `profiles` reads it."""

    entry: int  # The entry's index in `profiles`.
    header: str
    step: int  # In microseconds. It is 0 for samples, which have no step.


@dataclass(frozen=True)
class ColumnValues:
    """The values that a column has, in the file's own unit. Missing values are left out."""

    instants: Ints  # The start of each value's step, in rising order.
    values: Floats

    def overwritten_by(self, newer: "ColumnValues") -> "ColumnValues":
        """Return both columns as one, with the newer one's value where both have one."""
        instants, first = np.unique(np.r_[newer.instants, self.instants], return_index=True)
        return ColumnValues(instants, np.r_[newer.values, self.values][first])

    def equals(self, other: "ColumnValues") -> bool:
        """Return whether both have the same values at the same times."""
        same_times = np.array_equal(self.instants, other.instants)
        return same_times and np.array_equal(self.values, other.values)


Columns = dict[ColumnKey, ColumnValues]


def wanted_columns(case: CaseData, entry: int) -> list[tuple[str, str]]:
    """Return the profile's name and the header of each column that an entry would read."""
    keys = case.profiles[entry]
    names = dict.fromkeys([*keys.columns, *(use.profile for use in uses_of(case))])
    return [(name, header) for name in names for header in keys.headers_of(name)]


def entries_reading(case: CaseData, file: Path) -> list[int]:
    """Return the index of each entry of `profiles` that reads a file at this path."""
    return [index for index, keys in enumerate(case.profiles) if reads_file(keys, file)]


def read_columns(case: CaseData, file: Path, entries: list[int]) -> Columns:
    """Return the columns with values that these entries find in the file, or raise its faults."""
    columns: Columns = {}
    problems: list[Problem] = []
    for entry in entries:
        keys = case.profiles[entry].model_copy(update={"path": file})
        zone = zone_named(keys.timezone or case.timezone)
        wanted = wanted_columns(case, entry)
        headers = [header for _, header in wanted]
        for tables in EntryOpener(keys, zone, headers, []).files(file.name, problems):
            with collecting(problems):
                for table in [table for table in tables if table.rows]:
                    reader = TableReader(table, keys, zone, headers)
                    of_table = _read_table(reader, entry, wanted, keys.stamps == "samples")
                    columns = overlaid(columns, of_table)
    if problems:
        raise InputError(*problems)
    return columns


def _read_table(
    reader: TableReader, entry: int, wanted: list[tuple[str, str]], has_samples: bool
) -> Columns:
    """Return the wanted columns of one table that have any value."""
    columns = {}
    for name, header in wanted:
        if header not in reader.positions:
            continue
        if has_samples:
            instants, values = reader.samples(name, header)
            step = 0
        else:
            series = reader.series(name, header, window=None)
            instants = series.grid.stamps()
            values = series.values
            step = series.grid.step
        known = np.flatnonzero(~np.isnan(values))
        rows = known[np.argsort(instants[known], kind="stable")]
        if len(rows):
            columns[ColumnKey(entry, header, step)] = ColumnValues(instants[rows], values[rows])
    return columns


def overlaid(older: Columns, newer: Columns) -> Columns:
    """Return the columns of two files together, with the newer file's value where both have one."""
    shared = {key: older[key].overwritten_by(newer[key]) for key in older.keys() & newer.keys()}
    return older | newer | shared


def are_equal(first: Columns, second: Columns) -> bool:
    """Return whether two files have the same columns, with the same values."""
    return first.keys() == second.keys() and all(first[key].equals(second[key]) for key in first)


def is_covered(columns: Columns, others: Columns) -> bool:
    """Return whether the others have a value wherever these columns do."""
    return all(
        key in others and np.isin(column.instants, others[key].instants).all()
        for key, column in columns.items()
    )


def steps_of(columns: Columns) -> set[int]:
    """Return the lengths of step that the columns have."""
    return {key.step for key in columns}
