"""Vehicles under the control rule: least powers, feeding back, and reported departures."""

from math import inf

import numpy as np
import pandas as pd
import pytest

from dcdispatch.control.rule import Part, SupplyNow, UnitNow, apply_rule
from tests.backtesting.measured_sites import depot, replay, shop, write_measured
from tests.support import of_unit


def charging(kw, usual_most_kw):
    return UnitNow(Part.VEHICLE, -kw, -11, 0, usual_most_kw, least_charge_kw=6)


@pytest.mark.parametrize(
    ("limit_kw", "expected"),
    [
        (16, [-8, -8]),  # Both slow down.
        (9, [-9, 0]),  # The one with more time stops, and the other takes the room.
        (5, [0, 0]),
    ],
)
def test_the_rule_slows_chargers_to_their_least_power_and_then_stops_them(limit_kw, expected):
    supply = SupplyNow(-inf, -inf, limit_kw, limit_kw, 80)
    assert apply_rule(0, supply, [charging(10, 0), charging(10, 20)]) == pytest.approx(expected)


def test_the_rule_lets_a_van_give_less_where_that_would_be_exported():
    van = UnitNow(Part.VEHICLE, 8, -11, 8)
    assert apply_rule(5, SupplyNow(-inf, 0, 50, 50, 80), [van]) == pytest.approx([5])


@pytest.mark.slow
@pytest.mark.parametrize("control", ["plan", "setpoints", "self_consumption", "idle"])
def test_every_control_keeps_the_least_power_and_the_band(control):
    keys = depot(days=9, vans=2)
    for row in keys["flexible_loads"]:
        row |= {"min_kw": 6, "max_discharge_kw": 7, "spare_kwh": 10}
    span = {"start": "2026-01-06 12:00", "end": "2026-01-08 12:00"}
    results = replay(write_measured(keys), control, **span)
    hours = pd.date_range(span["start"], periods=48, freq="h")
    visits = [row for row in keys["flexible_loads"] if "2026-01-06" < row["start"] < "2026-01-08"]
    assert len(visits) >= 3
    given_kwh = 0
    for visit in visits:
        start = (pd.Timestamp(visit["start"]) - hours) / pd.Timedelta(hours=1)
        end = (pd.Timestamp(visit["end"]) - hours) / pd.Timedelta(hours=1)
        share = np.clip(end, 0, 1) - np.clip(start, 0, 1)
        taken = -of_unit(results, visit["name"]) * (share > 0)
        received = np.cumsum(np.asarray(taken))
        is_low = (taken > 1e-3) & (taken < 6 * share - 1e-3)
        is_finishing = received > visit["energy_kwh"] - 1e-3
        assert (is_low & ~is_finishing).sum() <= (control in ("plan", "setpoints"))
        assert -10 - 1e-6 <= received.min() <= received.max() <= visit["energy_kwh"] + 1e-6
        assert is_finishing[-1] or control == "setpoints"
        given_kwh -= np.minimum(np.asarray(taken), 0).sum()
    assert (given_kwh > 10) == (control in ("plan", "setpoints"))


@pytest.mark.slow
@pytest.mark.parametrize(("reports", "hours"), [(False, [8, 9]), (True, [8, 11])])
def test_a_plan_knows_an_unexpected_visit_only_if_the_charger_reports_its_end(reports, hours):
    point = {"name": "van", "bus": "a", "max_kw": 11, "energy_kwh": 22}
    usual = point | {"start": "20:00", "end": "23:00", "reports_leaves_at": reports}
    visit = point | {"start": "2026-01-06 08:00", "end": "2026-01-06 16:00", "measured": True}
    keys = shop(flexible_loads=[usual, visit], batteries=[], generators=[])
    keys["sources"] = [{"name": "grid", "bus": "grid", "import_price": "price"}]
    keys["profiles"]["price"] = np.where(keys["profiles"].index.hour == 11, 0.1, 0.4)
    results = replay(write_measured(keys), "plan", end="2026-01-07")
    # It charges at once, until a plan has heard of it.
    assert np.flatnonzero(of_unit(results, "van") < -1e-3).tolist() == hours
