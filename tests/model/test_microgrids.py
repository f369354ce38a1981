"""Most cases here have no resistance, so that the best plan can be worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.model.sites import IDEAL, both_backends, site
from tests.reference.audit import audit
from tests.reference.random_cases import random_case
from tests.support import BATTERY, frame, of_unit, priced, solve, two_buses


@both_backends
def test_a_battery_moves_cheap_energy_to_dear_hours(backend):
    results = solve(site([0.1, 0.3, 0.4], batteries=[IDEAL]), backend=backend)
    assert of_unit(results, "store") == pytest.approx([-20, 10, 10], abs=1e-5)
    assert results.losses.cost.sum() == pytest.approx(3)


@both_backends
def test_negative_prices_do_not_make_a_battery_go_both_ways(backend):
    full = IDEAL | {"initial_soc": 1, "charge_efficiency": 0.5}
    keys = site([-1, -1], {"min_kw": 0}, batteries=[full])
    results = solve(keys, backend=backend)
    audit(keys, results)
    assert of_unit(results, "store") == pytest.approx([10, -20], abs=1e-5)


@both_backends
def test_an_export_price_above_the_import_price_earns_only_on_real_export(backend):
    engine = {"name": "engine", "bus": "b", "max_kw": 30, "cost_per_kwh": 0.25}
    results = solve(site([0.1, 0.2], {"export_price": 0.3}, generators=[engine]), backend=backend)
    assert of_unit(results, "grid") == pytest.approx([10, -20], abs=1e-5)
    assert results.losses.cost.tolist() == pytest.approx([1, 1.5])
    assert (results.convergence.optimality_gap <= 1e-6).all()


def test_a_battery_uses_a_feed_in_tariff_and_proves_it():
    results = solve(site([0.1, 0.1], {"export_price": 0.3}, batteries=[IDEAL]))
    assert results.losses.cost.sum() == pytest.approx(40 * 0.1 - 20 * 0.3)
    assert (results.convergence.optimality_gap <= 1e-6).all()


@both_backends
def test_a_scheduled_outage_sheds_the_cheapest_load_first(backend):
    loads = [
        {"name": name, "bus": "b", "power_kw": 10, "shed_cost_per_kwh": cost}
        for name, cost in (("pump", 1), ("clinic", 9))
    ]
    keys = site([0.2] * 3, {"max_kw": "supply"}, loads=loads)
    keys["profiles"]["supply"] = [50, 12, 0]
    results = solve(keys, backend=backend)
    assert of_unit(results, "pump") == pytest.approx([-10, -2, 0], abs=1e-5)
    assert of_unit(results, "clinic") == pytest.approx([-10, -10, 0], abs=1e-5)
    assert results.losses.cost.tolist() == pytest.approx([4, 10.4, 100])


def test_nothing_is_shed_under_the_losses_objective():
    keys = two_buses(90)
    keys["loads"][0]["shed_cost_per_kwh"] = 0
    assert solve(keys).losses.shed_kw[0] == 0


def test_a_missing_price_is_missing_data_and_the_rest_of_the_day_is_planned():
    results = solve(site([0.1, np.nan, 0.4], batteries=[IDEAL]))
    assert list(results.losses.status) == ["solved", "missing_data", "solved"]
    assert_allclose(of_unit(results, "store", "soc"), [0.6, np.nan, 0.5], atol=1e-7)


def test_under_the_losses_objective_a_missing_price_only_leaves_the_cost_unknown():
    losses = solve(site([0.1, np.nan], objective="losses")).losses
    assert set(losses.status) == {"solved"}
    assert_allclose(losses.cost, [1, np.nan])


@both_backends
def test_a_step_beyond_the_network_leaves_the_charge_unchanged(backend):
    keys = priced(batteries=[BATTERY], profiles=frame(steps=4, load=[0.5, 0.5, 90, 0.5]))
    results = solve(keys, backend=backend)
    assert list(results.losses.status) == ["solved", "solved", "no_solution", "solved"]
    audit(keys, results)


@both_backends
def test_a_final_charge_out_of_reach_gives_the_nearest_plan(backend):
    results = solve(
        site([0.1, 0.4], batteries=[IDEAL | {"initial_soc": 0.1, "final_soc": 0.9}]),
        backend=backend,
    )
    assert list(results.losses.status) == ["solved", "limits_violated"]
    assert results.violations.iloc[0, 1:].tolist() == [
        "store",
        "final_soc",
        0.9,
        pytest.approx(0.7),
    ]


def test_a_charge_outside_the_band_is_steered_back_at_once():
    results = solve(site([0.9, 0.9, 0.1], batteries=[IDEAL | {"initial_soc": 0, "min_soc": 0.4}]))
    assert of_unit(results, "store", "soc") == pytest.approx([0.3, 0.4, 0.4], abs=1e-7)
    assert list(results.violations.limit) == ["min_soc"]


@both_backends
def test_an_island_runs_until_its_battery_is_empty(backend):
    battery = IDEAL | {"bus": "a", "voltage_pu": 1, "initial_soc": 0.25, "final_soc": 0}
    results = solve(site([0] * 4, sources=[], batteries=[battery]), backend=backend)
    assert list(results.losses.status) == ["solved", "solved", "no_solution", "no_solution"]
    assert of_unit(results, "store", "soc")[:2] == pytest.approx([0.15, 0.05])


def test_a_generator_that_holds_an_island_is_never_beyond_its_rating():
    keys = two_buses(
        160, sources=[], generators=[{"name": "engine", "bus": "a", "max_kw": 100, "voltage_pu": 1}]
    )
    progress = solve(keys).convergence
    assert (progress.status[0], progress.loadability_pu[0]) == (
        "no_solution",
        pytest.approx(90 / 160, rel=1e-5),
    )
    assert solve(keys, power_flow=True).violations.iloc[0, 1:].tolist() == [
        "engine",
        "max_kw",
        100,
        pytest.approx(200),
    ]


def test_looking_past_midnight_stores_for_the_morning():
    keys = site(
        [0.1, 0.1, 0.5, 0.5], start="2026-01-01 22:00", batteries=[IDEAL | {"initial_soc": 0}]
    )
    assert solve(keys).losses.cost.sum() == pytest.approx(12)
    assert solve(keys | {"solver": {"look_ahead_h": 2}}).losses.cost.sum() == pytest.approx(4)


def test_an_end_within_the_day_cuts_the_plan_short_and_does_not_change_it():
    keys = priced(batteries=[BATTERY])
    part = solve(keys, end="2026-01-01 09:00")
    pd.testing.assert_frame_equal(part.losses, solve(keys).losses[:9])


@pytest.mark.parametrize("freq", ["5min", "15min", "2h"])
def test_stored_energy_adds_up_at_any_step_over_a_clock_change(freq):
    steps = pd.Timedelta(hours=50) // pd.Timedelta(freq)
    keys = priced(
        batteries=[BATTERY],
        timezone="Europe/Berlin",
        profiles=frame("2026-10-24", steps, freq, "Europe/Berlin"),
    )
    results = solve(keys)
    audit(keys, results)
    soc = pd.Series(of_unit(results, "store", "soc"), keys["profiles"].index)
    assert (soc.groupby(soc.index.date).last() >= 0.5 - 1e-7).all()
    assert set(results.losses.status) == {"solved"}


@pytest.mark.parametrize("seed", range(12))
def test_a_battery_never_makes_a_day_dearer(seed):
    keys = random_case(seed, "battery")
    without = solve(keys | {"batteries": []}).losses.cost
    assert solve(keys).losses.cost.sum() <= without.sum() + 1e-7 * without.abs().sum()


@pytest.mark.parametrize("trouble", [{"max_kw": 5}, {}])
def test_a_day_that_breaks_a_limit_has_no_proof_and_no_prices_in_any_step(trouble):
    battery = IDEAL | (
        {"initial_soc": 0.1, "final_soc": 0} if trouble else {"initial_soc": 0, "final_soc": 1}
    )
    results = solve(site([0.1, 0.2, 0.3], trouble, batteries=[battery]))
    assert set(results.losses.status) == {"solved", "limits_violated"}
    assert results.convergence.optimality_gap.isna().all()
    assert results.buses.marginal.isna().all()
