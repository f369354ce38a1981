"""The cases that the benchmarks run."""

import numpy as np
import pandas as pd

import dcdispatch
from tests.reference.plain import POLES, read_keys
from tests.reference.random_poles import bipolar_twin
from tests.support import CASES, ROOT

YEAR = ROOT / "configs" / "feeder85-year.yaml"


def year_profiles():
    return pd.read_parquet(ROOT / "profiles" / "year.parquet").set_index("time")


def feeder_year():
    keys = dcdispatch.load_case(YEAR).model_dump(mode="json", exclude_defaults=True)
    return keys | {"profiles": year_profiles()}


def strained_year():
    """A band so narrow that about a third of the steps cannot keep it."""
    keys = feeder_year()
    keys["network"]["min_voltage_pu"] = 0.997
    return keys


def curved_year():
    """With a converter's curve on the source and on every generator."""
    keys = feeder_year()
    keys["curves"] = [
        {"name": "front end", "idle_pu": 0.0035, "linear_pu": 0.0103, "quadratic_pu": 0.0152}
    ]
    keys["sources"][0]["converter_kw"] = 2000
    for unit in (*keys["sources"], *keys["generators"]):
        unit["curve"] = "front end"
    return keys


def bipolar(keys):
    """At half the voltage each way, with three loads in ten across the poles."""
    rng = np.random.default_rng(0)
    keys = bipolar_twin(keys, lambda: [str(rng.choice(POLES[:2]))])
    for load in keys["loads"]:
        load["pole"] = "across" if rng.random() < 0.3 else load["pole"]
    return keys


def large_bipolar(buses):
    """In a wide band, since the unbalanced loads would break the usual one at some sizes."""
    keys = bipolar(large_network(buses, 1536))
    keys["network"] |= {"min_voltage_pu": 0.5, "max_voltage_pu": 1.5}
    return keys


def plain_site():
    """The site example's year as one plan, with only what PyPSA has too.

    Exports always earn a little, or its approximation would be free to make losses up.
    """
    site = dcdispatch.load_case(YEAR.with_stem("site"))
    keys, profiles = site.model_dump(mode="json", exclude_defaults=True), year_profiles()
    keys["network"] = {"nominal_voltage_v": 750}
    keys["lines"] = [
        {"from_bus": a.from_bus, "to_bus": a.to_bus, "resistance_ohm": a.loop_ohm}
        | {"max_current_a": a.max_current_a}
        for a in site.lines[1:-1]
    ]
    keys["sources"][0]["bus"] = "main"
    keys["batteries"][0] |= {"min_soc": 0, "initial_soc": 0, "final_soc": 0}
    for unit in (*keys["sources"], *keys["loads"], *keys["generators"]):
        unit.pop("efficiency", None)
    keys["sources"][0]["min_kw"] = -300
    profiles["spot"] = profiles.spot.clip(lower=0.005)
    return keys | {"profiles": profiles, "solver": {"horizon": "year"}, "timezone": "Etc/GMT-1"}


def siting(over_a_year):
    """The 85-bus feeder without its generators, and three to place."""
    one_step = dcdispatch.load_case(YEAR.with_stem("feeder85"))
    keys = feeder_year() if over_a_year else one_step.model_dump(mode="json", exclude_defaults=True)
    offer = {"name": "new", "count": 3, "buses": "all", "largest_kw": 750, "total_kw": 1500}
    return keys | {"generators": []}, offer | ({"profile": "pv"} if over_a_year else {})


def priced_year(batteries=0):
    keys = feeder_year() | {"objective": "cost"}
    keys["network"] |= {"min_voltage_pu": 0.95, "max_voltage_pu": 1.02}
    keys["sources"][0] |= {"import_price": "retail", "export_price": "spot", "min_kw": -900}
    keys["generators"][-1]["cost_per_kwh"] = 0.19
    store = {
        "charge_efficiency": 0.95,
        "discharge_efficiency": 0.94,
        "min_soc": 0.1,
        "initial_soc": 0.5,
    }
    keys["batteries"] = [
        store
        | {
            "name": f"store{bus}",
            "bus": bus,
            "capacity_kwh": 4 * kw,
            "max_charge_kw": kw,
            "max_discharge_kw": kw,
            "wear_cost_per_kwh": 0.01,
        }
        for bus, kw in (("54", 500), ("71", 300))[:batteries]
    ]
    return keys


