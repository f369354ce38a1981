from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dcdispatch
from tests.model.sites import IDEAL, both_backends, site
from tests.reference.audit import audit
from tests.support import (
    assert_same_tables,
    comparison,
    frame,
    of_unit,
    priced,
    solve,
    write_case,
    write_study,
)

VAN = {"name": "van", "bus": "b", "energy_kwh": 30, "max_kw": 10}
NIGHT = VAN | {"start": "2026-01-01 18:00", "end": "2026-01-02 06:00"}
FALLING = np.linspace(0.5, 0.1, 48)


def drawn(results):
    return -of_unit(results, "van")


@both_backends
def test_a_day_plans_to_the_deadline_and_hands_on_what_is_still_needed(backend):
    prices = np.full(48, 0.5)
    prices[[20, 27, 29]] = 0.1
    keys = site(prices, flexible_loads=[NIGHT | {"efficiency": 0.8}])
    results = solve(keys, backend=backend)
    audit(keys, results)
    assert_allclose(drawn(results), 12.5 * (prices == 0.1), atol=1e-4)
    assert results.optimality.plan_end[0] == pd.Timestamp("2026-01-02 06:00Z")


def test_a_step_partly_inside_has_that_share_of_the_power():
    visit = VAN | {"start": "2026-01-01 01:45", "end": "2026-01-01 03:30", "energy_kwh": 17.5}
    assert_allclose(
        drawn(solve(site(FALLING[:5], flexible_loads=[visit]))), [0, 2.5, 10, 5, 0], atol=1e-5
    )


def test_two_visits_in_one_step_each_get_their_own():
    first = VAN | {"start": "2026-01-01 00:00", "end": "2026-01-01 01:20", "energy_kwh": 5}
    second = VAN | {"start": "2026-01-01 01:40", "end": "2026-01-01 03:00", "energy_kwh": 1}
    results = solve(site([0.5, 0.1, 0.5], flexible_loads=[first, second]))
    assert_allclose(drawn(results), [5 - 10 / 3, 10 / 3 + 1, 0], atol=1e-5)
    assert results.violations.empty


def test_clock_times_recur_on_their_days_through_a_clock_change():
    profiles = frame("2026-03-27", 95, zone="Europe/Berlin", price=0.1)
    van = VAN | {"start": "22:00", "end": "05:00", "days": ["fri", "sat"], "energy_kwh": 65}
    results = solve(site([0], timezone="Europe/Berlin", profiles=profiles, flexible_loads=[van]))
    assert drawn(results).sum() == pytest.approx(65 + 60, abs=1e-4)  # the short night holds no more
    (row,) = results.violations.itertuples()
    assert (row.element, row.limit, row.bound) == ("van", "energy_kwh", 65)
    assert (row.time, row.value) == (pd.Timestamp("2026-03-29 04:00+02:00"), pytest.approx(60))


def test_too_much_energy_gets_a_warning_and_then_the_nearest_plan(cli):
    case = write_case(site(FALLING, flexible_loads=[NIGHT | {"energy_kwh": 150}]))
    assert "needs 150 kWh, and max_kw gives only 120" in cli("check", case).err
    finished = cli("run", case)
    assert finished.code == 3
    assert "van at 120.0 kWh, under 150.0 (energy_kwh)" in finished.out


def test_where_the_profiles_end_first_it_gets_its_share_and_that_is_said(cli):
    case = write_case(site(FALLING[:24], flexible_loads=[NIGHT]))
    finished = cli("dispatch", case, "--date", "2026-01-01", "--out", "out")
    assert (finished.code, "only the share due by then" in finished.out) == (0, True)
    assert drawn(dcdispatch.open_results("out")).sum() == pytest.approx(15, abs=1e-5)

    later = site(FALLING[24:], start="2026-01-02", flexible_loads=[NIGHT])
    assert cli("dispatch", write_case(later), "--date", "2026-01-02", "--out", "out").code == 0
    assert drawn(dcdispatch.open_results("out")).sum() == pytest.approx(30, abs=1e-5)


