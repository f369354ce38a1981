"""A charger's least power and a vehicle's departure, at a live site."""

from datetime import UTC
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dcdispatch
from dcdispatch.bridge.state_log import StateLog
from dcdispatch.bridge.thinning import StateRow
from dcdispatch.clock.timeline import DAY, HOUR, SECOND, Grid
from tests.bridge.benches import GRID, NOON, POWER, SOC, Bench, command_of, issued, shop
from tests.support import frame, write_case

TODAY = "2026-06-01"
NEED = {"topic": "site/van", "unit": "van", "quantity": "needed_kwh"}
LEAVES = {"topic": "site/leaves", "unit": "van", "quantity": "leaves_at"}
VAN = {"name": "van", "bus": "main", "energy_kwh": 3, "max_kw": 11, "min_kw": 6}
METERS = {"grid": 0, "battery": {"kw": 20, "soc": 0.5}}
ONE_O_CLOCK = NOON // SECOND + 3600


def depot(start, end, inputs=(NEED, LEAVES)):
    van = VAN | {"start": start, "end": end}
    return shop(inputs=[GRID, POWER, SOC, *inputs]) | {"flexible_loads": [van]}


def test_a_low_step_runs_at_the_least_power_for_a_part_of_it(monkeypatch):
    bench = Bench(monkeypatch, issued(depot("12:00", "13:00"), TODAY))
    assert command_of(bench.turn(60, **METERS), "van") == -6
    assert command_of(bench.turn(28 * 60, **METERS), "van") == -6
    assert command_of(bench.turn(2 * 60, **METERS), "van") == 0
    # It turns out to need a little more, and is not told to creep.
    assert command_of(bench.turn(60, van=0.5, **METERS), "van") == -6
    assert command_of(bench.turn(60, van=0, **METERS), "van") == 0


@pytest.mark.parametrize(
    "payload", ["2026-06-01T15:00:00+02:00", "2026-06-01 13:00", ONE_O_CLOCK, 1000 * ONE_O_CLOCK]
)
def test_a_departure_reaches_the_state_file_the_plan_and_the_command(monkeypatch, payload):
    path = issued(depot("18:00", "23:00"), TODAY)
    bench = Bench(monkeypatch, path, NOON - 20 * SECOND)
    bench.turn(van=8)
    bench.turn(leaves=payload)
    row = pd.read_csv("state.csv").iloc[-1]
    assert (row.needed_kwh, row.leaves_at) == (8, "2026-06-01T13:00:00+00:00")
    dcdispatch.issue(dcdispatch.load_case(path), date=TODAY, start="2026-06-01 12:00")
    assert command_of(bench.turn(18, **METERS), "van") == pytest.approx(-8)
    # A bridge that starts anew learns the departure from the plan.
    restarted = Bench(monkeypatch, path, NOON)
    assert command_of(restarted.turn(0, van=9, **METERS), "van") == pytest.approx(-9)


def test_a_van_feeds_back_what_it_has_received_and_no_more(monkeypatch):
    keys = depot("10:00", "16:00", [NEED])
    keys["flexible_loads"][0] |= {"energy_kwh": 8, "max_discharge_kw": 8, "min_kw": 0}
    keys["sources"][0]["import_price"] = "price"
    keys["profiles"] = frame(TODAY, 72, price=np.where(np.arange(72) == 12, 0.9, 0.05))
    keys["batteries"] = [keys["batteries"][0] | {"max_discharge_kw": 5}]
    bench = Bench(monkeypatch, issued(keys, TODAY))
    meters = {"grid": 7, "battery": {"kw": 5, "soc": 0.5}}
    assert command_of(bench.turn(0, van=0, **meters), "van") == pytest.approx(8, abs=1e-3)
    assert command_of(bench.turn(0, van=5, **meters), "van") == pytest.approx(3, abs=1e-3)


def test_a_bad_departure_is_passed_over(monkeypatch):
    bench = Bench(monkeypatch, issued(depot("18:00", "23:00"), TODAY))
    for payload in ("soon", "2026-06-01 11:00"):
        bench.turn(van=8, leaves=payload)
    causes = [cause for _, cause in bench.exchange.intake.passed_over]
    assert causes == ["not_a_time", "out_of_range"]
    assert "leaves_at" not in Path("state.csv").read_text()


def test_a_departure_needs_an_input_for_the_need(cli):
    said = cli("check", write_case(depot("18:00", "23:00", [LEAVES])))
    assert said.code == 2
    assert "Add an input with `quantity: needed_kwh`." in said.err


def test_thinning_keeps_departures_and_thins_the_rows_from_before_them():
    log = StateLog(Path("state.csv"), UTC, Grid(NOON, HOUR, 0))
    for first, values in ((NOON - HOUR, {}), (NOON, {"leaves_at": ONE_O_CLOCK})):
        times = range(first, first + HOUR, SECOND)
        log.append([StateRow(time, "van", {"needed_kwh": 8} | values) for time in times])
    log.thin_out_if_grown(NOON + DAY)
    leaves_at = pd.read_csv("state.csv").leaves_at.fillna("")
    assert leaves_at.tolist() == ["", "", *2 * ["2026-06-01T13:00:00+00:00"]]
