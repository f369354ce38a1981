"""Expected values come from the two-bus network, where v = (1 + sqrt(1 - P / 250 kW)) / 2."""

import numpy as np
import pytest

from dcdispatch.opf.native.steps import NativeSteps
from dcdispatch.opf.problem import Outcome
from tests.support import BACKENDS, frame, of_unit, small, solve, two_buses

both_backends = pytest.mark.parametrize("backend", BACKENDS)
BAND = {"nominal_voltage_v": 1000, "min_voltage_pu": 0.9}


def high_root(load_kw):
    return (1 + np.sqrt(1 - load_kw / 250)) / 2


def following(values, **changes):
    load = {"name": "load", "bus": "b", "power_kw": 250, "profile": "load"}
    return two_buses(0, loads=[load], profiles=frame(steps=len(values), load=values), **changes)


@both_backends
@pytest.mark.parametrize("power_flow", [False, True])
def test_heavy_steps_take_the_high_root_whatever_came_before(backend, power_flow):
    shares = np.array([0.999, 0.01, 0.99, 0.9999, 0.5])
    buses = solve(following(shares), backend=backend, power_flow=power_flow).buses
    assert buses.voltage_pu[1::2].to_numpy() == pytest.approx(high_root(250 * shares), rel=1e-7)


@both_backends
def test_an_impossible_step_says_how_much_it_could_carry_and_spoils_no_other(backend):
    results = solve(following([0.5, 2.0, 0.5, np.nan, 0.5, 0.5]), backend=backend)
    progress, losses = results.convergence, results.losses
    assert list(losses.status) == [
        "solved",
        "no_solution",
        "solved",
        "missing_data",
        "solved",
        "solved",
    ]
    assert progress.loadability_pu[1] == pytest.approx(0.5, rel=1e-5)
    assert list(progress.warm_started) == [False, False, False, False, False, True]
    assert losses.iloc[[1, 3], 2:].isna().all(axis=None)
    assert losses.loss_kw.dropna().to_numpy() == pytest.approx(125 / high_root(125) - 125)


@both_backends
def test_a_limit_that_cannot_be_kept_is_broken_least(backend):
    generator = {"name": "engine", "bus": "b", "max_kw": 40, "efficiency": 0.5}
    results = solve(two_buses(200, network=BAND, generators=[generator]), backend=backend)
    assert results.losses.status[0] == "limits_violated"
    assert of_unit(results, "engine") == pytest.approx(40)
    assert results.violations.iloc[0, 1:].tolist() == [
        "b",
        "min_voltage_pu",
        0.9,
        pytest.approx(high_root(160)),
    ]
    assert results.convergence.optimality_gap.isna().all()


@both_backends
def test_a_limit_is_kept_however_much_that_costs(backend):
    generator = {"name": "engine", "bus": "b", "max_kw": 200, "efficiency": 0.01}
    results = solve(two_buses(200, network=BAND, generators=[generator]), backend=backend)
    assert results.losses.status[0] == "solved"
    assert of_unit(results, "engine") == pytest.approx(110)  # at 0.9 pu the line delivers 90 kW


@both_backends
def test_current_and_source_limits_are_reported_with_their_keys(backend):
    keys = two_buses(90)
    keys["lines"][0]["max_current_a"], keys["sources"][0]["max_kw"] = 80, 95
    violations = solve(keys, backend=backend).violations
    assert violations.iloc[:, 1:].to_numpy().tolist() == [
        ["a-b", "max_current_a", 80, pytest.approx(100)],
        ["grid", "max_kw", 95, pytest.approx(100)],
    ]


def test_a_held_voltage_outside_the_band_is_a_violation():
    results = solve(two_buses(1, network=BAND | {"max_voltage_pu": 0.9995}))
    assert list(results.violations.element) == ["a"]


def test_a_power_flow_reports_limits_and_leaves_generators_at_their_lower_bound():
    generator = {"name": "engine", "bus": "b", "min_kw": 10, "max_kw": 200}
    results = solve(two_buses(170, network=BAND, generators=[generator]), power_flow=True)
    assert of_unit(results, "engine") == 10
    assert list(results.violations.value) == [pytest.approx(0.8)]


@both_backends
def test_a_solver_that_gives_up_leaves_nulls(backend):
    results = solve(
        small(solver={"max_iterations": 1}, profiles=frame(steps=2, pv=1.0)), backend=backend
    )
    assert set(results.losses.status) == {"not_converged"}
    assert results.dispatch.power_kw.isna().all()


def test_auto_hands_a_step_that_native_cannot_settle_to_conic(monkeypatch):
    native = NativeSteps.solve

    def failing_once(self, steps, start_u):
        solution = native(self, steps, start_u)
        solution.outcome[1] = Outcome.NOT_CONVERGED
        return solution

    monkeypatch.setattr(NativeSteps, "solve", failing_once)
    results = solve(following([0.2, 0.36, 0.2]))
    assert list(results.convergence.backend) == ["native", "conic", "native"]
    assert results.losses.loss_kw[1] == pytest.approx(10)


def test_warm_starts_can_be_turned_off():
    assert not solve(small(solver={"warm_start": False})).convergence.warm_started.any()
    assert solve(small()).convergence.warm_started[1:].all()
