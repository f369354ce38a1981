"""The commands that the bridge derives from readings. Expected values are worked out on paper."""

import json
from collections import deque

import numpy as np
import pytest

from tests.bridge.benches import GRID, NOON, POWER, SOC, STORE, Bench, command_of, issued, shop
from tests.support import frame, write_case

DAY = "2026-06-01"
HALF_FULL = {"kw": 20, "soc": 0.5}


def test_the_battery_takes_the_error_at_once_and_the_plan_returns_with_stale_readings(monkeypatch):
    bench = Bench(monkeypatch, issued(shop(), DAY))
    message = bench.turn()
    assert command_of(message) == 20
    assert message["rule_reason"] == "there is no fresh reading of the power_kw of 'grid'"

    message = bench.turn(grid=6, battery=HALF_FULL)
    assert (command_of(message), command_of(message, "grid")) == (26, 0)
    assert message["rule_reason"] is None
    assert command_of(bench.turn(15, grid=25, battery={"kw": 26, "soc": 0.5})) == 30
    assert command_of(bench.turn(29)) == 30
    assert command_of(bench.turn(2)) == 20


def test_the_last_energy_is_spread_over_the_rest_of_the_step(monkeypatch):
    bench = Bench(monkeypatch, issued(shop(), DAY))
    # 0.2% of 2,000 kWh is 4 kWh, and a quarter of an hour is left.
    assert command_of(bench.turn(45 * 60, grid=0, battery={"kw": 20, "soc": 0.002})) == 16


def test_without_a_schedule_there_is_no_command_and_the_message_says_why(monkeypatch):
    output = {"topic": "inverter/set", "unit": "store"}
    bench = Bench(monkeypatch, issued(shop(outputs=[output]), DAY), NOON + 43_199_500_000)
    bench.turn(0, grid=0, battery=HALF_FULL)
    assert {message.lifetime_s for message in bench.link.sent} == {1}
    assert not any(message.is_retained for message in bench.link.sent)

    message = bench.turn(0.5, grid=0, battery=HALF_FULL)
    assert (message["setpoints"], message["reason"]) == ([], "no schedule is issued for 2026-06-02")
    entry = json.loads(bench.latest["dcdispatch/shop/units/store"])
    assert entry == {
        "unit": "store",
        "command_kw": None,
        "until": None,
        "reason": message["reason"],
    }
    assert "inverter/set" not in [message.topic for message in bench.link.sent]


def test_outputs_get_their_field_in_the_devices_form_and_all_is_repeated(monkeypatch):
    outputs = [
        {"topic": "inverter/watts", "unit": "store", "scale": -1000, "path": "set.value"},
        {"topic": "inverter/mode", "unit": "store", "field": "mode"},
        {"topic": "inverter/keepalive", "payload": ""},
    ]
    bench = Bench(monkeypatch, issued(shop(outputs=outputs), DAY))
    bench.turn()
    first = {message.topic: message.payload for message in bench.link.sent}
    assert [first[output["topic"]] for output in outputs] == [
        '{"set": {"value": -20000}}',
        "balance",
        "",
    ]
    assert json.loads(first["dcdispatch/shop/day"]) == {
        "date": DAY,
        "cost": pytest.approx(0, abs=1e-4),
    }
    bench.turn(5)
    assert bench.link.sent == []
    bench.turn(5)
    assert {message.topic for message in bench.link.sent} == set(first)


def respond(bench, demand_kw, meter_delays_s, noise_kw, is_battery_metered):
    """Return the battery's commands, second by second. It obeys after two seconds."""
    rng = np.random.default_rng(0)
    grid_delay, battery_delay = meter_delays_s
    commands = deque([20.0] * 2, maxlen=2)
    grid_kw = [0.0] * 10
    battery_kw = [20.0] * 10
    told = []
    for demand in demand_kw:
        battery_kw.append(commands[0])
        grid_kw.append(demand - commands[0])
        battery = {"soc": 0.5}
        if is_battery_metered:
            battery["kw"] = battery_kw[-1 - battery_delay] + noise_kw * rng.uniform(-1, 1)
        grid = grid_kw[-1 - grid_delay] + noise_kw * rng.uniform(-1, 1)
        commands.append(command_of(bench.turn(grid=grid, battery=battery)))
        told.append(commands[-1])
    return np.array(told)


