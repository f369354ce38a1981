"""Seeded small networks, each with generators to place."""

import numpy as np

import dcdispatch
from tests.reference.random_poles import bipolar_twin
from tests.support import frame

DESIGN_KINDS = tuple(
    f"design, {kind}"
    for kind in ("one step", "sunshine", "must run", "tariff", "under voltage", "bipolar")
)


def random_design(seed, kind):
    kind = kind.removeprefix("design, ")
    rng = np.random.default_rng([seed, *kind.encode()])
    count, profiles = int(rng.integers(5, 8)), frame("2026-01-01 07:00", 6, "2h")
    ends = [(int(rng.integers(max(bus - 3, 0), bus)), bus) for bus in range(1, count)]
    ends += [(1, count - 1)] * (rng.random() < 0.3)
    shape = {} if kind == "one step" else {"profile": "load"}
    keys = {
        "name": "random",
        "network": {"nominal_voltage_v": 750},
        "lines": [
            {"from_bus": a, "to_bus": b, "resistance_ohm": rng.uniform(0.03, 0.2)} for a, b in ends
        ],
        "sources": [{"name": "grid", "bus": 0}],
        "loads": [
            {"name": f"load {bus}", "bus": bus, "power_kw": rng.uniform(5, 50)} | shape
            for bus in range(1, count)
        ],
        "generators": [{"name": "old", "bus": 2, "max_kw": 15.0, "cost_per_kwh": 0.15}],
    } | ({"profiles": profiles} if shape else {})
    offer = {"name": "new", "count": 2, "buses": "all", "largest_kw": rng.uniform(30, 90)}
    offer |= {"total_kw": rng.uniform(40, 100)} | ({"profile": "pv"} if shape else {})
    if kind == "must run":
        offer |= {"curtailable": False, "largest_kw": 200, "total_kw": 400}
    if kind in ("tariff", "under voltage"):
        keys["objective"] = "cost"
        keys["sources"][0] |= {"import_price": "price", "export_price": 0.02}
        offer |= {"cost_per_kw_year": rng.uniform(300, 700), "largest_kw": 150, "total_kw": 250}
    if kind == "under voltage":
        lowest = dcdispatch.solve(dcdispatch.Case(**keys)).buses.voltage_pu.min()
        keys["network"]["min_voltage_pu"] = 1 - float(1 - lowest) * rng.uniform(0.5, 0.8)
        offer = {k: v for k, v in offer.items() if k != "profile"} | {"cost_per_kwh": 0.4}
    if kind == "bipolar":
        keys = bipolar_twin(keys, lambda: [str(rng.choice(["positive", "negative", "across"]))])
        offer["pole"] = str(rng.choice(["positive", "across"]))
    return keys, offer
