"""Seeded random cases with the keys for operating a site. Each is one plan."""

import numpy as np
import pandas as pd

from tests.reference.random_cases import (
    add_batteries,
    add_prices,
    cut_off,
    feeder,
    sometimes_converters,
    total_kw,
)


def random_site(seed, kind):
    rng, (steps, changes) = np.random.default_rng([seed, *kind.encode()]), _KINDS[kind]
    keys = feeder(
        rng, int(rng.integers(3, 15)), 1, int(rng.integers(2)), int(rng.integers(2, 4)), steps
    )
    step = rng.choice(["1h", "30min"])
    keys["profiles"].index = pd.date_range(
        "2026-06-01 22:00", periods=steps, freq=step, tz="UTC", name="time"
    )
    keys["solver"] = {"horizon": "month"}
    for change in changes:
        change(keys, rng)
    return keys


def _some(rng, **keys):
    return {key: value for key, value in keys.items() if rng.random() < 0.6}


def add_vehicles(keys, rng):
    """A second visit often begins in the step in which the first ends."""
    stamps, keys["flexible_loads"] = keys["profiles"].index, []
    minutes = (stamps[-1] - stamps[0]) // pd.Timedelta(minutes=1)
    for number in range(rng.integers(1, 6)):
        unit = {"name": f"van{number}", "bus": int(rng.integers(len(keys["loads"]) + 1))}
        unit |= {
            "max_kw": total_kw(keys) * rng.uniform(0.05, 0.3),
            "efficiency": rng.choice([1, 0.95]),
        }
        a, b, c = np.sort(rng.choice(minutes // 20, 3, replace=False)) * 20
        for start, end in ((a, b - rng.integers(15)), (b, c))[: rng.integers(1, 3)]:
            edges = [f"{stamps[0] + pd.Timedelta(minutes=m):%F %H:%M}" for m in (start, end)]
            energy = unit["max_kw"] * (end - start) / 60 * rng.uniform(0.1, 0.95)
            keys["flexible_loads"].append(
                unit | {"start": edges[0], "end": edges[1], "energy_kwh": energy}
            )


def add_demand_charge(keys, rng):
    keys["profiles"]["busy"] = rng.integers(2, size=len(keys["profiles"])).astype(float)
    keys["sources"][0] |= {"peak_price_per_kw": 10 ** rng.uniform(-1, 1.5)} | _some(
        rng,
        peak_period=str(rng.choice(["day", "year"])),
        peak_profile="busy",
        expected_peak_kw=total_kw(keys) * rng.uniform(0, 0.6),
    )


def _add_battery_rules(keys, rng):
    profiles, value = keys["profiles"], rng.uniform(0, 0.3)
    profiles["reserve"] = rng.choice([0.05, 0.1, 0.3], len(profiles))
    profiles["derated"] = total_kw(keys) * rng.uniform(0.1, 1, len(profiles))
    keys["sources"][0] |= _some(rng, export_from_storage=False)
    for battery in keys["batteries"]:
        battery["initial_soc"] = rng.uniform(0.4, 0.9)
        rules = _some(
            rng,
            stored_value_per_kwh=value,
            final_soc=0.3,
            self_discharge_per_day=rng.uniform(0, 0.3),
            charge_from_grid=False,
            min_soc="reserve",
            max_charge_kw="derated",
            max_discharge_kw="derated",
        )
        battery.update(rules)


def _switch(generator, rng, size_kw):
    generator |= {"switchable": True, "max_kw": size_kw, "min_kw": size_kw * rng.uniform(0.2, 0.7)}
    generator |= _some(
        rng,
        start_cost=size_kw * rng.uniform(0, 0.1),
        running_cost_per_h=size_kw * rng.uniform(0, 0.05),
        min_up=str(rng.choice(["50min", "2h", "3h"])),
        min_down=str(rng.choice(["1h", "2h"])),
    )


def _add_genset(keys, rng):
    _switch(keys["generators"][0], rng, total_kw(keys) * rng.uniform(0.4, 1.2))
    keys["generators"][0]["cost_per_kwh"] = rng.uniform(0.1, 0.25)


def _island_on_a_busbar(keys, rng):
    keys["generators"].append({"name": "spare", "bus": 1, "cost_per_kwh": 0.3})
    _switch(keys["generators"][-1], rng, total_kw(keys) * rng.uniform(0.2, 0.6))
    cut_off(keys, rng, holder=keys["batteries"][0])
    keys["lines"] = [line | {"resistance_ohm": 0} for line in keys["lines"][: len(keys["loads"])]]


_KINDS = {
    "depot": (
        16,
        [sometimes_converters, add_prices, add_batteries, add_vehicles, add_demand_charge],
    ),
    "depot, no battery": (16, [add_prices, add_vehicles, add_demand_charge]),
    "vehicles, least loss": (12, [sometimes_converters, add_vehicles]),
    "battery rules": (10, [sometimes_converters, add_prices, add_batteries, _add_battery_rules]),
    "rules, least loss": (10, [add_batteries, _add_battery_rules]),
    "genset": (4, [sometimes_converters, add_prices, add_batteries, _add_genset]),
    "genset, least loss": (4, [_add_genset]),
    "gensets on a busbar": (16, [add_prices, add_batteries, _add_genset, _island_on_a_busbar]),
}
SITE_KINDS = tuple(_KINDS)
