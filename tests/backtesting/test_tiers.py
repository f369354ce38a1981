"""Demand charges of the list `demand_charges` in closed loop."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dcdispatch
from tests.backtesting.measured_site import BATTERY, END, START, history, measured_site
from tests.support import of_unit

pytestmark = pytest.mark.slow
GRID = {"name": "grid", "bus": "main", "import_price": 0.3, "max_kw": 100}


def replay(data, source=GRID, end="2026-03-10", **changes):
    case = dcdispatch.Case(**measured_site(data, sources=[source], generators=None, **changes))
    dcdispatch.backtest(case, "out", start=START, end=end, controls=["plan"])
    return dcdispatch.open_results("out/controls/plan")


def test_one_high_day_lowers_the_next_limit_and_the_tier_is_kept():
    data = history()
    data["load"] = np.where(data.index.hour == 12, 30.0, data.load)
    data.loc["2026-03-09 12:00", "load"] = 44  # The battery's 20 kW leave 24 kW of it.
    charge = {"name": "fee", "source": "grid", "highest_days": 3, "tiers": {20: 50, 100: 900}}
    battery = BATTERY | {"reserve_soc": 0.6}
    results = replay(data, end=END, demand_charges=[charge], batteries=[battery])
    daily_peaks_kw = of_unit(results, "grid").reshape(2, 24).max(axis=1)
    limits_kw = results.planned.query("unit == 'grid'").limit_kw.to_numpy()
    assert daily_peaks_kw[0] == pytest.approx(24)
    assert limits_kw[0] == pytest.approx(0.99 * 20)
    assert limits_kw[23] == pytest.approx(0.99 * 24)
    assert limits_kw[24] == pytest.approx((3 * 0.99 * 20 - 24) / 2)
    assert daily_peaks_kw[1] <= limits_kw[24] + 1e-6
    assert results.charges.cost.sum() == 50


def test_the_history_chooses_the_tier_and_a_reserve_that_holds_it():
    data = history()
    data["load"] = np.where(data.index.hour == 12, 30.0, 10.0)
    tiers = {5: 10, 20: 50, 100: 900}  # The first is out of reach.
    results = replay(data, demand_charges=[{"name": "fee", "source": "grid", "tiers": tiers}])
    reserve_soc = results.planned.query("unit == 'store'").reserve_soc.to_numpy()
    assert reserve_soc[11] == pytest.approx((1.1 * 30 - 0.99 * 20) / 40)
    assert results.charges.cost.sum() == 50


def test_a_listed_price_is_defended_just_as_the_short_form_is():
    charge = {"name": "fee", "source": "grid", "price_per_kw": 12}
    listed_kw = of_unit(replay(history(), demand_charges=[charge]), "grid")
    short_kw = of_unit(replay(history(), GRID | {"peak_price_per_kw": 12}), "grid")
    assert_allclose(listed_kw, short_kw, atol=1e-9)


def test_a_window_that_replans_cut_in_two_is_held_as_a_whole():
    data = history()
    data.loc["2026-03-09 08:00", "load"] = 38  # It is the first of a window's two hours.
    charge = {"name": "fee", "source": "grid", "price_per_kw": 12, "window": "2h"}
    schedule = {"at": "00:00", "days_ahead": 0, "replan_every": "1h"}
    battery = {"name": "store", "bus": "main", "capacity_kwh": 60, "initial_soc": 1}
    battery |= {"max_charge_kw": 20, "max_discharge_kw": 20, "reserve_soc": 1}
    results = replay(
        data, demand_charges=[charge | {"expected_kw": 12}], schedule=schedule, batteries=[battery]
    )
    bought_kw = pd.Series(of_unit(results, "grid"))
    assert_allclose(bought_kw[8:10], [18, 6], atol=1e-3)
    assert results.charges.cost.sum() == pytest.approx(12 * 12, abs=0.01)
