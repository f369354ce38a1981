"""Writes the columns of many downloads as one CSV file that the same entries of `profiles` read."""

import csv
import io
from collections.abc import Iterator

from dcdispatch.bridge.feeds.columns import Columns
from dcdispatch.case.profile_keys import ProfileSource, names_in
from dcdispatch.case.schema import CaseData
from dcdispatch.clock.timeline import local
from dcdispatch.clock.zones import zone_named


def as_csv(case: CaseData, columns: Columns) -> bytes:
    """Return a table of these columns, laid out as their entries' keys expect it.

    Not every layout can be written, so the caller must read the table back before relying on it.
    """
    rows_by_labels: dict[tuple[tuple[str, str], ...], dict[str, str]] = {}
    for labels, header, number in _cells(case, columns):
        row = rows_by_labels.setdefault(tuple(labels.items()), labels)
        row[header] = number
    rows = rows_by_labels.values()
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(header for row in rows for header in row)))
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode()


def _cells(case: CaseData, columns: Columns) -> Iterator[tuple[dict[str, str], str, str]]:
    """Yield each value as the cells that identify its row, its column's header, and its text."""
    for key, column in columns.items():
        keys = case.profiles[key.entry]
        labels = {header: names_in(allowed)[0] for header, allowed in keys.where.items()}
        if keys.name_column:
            labels[keys.name_column] = key.header
        time_header = keys.time_column[0] if keys.time_column else "time"
        # A register's readings have been left at their own stamps.
        shift = key.step if keys.stamps == "end" and not keys.cumulative else 0
        for instant, value in zip(column.instants.tolist(), column.values.tolist(), strict=True):
            stamp = _stamp(case, keys, instant + shift)
            number = repr(value).replace(".", keys.decimal or ".")
            yield {time_header: stamp, **labels}, keys.value_column or key.header, number


def _stamp(case: CaseData, keys: ProfileSource, instant: int) -> str:
    """Return an instant in the entry's `time_format`, or else in ISO form with its offset."""
    moment = local(instant, zone_named(keys.timezone or case.timezone))
    if keys.time_format and "%" in keys.time_format:
        return moment.strftime(keys.time_format)
    return moment.isoformat()
