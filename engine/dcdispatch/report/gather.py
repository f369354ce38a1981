"""What a report shows, gathered a period at a time so that large tables never load whole."""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa

from dcdispatch.case.checks import held_buses
from dcdispatch.case.schema import CaseData
from dcdispatch.results import schema
from dcdispatch.results.folder import Folder
from dcdispatch.results.ledger import Ledger
from dcdispatch.results.schema import Tables
from dcdispatch.results.summary import Summary
from dcdispatch.timeline import DAY, HOUR, local, on_the_clock

# Up to this long, a report shows each step's dispatch; beyond, patterns and totals.
LONGEST_DETAILED = 3 * DAY + 2 * HOUR


@dataclass(frozen=True)
class Gathered:
    case: CaseData
    zone: ZoneInfo
    power_flow: bool
    summary: Summary
    steps: pd.DataFrame  # by instant, with a row of NaN for each step that the folder lacks
    lines: pd.DataFrame  # by name, those that lose most first
    worst_voltages: dict[str, float]  # by bus, at the step of the lowest
    dispatch: pd.DataFrame | None  # None for a long period
    price_bus: str
    supply: pd.DataFrame  # kWh into the network, by local day and unit

    @cached_property
    def local_times(self) -> list[datetime]:
        """Not through pandas, which may look the zone up again in older data."""
        return [local(instant, self.zone) for instant in self.steps.index]

    @cached_property
    def clock_times(self) -> pd.DatetimeIndex:
        return pd.DatetimeIndex([moment.replace(tzinfo=None) for moment in self.local_times])


def gather(folder: Folder, start: int, end: int) -> Gathered:
    setting, step = folder.last_setting(), folder.marker.step_us
    case, ledger = setting.case, Ledger(folder)
    summary, hours = Summary(step, case.batteries), step / HOUR
    price_bus = held_buses(case)[0]
    steps, supply, lines = [], [], None
    for tables in folder.chunks(start, end):
        if tables["losses"].num_rows:
            summary.add(tables, ledger)
            steps.append(_by_step(tables, price_bus))
            supply.append(_supply(tables["dispatch"], folder.zone) * hours)
            lines = _by_line(pd.concat([lines, _line_figures(tables["lines"], hours)]))
    assert lines is not None
    assert summary.start is not None
    assert summary.end is not None

    worst, dispatch = {}, None
    if summary.lowest:
        at_lowest = folder.chunks(summary.lowest.time, summary.lowest.time + 1)
        rows = schema.joined("buses", (tables["buses"] for tables in at_lowest))
        worst = dict(zip(rows["bus"].to_pylist(), rows["voltage_pu"].to_pylist(), strict=True))
    if summary.end - summary.start <= LONGEST_DETAILED:
        dispatch = _frame(
            schema.joined("dispatch", (t["dispatch"] for t in folder.chunks(start, end)))
        )
    return Gathered(
        case=case,
        zone=folder.zone,
        power_flow=setting.power_flow,
        summary=summary,
        steps=pd.concat(steps).reindex(np.arange(summary.start, summary.end, step)),
        lines=lines.sort_values("loss_kwh", ascending=False, kind="stable"),
        worst_voltages=worst,
        dispatch=dispatch,
        price_bus=price_bus,
        supply=pd.concat(supply),
    )


def _frame(table: pa.Table) -> pd.DataFrame:
    frame: pd.DataFrame = table.set_column(0, "time", table["time"].cast(pa.int64())).to_pandas()
    return frame.set_index("time")


def _by_step(tables: Tables, price_bus: str) -> pd.DataFrame:
    buses = _frame(tables["buses"])
    voltage = buses["voltage_pu"].groupby("time")
    columns = [
        _frame(tables["losses"].select(["time", "loss_kw", "loss_kwh", "load_kw"])),
        _frame(tables["convergence"].select(["time", "iterations", "optimality_gap"])),
        _frame(tables["accounts"].select(["time", "purchase_kw"])),
        voltage.min().rename("lowest_pu"),
        voltage.max().rename("highest_pu"),
        buses["marginal"][buses["bus"] == price_bus],
    ]
    return pd.concat(columns, axis=1).astype(float)


def _supply(dispatch: pa.Table, zone: ZoneInfo) -> pd.DataFrame:
    rows = _frame(dispatch.select(["time", "unit", "kind", "power_kw"]))
    rows = rows[rows["kind"].isin(("source", "generator"))]
    days = pd.to_datetime(on_the_clock(rows.index.to_numpy(), zone), unit="us").normalize()
    by_unit = rows["power_kw"].clip(lower=0).groupby([days, rows["unit"].astype(str)], sort=False)
    return by_unit.sum().unstack(sort=False)


def _line_figures(table: pa.Table, hours: float) -> pd.DataFrame:
    lines = _frame(table).set_index("line")
    figures = {
        "loss_kwh": lines["loss_kw"] * hours,
        "peak_a": lines["current_a"].abs(),
        "loading_pu": lines["loading_pu"],
    }
    return _by_line(pd.DataFrame(figures))


def _by_line(rows: pd.DataFrame) -> pd.DataFrame:
    groups = rows.groupby(level=0, observed=True, sort=False)
    lines = (
        groups[["peak_a", "loading_pu"]].max().assign(loss_kwh=groups["loss_kwh"].sum(min_count=1))
    )
    return lines.set_axis(lines.index.astype(str))
