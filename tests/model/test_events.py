"""Events and `in_service`, on sites whose answers can be worked out by hand."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dcdispatch
from tests.benchmarks.stress import compare_events
from tests.support import (
    BACKENDS,
    frame,
    of_unit,
    small,
    solve,
    two_buses,
    write_case,
    write_design,
)

STORE = {
    "name": "store", "bus": "b", "capacity_kwh": 100, "max_charge_kw": 50, "max_discharge_kw": 50,
    "initial_soc": 0.0, "wear_cost_per_kwh": 0.01,
}  # fmt: skip
ISLAND = {"lines.a-b.in_service": False, "batteries.store.voltage_pu": 1}
HOURS = np.arange(24)


def event(first_hour, end_hour, changes, name="outage", day="2026-01-01", **keys):
    start, end = (str(pd.Timestamp(day) + pd.Timedelta(hours=h)) for h in (first_hour, end_hour))
    return {"name": name, "start": start, "end": end, "set": changes, **keys}


def during(first_hour, end_hour):
    return (first_hour <= HOURS) & (end_hour > HOURS)


def site(*events, ohms=0.1, steps=24, **changes):
    """A load of 20 kW and an empty battery, behind one line, at a flat price."""
    keys = two_buses(20, ohms, objective="cost", batteries=[STORE], profiles=frame(steps=steps))
    keys["sources"][0]["import_price"] = 0.2
    keys["loads"][0]["shed_cost_per_kwh"] = 5
    return keys | {"events": list(events)} | changes


def sent_kw(delivered_kw, ohms=0.1):
    """What a source at 1,000 V gives, so that this arrives at the line's far end."""
    return (1000 - np.sqrt(1000**2 - 4000 * delivered_kw * ohms)) / (2 * ohms)


def voltages(results, bus):
    return results.buses[results.buses.bus == bus].voltage_pu.to_numpy()


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_plan_charges_before_an_outage_and_is_proven(backend):
    results = solve(site(event(18, 21, ISLAND)), backend=backend)
    # The line loses least if the 60 kWh are spread evenly over the 18 hours before.
    expected_kw = np.select([HOURS < 18, during(18, 21)], [sent_kw(20 + 60 / 18), 0], sent_kw(20))
    assert_allclose(of_unit(results, "grid"), expected_kw, atol=2e-2)
    assert results.losses.cost.sum() == pytest.approx(0.2 * expected_kw.sum() + 0.6, rel=1e-7)
    assert_allclose(voltages(results, "b")[18:21], 1, atol=1e-12)
    assert not results.lines.current_a[18:21].any()
    assert (results.convergence.optimality_gap <= 1e-6).all()


@pytest.mark.parametrize("ohms", [0.1, 0])
def test_an_island_that_runs_out_sheds_load(ohms):
    results = solve(site(event(12, 20, ISLAND), ohms=ohms))
    assert (results.losses.status == "solved").all()
    assert results.losses.shed_kw.sum() == pytest.approx(8 * 20 - 100, abs=1e-4)


def test_run_learns_of_an_unforeseen_event_only_when_it_starts():
    keys = site(event(18, 21, ISLAND, foreseen=False))
    keys["batteries"] = [STORE | {"initial_soc": 0.25, "final_soc": 0, "wear_cost_per_kwh": 0.3}]
    results = solve(keys)
    assert_allclose(of_unit(results, "store", "soc")[:18], 0.25, atol=1e-5)
    assert results.losses.shed_kw.sum() == pytest.approx(60 - 25, abs=1e-3)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("has_battery", [False, True])
def test_a_part_that_nothing_regulates_is_shed_and_the_rest_is_solved(backend, has_battery):
    keys = small(events=[event(9, 12, {"lines.a-b.in_service": False})], profiles=frame(steps=24))
    keys["loads"][1]["model"] = "resistance"
    keys["batteries"] = [STORE] * has_battery
    results = solve(keys, backend=backend)
    load = keys["profiles"]["load"].to_numpy()
    assert (results.losses.status == "solved").all()
    assert_allclose(results.losses.shed_kw, 20 * load * during(9, 12), atol=1e-9)
    assert_allclose(results.losses.load_kw[9:12], 30 * load[9:12])
    assert (np.isnan(voltages(results, "b")) == during(9, 12)).all()
    assert not of_unit(results, "roof")[9:12].any()
    current_a = (750 - np.sqrt(750**2 - 4000 * 30 * load[9:12] * 0.1)) / 0.2
    assert_allclose(of_unit(results, "grid")[9:12], 0.75 * current_a, rtol=1e-8)


