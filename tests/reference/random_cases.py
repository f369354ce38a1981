"""Seeded random cases, from ordinary to cruel."""

import numpy as np
import pandas as pd

from tests.reference.plain import Plain
from tests.reference.textbook import collapse_factor, newton_raphson

VOLTAGES = (48, 380, 750, 1500, 11_000, 320_000)
NETWORK_KINDS = (
    "ordinary",
    "stiff",
    "tight",
    "no load",
    "reverse flow",
    "near collapse",
    "switchgear",
    "long series",
)
MICROGRID_KINDS = (
    "converters",
    "tariff",
    "negative prices",
    "battery",
    "battery, least loss",
    "island",
    "hard times",
    "long plan",
    "long island",
)
# Short enough for every combination of directions to be tried.
CHOICE_KINDS = ("negative day", "inverted day")


def feeder(rng, buses, decades=1.0, ties=0, generators=2, steps=4):
    """Sized so that the full load lowers the voltage by a few per cent."""
    volts = float(rng.choice(VOLTAGES))
    size_kw = 4 * (volts / 48) ** 1.4
    ends = [(int(rng.integers(max(0, bus - 4), bus)), bus) for bus in range(1, buses)]
    ends += [tuple(map(int, rng.choice(buses, 2, replace=False))) for _ in range(ties)]
    shares = rng.dirichlet(np.ones(buses - 1))
    stamps = pd.date_range("2026-06-01", periods=steps, freq="h", tz="UTC", name="time")
    columns = {
        "a": rng.uniform(0.2, 1, steps),
        "b": rng.uniform(0.2, 1, steps),
        "sun": rng.uniform(-0.3, 1, steps).clip(0),
    }
    keys = {
        "name": "random",
        "network": {"nominal_voltage_v": volts},
        "lines": [
            {"from_bus": a, "to_bus": b, "resistance_ohm": 10 ** -rng.uniform(0, decades)}
            for a, b in ends
        ],
        "sources": [{"name": "grid", "bus": 0}],
        "loads": [
            {
                "name": f"load{bus}",
                "bus": bus,
                "power_kw": size_kw * share,
                "profile": str(rng.choice(["a", "b"])),
            }
            for bus, share in enumerate(shares, start=1)
        ],
        "generators": [
            {
                "name": f"gen{n}",
                "bus": int(rng.integers(1, buses)),
                "max_kw": size_kw * rng.uniform(0.05, 0.7),
            }
            | ({"profile": "sun"} if n % 2 else {})
            for n in range(generators)
        ],
        "profiles": pd.DataFrame(columns, index=stamps),
    }
    fall = np.linalg.solve(Plain(keys).conductance_kw()[1:, 1:], size_kw * shares).max()
    scale = 10 ** rng.uniform(-2.5, -1) / fall
    for line in keys["lines"]:
        line["resistance_ohm"] *= scale
    return keys


def random_case(seed, kind):
    rng = np.random.default_rng([seed, *kind.encode()])
    buses = int(rng.integers(3, 30))
    ties = int(rng.integers(1, 5)) * (rng.random() < 0.5)
    decades = 6 if kind == "stiff" else rng.choice([1, 1, 3, 6])
    steps = 8 if kind in ("battery", "battery, least loss", "island") else 4
    steps = 24 if kind == "hard times" else steps
    steps = 70 if kind == "long series" else steps  # enough for the vector lanes
    steps = 100 if kind in ("long plan", "long island") else 3 if kind in CHOICE_KINDS else steps
    keys = feeder(rng, buses, decades, ties, int(rng.integers(1, 6)), steps)
    for change in _CHANGES[kind]:
        change(keys, rng)
    return keys


def total_kw(keys):
    return sum(load["power_kw"] for load in keys["loads"])


def _second_source(keys, rng):
    """At the far end, and at nearly the same voltage, or a stiff line would melt."""
    if rng.random() < 0.3:
        plain = Plain(keys)
        v = newton_raphson(plain, plain.injection_kw())
        voltage = 1 + (1 - v.min()) * rng.uniform(-0.5, 0.5)
        keys["sources"].append({"name": "far", "bus": int(v.argmin()), "voltage_pu": voltage})