def test_dispatches_and_a_resume_carry_its_energy(cli):
    van = VAN | {"start": "18:00", "end": "06:00", "energy_kwh": 80}
    case = write_case(priced(profiles=frame(steps=96), flexible_loads=[van]))
    assert (
        "'van' arrived before any stored plan"
        in cli("run", case, "--out", "whole", "--end", "2026-01-04").out
    )
    for day in (1, 2, 3):
        cli("dispatch", case, "--date", f"2026-01-0{day}", "--out", "daily")
    assert_same_tables("whole", "daily")
    cli(
        "run",
        case,
        "--out",
        "whole",
        "--start",
        "2026-01-02 02:00",
        "--end",
        "2026-01-04",
        "--force",
    )
    assert drawn(dcdispatch.open_results("whole"))[18:30].sum() == pytest.approx(80, abs=1e-5)


def test_a_power_flow_charges_on_arrival():
    results = solve(site(FALLING, flexible_loads=[NIGHT | {"energy_kwh": 75}]), power_flow=True)
    assert_allclose(drawn(results)[17:27], [0, *[10] * 7, 5, 0])


@both_backends
def test_under_a_flat_price_nothing_flutters(backend):
    keys = site([0.2] * 48, flexible_loads=[NIGHT], batteries=[IDEAL], solver={"horizon": "month"})
    results = solve(keys, backend=backend)
    assert np.ptp(drawn(results)[18:30]) < 0.5
    assert np.abs(of_unit(results, "store")).max() < 0.01


def test_a_vehicle_comes_before_a_batterys_final_charge():
    visit = VAN | {"start": "2026-01-01 00:00", "end": "2026-01-01 04:00"}
    results = solve(site([0.1] * 4, {"max_kw": 10}, flexible_loads=[visit], batteries=[IDEAL]))
    assert list(results.violations.limit) == ["final_soc"]


def test_visits_may_be_a_table(cli):
    Path("visits.csv").write_text(
        "Name;Bus;Energy (kWh);Max kW;Start;End\n"
        "van;b;7,5;10;01.01.2026 18:00;02.01.2026 06:00\n"
        "van;b;12;10;02.01.2026 18:00;02.01.2026 22:00\n"
    )
    assert (
        cli("run", write_case(site(FALLING, flexible_loads="visits.csv")), "--out", "out").code == 0
    )
    assert drawn(dcdispatch.open_results("out")).sum() == pytest.approx(19.5, abs=1e-5)


def test_an_outage_counts_the_energy_that_a_vehicle_misses(cli):
    base = site([0.1] * 48, flexible_loads=[NIGHT])
    cli("study", write_study(base, [{"name": "out", "each_line_out": "all"}]), "--workers", "1")
    assert comparison().cut_off_kwh["out a-b"] == pytest.approx(480 + 30)


def test_a_study_sets_scales_and_sweeps_the_keys_of_a_site(cli):
    diesel = {"name": "diesel", "bus": "b", "switchable": True, "min_kw": 5, "max_kw": 5}
    base = site([0.1] * 48, {"peak_price_per_kw": 0}, flexible_loads=[NIGHT])
    base["generators"] = [diesel | {"cost_per_kwh": 1, "min_up": "1h"}]
    scenarios = [
        {
            "name": "double",
            "scale": {"flexible_loads.*.energy_kwh": 2, "generators.diesel.min_up": 2},
        },
        {
            "name": "dear",
            "scale": {"profiles.price.scale": 2},
            "set": {"profiles.price.offset": 0.1},
        },
        {"name": "peak", "sweep": {"sources.grid.peak_price_per_kw": [1]}},
    ]
    assert cli("study", write_study(base, scenarios), "--workers", "1").code == 0
    costs = comparison().cost[["base", "double", "dear", "peak 1"]]
    assert_allclose(costs, [51, 54, 153, 51 + 12.5], atol=1e-4)