def test_a_power_flow_follows_the_events():
    results = solve(site(event(3, 5, {"sources.grid.in_service": False})), power_flow=True)
    assert_allclose(of_unit(results, "grid"), sent_kw(20) * ~during(3, 5), rtol=1e-9)
    assert_allclose(results.losses.cost[3:5], 20 * 5)


def test_a_spare_line_is_closed_while_the_other_is_out():
    keys = site(event(9, 12, {"lines.a-b.in_service": False, "lines.spare.in_service": True}))
    keys["batteries"] = []
    spare = {"name": "spare", "from_bus": "a", "to_bus": "b", "resistance_ohm": 2}
    keys["lines"].append(spare | {"in_service": False})
    expected_kw = np.where(during(9, 12), sent_kw(20, 2), sent_kw(20))
    assert_allclose(of_unit(solve(keys), "grid"), expected_kw, rtol=1e-8)


def test_events_set_a_batterys_limits_band_and_reserve():
    events = [
        event(0, 3, {"batteries.*.max_charge_kw": 0}, "idle"),
        event(6, 8, {"batteries.store.min_soc": 0.8}, "storm"),
        event(12, 13, {"batteries.store.max_soc": 0.1}, "service"),
        event(20, 24, {"batteries.store.reserve_soc": 0.5}, "reserve"),
    ]
    results = solve(site(*events))
    soc = of_unit(results, "store", "soc")
    assert (results.losses.status == "solved").all()
    assert_allclose(soc[[0, 1, 2, 6, 7, 12, 23]], [0, 0, 0, 0.8, 0.8, 0.1, 0.5], atol=1e-5)


def test_events_derate_a_generator_and_a_source():
    changes = {"generators.roof.max_kw": 4, "sources.grid.max_kw": 10}
    keys = site(event(10, 12, changes), ohms=0, batteries=[])
    keys["generators"] = [{"name": "roof", "bus": "b", "max_kw": 8}]
    results = solve(keys)
    assert_allclose(of_unit(results, "roof"), np.where(during(10, 12), 4, 8), atol=1e-6)
    assert_allclose(results.losses.shed_kw, 6 * during(10, 12), atol=1e-6)


def test_a_vehicle_charges_around_an_outage_of_its_charger():
    van = {
        "name": "van",
        "bus": "b",
        "energy_kwh": 25,
        "max_kw": 10,
        "start": "08:00",
        "end": "13:00",
    }
    events = [
        event(8, 10, {"flexible_loads.van.in_service": False}),
        event(10, 11, {"flexible_loads.van.max_kw": 5}, "derated"),
    ]
    keys = site(*events, batteries=[], flexible_loads=[van])
    for is_power_flow in (False, True):
        results = solve(keys, power_flow=is_power_flow)
        assert_allclose(of_unit(results, "van")[8:13], [0, 0, -5, -10, -10], atol=1e-5)


def test_a_unit_out_of_service_is_as_if_it_were_not_there():
    van = {
        "name": "van",
        "bus": "b",
        "energy_kwh": 20,
        "max_kw": 10,
        "start": "08:00",
        "end": "13:00",
    }
    spare = {"name": "spare", "bus": "a", "voltage_pu": 1.02, "import_price": 0.01}
    out = {"in_service": False}
    without = site()
    keys = site(flexible_loads=[van | out])
    keys["sources"].insert(0, spare | out)
    keys["loads"].append({"name": "pump", "bus": "b", "power_kw": 7} | out)
    keys["batteries"].append(STORE | {"name": "old", "final_soc": 0.9} | out)
    results = solve(keys)
    assert (results.losses.status == "solved").all()
    assert (results.convergence.optimality_gap <= 1e-6).all()
    assert_allclose(results.losses.cost, solve(without).losses.cost, rtol=1e-6)
    assert not results.losses.shed_kw.round(6).any()


def test_an_event_counts_for_each_step_that_it_touches(cli):
    keys = site(event(9.75, 10.25, {"lines.a-b.in_service": False}), batteries=[])
    assert_allclose(solve(keys).losses.shed_kw, 20 * during(9, 11), atol=1e-6)
    said = " ".join(cli("run", write_case(keys), "--out", "out").out.split())
    assert (
        "'outage' holds from 2026-01-01 09:45 to 2026-01-01 10:15, and counts for the whole" in said
    )
    assert "nothing holds the voltage of bus 'b' during 'outage'" in said


def test_a_limit_of_zero_names_in_service_and_that_remedy_works(cli):
    keys = two_buses(100, 0.05, objective="cost")
    keys["sources"][0] |= {"import_price": 0.2, "min_kw": 0, "max_kw": 0}
    said = " ".join(cli("run", write_case(keys), "--out", "out").out.split())
    assert "A limit cannot switch a source off" in said
    assert "`in_service`" in said
    keys["sources"][0]["in_service"] = False
    assert "its load counts as shed" in cli("run", write_case(keys), "--out", "out").out
    losses = pd.read_parquet("out/losses")
    assert (losses.shed_kw[0], losses.cost[0]) == (100, 0)


