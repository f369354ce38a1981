import numpy as np
import pytest

from tests.reference.audit import audit
from tests.support import BACKENDS, frame, of_unit, solve, two_buses

pytestmark = pytest.mark.parametrize("backend", BACKENDS)


def link(start, end, **more):
    return {"from_bus": start, "to_bus": end, "resistance_ohm": 0, **more}


def test_parallel_lines_share_by_conductance_and_get_their_own_names(backend):
    lines = [
        link("a", "b", resistance_ohm=1.5),
        link("a", "b", resistance_ohm=3),
        link("b", "a", in_service=False),
    ]
    results = solve(two_buses(90, lines=lines), backend=backend)
    assert dict(zip(results.lines.line, results.lines.current_a, strict=True)) == pytest.approx(
        {"a-b": 200 / 3, "a-b (2)": 100 / 3, "b-a": 0}
    )


def test_a_busbar_alone_loses_nothing(backend):
    results = solve(two_buses(90, ohms=0), backend=backend)
    assert (results.losses.status[0], results.losses.loss_kw[0]) == ("solved", 0)
    assert results.lines.current_a[0] == pytest.approx(90)


def test_a_loop_of_links_has_no_current_but_the_link_into_it_has(backend):
    lines = [link("a", "x"), link("x", "y"), link("y", "b"), link("b", "x")]
    current = solve(two_buses(90, lines=lines), backend=backend).lines.current_a
    assert current[0] == pytest.approx(90)
    assert current[1:].isna().all()


def test_a_limit_on_a_link_is_enforced(backend):
    generator = {"name": "engine", "bus": "b", "max_kw": 90, "efficiency": 0.9}
    keys = two_buses(90, lines=[link("a", "b", max_current_a=60)], generators=[generator])
    results = solve(keys, backend=backend)
    audit(keys, results)
    assert of_unit(results, "engine") == pytest.approx(30, rel=1e-6)
    assert results.lines.loading_pu[0] == pytest.approx(1)


def test_two_sources_on_one_node_share_within_their_limits(backend):
    sources = [{"name": "one", "bus": "a", "max_kw": 30}, {"name": "two", "bus": "a", "max_kw": 75}]
    results = solve(two_buses(90, sources=sources), backend=backend)
    assert results.losses.status[0] == "solved"
    assert results.dispatch.power_kw.sum() == pytest.approx(100)


def test_separate_islands_are_solved_together(backend):
    keys = two_buses(90)
    keys["lines"].append(link("c", "d", resistance_ohm=1))
    keys["generators"] = [{"name": "engine", "bus": "c", "max_kw": 300, "voltage_pu": 1}]
    keys["loads"].append({"name": "far", "bus": "d", "power_kw": 160})
    assert solve(keys, backend=backend).lines.loss_kw.tolist() == pytest.approx([10, 40])


def test_droop_lowers_the_voltage_and_dissipates_nothing(backend):
    results = solve(
        two_buses(90, ohms=0.5, sources=[{"name": "grid", "bus": "a", "droop_ohm": 0.5}]),
        backend=backend,
    )
    assert results.buses.voltage_pu.tolist() == pytest.approx([0.95, 0.9])
    assert results.losses.loss_kw[0] == pytest.approx(5)


@pytest.mark.parametrize(("model", "voltage"), [("current", 0.9), ("resistance", 1 / 1.1)])
def test_load_models_follow_the_voltage(backend, model, voltage):
    keys = two_buses(100)
    keys["loads"][0]["model"] = model
    assert solve(keys, backend=backend).buses.voltage_pu[1] == pytest.approx(voltage)


def test_a_profile_in_kw_is_the_demand_and_caps_at_the_rating(backend):
    profiles = [{"data": frame(steps=2, load=[90, 160], pv=[0, 500]), "unit": "kW"}]
    roof = {"name": "roof", "bus": "b", "max_kw": 70, "profile": "pv"}
    keys = two_buses(
        0,
        loads=[{"name": "load", "bus": "b", "profile": "load"}],
        generators=[roof],
        profiles=profiles,
    )
    results = solve(keys, backend=backend)
    assert results.losses.loss_kw.tolist() == pytest.approx([10, 10])
    assert np.array_equal(of_unit(results, "roof", "available_kw"), [0, 70])
