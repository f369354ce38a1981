"""Events in closed loop: in backtests, in issued days, at the bridge, and in studies."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dcdispatch
from dcdispatch.schedule import attempt, manual_dispatch
from tests.backtesting.measured_site import BATTERY, END, START, history, measured_site
from tests.bridge.benches import GRID, NOON, POWER, SOC, Bench, command_of, issued, shop
from tests.model.test_events import ISLAND, event, site
from tests.schedule.simulation import Simulation, instant
from tests.support import comparison, of_unit, write_case, write_study

GRID_FAILS = {"sources.grid.in_service": False, "batteries.store.voltage_pu": 1}


def flat_site(changes, **keys):
    """A steady load of 10 kW, and a full battery of 40 kWh that is too dear to use for saving."""
    keys = {
        "loads": [{"name": "hall", "bus": "main", "profile": "load", "shed_cost_per_kwh": 5}],
        "generators": None,
        "batteries": [BATTERY | {"initial_soc": 1, "wear_cost_per_kwh": 0.5}],
        "events": [event(17, 23, changes, day=START, foreseen=False)],
    } | keys
    return measured_site(history().assign(load=10.0), **keys)


@pytest.mark.slow
def test_a_backtest_says_how_long_the_site_lasts(cli):
    path = write_case(flat_site(GRID_FAILS))
    finished = cli("backtest", path, "--start", START, "--end", "2026-03-10", "--out", "out")
    outcomes = pd.read_csv("out/events.csv").set_index("control")
    # Self-consumption has emptied the battery by then. The others still have four hours of load.
    assert outcomes.hours_until_shed["self_consumption"] == 0
    assert outcomes.hours_until_shed["idle"] == 4
    assert outcomes.hours_until_shed["plan"] == 4
    assert_allclose(outcomes.shed_kwh, [20, 20, 60, 20, 20], atol=1e-2)
    assert "load was first shed after 4 h; 20.00 kWh shed" in finished.out
    assert "Hours until load was first shed" in Path("out/report.html").read_text()
    planned = pd.read_parquet("out/controls/plan/planned").query("unit == 'grid'")
    assert list(planned.planned_at.dt.hour[16:19]) == [12, 17, 18]


@pytest.mark.slow
def test_a_load_that_cannot_be_shed_has_a_blackout_when_the_battery_is_empty(cli):
    path = write_case(
        flat_site(GRID_FAILS, loads=[{"name": "hall", "bus": "main", "profile": "load"}])
    )
    span = ("--start", START, "--end", "2026-03-10")
    finished = cli("backtest", path, *span, "--out", "out", "--control", "idle")
    assert pd.read_csv("out/events.csv").blackout_kwh.tolist() == [20]
    assert "short after 4 h; 20.00 kWh not served in a blackout of 2 steps" in finished.out
    assert "Not served in a blackout" in Path("out/report.html").read_text()


@pytest.mark.slow
def test_the_rule_balances_an_island_by_itself():
    keys = flat_site({"lines.tie.in_service": False, "batteries.store.voltage_pu": 1})
    keys["lines"] = [{"name": "tie", "from_bus": "gate", "to_bus": "main", "resistance_ohm": 0.01}]
    keys["sources"][0]["bus"] = "gate"
    keys["loads"].append({"name": "lodge", "bus": "gate", "power_kw": 3, "shed_cost_per_kwh": 1})
    genset = {"name": "genset", "bus": "main", "max_kw": 6, "min_kw": 2, "switchable": True}
    keys["generators"] = [genset | {"cost_per_kwh": 0.9}]
    dcdispatch.backtest(dcdispatch.Case(**keys), "out", start=START, end=END, controls="idle")
    results = dcdispatch.open_results("out/controls/idle")
    assert_allclose(of_unit(results, "grid")[17:23], 3, atol=1e-6)
    assert_allclose(of_unit(results, "genset")[17:23], [0, 0, 0, 0, 6, 6], atol=1e-6)
    assert_allclose(results.losses.shed_kw[17:23], [0, 0, 0, 0, 4, 4], atol=1e-6)


@pytest.mark.slow
def test_a_study_sweeps_an_event_and_drops_what_it_removes(cli):
    base = site(event(18, 21, ISLAND | {"batteries.store.max_discharge_kw": 20}))
    scenarios = [
        {"name": "longer", "set": {"events.outage.end": "2026-01-02"}},
        {"name": "weaker", "scale": {"events.outage.set.batteries.store.max_discharge_kw": 0.5}},
        {"name": "no battery", "remove": ["batteries.store"]},
    ]
    assert cli("study", write_study(base, scenarios), "--workers", 1).code == 0
    shed_kwh = comparison().shed_kwh[["base", "longer", "weaker", "no battery"]]
    assert_allclose(shed_kwh, [0, 20, 30, 60], atol=1e-3)


@pytest.mark.slow
def test_the_report_names_the_events(cli):
    path = write_case(site(event(9, 12, {"sources.grid.in_service": False}, "<b>works")))
    assert cli("run", path, "--out", "out").code == 0
    assert cli("report", "out", "--out", "page.html").code == 0
    assert "&lt;b&gt;works" in Path("page.html").read_text()
    assert np.isfinite(pd.read_parquet("out/losses").loss_kw).all()


def issued_kw(unit):
    return of_unit(dcdispatch.open_results("out"), unit).round(6)


def test_dispatch_knows_an_unforeseen_event_only_once_it_has_started(cli, monkeypatch):
    path = write_case(site(event(18, 21, ISLAND, foreseen=False), output="out"))
    monkeypatch.setattr(manual_dispatch, "now", lambda: instant("2025-12-31 14:00"))
    said = cli("dispatch", path, "--date", "2026-01-01").out
    assert "is not foreseen, so this plan ignores it" in " ".join(said.split())
    assert (issued_kw("grid") > 20).all()
    monkeypatch.setattr(manual_dispatch, "now", lambda: instant("2026-01-01 18:20"))
    dcdispatch.issue(dcdispatch.load_case(path), date="2026-01-01")
    assert_allclose(issued_kw("grid")[17:22] > 0, [True, True, False, False, True])


@pytest.mark.slow
def test_serve_takes_up_an_edit_and_revises_when_an_unforeseen_event_starts(monkeypatch):
    monkeypatch.setattr(attempt, "SETTLING_SECONDS", 0)
    schedule = {"at": ["00:00", "06:00"], "days_ahead": 0, "catch_up_days": 0, "retry_every": "3h"}
    keys = site(output="out", schedule=schedule)
    server = Simulation(write_case(keys), "2026-01-01 00:00")
    server.run_until("2026-01-01 05:00")
    events = [event(9, 11, ISLAND), event(18, 21, ISLAND, "failure", foreseen=False)]
    write_case(keys | {"events": events})
    server.run_until("2026-01-01 17:50")
    assert list(np.flatnonzero(issued_kw("grid") == 0)) == [9, 10]
    server.run_until("2026-01-01 18:30")
    assert list(np.flatnonzero(issued_kw("grid") == 0))[-2:] == [19, 20]


def test_the_bridge_follows_an_event_that_the_plan_did_not_know(monkeypatch):
    outage = event(12, 13, GRID_FAILS, day="2026-06-01", foreseen=False)
    idle = event(
        13, 14, {"batteries.store.in_service": False}, "idle", "2026-06-01", foreseen=False
    )
    keys = shop(inputs=(GRID, POWER, SOC)) | {"events": [outage, idle]}
    bench = Bench(monkeypatch, issued(keys, "2026-06-01"), NOON)
    message = bench.turn(battery={"kw": 26, "soc": 0.5})
    assert message["rule_reason"] is None
    assert (command_of(message), command_of(message, "grid")) == (26, 0)
    assert command_of(bench.turn(3600)) == 0
    message = bench.turn(grid=23)
    assert (command_of(message), command_of(message, "grid")) == (0, 23)