def _tighten(keys, rng):
    """Put each limit between what the power flow does with no generation, and somewhat less."""
    plain = Plain(keys)
    v = newton_raphson(plain, plain.injection_kw())
    held = plain.held().values()
    keys["network"]["min_voltage_pu"] = min(*held, 1 - (1 - v.min()) * rng.uniform(0.3, 1.1))
    keys["network"]["max_voltage_pu"] = max(held) + (1 - v.min()) * rng.choice([0, 0.1, 1])
    for line in keys["lines"]:
        current = (
            abs(v[line["from_bus"]] - v[line["to_bus"]]) * plain.volts / line["resistance_ohm"]
        )
        if rng.random() < 0.15 and current > total_kw(keys) / plain.volts:
            line["max_current_a"] = current * rng.uniform(0.6, 1.6)
    if rng.random() < 0.5:
        keys["sources"][0] |= {
            "min_kw": rng.choice([0, 0.1, -0.1]) * total_kw(keys),
            "max_kw": rng.uniform(0.2, 1) * total_kw(keys),
        }


def _unload(keys, rng):
    keys["profiles"].iloc[::2] = 0.0
    if rng.random() < 0.5:
        keys["loads"] = []


def _force_generation(keys, rng):
    for generator in keys["generators"]:
        generator["max_kw"] *= 3
        generator.update(
            {"curtailable": False} if rng.random() < 0.5 else {"min_kw": generator["max_kw"] / 4}
        )
    if rng.random() < 0.5:
        keys["network"]["max_voltage_pu"] = 1.03


def _approach_collapse(keys, rng):
    keys["profiles"][:] = 1.0
    factor = collapse_factor(Plain(keys))
    for load in keys["loads"]:
        load["power_kw"] *= factor
    keys["profiles"]["a"] = keys["profiles"]["b"] = rng.permutation(
        [0.99, 0.95, rng.uniform(0.5, 0.99), 0.1]
    )


def _close_switches(keys, rng):
    """Only in a tree, so that no loop of links forms."""
    tree = keys["lines"][: len(keys["loads"])]
    for line in tree[1:]:
        if rng.random() < 0.3:
            line["resistance_ohm"] = 0
    keys["lines"] += [{**tree[0]}, {**tree[-1], "in_service": False}]


def _vary(keys, rng):
    for change in (_tighten, _force_generation, _close_switches):
        if rng.random() < 0.3:
            change(keys, rng)
    for unit in keys["sources"] + keys["generators"]:
        if rng.random() < 0.2:
            unit["efficiency"] = rng.uniform(0.95, 1)
    if rng.random() < 0.3:
        keys["profiles"].iloc[rng.integers(70, size=5), :2] *= rng.uniform(0, 4)


def _add_converters(keys, rng):
    for unit in keys["sources"] + keys["generators"] + keys["loads"]:
        if rng.random() < 0.4:
            unit["efficiency"] = rng.uniform(0.9, 1)
    for load in keys["loads"]:
        load["model"] = str(rng.choice(["power", "power", "current", "resistance"]))
    for source in keys["sources"]:
        if rng.random() < 0.5:
            source["droop_ohm"] = (
                rng.uniform(0.005, 0.04)
                * keys["network"]["nominal_voltage_v"] ** 2
                / 1000
                / total_kw(keys)
            )
    keys["network"] |= {"min_voltage_pu": 0.88, "max_voltage_pu": 1.08}


def sometimes_converters(keys, rng):
    if rng.random() < 0.4:
        _add_converters(keys, rng)


def add_prices(keys, rng):
    profiles = keys["profiles"]
    profiles["buy"] = rng.uniform(0.05, 0.4, len(profiles))
    profiles["sell"] = profiles["buy"] * rng.choice([0, 0.5, 1])
    keys["objective"] = "cost"
    highest = max(source.get("voltage_pu", 1) for source in keys["sources"])
    keys["network"] = {"min_voltage_pu": 0.9, "max_voltage_pu": highest + 0.02} | keys["network"]
    for source in keys["sources"]:
        source |= {"import_price": "buy", "export_price": "sell"}
        if rng.random() < 0.5:
            source["min_kw"] = -rng.choice([0, 0.3]) * total_kw(keys)
    for generator in keys["generators"][::2]:
        generator["cost_per_kwh"] = rng.uniform(0.1, 0.5)
    for load in keys["loads"]:
        if rng.random() < 0.4:
            load["shed_cost_per_kwh"] = rng.uniform(0.3, 5)


