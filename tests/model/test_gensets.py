from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dcdispatch
from tests.model.sites import IDEAL, both_backends, site
from tests.reference.audit import audit
from tests.support import assert_same_tables, frame, of_unit, solve, write_case

DIESEL = {"name": "diesel", "bus": "b", "switchable": True, "min_kw": 6, "max_kw": 10}
DIESEL |= {"cost_per_kwh": 0.3}


def dear_at(hours, steps=48, zone="UTC", start="2026-01-01", **diesel):
    """The grid costs 0.1, but 5 in these steps."""
    prices = np.where(np.isin(np.arange(steps), hours), 5, 0.1)
    profiles = frame(start, steps, zone=zone, price=prices)
    return site(prices, generators=[DIESEL | diesel], timezone=zone, profiles=profiles)


def hours_on(results):
    return list(np.flatnonzero(of_unit(results, "diesel")))


@both_backends
def test_a_pause_is_bridged_if_a_start_costs_more(backend):
    for start_cost, on in ((1.0, [3, 5]), (2.0, [3, 4, 5])):
        keys = dear_at([3, 5], 12, start_cost=start_cost, running_cost_per_h=0.5)
        results = solve(keys, backend=backend)
        audit(keys, results)
        assert hours_on(results) == on  # an idle hour costs 6 * (0.3 - 0.1) + 0.5


@both_backends
def test_min_up_carries_across_midnight(backend):
    results = solve(dear_at([23], min_up="3h", start_cost=1), backend=backend)
    assert hours_on(results) == [23, 24, 25]
    assert list(np.flatnonzero(results.gensets.started)) == [23]
    assert results.accounts.fuel_cost.sum() == pytest.approx(1 + 0.3 * (10 + 6 + 6))


def test_min_down_carries_across_midnight():
    assert hours_on(solve(dear_at([21, 24, 25, 26], min_down="4h"))) == [21, 26]


@pytest.mark.parametrize(("day", "steps"), [("2026-03-28", 47), ("2026-10-24", 49)])
def test_run_times_are_real_hours_when_the_clock_changes(day, steps):
    results = solve(dear_at([23], steps, "Europe/Berlin", day, min_up="6h"))
    assert hours_on(results) == [23, 24, 25, 26, 27, 28]


def test_days_that_are_dispatched_one_by_one_or_resumed_equal_a_run(cli):
    case = write_case(dear_at([23, 46], 72, min_up="4h", start_cost=1))
    cli("run", case, "--out", "whole")
    for day in (1, 3, 2):  # the third is redone, since the second leaves the diesel running
        assert cli("dispatch", case, "--date", f"2026-01-0{day}", "--out", "daily").code == 0
    assert_same_tables("whole", "daily")
    assert Path("daily/issued/2026-01-03/r0002.csv").exists()

    cli("run", case, "--out", "whole", "--start", "2026-01-02 01:00", "--force")
    assert hours_on(dcdispatch.open_results("whole")) == [23, 24, 25, 26, 46, 47, 48, 49]


def test_it_stops_where_less_than_its_minimum_is_available():
    keys = dear_at(range(6), 6, profile="fit", min_up="4h")
    keys["profiles"]["fit"] = [1, 1, 0.5, 1, 0.7, 1]
    assert_allclose(of_unit(solve(keys), "diesel"), [10, 10, 0, 10, 7, 10], atol=1e-6)


def test_a_failed_step_has_no_state_and_is_no_stop():
    keys = dear_at([2, 3, 4], 8, start_cost=1)
    keys["profiles"].iloc[3, -1] = np.nan
    gensets = solve(keys).gensets
    assert pd.isna(gensets.is_on[3])
    assert gensets.started.sum() == 1


def test_equal_plans_get_no_needless_start():
    """Six hours at full power cover the day, whenever they are."""
    battery = IDEAL | {"voltage_pu": 1, "capacity_kwh": 600, "max_charge_kw": 50}
    diesel = DIESEL | {"max_kw": 40, "min_kw": 20, "running_cost_per_h": 2}
    results = solve(site([0] * 24, sources=[], generators=[diesel], batteries=[battery]))
    assert (results.gensets.is_on.sum(), results.gensets.started.sum()) == (6, 1)


def test_a_power_flow_leaves_it_off_without_a_violation():
    results = solve(dear_at([2], 4), power_flow=True)
    assert not hours_on(results)
    assert set(results.losses.status) == {"solved"}


def test_totals_give_each_gensets_hours_and_starts():
    totals = solve(dear_at([3, 9, 30], min_up="2h")).totals("day")
    assert list(totals["hours of diesel"]) == list(totals.genset_hours) == [4, 2]
    assert list(totals["starts of diesel"]) == list(totals.genset_starts) == [2, 1]
