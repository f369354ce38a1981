"""Two poles and a neutral, against figures worked out by hand and against symmetry."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dcdispatch
from tests.reference.audit import audit
from tests.reference.plain import read_keys
from tests.reference.random_cases import random_case
from tests.reference.random_poles import bipolar_twin, random_poles
from tests.support import (
    BACKENDS,
    BATTERY,
    CASES,
    comparison,
    frame,
    of_unit,
    priced,
    solve,
    write_case,
    write_study,
)

OTHER_POLE = {"positive": "negative", "negative": "positive", "across": "across"}


def three_wires(*loads, network=(), **changes):
    """One line of 0.5 ohm a conductor, at ±1,000 V. One pole alone can deliver 250 kW."""
    return {
        "name": "three wires",
        "network": {"nominal_voltage_v": 1000, "poles": "bipolar", "grounded_buses": ["a"]}
        | dict(network),
        "lines": [{"from_bus": "a", "to_bus": "b", "conductor_ohm": 0.5}],
        "sources": [{"name": f"grid {p}", "bus": "a", "pole": p} for p in ("positive", "negative")],
        "loads": [{"name": p, "bus": "b", "pole": p, "power_kw": kw} for p, kw in loads],
    } | changes


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("grounded", "loss_kw"), [([1], 95.423682), ("all", 91.270097)])
def test_the_power_flows_of_the_21_bus_feeder(backend, grounded, loss_kw):
    keys = read_keys(CASES / "bipolar21" / "case.yaml")
    keys["network"]["grounded_buses"] = grounded
    results = solve(keys, backend=backend, power_flow=True)
    assert results.losses.loss_kw[0] == pytest.approx(loss_kw, rel=1e-7)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_load_on_one_pole_returns_through_the_neutral(backend):
    results = solve(three_wires(("positive", 90)), backend=backend)  # 100 A at 900 V
    assert_allclose(results.conductors.iloc[0, 2:].astype(float), [100, -100, 0], atol=1e-5)
    assert_allclose(results.poles.iloc[1, 2:5].astype(float), [950, 50, -1000], atol=1e-5)
    assert results.buses.voltage_pu[1] == pytest.approx(0.9)
    assert (results.lines.current_a[0], results.lines.loss_kw[0]) == pytest.approx((100, 10))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["ordinary", "reverse flow", "tariff", "battery"])
def test_a_balanced_network_equals_its_monopolar_twin(kind, seed):
    keys = random_case(seed, kind)
    twin, two_poles = solve(keys), solve(bipolar_twin(keys))
    figure = "cost" if keys.get("objective") == "cost" else "loss_kw"
    assert list(two_poles.losses.status) == list(twin.losses.status)
    assert two_poles.losses[figure].sum() == pytest.approx(twin.losses[figure].sum(), rel=1e-6)
    currents = two_poles.conductors
    assert currents.neutral_a.abs().max() <= 1e-5 * currents.positive_a.abs().max()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["bipolar, ordinary", "bipolar, balancer"])
def test_swapping_the_poles_mirrors_the_answer(kind, seed):
    keys = random_poles(seed, kind)
    swapped = keys | {
        name: [
            {key: OTHER_POLE[value] if key.endswith("pole") else value for key, value in u.items()}
            for u in keys[name]
        ]
        for name in ("sources", "loads", "generators", "converters")
    }
    one, other = solve(keys), solve(swapped)
    noise = 1e-6 * keys["network"]["nominal_voltage_v"]
    assert_allclose(other.losses.loss_kw, one.losses.loss_kw, rtol=1e-6)
    assert_allclose(other.poles.positive_v, -one.poles.negative_v, atol=noise)
    assert_allclose(other.poles.neutral_v, -one.poles.neutral_v, atol=noise)


@pytest.mark.parametrize("grounded", [["a"], "all"])
def test_the_three_currents_and_the_grounds_sum_to_nothing(grounded):
    keys = three_wires(("positive", 95), ("across", 40), network={"grounded_buses": grounded})
    results = solve(keys)
    audit(keys, results)
    at_load = results.poles.iloc[1]
    through_ground = -95_000 / at_load.positive_v if grounded == "all" else 0
    assert results.conductors.iloc[0, 2:].sum() + through_ground == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_violation_names_its_wire(backend):
    keys = three_wires(("negative", 90), network={"min_voltage_pu": 0.95, "max_neutral_pu": 0.02})
    keys["lines"][0]["max_current_a"] = 80
    found = solve(keys, backend=backend).violations
    assert set(zip(found.element, found.limit, strict=True)) == {
        ("b (negative)", "min_voltage_pu"),
        ("b (neutral)", "max_neutral_pu"),
        ("a-b (negative)", "max_current_a"),
        ("a-b (neutral)", "max_current_a"),
    }


@pytest.mark.parametrize("backend", BACKENDS)
def test_no_solution_is_claimed_beyond_collapse_and_not_before(backend):
    """Across the poles, the line can deliver 2000² / 4 W."""
    within, beyond = (solve(three_wires(("across", kw)), backend=backend) for kw in (990, 1250))
    assert (within.losses.status[0], beyond.losses.status[0]) == ("solved", "no_solution")
    assert beyond.convergence.loadability_pu[0] == pytest.approx(0.8, abs=2e-3)


def test_a_balancer_on_a_lone_bus_moves_half_of_the_imbalance():
    balancer = {"name": "balancer", "from_bus": "b", "to_bus": "b", "voltage_pu": 1}
    balancer |= {"from_pole": "positive", "to_pole": "negative", "min_kw": -50, "max_kw": 50}
    keys = three_wires(
        ("negative", 60),
        network={"grounded_buses": "all"},
        lines=[],
        sources=[{"name": "grid", "bus": "b", "pole": "across"}],
        converters=[balancer],
    )
    assert of_unit(solve(keys), "balancer") == pytest.approx(30)


def test_a_balancer_that_works_one_way_is_warned_of(cli):
    balancer = {"name": "balancer", "from_bus": "a", "to_bus": "a", "voltage_pu": 1, "max_kw": 50}
    keys = three_wires(
        ("positive", 9),
        sources=[{"name": "grid", "bus": "a", "pole": "across"}],
        converters=[balancer | {"from_pole": "positive", "to_pole": "negative"}],
    )
    said = cli("check", write_case(keys))
    assert "set min_kw: -50" in said.out + said.err
    keys["converters"][0]["min_kw"] = -50
    assert solve(keys).losses.status[0] == "solved"


def test_the_issued_schedule_has_each_units_own_voltage(cli):
    keys = bipolar_twin(priced(schedule={"at": "14:00"}))
    keys["batteries"] = [BATTERY | {"pole": "across"}]
    assert cli("dispatch", write_case(keys), "--date", "2026-01-01", "--out", "out").code == 0
    issued = pd.read_parquet("out/latest/2026-01-01.parquet").groupby("unit").voltage_v
    poles = pd.read_parquet("out/poles").query("bus == 'b'")
    assert_allclose(issued.get_group("store"), poles.positive_v - poles.negative_v)
    assert_allclose(issued.get_group("roof negative"), poles.neutral_v - poles.negative_v)


def test_a_study_moves_a_load_and_changes_the_grounding(cli):
    keys = three_wires(("positive", 45), ("negative", 45))
    keys["loads"][1]["pole"] = "positive"
    scenarios = [
        {"name": "moved", "set": {"loads.negative.pole": "negative"}},
        {"name": "grounded", "set": {"network.grounded_buses": "all"}},
    ]
    assert cli("study", write_study(keys, scenarios), "--workers", 1).code == 0

    def loss_kw(volts, ohms):
        return ((volts - np.sqrt(volts**2 - 4 * ohms * 90_000)) / 2) ** 2 / ohms / 1000

    assert comparison().loss_kwh.to_dict() == pytest.approx(
        {"base": loss_kw(1000, 1), "moved": loss_kw(2000, 1), "grounded": loss_kw(1000, 0.5)}
    )


def balanced_by_converter(load_kw, voltage_pu=1, **network):
    balancer = {"name": "balancer", "from_bus": "a", "to_bus": "a", "voltage_pu": voltage_pu}
    balancer |= {"from_pole": "positive", "to_pole": "negative", "min_kw": -30, "max_kw": 30}
    return three_wires(
        ("positive", load_kw),
        network=network,
        sources=[{"name": "grid", "bus": "a", "pole": "across", "voltage_pu": voltage_pu}],
        converters=[balancer | {"efficiency": 0.98}],
    )


@pytest.mark.parametrize("load_kw", [0.001, 0.01, 10])
def test_free_voltages_far_from_nominal_are_found_at_a_light_load(load_kw):
    """The loaded pole goes to the top of the band, and the other, which the balancer draws on,
    to the bottom."""
    keys = balanced_by_converter(load_kw, "free", min_voltage_pu=0.9, max_voltage_pu=1.05)
    results = solve(keys, backend="native")
    assert results.losses.status[0] == "solved"
    assert_allclose(results.poles.iloc[0, 2:5].astype(float), [1050, 0, -900], atol=1e-2)


def test_a_study_without_its_only_balancer_says_that_all_is_cut_off(cli):
    scenarios = [{"name": "size", "sweep": {"converters.balancer.max_kw": [0, 20]}}]
    finished = cli("study", write_study(balanced_by_converter(10), scenarios), "--workers", 1)
    found = comparison()
    assert found.outcome.to_dict() == {"base": "solved", "size 20": "solved", "size 0": "failed"}
    assert "without 'balancer', the whole network is cut off" in found.error["size 0"]
    assert "its min_kw stays -30" in finished.err


def test_the_report_gives_the_imbalance_and_the_neutrals_share(cli):
    keys = three_wires(("positive", 90), profiles=frame(steps=2, one=1.0))
    keys["loads"][0]["profile"] = "one"
    cli("run", write_case(keys), "--out", "out")
    cli("report", "out")
    page = Path("out/report.html").read_text()
    for words in ("15.00%", "50.0% of the line losses", "Poles and neutral along the feeder"):
        assert words in page
    assert "at bus b (positive)" in page


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"loads": [{"name": "pump", "bus": "b", "power_kw": 1}]}, "load 'pump'.* has no pole"),
        ({"network": {"poles": "monopolar", "grounded_buses": []}}, "'grid positive'.* monopolar"),
        ({"network": {"grounded_buses": []}}, "neutral of buses 'a'.* no ground"),
        ({"network": {"grounded_buses": ["c"]}}, "names 'c', which is no bus"),
        ({"sources": [{"name": "g", "bus": "a", "pole": "positive"}]}, "negative pole"),
        ({"sources": [{"name": "g", "bus": "a", "pole": "across"}]}, "balance between the poles"),
    ],
)
def test_bad_input_is_refused_by_name(changes, words):
    with pytest.raises(dcdispatch.InputError, match=words):
        dcdispatch.Case(**three_wires(("positive", 1), **changes))
