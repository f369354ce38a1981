"""Random sites whose vehicles have a least power or feed back, and a programme of their own."""

import numpy as np
import pandas as pd

from tests.reference.random_cases import total_kw
from tests.reference.stores import BusbarWithStores, random_stores


def _visits(keys, rng):
    """Yield the visits of a few vehicles. Some begin within a step, and some share one."""
    stamps = keys["profiles"].index.tz_localize(None)
    step = stamps[1] - stamps[0]
    for number in range(rng.integers(1, 5)):
        point = {
            "name": f"van{number}",
            "bus": int(rng.integers(len(keys["loads"]) + 1)),
            "efficiency": rng.choice([1, 0.93]),
        }
        edges = [rng.integers(0, 4), rng.integers(8, 13)]
        if rng.random() < 0.5:
            edges = [edges[0] + rng.choice([0.2, 0.6]), edges[1] - rng.choice([0.2, 0.6])]
        if rng.random() < 0.3:
            edges[1:1] = [5.4, 5.4 + rng.choice([0, 0.2, 1])]
        for start, end in zip(edges[::2], edges[1::2], strict=True):
            max_kw = total_kw(keys) * rng.uniform(0.1, 0.5)
            hours = (end - start) * step / pd.Timedelta(hours=1)
            yield point | {
                "start": str((stamps[0] + start * step).round("s")),
                "end": str((stamps[0] + end * step).round("s")),
                "max_kw": max_kw,
                "energy_kwh": max_kw * hours * rng.uniform(0.05, 0.7),
            }


def add_least_powers(keys, rng):
    for visit in keys["flexible_loads"]:
        if rng.random() < 0.85:
            visit["min_kw"] = visit["max_kw"] * rng.choice([1, *rng.uniform(0.2, 0.9, 4)])


def add_feeding_back(keys, rng):
    for visit in keys["flexible_loads"]:
        if rng.random() < 0.75:
            visit["max_discharge_kw"] = visit["max_kw"] * rng.uniform(0.3, 1.2)
            visit["spare_kwh"] = visit["energy_kwh"] * rng.choice([0, *rng.uniform(0.1, 1.5, 2)])
            visit["wear_cost_per_kwh"] = rng.choice([0, 0.01])


def limit_the_purchase(keys, rng):
    """The vehicles cannot all charge at once, so their least powers bind."""
    most_kw = sum(visit["max_kw"] for visit in keys["flexible_loads"])
    keys["sources"][0]["max_kw"] = 0.8 * total_kw(keys) + most_kw * rng.uniform(0.1, 0.5)


_KINDS = {
    "least powers on a busbar": [add_least_powers, limit_the_purchase],
    "feeding back on a busbar": [add_feeding_back],
    "vehicles on a busbar": [add_least_powers, add_feeding_back, limit_the_purchase],
}
VEHICLE_KINDS = tuple(_KINDS)


def random_vehicles(seed, kind):
    rng = np.random.default_rng([seed, *kind.encode()])
    is_mixed = kind == "vehicles on a busbar" and seed % 2
    keys = random_stores(seed, "stores on a busbar" if is_mixed else "taper on a busbar")
    if not is_mixed and rng.random() < 0.6:
        keys["batteries"] = []
    keys["flexible_loads"] = list(_visits(keys, rng))
    for change in _KINDS[kind]:
        change(keys, rng)
    return keys


class BusbarWithVehicles(BusbarWithStores):
    """Each visit has variables of its own, behind its converter."""

    def _kinds(self):
        visits = self.plain.flexible_loads
        self._plenty += sum(2.5 * visit["max_kw"] for visit in visits)
        return (*super()._kinds(), (visits, self._visit))

    def _visit(self, visit):
        plain = self.plain
        share = plain.presence(visit)
        steps = np.arange(self._steps)
        is_alone = sum(plain.presence(v) > 0 for v in plain.visits_of(visit["name"])) == 1
        taken = self._variable(0, visit["max_kw"] * share)
        most_given = visit.get("max_discharge_kw", 0) * share * is_alone
        given = self._variable(0, most_given, visit.get("wear_cost_per_kwh", 0))
        if most_given.any():
            self._either(taken, given)
        least_kwh = np.where(steps == steps[-1], visit["energy_kwh"], -visit.get("spare_kwh", 0))
        received = self._variable(least_kwh, visit["energy_kwh"])
        flows = [(-plain.hours, taken), (plain.hours, given)]
        self._require([(1, received), self._before(-1, received), *flows], 0, 0)

        if visit.get("min_kw"):
            on = self._variable(0, 1, is_integer=True)
            excused = self._variable(0, 1, is_integer=True)
            least_kw = visit["min_kw"] * share
            self._require([(1, taken), (-visit["max_kw"], on)], upper=0)
            self._require([(1, taken), (-least_kw, on), (least_kw, excused)], lower=0)
            excuses = self._variable(0, 1)
            self._require([(1, excuses), self._before(-1, excuses), (-1, excused)], 0, 0)
        return [(-1 / visit["efficiency"], taken), (visit["efficiency"], given)]
