"""Seeded random sites that mix every kind of device, tariff and event. Each runs for two days."""

import numpy as np
import pandas as pd

from tests.reference.random_cases import (
    _lower_prices,
    add_batteries,
    add_prices,
    feeder,
    sometimes_converters,
    total_kw,
)
from tests.reference.random_sites import (
    _add_battery_rules,
    _add_genset,
    _some,
    add_demand_charge,
    add_vehicles,
)
from tests.reference.stores import add_tapers, add_thermal_stores, export_only_a_surplus

STEP = pd.Timedelta(hours=2)
STEPS = 18
FIRST_STEP = "2026-06-30 06:00"  # The second day begins another month.


def _add_demand_charges(keys, rng):
    size_kw = total_kw(keys)
    keys["profiles"]["daytime"] = rng.integers(2, size=STEPS).astype(float)
    keys["demand_charges"] = []
    for number in range(rng.integers(1, 3)):
        charge = {"name": f"charge{number}", "source": "grid"}
        if rng.random() < 0.3:
            most_kw = keys["sources"][0].setdefault("max_kw", 6 * size_kw)
            bounds = [0.4 * size_kw, 0.9 * size_kw, most_kw]
            fees = size_kw * rng.uniform(0.05, 0.5, 3).cumsum()
            charge["tiers"] = dict(zip(map(float, bounds), fees.tolist(), strict=True))
        else:
            charge["price_per_kw"] = 10 ** rng.uniform(-1, 0.5)
        choices = {
            "period": "day",
            "profile": "daytime",
            "window": "4h",
            "highest_days": 2,
            "min_billed_kw": size_kw * rng.uniform(0, 0.3),
            "ratchet": rng.uniform(0.3, 0.9),
        }
        charge |= {key: value for key, value in choices.items() if rng.random() < 0.35}
        if charge.get("period") == "day":
            charge.pop("highest_days", None)
        keys["demand_charges"].append(charge)


def _add_new_vehicles(keys, rng):
    add_vehicles(keys, rng)
    keys_by_name = {}
    for row in keys["flexible_loads"]:
        max_kw = row["max_kw"]
        least = {"min_kw": max_kw * rng.uniform(0.1, 0.6)}
        feeding = {"max_discharge_kw": max_kw * rng.uniform(0.3, 1)}
        feeding |= _some(rng, spare_kwh=max_kw * rng.uniform(0, 2), wear_cost_per_kwh=0.01)
        chosen = [{}, least, feeding, least | feeding][rng.integers(4)]
        row.update(keys_by_name.setdefault(row["name"], chosen))


def _add_events(keys, rng):
    """No two events set the same key."""
    size_kw = total_kw(keys)
    line = keys["lines"][rng.integers(len(keys["lines"]))]
    line["name"] = "feeder"
    changes = [
        {"lines.feeder.in_service": False},
        {"sources.grid.max_kw": size_kw * rng.uniform(0.5, 1)},
        {f"generators.{keys['generators'][-1]['name']}.in_service": False},
        {f"loads.{keys['loads'][0]['name']}.in_service": False},
    ]
    if keys.get("batteries"):
        changes.append({"batteries.store0.max_discharge_kw": 0})
        changes.append({"batteries.store0.in_service": False})
        changes.append({"batteries.store0.min_soc": 0.3})
        changes.append({"sources.grid.in_service": False, "batteries.store0.voltage_pu": 1})
    if keys.get("thermal_stores"):
        changes.append({"thermal_stores.ice0.in_service": False})
        changes.append({"thermal_stores.ice0.max_kw": keys["thermal_stores"][0]["max_kw"] / 2})
    if keys.get("flexible_loads"):
        changes.append({"flexible_loads.van0.in_service": False})
    stamps = keys["profiles"].index
    keys["events"] = []
    for number in rng.choice(len(changes), rng.integers(1, 4), replace=False):
        start = stamps[rng.integers(STEPS - 3)]
        end = start + STEP * int(rng.integers(1, 4))
        event = {"name": f"event{number}", "start": f"{start:%F %H:%M}", "end": f"{end:%F %H:%M}"}
        keys["events"].append(event | {"set": changes[number], "foreseen": rng.random() < 0.8})


def _add_batteries(keys, rng):
    add_batteries(keys, rng)
    for change in (_add_battery_rules, add_tapers):
        if rng.random() < 0.5:
            change(keys, rng)


# Each change, with the chance that a case gets it.
_CHANGES = (
    (sometimes_converters, 1),
    (add_prices, 1),
    (_add_batteries, 0.8),
    (add_thermal_stores, 0.5),
    (export_only_a_surplus, 0.4),
    (_add_genset, 0.15),
    (_lower_prices, 0.15),
    (_add_new_vehicles, 0.6),
    (add_demand_charge, 0.2),
    (_add_demand_charges, 0.6),
    (_add_events, 0.6),
)


def random_mixture(seed):
    rng = np.random.default_rng([seed, *b"mixture"])
    keys = feeder(rng, int(rng.integers(3, 7)), 1, int(rng.integers(2)), 2, STEPS)
    keys["profiles"].index = pd.date_range(
        FIRST_STEP, periods=STEPS, freq=STEP, tz="UTC", name="time"
    )
    for change, chance in _CHANGES:
        if rng.random() < chance:
            change(keys, rng)
    return keys
