"""The real figures as further columns of the totals by period."""

from zoneinfo import ZoneInfo

import pyarrow as pa

from dcdispatch.clock.timeline import local, period_bounds
from dcdispatch.results import totals
from dcdispatch.results.actuals import ActualTables, ActualTotals
from dcdispatch.results.schema import COSTS, between

_COLUMNS = {
    "steps_metered": pa.int64(),
    "steps_metered_priced": pa.int64(),
    "actual_cost": pa.float64(),
    **{f"actual_{name}": pa.float64() for name in COSTS},
    "actual_peak_kw": pa.float64(),
    "actual_peak_time": pa.string(),
    "actual_shed_kwh": pa.float64(),
}


def with_actual_totals(
    by_period: pa.Table, tables: ActualTables, step: int, zone: ZoneInfo
) -> pa.Table:
    """Return the totals by period with the real ones, which come before the gensets' columns."""
    rows = []
    for label in by_period["period"].to_pylist():
        start, end = period_bounds(label, zone)
        of_period = {name: between(table, start, end) for name, table in tables.items()}
        real = ActualTotals.of(of_period, step)
        peak = real.peak
        rows.append(
            {
                "steps_metered": real.steps,
                "steps_metered_priced": real.priced,
                "actual_cost": real.cost,
                **{f"actual_{name}": cost for name, cost in real.costs.items()},
                "actual_peak_kw": peak.kw if peak else None,
                "actual_peak_time": local(peak.time, zone).isoformat() if peak else None,
                "actual_shed_kwh": real.shed_kwh,
            }
        )
    actual = pa.Table.from_pylist(rows, pa.schema(_COLUMNS.items()))
    for position, name in enumerate(_COLUMNS, start=len(totals.SCHEMA)):
        by_period = by_period.add_column(position, name, actual[name])
    return by_period
