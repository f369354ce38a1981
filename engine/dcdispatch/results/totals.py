"""The summary's figures for each local day, month or year, as a table."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from zoneinfo import ZoneInfo

import pyarrow as pa

from dcdispatch.errors import quoted, refuse
from dcdispatch.results import columns, schema
from dcdispatch.results.folder import ALWAYS
from dcdispatch.results.schema import Status, Tables
from dcdispatch.results.summary import POWERS, Summary
from dcdispatch.timeline import LABEL_LENGTHS, Grid, period_bounds, period_label

_ENERGIES = (*POWERS, "imported", "exported")
_COUNTS = (
    "steps",
    "steps_left_out",
    *(f"steps_{status}" for status in Status),
    "steps_proven",
    "steps_filled",
)
_FIGURES = (
    *(f"{name}_kwh" for name in _ENERGIES),
    "loss_pct",
    "cost",
    "min_voltage_pu",
    "max_voltage_pu",
)
SCHEMA = pa.schema(
    [
        ("period", pa.string()),
        *((name, pa.int64()) for name in (*_COUNTS, "steps_priced", "steps_not_run")),
        *((name, pa.float64()) for name in _FIGURES),
    ]
)


def row_of(summary: Summary) -> dict[str, float | None]:
    """A total over no steps is unknown, not zero."""
    share = summary.loss_share
    counts = (
        summary.steps,
        summary.left_out,
        *(summary.statuses[s] for s in Status),
        summary.proven,
        summary.filled,
    )
    return {
        **dict(zip(_COUNTS, counts, strict=True)),
        "steps_priced": summary.priced,
        **{f"{name}_kwh": summary.kwh[name] if summary.counted else None for name in _ENERGIES},
        "loss_pct": None if share is None else 100 * share,
        "cost": summary.cost if summary.priced else None,
        "min_voltage_pu": summary.lowest.pu if summary.lowest else None,
        "max_voltage_pu": summary.highest.pu if summary.highest else None,
    }


def totals(
    chunks: Iterable[Tables], step: int, zone: ZoneInfo, by: str, window: tuple[int, int] = ALWAYS
) -> pa.Table:
    """Steps of a period that lie outside the window do not count as not run."""
    if by not in LABEL_LENGTHS:
        raise refuse("by", f"{quoted(by)} is not a period.", "Use day, month or year.")
    rows = []
    parts = (part for chunk in chunks for part in _split(chunk, step, zone, by))
    for label, same in groupby(parts, key=lambda part: part[0]):
        summary = Summary(step)
        for _, tables in same:
            summary.add(tables)
        if summary.start is not None:
            whole = (
                Grid(summary.start, step, 0).between(*period_bounds(label, zone)).within(*window)
            )
            rows.append(
                {"period": label, **row_of(summary), "steps_not_run": whole.count - summary.steps}
            )
    return pa.Table.from_pylist(rows, SCHEMA)


def _split(tables: Tables, step: int, zone: ZoneInfo, by: str) -> Iterator[tuple[str, Tables]]:
    time = columns.instants(tables["losses"]).tolist()
    if not time:
        return
    for period in Grid(time[0], step, (time[-1] - time[0]) // step + 1).periods(by, zone):
        yield period_label(period.start, by, zone), schema.window(tables, period.start, period.end)
