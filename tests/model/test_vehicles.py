"""Chargers with a least power, and vehicles that feed back."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dcdispatch
from tests.benchmarks.stress import compare_site
from tests.benchmarks.workloads import depot
from tests.model.sites import both_backends, site
from tests.reference.audit import audit
from tests.reference.vehicles import VEHICLE_KINDS
from tests.support import comparison, frame, of_unit, priced, solve, write_case, write_study

VAN = {"name": "van", "bus": "b", "max_kw": 10, "start": "2026-01-01 00:00"}
MORNING = VAN | {"end": "2026-01-01 04:00"}
GIVES = {"max_discharge_kw": 8, "spare_kwh": 5}


def drawn(results):
    return -of_unit(results, "van")


@both_backends
def test_a_peak_is_not_shaved_by_powers_that_are_too_low(backend):
    van = MORNING | {"energy_kwh": 16, "min_kw": 7}
    keys = site([0.1, 0.11, 0.12, 0.13], {"peak_price_per_kw": 5}, flexible_loads=[van])
    results = solve(keys, backend=backend)
    audit(keys, results)
    assert_allclose(drawn(results), [7, 7, 2, 0], atol=1e-4)
    assert results.convergence.optimality_gap[0] <= 1e-3


@both_backends
def test_a_van_goes_short_before_its_least_power_breaks_the_connection(backend):
    van = MORNING | {"energy_kwh": 16, "min_kw": 7}
    results = solve(site([0.1] * 4, {"max_kw": 15}, flexible_loads=[van]), backend=backend)
    assert_allclose(sorted(drawn(results)), [0, 0, 0, 5], atol=1e-4)
    assert results.violations.limit.tolist() == ["energy_kwh"]


def test_a_low_step_before_midnight_is_the_visits_only_one():
    van = VAN | {"start": "2026-01-01 23:00", "end": "2026-01-02 03:00"}
    room_kw = np.r_[np.full(23, 20), 2, np.full(24, 20)]
    prices = np.r_[np.full(24, 0.05), 0.1, 0.2, np.full(22, 0.3)]
    keys = site(prices, {"max_kw": "most"}, flexible_loads=[van | {"energy_kwh": 17, "min_kw": 7}])
    keys["profiles"]["most"] = 10.0 + room_kw
    results = solve(keys)
    # With a second low step, it would take 2, 10 and 5 kW.
    assert_allclose(drawn(results)[23:27], [2, 8, 7, 0], atol=1e-3)


@both_backends
def test_a_van_sells_its_spare_energy_and_pays_for_the_wear(backend):
    van = MORNING | GIVES | {"energy_kwh": 6, "efficiency": 0.8, "wear_cost_per_kwh": 0.01}
    keys = site([0.5, 0.1, 0.6, 0.11], flexible_loads=[van | {"max_kw": 20}])
    results = solve(keys, backend=backend)
    audit(keys, results)
    # Behind its converter it gives 5, takes 11 until it is full, gives 8 and takes 8.
    assert_allclose(drawn(results), [-4, 13.75, -6.4, 10], atol=1e-4)
    assert_allclose(results.accounts.wear_cost, [0.05, 0, 0.08, 0], atol=1e-6)
    assert results.losses.load_kw.sum() == pytest.approx(40 + 6)


@both_backends
def test_no_van_burns_energy_at_a_negative_price(backend):
    van = MORNING | GIVES | {"energy_kwh": 0, "efficiency": 0.8, "end": "2026-01-01 02:00"}
    keys = site([-1, -1], flexible_loads=[van])
    results = solve(keys, backend=backend)
    audit(keys, results)
    assert_allclose(drawn(results), [-4, 6.25], atol=1e-4)


@pytest.mark.parametrize("rule", [False, "surplus"])
def test_a_van_exports_nothing_under_an_export_rule(rule):
    van = MORNING | {"energy_kwh": 0, "max_kw": 30, "max_discharge_kw": 30, "spare_kwh": 30}
    source = {"export_price": "price", "export_from_storage": rule}
    results = solve(site([0.5, 0.1, 0.2, 0.3], source, flexible_loads=[van]))
    assert_allclose(drawn(results), [-10, 10, 0, 0], atol=1e-4)


def test_the_spare_energy_is_not_given_again_after_midnight():
    van = VAN | GIVES | {"start": "2026-01-01 23:00", "end": "2026-01-02 04:00", "energy_kwh": 4}
    prices = np.r_[np.full(23, 0.2), 0.9, 0.8, 0.1, np.full(22, 0.2)]
    keys = site(prices, flexible_loads=[van])
    results = solve(keys)
    audit(keys, results)
    assert_allclose(drawn(results)[23:26], [-5, 0, 9], atol=1e-4)


@both_backends
def test_on_a_network_a_van_that_feeds_back_costs_what_the_same_battery_does(backend):
    van = VAN | {"end": "2026-01-02 00:00", "energy_kwh": 20, "efficiency": 0.9}
    van |= {"max_discharge_kw": 8, "spare_kwh": 30, "wear_cost_per_kwh": 0.009}
    battery = {
        "name": "van", "bus": "b", "capacity_kwh": 50, "initial_soc": 0.6, "final_soc": 1,
        "max_charge_kw": 10 / 0.9, "max_discharge_kw": 8 * 0.9, "wear_cost_per_kwh": 0.01,
        "charge_efficiency": 0.9, "discharge_efficiency": 0.9,
    }  # fmt: skip
    keys = priced(profiles=frame(steps=24), flexible_loads=[van])
    results = solve(keys, backend=backend)
    audit(keys, results)
    twin = solve(priced(profiles=frame(steps=24), batteries=[battery]))
    assert drawn(results).min() < -7
    assert results.losses.cost.sum() == pytest.approx(twin.losses.cost.sum(), rel=1e-6)


def test_events_set_a_chargers_limits_and_take_it_out_of_service():
    def event(hour, key, value):
        times = {"start": f"2026-01-01 0{hour}:00", "end": f"2026-01-01 0{hour + 1}:00"}
        return {"name": key, "set": {f"flexible_loads.van.{key}": value}} | times

    van = VAN | {"end": "2026-01-01 05:00", "energy_kwh": 17, "min_kw": 7, "spare_kwh": 5}
    events = [event(0, "max_discharge_kw", 3), event(1, "in_service", False), event(2, "max_kw", 8)]
    results = solve(site([0.9, 0.1, 0.2, 0.3, 0.4], flexible_loads=[van], events=events))
    assert_allclose(drawn(results), [-3, 0, 8, 10, 2], atol=1e-4)
    assert results.control.query("unit == 'van'").max_needed_kwh.iloc[0] == pytest.approx(28)


@both_backends
@pytest.mark.slow
def test_a_mixed_fleet_is_within_the_gap_of_a_mixed_integer_programme(backend):
    optimum = 866.83618
    case = dcdispatch.load_case(Path(__file__).with_name("fleet") / "case.yaml")
    results = dcdispatch.solve(case, backend=backend)
    cost = results.losses.cost.sum()
    assert set(results.losses.status) == {"solved"}
    assert optimum * (1 - 1e-6) <= cost <= optimum * (1 + case.solver.target_gap)
    assert cost - results.optimality.saving_cost.sum() <= optimum * (1 + 1e-6)
    for van in ("van 0", "van 1", "van 2"):
        taken = -0.95 * of_unit(results, van)
        assert ((taken > 1e-4) & (taken < 8 - 1e-4)).sum() <= 1


@pytest.mark.slow
def test_a_large_depot_keeps_its_least_powers_within_the_gap():
    keys = depot(60, least_share=0.5)
    results = solve(keys)
    audit(keys, results)
    assert set(results.losses.status) == {"solved"}
    assert results.convergence.optimality_gap[0] <= 1e-3


@pytest.mark.slow
def test_a_fleet_that_feeds_back_costs_what_one_large_van_does():
    """Their number changes the order in which the native backend eliminates them."""

    def cost_of(count):
        van = VAN | {"end": "2026-01-01 12:00", "efficiency": 0.95}
        sizes = {"energy_kwh": 20, "max_kw": 20, "max_discharge_kw": 15, "spare_kwh": 30}
        van |= {key: size / count for key, size in sizes.items()}
        vans = [van | {"name": f"van {number}"} for number in range(count)]
        keys = priced(profiles=frame(steps=12), flexible_loads=vans)
        results = solve(keys, backend="native")
        audit(keys, results)
        assert of_unit(results, "van 0").max() > 5 / count
        return results.losses.cost.sum()

    assert cost_of(20) == pytest.approx(cost_of(1), rel=1e-6)


@pytest.mark.parametrize("kind", VEHICLE_KINDS)
@pytest.mark.parametrize(("seed", "backend"), [(0, "native"), (1, "conic")])
def test_random_sites_match_their_own_programme(kind, seed, backend):
    assert compare_site(seed, kind, backend)["compared"]


def test_a_study_sets_the_new_keys(cli):
    base = site([0.5, 0.1, 0.1, 0.1], flexible_loads=[MORNING | {"energy_kwh": 6}])
    sells = {"name": "sells", "set": {f"flexible_loads.van.{k}": v for k, v in GIVES.items()}}
    assert cli("study", write_study(base, [sells]), "--workers", 1).code == 0
    costs = comparison().cost
    assert costs["base"] - costs["sells"] == pytest.approx(5 * (0.5 - 0.1), abs=1e-5)


def test_bad_keys_are_named(cli):
    van = MORNING | {"energy_kwh": 5}
    said = cli("check", write_case(site([0.1] * 4, flexible_loads=[van | {"min_kw": 11}])))
    assert said.code == 2
    assert "Lower min_kw or raise max_kw." in said.err
    said = cli("check", write_case(site([0.1] * 4, flexible_loads=[van | {"spare_kwh": 5}])))
    assert "without `max_discharge_kw`, spare_kwh will be ignored" in " ".join(
        (said.out + said.err).split()
    )
