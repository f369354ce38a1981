"""A site's year in PyPSA, run in the peers' environment: `pypsa_site.py CASE.json PROFILES.csv`.

Writes pypsa.json: for each setting, the seconds in all and in HiGHS, the losses and the cost.
"""

import json
import logging
import sys
import time
import warnings
from pathlib import Path

import pandas as pd
import pypsa

# Its two ways to put straight lines under the losses, coarse and fine.
LOSSES = {
    "3 tangents": {"mode": "tangents", "segments": 3},
    "10 tangents": {"mode": "tangents", "segments": 10},
    "secants": {"mode": "secants", "atol": 0.01, "rtol": 0.1},
}
METHODS = {"simplex": {"solver": "simplex"}, "ipm": {"solver": "ipm", "run_crossover": "off"}}


def network(keys, profiles):
    """PyPSA's MW stand for kW, which keeps the figures clear of HiGHS's tolerances."""
    net, kv = pypsa.Network(), keys["network"]["nominal_voltage_v"] / 1000
    net.set_snapshots(profiles.index)
    buses = {line[end] for line in keys["lines"] for end in ("from_bus", "to_bus")}
    net.add("Bus", sorted(buses), v_nom=kv)
    for n, line in enumerate(keys["lines"]):
        ohms = line["resistance_ohm"] / 1000
        ends = {"bus0": line["from_bus"], "bus1": line["to_bus"]}
        net.add("Line", f"line {n}", **ends, r=ohms, x=ohms, s_nom=line["max_current_a"] * kv)
    for one in keys["sources"]:
        buy, sell = profiles[one["import_price"]], profiles[one["export_price"]]
        net.add("Generator", "import", bus=one["bus"], p_nom=one["max_kw"], marginal_cost=buy)
        export = {"p_nom": -one["min_kw"], "p_min_pu": -1, "p_max_pu": 0, "marginal_cost": sell}
        net.add("Generator", "export", bus=one["bus"], **export)
    for one in keys["loads"]:
        shape = profiles.get(one.get("profile"), 1)
        net.add("Load", one["name"], bus=one["bus"], p_set=one["power_kw"] * shape)
    for one in keys["generators"]:
        shape = profiles[one["profile"]]
        net.add("Generator", one["name"], bus=one["bus"], p_nom=one["max_kw"], p_max_pu=shape)
    for one in keys["batteries"]:
        net.add(
            "StorageUnit", one["name"], bus=one["bus"], p_nom=one["max_charge_kw"],
            max_hours=one["capacity_kwh"] / one["max_charge_kw"],
            efficiency_store=one["charge_efficiency"],
            efficiency_dispatch=one["discharge_efficiency"],
            marginal_cost=one["wear_cost_per_kwh"],
        )  # fmt: skip
    return net


def solve(keys, profiles, losses, method):
    net, began = network(keys, profiles), time.perf_counter()
    status = net.optimize(
        transmission_losses=losses, io_api="direct", solver_options=method | {"output_flag": False}
    )
    assert status == ("ok", "optimal"), status
    return {
        "seconds": time.perf_counter() - began,
        "in_highs": net.model.solver_model.getRunTime(),
        "line_loss_kwh": float(net.lines_t.loss.to_numpy().sum()),
        "cost": float(net.objective),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    case, series = json.loads(Path(sys.argv[1]).read_text()), pd.read_csv(sys.argv[2])
    found = {
        f"{way}, {name}": solve(case, series, losses, method)
        for way, losses in LOSSES.items()
        for name, method in METHODS.items()
    }
    Path("pypsa.json").write_text(json.dumps(found))
