"""Random sites with tapers, thermal stores and export rules, and a programme of their own."""

import numpy as np
import pandas as pd

from tests.reference.busbar import Busbar
from tests.reference.random_cases import (
    add_batteries,
    add_prices,
    feeder,
    total_kw,
)


def add_tapers(keys, rng):
    for battery in keys["batteries"]:
        battery["taper_from_soc"] = rng.choice([0, 0.99, *rng.uniform(0.2, 0.9, 3)])


def add_thermal_stores(keys, rng):
    """Each can meet its mean demand, but not always its highest."""
    keys["thermal_stores"] = []
    for number in range(rng.integers(1, 3)):
        max_kw = total_kw(keys) * rng.uniform(0.1, 0.5)
        cop = rng.choice([1, rng.uniform(0.5, 4.5)])
        demand = f"cold{number}"
        keys["profiles"][demand] = max_kw * cop * rng.uniform(0, 1.1, len(keys["profiles"]))
        store = {
            "name": f"ice{number}",
            "bus": int(rng.integers(len(keys["loads"]) + 1)),
            "max_kw": max_kw,
            "cop": cop,
            "capacity_kwh": max_kw * cop * rng.uniform(1, 6),
            "demand_kw": demand if rng.random() < 0.7 else max_kw * cop * 0.4,
            "initial_soc": rng.uniform(0.2, 0.7),
            "loss_per_day": rng.choice([0, rng.uniform(0, 0.3)]),
            "efficiency": rng.choice([1, 0.95]),
        }
        if rng.random() < 0.4:
            store["final_soc"] = rng.uniform(0, 0.6)
        keys["thermal_stores"].append(store)


def export_only_a_surplus(keys, rng):
    """Selling pays nearly as well as buying costs, and the generators may cover the load."""
    profiles = keys["profiles"]
    keys["sources"][0]["export_from_storage"] = "surplus"
    if "buy" in profiles:
        profiles["sell"] = profiles["buy"] - np.abs(profiles["buy"]) * rng.uniform(0.02, 0.3)
        keys["sources"][0]["export_price"] = "sell"
    for generator in keys["generators"]:
        generator["max_kw"] = max(generator["max_kw"], total_kw(keys) * rng.uniform(0.2, 0.9))


def _on_a_busbar(keys, rng):
    keys["lines"] = [line | {"resistance_ohm": 0} for line in keys["lines"][: len(keys["loads"])]]
    for load in keys["loads"]:
        load["efficiency"] = rng.choice([1, 0.9])


_KINDS = {
    "taper on a busbar": [add_tapers],
    "thermal stores on a busbar": [add_thermal_stores],
    "surplus on a busbar": [export_only_a_surplus],
    "stores on a busbar": [add_tapers, add_thermal_stores, export_only_a_surplus],
}
STORE_KINDS = tuple(_KINDS)


def random_stores(seed, kind):
    rng = np.random.default_rng([seed, *kind.encode()])
    keys = feeder(rng, int(rng.integers(3, 7)), 1, 0, int(rng.integers(2, 4)), 12)
    step = rng.choice(["2h", "1h", "15min"])
    keys["profiles"].index = pd.date_range(
        "2026-06-01 22:00", periods=12, freq=step, tz="UTC", name="time"
    )
    keys["solver"] = {"horizon": "month"}
    for change in (add_prices, add_batteries, *_KINDS[kind], _on_a_busbar):
        change(keys, rng)
    return keys


class BusbarWithStores(Busbar):
    """It chooses by a binary variable in each step whether the site exports at all."""

    def __init__(self, keys):
        self._generated = []
        self._sold = []
        super().__init__(keys)
        if self._sold:
            exports = self._variable(0, 1, is_integer=True)
            self._require([*self._sold, (-self._plenty, exports)], upper=0)
            self._require([*self._sold, *self._generated, (self._demand, exports)], upper=0)

    def _kinds(self):
        stores = self.plain.thermal_stores
        self._plenty += sum(unit["max_kw"] for unit in stores)
        return (*super()._kinds(), (stores, self._thermal_store))

    def _source(self, unit):
        bought, sold = super()._source(unit)
        if unit.get("export_from_storage") == "surplus":
            self._sold.append((1, sold[1]))
        return [bought, sold]

    def _generator(self, unit):
        (power,) = super()._generator(unit)
        self._generated.append((-1, power[1]))
        return [power]

    def _battery(self, unit):
        discharge, charge = super()._battery(unit)
        if "taper_from_soc" in unit:
            slope = unit["max_charge_kw"] / (1 - unit["taper_from_soc"])
            per_kwh = slope / unit["capacity_kwh"] / 2
            stored = self.stored[unit["name"]]
            start = unit["initial_soc"] * (np.arange(self._steps) == 0)
            terms = [(1, charge[1]), (per_kwh, stored), self._before(per_kwh, stored)]
            self._require(terms, upper=slope * (1 - start / 2))
        return [discharge, charge]

    def _thermal_store(self, unit):
        hours = self.plain.hours
        size = unit["capacity_kwh"]
        kept = (1 - unit["loss_per_day"]) ** (hours / 24)
        steps = np.arange(self._steps)
        drawn = self._variable(0, unit["max_kw"])
        final_kwh = size * unit.get("final_soc", unit["initial_soc"])
        stored = self._variable(final_kwh * (steps == steps[-1]), size)
        given = kept * size * unit["initial_soc"] * (steps == 0)
        given -= hours * self.plain.series(unit["demand_kw"])
        made = (-hours * unit["cop"] * unit["efficiency"], drawn)
        self._require([(1, stored), self._before(-kept, stored), made], given, given)
        return [(-1, drawn)]