def test_an_edit_makes_only_the_days_that_it_touches_stale():
    def run(*events):
        dcdispatch.run(dcdispatch.Case(**site(*events, steps=72)), "out")
        return json.loads(max(Path("out/runs").iterdir()).read_text())["steps_computed"]

    outage = event(18, 21, ISLAND, day="2026-01-02")
    assert [run(), run(outage), run(outage), run()] == [72, 24, 0, 24]


def test_events_come_from_a_table_and_survive_saving():
    Path("events.csv").write_text(
        "name,start,end,set,foreseen\n"
        "outage,2026-01-01 18:00,2026-01-01 21:00,"
        "lines.a-b.in_service: false; batteries.store.voltage_pu: 1,yes\n"
    )
    dcdispatch.load_case(write_case(site() | {"events": "events.csv"})).save("saved.yaml")
    results = dcdispatch.solve(dcdispatch.load_case("saved.yaml"))
    assert_allclose(of_unit(results, "store")[18:21], 20, atol=1e-5)


@pytest.mark.parametrize(
    ("events", "words"),
    [
        ([event(5, 4, ISLAND)], "event 'outage': it does not end after it starts"),
        ([event(1, 2, {"batteries.stor.min_soc": 0.5})], "Did you mean 'store'"),
        ([event(1, 2, {"battery.store.min_soc": 0.5})], "is no key of a line or a unit"),
        ([event(1, 2, {"batteries.store.capacity_kwh": 5})], "a key that no event can change"),
        ([event(1, 2, {"batteries.store.min_soc": 80})], "not a percentage"),
        ([event(1, 2, {"batteries.store.min_soc": "load"})], "cannot name a profile"),
        ([event(1, 2, {"lines.a-b.in_service": "maybe"})], "neither true nor false"),
        ([event(1, 2, {})], "is not a mapping of addresses"),
        ([event(1, 2, ISLAND) | {"start": "18:00"}], "is not a date or a time"),
        ([event(1, 2, ISLAND), event(3, 4, ISLAND)], "the name is repeated"),
        (
            [event(1, 3, ISLAND), event(2, 4, {"lines.*.in_service": False}, "works")],
            "sets 'lines.a-b.in_service' from 2026-01-01 02:00, while the event 'outage' still",
        ),
        (
            [
                event(1, 3, {"batteries.store.min_soc": 0.8}),
                event(2, 4, {"batteries.store.max_soc": 0.5}, "works"),
            ],
            "min_soc 0.8 is above max_soc 0.5",
        ),
        ([event(1, 2, {"batteries.store.voltage_pu": 1.02})], "holds the same node"),
    ],
)
def test_a_bad_event_is_refused_by_name(events, words):
    with pytest.raises(dcdispatch.InputError) as refusal:
        dcdispatch.Case(**site(*events, ohms=0))
    assert words in str(refusal.value)
    assert len(refusal.value.problems) == 1
    assert "event '" in str(refusal.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "kind"),
    [(0, "levels"), (3, "battery"), (1, "bipolar, battery"), (0, "genset"), (0, "depot")],
)
def test_random_events_match_ipopt_on_each_steps_own_network(seed, kind):
    assert compare_events(seed, f"events, {kind}", "native")["compared"]


def test_a_charger_keeps_its_least_power_in_a_plan_that_switches():
    van = {"name": "van", "bus": "b", "energy_kwh": 24, "max_kw": 10, "min_kw": 6}
    van |= {"start": "06:00", "end": "18:00"}
    cut = event(9, 12, {"lines.a-b.in_service": False})
    drawn_kw = -of_unit(solve(site(cut, batteries=[], flexible_loads=[van])), "van")
    assert drawn_kw.sum() == pytest.approx(24, abs=1e-4)
    assert not drawn_kw[9:12].any()
    assert ((drawn_kw > 1e-4) & (drawn_kw < 6 - 1e-4)).sum() <= 1


@pytest.mark.slow
def test_a_design_sizes_a_battery_for_an_outage(cli):
    base = site(event(18, 21, {"sources.grid.max_kw": 0}), ohms=0, batteries=[])
    offer = {"name": "new", "buses": ["b"], "largest_kwh": 200, "duration_h": 2}
    offer |= {"initial_soc": 0, "cost_per_kwh_year": 100}
    assert cli("design", write_design(base, batteries=[offer]), "--workers", 1).code == 0
    (built,) = dcdispatch.load_case("out/case.yaml").batteries
    assert built.capacity_kwh == pytest.approx(60, rel=1e-2)