def large_network(buses, steps=8760):
    """A random tree with generators on 5% of its buses, and 1% more lines as ties."""
    rng = np.random.default_rng(buses)
    parents = [bus - 1 if rng.random() < 0.7 else int(rng.integers(bus)) for bus in range(1, buses)]
    ends = [*zip(parents, range(1, buses), strict=True)]
    ends += [tuple(map(int, rng.choice(buses, 2, replace=False))) for _ in range(buses // 100)]
    kinds, size_kw = ("homes", "shops", "works"), 2000 / buses
    return {
        "name": f"large-{buses}",
        "network": {"nominal_voltage_v": 11_000, "min_voltage_pu": 0.9, "max_voltage_pu": 1.1},
        "lines": [
            {"from_bus": a, "to_bus": b, "resistance_ohm": float(rng.uniform(0.1, 1))}
            for a, b in ends
        ],
        "sources": [{"name": "grid", "bus": 0}],
        "loads": [
            {
                "name": f"load{bus}",
                "bus": bus,
                "power_kw": size_kw * rng.uniform(0.5, 1.5),
                "profile": kinds[bus % 3],
            }
            for bus in range(1, buses)
        ],
        "generators": [
            {
                "name": f"gen{bus}",
                "bus": int(bus),
                "max_kw": 30 * size_kw,
                "profile": ("pv", "wind")[bus % 2],
            }
            for bus in rng.choice(np.arange(1, buses), buses // 20, replace=False)
        ],
        "profiles": year_profiles()[:steps],
    }


def finer(keys, step, days):
    """The first days, in shorter steps between the hours' values."""
    hourly = keys["profiles"][: 24 * days + 1]
    return keys | {"profiles": hourly.resample(step).interpolate()[:-1]}


def island_year():
    """A diesel, sun, wind and a battery on a busbar, with the year as one plan."""
    battery = {"capacity_kwh": 5000, "max_charge_kw": 5000, "max_discharge_kw": 5000}
    battery |= {"charge_efficiency": 0.95, "discharge_efficiency": 1 / 1.05, "initial_soc": 0}
    return {
        "name": "island",
        "timezone": "Etc/GMT-1",
        "objective": "cost",
        "network": {"nominal_voltage_v": 1500},
        "lines": [{"from_bus": "plant", "to_bus": "town", "resistance_ohm": 0}],
        "loads": [{"name": "town", "bus": "town", "power_kw": 1700, "profile": "homes"}],
        "generators": [
            {"name": "diesel", "bus": "plant", "max_kw": 1800, "cost_per_kwh": 1},
            {"name": "sun", "bus": "plant", "max_kw": 3000, "profile": "pv"},
            {"name": "wind", "bus": "plant", "max_kw": 1800, "profile": "wind"},
        ],
        "batteries": [{"name": "store", "bus": "plant", "voltage_pu": 1, **battery}],
        "solver": {"horizon": "year"},
        "profiles": year_profiles(),
    }


def awkward_day(seed, prices, resistance_scale=1.0):
    """A day of the feeder with two batteries, whose `prices` are "negative" or "inverted"."""
    keys, rng = priced_year(batteries=2) | {"timezone": "Etc/GMT-1"}, np.random.default_rng(seed)
    day = keys["profiles"][24 * rng.integers(365) :][:24].copy()
    if prices == "negative":
        day["retail"] -= day["retail"].quantile(rng.uniform(0.2, 0.4))
        day["spot"] = day["retail"] - 0.02
    else:
        day["spot"] = day["retail"].quantile(rng.uniform(0.2, 0.4))
    for line in keys["lines"]:
        line["resistance_ohm"] *= resistance_scale
    return keys | {"profiles": day}


def genset_year():
    """The island with a diesel that can stop, each day planned with the next."""
    keys = island_year() | {"solver": {"look_ahead_h": 24}}
    keys["generators"][0] |= {"switchable": True, "min_kw": 540}
    keys["generators"][0] |= {"cost_per_kwh": 0.24, "running_cost_per_h": 59.4}
    return keys


def depot(vehicles, least_share=0):
    """The reference depot with a fleet of any size, which needs as much energy as its twelve.

    Each charger's least power is `least_share` of its rating.
    """
    keys, rng = read_keys(CASES / "depot" / "case.yaml"), np.random.default_rng(vehicles)
    vans, keys["flexible_loads"] = keys["flexible_loads"], []
    for number in range(vehicles):
        van = vans[number % len(vans)] | {"name": f"van {number}", "bus": int(rng.integers(2, 13))}
        for key in ("start", "end"):
            van[key] = str(
                pd.Timestamp(van[key]) + pd.Timedelta(minutes=int(rng.integers(-90, 90)))
            )
        for key in ("energy_kwh", "max_kw"):
            van[key] *= len(vans) / vehicles
        keys["flexible_loads"].append(van | {"min_kw": least_share * van["max_kw"]})
    return keys


def site_in_summer():
    """The site example from May to the middle of July, with its prices known in advance."""
    site = dcdispatch.load_case(YEAR.with_stem("site"))
    keys = site.model_dump(mode="json", exclude_defaults=True)
    keys["lines"] = [
        {"from_bus": line.from_bus, "to_bus": line.to_bus, "resistance_ohm": line.loop_ohm}
        | {"max_current_a": line.max_current_a}
        for line in site.lines
        if line.in_service
    ]
    keys["sources"][0] |= {"import_price": "import_price", "export_price": "export_price"}
    for chosen_by_history in ("final_soc", "final_soc_at"):
        del keys["batteries"][0][chosen_by_history]
    summer = year_profiles()[24 * 120 : 24 * 195]
    profiles = summer[["homes", "shops", "works", "pv"]].copy()
    profiles["import_price"] = summer["retail"]
    profiles["export_price"] = summer["spot"].clip(lower=0.005)
    return keys | {"profiles": profiles, "solver": {}, "timezone": "Etc/GMT-1"}


def genset_day(step):
    """A day of a site whose genset shaves the peak of a demand charge, beside four vans."""
    hourly = year_profiles()[24 * 68 :][:49].rename(columns={"retail": "buy", "spot": "sell"})
    keys = {
        "name": "works",
        "timezone": "Etc/GMT-1",
        "objective": "cost",
        "network": {"nominal_voltage_v": 1500, "min_voltage_pu": 0.9, "max_voltage_pu": 1.1},
        "lines": [{"from_bus": 0, "to_bus": bus, "resistance_ohm": 0.01} for bus in (1, 2, 3)],
        "profiles": hourly.resample(step).interpolate()[:-1],
    }
    keys["profiles"] = keys["profiles"][: len(keys["profiles"]) // 2]
    prices = {"import_price": "buy", "export_price": "sell", "peak_price_per_kw": 12}
    keys["sources"] = [{"name": "grid", "bus": 0, "min_kw": -300, "efficiency": 0.97, **prices}]
    keys["loads"] = [
        {"name": f"load {bus}", "bus": bus, "power_kw": 45, "profile": profile}
        for bus, profile in ((1, "homes"), (2, "homes"), (3, "works"))
    ]
    genset = {"switchable": True, "min_kw": 10, "max_kw": 30, "cost_per_kwh": 0.25}
    genset |= {"start_cost": 3, "running_cost_per_h": 1, "min_up": "1h", "min_down": "30min"}
    keys["generators"] = [
        {"name": "sun", "bus": 1, "max_kw": 120, "profile": "pv"},
        {"name": "genset", "bus": 1, **genset},
    ]
    store = {"capacity_kwh": 50, "max_charge_kw": 40, "max_discharge_kw": 40, "initial_soc": 0.5}
    store |= {"charge_efficiency": 0.96, "discharge_efficiency": 0.96, "wear_cost_per_kwh": 0.02}
    keys["batteries"] = [{"name": "store", "bus": 2, **store}]
    visit = {"energy_kwh": 40, "max_kw": 22, "end": "23:30"}
    keys["flexible_loads"] = [
        {"name": f"van {hour}", "bus": 2, "start": f"{hour}:10", **visit} for hour in range(16, 20)
    ]
    return keys