def _lower_prices(keys, rng):
    keys["profiles"]["buy"] -= 0.25
    keys["profiles"]["sell"] = keys["profiles"]["buy"] - rng.choice([0, 0.03])


def _sometimes_lower_prices(keys, rng):
    if rng.random() < 0.2:
        _lower_prices(keys, rng)


def add_batteries(keys, rng):
    keys["batteries"] = []
    for number in range(rng.integers(1, 3)):
        power = total_kw(keys) * rng.uniform(0.2, 1)
        efficiency = rng.choice([1, 0.95, 0.9])
        keys["batteries"].append(
            {"name": f"store{number}", "bus": int(rng.integers(len(keys["loads"]) + 1))}
            | {
                "capacity_kwh": power * rng.uniform(1, 5),
                "max_charge_kw": power,
                "max_discharge_kw": power,
            }
            | {"charge_efficiency": efficiency, "discharge_efficiency": efficiency}
            | {
                "min_soc": 0.1,
                "initial_soc": rng.uniform(0.1, 0.9),
                "wear_cost_per_kwh": rng.choice([0, 0.01]),
            }
        )


def cut_off(keys, rng, holder=None):
    keys["sources"] = []
    holder = holder or (keys["generators"][0] if rng.random() < 0.3 else keys["batteries"][0])
    holder |= {"bus": 0, "voltage_pu": 1.0}
    for load in keys["loads"]:
        if rng.random() < 0.6:
            load["shed_cost_per_kwh"] = rng.uniform(1, 5)


def _make_life_hard(keys, rng):
    """Limits that bind or break, flat prices, dear shedding, and batteries that run out or over."""
    if rng.random() < 0.4:
        keys["profiles"]["buy"], keys["profiles"]["sell"] = 0.25, 0.0
    if rng.random() < 0.5:
        cut_off(keys, rng)
    for line in keys["lines"][:2]:
        line["max_current_a"] = (
            rng.uniform(0.2, 1) * 1000 * total_kw(keys) / keys["network"]["nominal_voltage_v"]
        )
    for generator in keys["generators"][1:2]:
        generator.update(curtailable=bool(rng.random() < 0.6), max_kw=1.5 * total_kw(keys))
    for load in keys["loads"]:
        if "shed_cost_per_kwh" in load:
            load["shed_cost_per_kwh"] *= rng.choice([1, 1000])


def _plan_as_one(keys, rng):
    keys["solver"] = {"horizon": str(rng.choice(["month", "year"]))}
    for battery in keys["batteries"]:
        battery["capacity_kwh"] *= rng.uniform(1, 10)


def _pay_for_export(keys, rng):
    keys["profiles"]["sell"] = rng.uniform(0.15, 0.45)


def _keep_one_battery(keys, rng):
    keys["batteries"] = [keys["batteries"][0] | {"charge_efficiency": rng.uniform(0.8, 0.97)}]


_CHANGES = {
    "long plan": [sometimes_converters, add_prices, add_batteries, _plan_as_one],
    "long island": [add_prices, add_batteries, cut_off, _plan_as_one],
    "negative day": [
        sometimes_converters,
        add_prices,
        _lower_prices,
        add_batteries,
        _keep_one_battery,
    ],
    "inverted day": [
        sometimes_converters,
        add_prices,
        _pay_for_export,
        add_batteries,
        _keep_one_battery,
    ],
    "hard times": [sometimes_converters, add_prices, add_batteries, _make_life_hard],
    "ordinary": [_second_source],
    "stiff": [_second_source],
    "tight": [_second_source, _tighten],
    "no load": [_second_source, _unload],
    "reverse flow": [_second_source, _force_generation],
    "near collapse": [_approach_collapse],
    "switchgear": [_tighten, _close_switches],
    "long series": [_second_source, _vary],
    "converters": [_second_source, _add_converters],
    "tariff": [_second_source, sometimes_converters, add_prices],
    "negative prices": [sometimes_converters, add_prices, _lower_prices],
    "battery": [sometimes_converters, add_prices, _sometimes_lower_prices, add_batteries],
    "battery, least loss": [sometimes_converters, add_batteries],
    "island": [sometimes_converters, add_prices, add_batteries, cut_off],
}
