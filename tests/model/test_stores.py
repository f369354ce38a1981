"""A battery's taper, thermal stores, and exporting only a surplus. The answers are from paper."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dcdispatch
from dcdispatch.common.errors import InputError
from dcdispatch.model.devices.thermal_store import ThermalStores
from tests.model.sites import IDEAL, both_backends, site
from tests.support import CASES, frame, of_unit, solve, write_case

TAPERED = IDEAL | {"taper_from_soc": 0.5, "max_charge_kw": 25, "initial_soc": 0.6}
ICE = {
    "name": "ice", "bus": "b", "max_kw": 10, "cop": 3, "capacity_kwh": 30, "demand_kw": 12,
    "initial_soc": 0,
}  # fmt: skip
SURPLUS = {"export_price": "price", "export_from_storage": "surplus"}


@both_backends
def test_the_taper_is_taken_at_the_steps_mean_charge(backend):
    # From 0.6, p = 50 (1 - 0.6 - p / 200) gives 16 kW. From 0.76, it gives 9.6 kW.
    results = solve(site([0.1, 0.1], batteries=[TAPERED | {"final_soc": 1}]), backend=backend)
    assert of_unit(results, "store") == pytest.approx([-16, -9.6], abs=1e-4)
    assert set(results.violations.limit) == {"final_soc"}


def test_a_regulator_that_takes_more_than_its_taper_has_a_violation():
    battery = TAPERED | {"voltage_pu": 1}
    keys = site([0.1], sources=[], batteries=[battery])
    keys["loads"][0]["power_kw"] = -20
    (row,) = solve(keys, power_flow=True).violations.itertuples()
    assert (row.limit, row.value, row.bound) == pytest.approx(("taper_from_soc", 20, 15), abs=1e-3)


@pytest.mark.slow
def test_a_measurement_is_projected_with_the_taper():
    battery = TAPERED | {"initial_soc": 0, "stored_value_per_kwh": 1}
    schedule = {"at": "00:00", "state_file": "state.csv"}
    keys = site(np.linspace(0.1, 0.2, 24), batteries=[battery], schedule=schedule, output="out")
    case = dcdispatch.load_case(write_case(keys))
    assert dcdispatch.issue(case, date="2026-01-01").query("unit == 'store'").power_kw.iloc[
        0
    ] == pytest.approx(-25, abs=1e-3)
    Path("state.csv").write_text("time,unit,soc\n2026-01-01 00:00,store,0.6\n")
    rows = dcdispatch.issue(case, start="2026-01-01 01:00").query("unit == 'store'")
    # It was told 25 kW, but could take only 16.
    assert rows.soc.iloc[1] + rows.power_kw.iloc[1] / 100 == pytest.approx(0.76, abs=1e-5)


@both_backends
def test_a_thermal_store_is_filled_when_electricity_is_cheap(backend):
    # Half of the stock is lost in each hour, so the 12 kWh of the second hour take 24 in the first.
    store = ICE | {"max_kw": 15, "loss_per_day": 1 - 0.5**24}
    results = solve(site([0.1, 0.3], thermal_stores=[store]), backend=backend)
    assert of_unit(results, "ice") == pytest.approx([-12, 0], abs=1e-4)
    assert of_unit(results, "ice", "soc") == pytest.approx([0.8, 0], abs=1e-5)
    assert results.losses.load_kw.tolist() == pytest.approx([22, 10], abs=1e-4)
    assert results.violations.empty


@both_backends
def test_demand_that_cannot_be_met_is_a_violation_and_no_debt(backend):
    keys = site([0.1, 0.1, 0.1], thermal_stores=[ICE | {"demand_kw": "cold"}])
    keys["profiles"]["cold"] = [0, 70, 6]
    results = solve(keys, backend=backend)
    assert of_unit(results, "ice") == pytest.approx([-10, -10, -2], abs=1e-4)
    (row,) = results.violations.itertuples()
    assert (row.limit, row.bound, row.value) == pytest.approx(("demand_kw", 70, 60), abs=1e-3)


@pytest.mark.slow
def test_a_thermal_stores_charge_is_issued_and_can_be_given(cli):
    store = ICE | {"max_kw": 4, "final_soc": 0}
    case = write_case(site([0.2] * 24, thermal_stores=[store], output="out"))
    assert cli("dispatch", case, "--date", "2026-01-01", "--soc", "ice=0.5").code == 0
    file = "out/issued/2026-01-01/r0001.csv"
    results = dcdispatch.open_results("out")
    assert of_unit(results, "ice").sum() == pytest.approx(-(24 * 12 - 15) / 3, abs=1e-3)
    issued = pd.read_csv(file).query("unit == 'ice'")
    assert issued.soc.to_numpy() == pytest.approx(of_unit(results, "ice", "soc"), abs=1e-4)
    mistyped = cli("dispatch", case, "--date", "2026-01-01", "--soc", "ic=0.5")
    assert "no battery or thermal store 'ic'" in mistyped.err


def test_crossed_bounds_are_named(monkeypatch):
    def formulate(self, model, start):
        model.add_power(self, "power", 2.0, 1.0)

    monkeypatch.setattr(ThermalStores, "formulate", formulate)
    with pytest.raises(InputError, match=r"thermal store 'ice'.*at least 2 and at most 1"):
        solve(site([0.1], thermal_stores=[ICE]))


@both_backends
def test_without_a_surplus_nothing_is_exported(backend):
    case = dcdispatch.load_case(CASES.parent / "model" / "stored-energy-exported" / "case.yaml")
    results = dcdispatch.solve(case, backend=backend)
    assert of_unit(results, "grid").min() > -1e-5
    assert results.losses.cost.sum() == pytest.approx(9.07, abs=0.005)


@both_backends
def test_a_generator_is_not_forced_to_run_and_does_not_free_stored_energy(backend):
    """The plan buys at a negative price, and must choose between two uses of the last hour."""
    engine = {"name": "engine", "bus": "b", "max_kw": 15, "cost_per_kwh": 0.8}
    battery = IDEAL | {"initial_soc": 0.1, "final_soc": 0, "max_charge_kw": 0}
    keys = site([-0.1, 0.3, 1], SURPLUS, generators=[engine], batteries=[battery])
    results = solve(keys, backend=backend)
    # Discharging then saves 10. Exporting saves 15 (1 - 0.8), and 3 by discharging an hour before.
    assert of_unit(results, "store") == pytest.approx([0, 0, 10], abs=1e-3)
    assert of_unit(results, "engine") == pytest.approx([0, 0, 0], abs=1e-3)
    assert results.losses.cost.sum() == pytest.approx(2, abs=1e-3)
    assert results.violations.empty


def test_a_load_that_draws_less_at_a_low_voltage_leaves_more_to_export():
    sun = {"name": "sun", "bus": "b", "max_kw": 15, "curtailable": False}
    keys = site([0.2], SURPLUS | {"voltage_pu": 0.9}, generators=[sun], batteries=[IDEAL])
    keys["batteries"][0] = IDEAL | {"final_soc": 0}
    keys["loads"][0]["model"] = "resistance"
    results = solve(keys)
    assert of_unit(results, "grid") == pytest.approx([8.1 - 15], abs=1e-4)
    assert results.violations.empty


def test_an_export_beyond_the_surplus_is_a_violation():
    sun = {"name": "sun", "bus": "b", "max_kw": 12, "curtailable": False}
    keys = site([0.2], SURPLUS, generators=[sun], profiles=frame(steps=1))
    keys["sources"].append({"name": "other", "bus": "b", "import_price": 1, "droop_ohm": 1})
    keys["sources"][1]["voltage_pu"] = 1.005  # Its droop makes it give 5 kW.
    (row,) = solve(keys).violations.itertuples()
    assert (row.limit, row.bound, row.value) == pytest.approx(
        ("export_from_storage", 2, 7), abs=1e-3
    )


@pytest.mark.parametrize(
    ("cell", "rule"), [("Surplus", "surplus"), ("FALSCH", False), ("no", False), ("1", True)]
)
def test_a_table_may_give_the_export_rule(cell, rule):
    Path("sources.csv").write_text(f"name,bus,import_price,export_from_storage\ngrid,a,1,{cell}\n")
    (source,) = dcdispatch.load_case(write_case(site([1], sources="sources.csv"))).sources
    assert source.export_from_storage == rule


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (site([1], {"export_from_storage": "never"}), "is not true, false or surplus"),
        (site([1], batteries=[IDEAL | {"taper_from_soc": 80}]), "95% is 0.95"),
        (site([1], thermal_stores=[ICE | {"loss_per_day": 4}]), "95% is 0.95"),
        (site([1], thermal_stores=[ICE | {"loss_per_day": 1}]), "loss_per_day"),
        (site([1], thermal_stores=[ICE | {"cop": 0}]), "cop"),
        (site([1], thermal_stores=[ICE | {"demand_kw": "cold"}]), "cold"),
    ],
)
def test_bad_keys_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        solve(keys)
