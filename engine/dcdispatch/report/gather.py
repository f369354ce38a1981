"""What a report shows, gathered a period at a time so that large tables never load whole."""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa

from dcdispatch.case.schema import CaseData
from dcdispatch.case.wiring import Wiring
from dcdispatch.report.levels import Level, levels_of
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
    units: pd.DataFrame  # by name, for those that can lose: `loss_kwh` and `idle_kwh`
    levels: list[Level]  # those with figures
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
    wiring = Wiring(case)
    price_bus, levels = wiring.holders[0].bus, levels_of(wiring)
    steps, supply, units, lines = [], [], [], None
    for tables in folder.chunks(start, end):
        if tables["losses"].num_rows:
            summary.add(tables, ledger)
            buses = _frame(tables["buses"])
            for level in levels:
                level.add(buses)
            steps.append(_by_step(tables, buses["marginal"][buses["bus"] == price_bus]))
            units.append(_unit_losses(tables["conversion"]) * hours)
            supply.append(_supply(tables["dispatch"], folder.zone) * hours)
            lines = _by_line(pd.concat([lines, _line_figures(tables["lines"], hours)]))
    assert lines is not None
    assert summary.start is not None
    assert summary.end is not None

    dispatch = None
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
        units=pd.concat(units).groupby(level=0, sort=False).sum(),
        levels=[level for level in levels if level.lowest],
        dispatch=dispatch,
        price_bus=price_bus,
        supply=pd.concat(supply),
    )


def _frame(table: pa.Table) -> pd.DataFrame:
    frame: pd.DataFrame = table.set_column(0, "time", table["time"].cast(pa.int64())).to_pandas()
    return frame.set_index("time")


def _by_step(tables: Tables, marginal: "pd.Series[float]") -> pd.DataFrame:
    columns = [
        _frame(tables["losses"].select(["time", "loss_kw", "loss_kwh", "load_kw"])),
        _frame(tables["convergence"].select(["time", "iterations", "optimality_gap"])),
        _frame(tables["accounts"].select(["time", "purchase_kw"])),
    ]
    return pd.concat([*columns, marginal], axis=1).astype(float)


def _unit_losses(conversion: pa.Table) -> pd.DataFrame:
    sums = _frame(conversion).groupby("unit", observed=True, sort=False).sum()
    return sums.set_axis(sums.index.astype(str)).set_axis(["loss_kwh", "idle_kwh"], axis=1)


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