@pytest.mark.parametrize("noise_kw", [0, 0.5])
@pytest.mark.parametrize(
    ("meter_delays_s", "is_battery_metered"), [((6, 0), False), ((6, 0), True), ((1, 6), True)]
)
def test_late_and_noisy_readings_do_not_make_the_battery_oscillate(
    monkeypatch, meter_delays_s, is_battery_metered, noise_kw
):
    inputs = [GRID, SOC, *[POWER] * is_battery_metered]
    bench = Bench(monkeypatch, issued(shop(inputs=inputs), DAY))
    levels_kw = [20, 5, 28, -15]
    told = respond(bench, np.repeat(levels_kw, 40), meter_delays_s, noise_kw, is_battery_metered)

    margin = 2 * noise_kw + 1e-3  # Two meters err.
    for before, level, commands in zip(
        levels_kw[:-1], levels_kw[1:], told.reshape(4, 40)[1:], strict=True
    ):
        assert min(before, level) - margin <= commands.min()
        assert commands.max() <= max(before, level) + margin
        assert commands[meter_delays_s[0] + 1 :] == pytest.approx(level, abs=margin)


def test_a_metered_roof_is_capped_only_while_nothing_can_take_its_power(monkeypatch):
    roof = {"topic": "site/roof", "unit": "roof", "quantity": "power_kw"}
    keys = shop(inputs=[GRID, POWER, SOC, roof])
    keys["sources"][0]["min_kw"] = -5
    keys["generators"] = [{"name": "roof", "bus": "main", "max_kw": 100, "profile": "pv"}]
    bench = Bench(monkeypatch, issued(keys | {"profiles": frame(DAY, pv=0.1)}, DAY))

    def caps(message):
        return [row["command_cap_kw"] for row in message["setpoints"] if row["unit"] == "roof"]

    # The load takes 20 kW, the battery 30 and the grid 5, whatever the forecast was.
    message = bench.turn(grid=-70, battery={"kw": 10, "soc": 0.5}, roof=80)
    assert (command_of(message), caps(message)) == (-30, [55])
    assert caps(bench.turn(15, grid=-5, battery={"kw": -30, "soc": 0.5}, roof=55)) == [55]
    message = bench.turn(15, grid=10, battery={"kw": -30, "soc": 0.5}, roof=40)
    assert (command_of(message), caps(message)) == (-20, [None])


def test_an_island_starts_its_genset_at_a_low_charge_and_keeps_it_for_the_step(monkeypatch):
    diesel = {"name": "diesel", "bus": "main", "switchable": True, "min_kw": 10, "max_kw": 40}
    keys = shop(inputs=[POWER, SOC]) | {"sources": [], "generators": [diesel | {"cost_per_kwh": 1}]}
    keys["batteries"] = [STORE | {"voltage_pu": 1, "min_soc": 0.1}]
    bench = Bench(monkeypatch, issued(keys, DAY))
    assert command_of(bench.turn(battery=HALF_FULL), "diesel") == 0
    assert command_of(bench.turn(20, battery={"kw": 20, "soc": 0.105}), "diesel") == 40
    charging = {"kw": -20, "soc": 0.3}
    assert [command_of(bench.turn(600, battery=charging), "diesel") for _ in range(5)] == [40] * 5
    assert command_of(bench.turn(600, battery=charging), "diesel") == 0


def test_a_van_that_needs_more_than_planned_charges_faster_in_its_half_step(monkeypatch):
    need = {"topic": "site/van", "unit": "van", "quantity": "needed_kwh"}
    van = {
        "name": "van",
        "bus": "main",
        "energy_kwh": 2,
        "max_kw": 8,
        "start": "12:00",
        "end": "12:30",
    }
    keys = shop(inputs=[GRID, POWER, SOC, need]) | {"flexible_loads": [van]}
    bench = Bench(monkeypatch, issued(keys, DAY))
    assert command_of(bench.turn(0, grid=0, battery=HALF_FULL), "van") == -4
    assert command_of(bench.turn(0, grid=0, battery=HALF_FULL, van=3), "van") == -6


def test_a_case_that_is_broken_meanwhile_leaves_the_planned_commands(monkeypatch):
    path = issued(shop(), DAY)
    bench = Bench(monkeypatch, path)
    path.write_text("batteries: [")
    message = bench.turn(grid=6, battery=HALF_FULL)
    assert command_of(message) == 20
    assert "case.yaml" in message["rule_reason"]
    write_case(shop())
    assert command_of(bench.turn(61, grid=6, battery=HALF_FULL)) == 26
