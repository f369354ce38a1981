"""Metered powers become the table `actual`, a real bill, and the peak of the next plan."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dcdispatch
from dcdispatch.tabular import log_file
from tests.metering.metered import (
    BRIDGE_HEADER,
    DAY,
    metered_case,
    revision,
    write_hourly,
    write_state,
)
from tests.model.sites import IDEAL
from tests.schedule.simulation import Simulation, instant
from tests.support import frame, snapshot

CHARGED = {"peak_price_per_kw": 10}


@pytest.fixture
def dispatch(cli):
    def issue(day=DAY):
        finished = cli("dispatch", "case.yaml", "--date", day)
        assert finished.code == 0, finished.err
        return finished.out

    return issue


def stored(unit, column="power_kw"):
    rows = pd.read_parquet("out/actual").query("unit == @unit").dropna(subset=column)
    return dict(zip(rows.time.dt.strftime("%d %H"), rows[column], strict=True))


def totals():
    return dcdispatch.open_results("out").totals("day")


def test_a_momentary_reading_holds_until_the_next_but_for_a_step_at_most(dispatch):
    metered_case()
    rows = ["00:00,grid,10", "00:45,grid,30", "01:00,grid,8", "03:31,grid,5", "00:00,load,-9"]
    write_state(*(f"{DAY} {row}" for row in rows))
    assert "ignored" not in dispatch()
    assert stored("grid") == {"01 00": 15, "01 01": 8, "01 04": 5}
    assert stored("load") == {"01 00": -9}


def test_a_mean_says_nothing_beyond_its_end_and_a_later_row_wins(dispatch):
    metered_case(batteries=[IDEAL])
    write_state(
        f"{DAY}T00:10:00Z,grid,,,,,99,,",
        f"{DAY}T00:00:00Z,grid,,,,,10,,{DAY}T00:30:00Z",
        f"{DAY}T00:30:00Z,grid,,,,,40,,{DAY}T00:45:00Z",
        f"{DAY}T00:58:00Z,store,0.5,,,,,,",
        f"{DAY}T01:06:00Z,store,0.58,,,,,,",
        f"{DAY}T01:00:00Z,grid,,,,,7,,{DAY}T01:29:00Z",
        f"{DAY}T01:40:00Z,store,0.7,,,,,,",
        header=BRIDGE_HEADER,
    )
    dispatch()
    assert stored("grid") == {"01 00": 20}
    assert stored("store", "soc") == {"01 00": pytest.approx(0.52)}


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("02:00,gird,,5,", "has no unit 'gird'. Did you mean 'grid'?"),
        ("02:00,grid,,,", "it has no power_kw"),
        ("02:00,grid,,lots,", "'lots' is not a power"),
        (f"02:00,grid,,5,{DAY} 01:00", "is not after its time"),
        (f"02:00,store,63,,\n{DAY} 02:00,store,,5,", "is not a charge"),
    ],
)
def test_a_bad_row_is_named_and_hides_no_other(dispatch, row, words):
    metered_case(batteries=[IDEAL])
    write_state(f"{DAY} 00:00,grid,,10,", f"{DAY} {row}", header="time,unit,soc,power_kw,until")
    assert words in " ".join(dispatch().split()).replace('"', "'")
    assert stored("grid") == {"01 00": 10}


def test_the_real_bill_has_every_part(dispatch):
    diesel = {"name": "diesel", "bus": "b", "max_kw": 20, "min_kw": 5, "switchable": True}
    diesel |= {"cost_per_kwh": 0.5, "start_cost": 3, "running_cost_per_h": 1}
    metered_case(
        [0.2, 0.4] * 36,
        CHARGED | {"export_price": 0.05, "efficiency": 0.8},
        batteries=[IDEAL | {"wear_cost_per_kwh": 0.01}],
        generators=[diesel],
    )
    write_hourly(grid=[40, 8, -10, None, 48], store=[-30, 2, 10, 0, 0], diesel=[0, 0, 10, 0, 0])
    dispatch()
    day = totals().iloc[0]
    energy = 50 * 0.2 + 10 * 0.4 - 8 * 0.05 + 60 * 0.2
    parts = [energy, 60 * 10, 10 * 0.5 + 3 + 1, 12 * 0.01, 0]
    names = ["energy", "demand", "fuel", "wear", "shed"]
    assert [day[f"actual_{name}_cost"] for name in names] == pytest.approx(parts)
    assert (day.actual_cost, day.actual_peak_kw) == pytest.approx((sum(parts), 60))
    assert (day.steps, day.steps_metered) == (24, 4)


def test_without_the_sources_meter_the_cost_is_missing(dispatch):
    metered_case(batteries=[IDEAL])
    write_hourly(store=[0] * 24)
    dispatch()
    assert totals()[["actual_cost", "actual_peak_kw"]].isna().all(axis=None)


@pytest.mark.parametrize(("peak_read", "expected"), [(None, 35), (50, 50), (20, 35)])
def test_the_next_plan_starts_from_the_real_peak(dispatch, peak_read, expected):
    metered_case(source=CHARGED)
    peaks = [None, peak_read] + [None] * 22
    write_hourly(grid={"power_kw": [10] * 5 + [35] + [10] * 18, "peak_kw": peaks})
    dispatch()
    dispatch("2026-01-02")
    assert revision("2026-01-02")["start_peak_kw"] == {"grid": expected}


def test_the_actuals_outlast_new_plans_and_the_pruning_of_the_file(dispatch, cli):
    metered_case(source=CHARGED)
    write_hourly(grid=[10] * 5 + [35] + [10] * 18)
    dispatch()
    write_hourly("2026-01-02", grid=[30, 38])
    dispatch("2026-01-02")
    assert cli("run", "case.yaml", "--force").code == 0
    Path("state.csv").unlink()
    assert totals().actual_demand_cost[:2].tolist() == pytest.approx([350, 30])
    assert len(dcdispatch.open_results("out").actual) == 26


def test_totals_see_readings_that_are_not_stored_yet_and_write_nothing(dispatch, monkeypatch):
    metered_case()
    dispatch()
    write_hourly(grid=[20] * 24)
    out = Path("out").absolute()
    before = snapshot(out)
    monkeypatch.chdir(out.parent.parent)
    assert dcdispatch.open_results(out).totals().actual_cost[0] == pytest.approx(96)
    assert snapshot(out) == before


def test_rounds_store_the_steps_that_are_over_and_price_them_once_they_can(monkeypatch):
    monkeypatch.setattr("dcdispatch.schedule.attempt.SETTLING_SECONDS", 0)
    simulation = Simulation(metered_case([0.2, np.nan, 0.2] * 24, objective="losses"), DAY)
    write_hourly(grid=[20] * 24)
    simulation.keeper.run_round()
    simulation.now = instant(f"{DAY} 02:59")
    simulation.keeper.run_round()
    assert stored("grid") == {"01 00": 20, "01 01": 20}
    assert pd.read_parquet("out/actual_accounts").cost.dropna().tolist() == [4]
    frame(DAY, 72, price=0.2).to_parquet("profiles.parquet")
    simulation.keeper.run_round()
    assert pd.read_parquet("out/actual_accounts").cost.dropna().tolist() == [4, 4]


def test_of_a_long_file_only_the_new_rows_are_read(dispatch, monkeypatch):
    monkeypatch.setattr(log_file, "BLOCK_BYTES", 1024)
    metered_case()
    times = pd.date_range(DAY, periods=1440, freq="min")
    rows = [f"{time},grid,{time.hour}" for time in times]
    write_state(*rows[:1200])
    dispatch()
    write_state(*(row.replace("grid,3", "grid,9") for row in rows))
    dispatch()
    assert list(stored("grid").values()) == [*range(24), 23]


def test_a_round_that_issues_nothing_loads_no_solver(dispatch):
    metered_case(source=CHARGED, batteries=[IDEAL])
    dispatch()
    write_hourly(grid=[20] * 3, store=[0] * 3)
    code = (
        "import sys, pathlib; from dcdispatch.schedule.rounds import make_round;"
        f"list(make_round(pathlib.Path('case.yaml'), lambda: {instant(f'{DAY} 05:00')}));"
        "assert not {'numba', 'highspy', 'cvxpy', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    assert len(stored("grid")) == 3


@pytest.mark.parametrize("table", ["actual", "actual_states"])
def test_a_damaged_table_holds_no_schedule_up_and_its_remedy_works(dispatch, cli, table):
    metered_case(source=CHARGED)
    write_hourly(grid=[20] * 24)
    dispatch()
    Path(f"out/{table}/2026-01.parquet").write_text("junk")
    dispatch("2026-01-02")
    assert "delete it to go on" in cli("report", "out").err
    Path(f"out/{table}/2026-01.parquet").unlink()
    write_hourly(grid=[20] * 25)
    dispatch("2026-01-02")
    assert totals().actual_cost.tolist() == pytest.approx([96 + 200, 4])
