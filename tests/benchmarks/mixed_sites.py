"""Seeded sites of mixed kinds, so that no one friendly case stands for the speed of plans."""

import numpy as np

from tests.benchmarks.workloads import bipolar, finer, year_profiles
from tests.reference.random_cases import (
    add_batteries,
    add_prices,
    cut_off,
    feeder,
    sometimes_converters,
    total_kw,
)
from tests.reference.random_sites import add_demand_charge, add_vehicles

SEEDS = range(24)
DAYS = 28


def _with_tight_limits(keys, rng):
    """The connection, and the first line, carry less than the sun can give."""
    volts = keys["network"]["nominal_voltage_v"]
    keys["lines"][0]["max_current_a"] = rng.uniform(0.8, 1) * 1000 * total_kw(keys) / volts
    keys["network"] |= {"min_voltage_pu": 0.95, "max_voltage_pu": 1.005}
    keys["generators"][1]["max_kw"] = 1.5 * total_kw(keys)
    for load in keys["loads"]:
        load["shed_cost_per_kwh"] = 3
    return keys


def _as_island(keys, rng):
    cut_off(keys, rng, holder=keys["batteries"][0])
    keys["generators"][0]["max_kw"] = 1.2 * total_kw(keys)
    return keys


def _as_depot(keys, rng):
    """Two days of quarter hours are one plan, as in the reference depot."""
    keys = finer(keys, "15min", days=2) | {"solver": {"horizon": "year"}}
    keys["profiles"] = keys["profiles"].tz_convert("UTC")
    keys["timezone"] = "UTC"
    add_vehicles(keys, rng)
    add_demand_charge(keys, rng)
    return keys


def _with_converters(keys, rng):
    sometimes_converters(keys, rng)
    for unit in (*keys["sources"], *keys["generators"]):
        unit["efficiency"] = rng.uniform(0.95, 0.99)
    return keys


KINDS = {
    "plain": lambda keys, _: keys,
    "tight limits": _with_tight_limits,
    "converters": _with_converters,
    "island": _as_island,
    "bipolar": lambda keys, _: bipolar(keys),
    "depot": _as_depot,
}


def mixed_site(seed):
    """Return the kind and the keys of a site with 5 to 100 buses, and one or two batteries."""
    rng = np.random.default_rng(seed)
    kind = list(KINDS)[seed % len(KINDS)]
    buses = int(np.exp(rng.uniform(np.log(5), np.log(100))))
    keys = feeder(rng, buses, ties=int(rng.integers(3)), generators=int(rng.integers(2, 5)))
    add_prices(keys, rng)
    add_batteries(keys, rng)

    year = year_profiles()[24 * rng.integers(365 - DAYS) :][: 24 * DAYS]
    names = {"homes": "a", "works": "b", "pv": "sun", "retail": "buy"}
    profiles = year[list(names)].rename(columns=names)
    profiles["sell"] = year["spot"].clip(lower=0.005)
    keys |= {"profiles": profiles, "timezone": "Etc/GMT-1"}
    return kind, KINDS[kind](keys, rng)
