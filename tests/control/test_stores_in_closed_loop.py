"""Tapers, thermal stores and the export rule, where forecasts are wrong. Answers are from paper."""

import numpy as np
import pytest

import dcdispatch
from dcdispatch.control.rule import Part, SupplyNow, UnitNow, apply_rule
from tests.backtesting.measured_site import BATTERY, END, START, history, measured_site
from tests.backtesting.measured_sites import replay
from tests.bridge.benches import GRID, POWER, SOC, STORE, Bench, command_of, issued, shop
from tests.support import of_unit, write_case

ICE = {
    "name": "ice", "bus": "main", "max_kw": 10, "cop": 2, "capacity_kwh": 30, "demand_kw": 8,
    "initial_soc": 0.5,
}  # fmt: skip
DAY = "2026-06-01"


@pytest.mark.parametrize(
    ("demand_kw", "expected"),
    [
        (10, [-4, -5]),  # Within the band, nothing moves.
        (13, [-2, -5]),  # The store pauses for the limit.
        (20, [-1, -5]),  # It keeps its reserve, and the limit is passed.
        (27, [-1, -2]),  # Load is shed first.
        (29.5, [-0.5, 0]),
        (-12, [-7, -5]),  # It takes the surplus.
        (-30, [-10, -5]),
    ],
)
def test_a_store_under_the_rule(demand_kw, expected):
    store = UnitNow(Part.STORE, -4, -10, 0, usual_most_kw=-1)
    load = UnitNow(Part.LOAD, -5, -5, 0, cost_per_kwh=3)
    supply = SupplyNow(least_kw=-50, low_kw=0, high_kw=20, limit_kw=20, most_kw=30)
    assert apply_rule(demand_kw, supply, [store, load]) == pytest.approx(expected)


@pytest.mark.slow
def test_a_backtests_site_keeps_all_three_whatever_the_forecast():
    data = history()
    data["cold"] = np.random.default_rng(1).uniform(0, 19, len(data))
    data["sun"] *= np.random.default_rng(2).uniform(0.2, 1, len(data))
    source = {"name": "grid", "bus": "main", "import_price": 0.3, "export_price": 0.25}
    keys = measured_site(
        data,
        sources=[source | {"export_from_storage": "surplus"}],
        batteries=[BATTERY | {"taper_from_soc": 0.2}],
        thermal_stores=[ICE | {"demand_kw": "cold"}],
    )
    case = dcdispatch.load_case(write_case(keys))
    comparison = dcdispatch.backtest(case, "out", start=START, end=END)
    real = data[START:]
    assert len(comparison) == 5
    for control in ("plan", "setpoints", "self_consumption", "idle", "foresight"):
        results = dcdispatch.open_results(f"out/controls/{control}")
        assert results.violations.empty, control
        assert (-of_unit(results, "grid") <= (real.sun - real.load).clip(0) + 1e-4).all()
        soc = np.r_[0.5, of_unit(results, "store", "soc")]
        assert (-of_unit(results, "store") <= 25 * (1 - (soc[1:] + soc[:-1]) / 2) + 1e-4).all()
        # No cold is thrown away, and none is missed.
        stock_kwh = 15 + (-2 * of_unit(results, "ice") - real.cold.to_numpy()).cumsum()
        assert 30 * of_unit(results, "ice", "soc") == pytest.approx(stock_kwh, abs=1e-3)
    planned = dcdispatch.open_results("out/controls/plan").planned
    assert planned.query("unit == 'ice'").soc.notna().all()


def test_the_bridge_charges_no_faster_than_the_taper(monkeypatch):
    keys = shop() | {"batteries": [STORE | {"taper_from_soc": 0.8}]}
    bench = Bench(monkeypatch, issued(keys, DAY))
    message = bench.turn(0, grid=-50, battery={"kw": 0, "soc": 0.9})
    # This solves p = 150 (1 - 0.9 - p / 4000).
    assert command_of(message) == pytest.approx(-15 / (1 + 150 / 4000), abs=1e-3)


def test_the_bridge_exports_only_the_metered_surplus(monkeypatch):
    sun = {"topic": "site/sun", "unit": "roof", "quantity": "power_kw"}
    keys = shop(inputs=(GRID, POWER, SOC, sun))
    keys["sources"][0] |= {"export_price": 0.25, "export_from_storage": "surplus"}
    keys["generators"] = [{"name": "roof", "bus": "main", "max_kw": 30, "curtailable": False}]
    bench = Bench(monkeypatch, issued(keys, DAY))
    # The plan exports 10 kW, but the demand turns out as 28 kW.
    message = bench.turn(0, grid=-2, sun=30, battery={"kw": 0, "soc": 0.5})
    assert (command_of(message), command_of(message, "grid")) == pytest.approx((0, -2), abs=1e-3)


def test_the_bridge_moves_a_store_only_if_it_knows_its_charge(monkeypatch):
    charge = {"topic": "site/ice", "unit": "ice", "quantity": "soc"}
    keys = shop(inputs=(GRID, charge)) | {"batteries": []}
    keys["thermal_stores"] = [ICE | {"initial_soc": 0, "loss_per_day": 0.5}]
    bench = Bench(monkeypatch, issued(keys, DAY))
    assert command_of(bench.turn(0, grid=-9), "ice") == pytest.approx(-4, abs=1e-3)
    # It takes the surplus, and a full store takes only its demand and its loss.
    assert command_of(bench.turn(0, grid=-9, ice=0.2), "ice") == pytest.approx(-10, abs=1e-3)
    loss_kw = 30 * (1 - 0.5 ** (1 / 24))
    full = bench.turn(0, grid=-9, ice=1)
    assert command_of(full, "ice") == pytest.approx(-(8 + loss_kw) / 2, abs=1e-3)


def test_a_load_that_draws_less_at_a_low_voltage_is_not_shed_in_a_backtest():
    source = {"name": "grid", "bus": "main", "import_price": 0.3, "voltage_pu": 0.9}
    load = {"name": "hall", "bus": "main", "profile": "load", "model": "resistance"}
    keys = measured_site(sources=[source], loads=[load | {"shed_cost_per_kwh": 5}])
    results = replay(write_case(keys), "idle", START, f"{START} 03:00")
    assert not results.losses.shed_kw.any()
    assert results.losses.load_kw.to_numpy() == pytest.approx(0.81 * history().load[START:][:3])
