"""The figures of Montoya, Zishan and Giral-Ramírez (2022), and the methods that they compare."""

import pytest
from numpy.testing import assert_allclose

import dcdispatch
from tests.reference import textbook
from tests.reference.ipopt import Ipopt
from tests.reference.plain import Plain, read_keys
from tests.support import BACKENDS, CASES, ROOT, solve

NETWORKS = ("six-bus", "feeder85", "feeder85-meshed")
pytestmark = pytest.mark.parametrize("backend", BACKENDS)


def keys_of(name):
    return read_keys(CASES / name / "case.yaml")


@pytest.mark.parametrize(("name", "loss_kw"), [("six-bus", 0.6453576), ("feeder85", 58.6974817069)])
def test_power_flow_losses(name, loss_kw, backend):
    case = dcdispatch.load_case(ROOT / "configs" / f"{name}.yaml")
    results = dcdispatch.solve(case, backend=backend, power_flow=True)
    assert results.losses.loss_kw[0] == pytest.approx(loss_kw, rel=1e-7)


@pytest.mark.parametrize("linearisation", ["full", "paper"])
@pytest.mark.parametrize(
    ("name", "loss_kw", "dispatch_kw"),
    [
        ("six-bus", 0.0682905, [2.2661062, 2.6432839]),
        ("feeder85", 3.2635834185, [414.661, 199.173, 439.731, 439.036]),
        ("feeder85-meshed", 2.9959655, [500.000, 218.554, 381.320, 414.950]),
    ],
)
def test_optimum(name, loss_kw, dispatch_kw, linearisation, backend):
    case = dcdispatch.load_case(ROOT / "configs" / f"{name}.yaml")
    results = solve(
        case.model_dump() | {"solver": {"linearisation": linearisation}}, backend=backend
    )
    assert results.losses.loss_kw[0] == pytest.approx(loss_kw, rel=1e-6)
    assert_allclose(results.dispatch.power_kw[1:], dispatch_kw, rtol=1e-4)


@pytest.mark.parametrize("method", [textbook.newton_raphson, textbook.successive_approximation])
@pytest.mark.parametrize("name", NETWORKS)
def test_power_flow_agrees_with_the_textbook(name, method, backend):
    plain = Plain(keys_of(name))
    voltages = method(plain, plain.injection_kw())
    results = solve(plain.keys, backend=backend, power_flow=True)
    assert_allclose(results.buses.voltage_pu, voltages, rtol=0, atol=1e-11)
    assert results.losses.loss_kw[0] == pytest.approx(textbook.loss_kw(plain, voltages), rel=1e-9)


@pytest.mark.parametrize("name", NETWORKS)
def test_optimum_is_the_semidefinite_one_and_the_bound_is_under_it(name, backend):
    results, relaxed = (
        solve(keys_of(name), backend=backend),
        textbook.semidefinite_loss_kw(Plain(keys_of(name))),
    )
    loss = results.losses.loss_kw[0]
    assert loss == pytest.approx(relaxed, rel=1e-6)
    assert loss * (1 - results.convergence.optimality_gap[0]) <= relaxed * (1 + 1e-7)


def test_the_papers_linearisation_shows_its_real_shortfall(backend):
    keys = keys_of("feeder85")
    for load in keys["loads"]:
        load["power_kw"] *= 2
    best = Ipopt(keys).solve().objective
    results = solve(keys | {"solver": {"linearisation": "paper"}}, backend=backend)
    shortfall = 1 - best / results.losses.loss_kw[0]
    assert shortfall > 1e-5
    assert results.convergence.optimality_gap[0] == pytest.approx(shortfall, rel=1e-3)
