"""A case without its network, as a mixed-integer programme of its own for HiGHS."""

import time
from dataclasses import dataclass

import highspy
import numpy as np

from tests.reference.plain import Plain


@dataclass(frozen=True)
class Answer:
    cost: float
    seconds: float
    x: np.ndarray
    costs: np.ndarray  # by step


class Busbar:
    """All steps are one plan. Without `one_way` it is a linear programme."""

    def __init__(self, keys, one_way=True, gap=1e-7, most_nodes=2**31 - 1):
        self.plain = plain = Plain(keys)
        self._highs, self._one_way, self._steps = highspy.Highs(), one_way, len(plain.profiles)
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("mip_rel_gap", gap)
        self._highs.setOptionValue("mip_max_nodes", most_nodes)
        self.stored = {}  # the columns, by battery
        self._demand = sum(plain.demand(load) / load.get("efficiency", 1) for load in plain.loads)
        ratings = sum(u["max_charge_kw"] + u["max_discharge_kw"] for u in plain.batteries)
        self._plenty = np.max(self._demand) + ratings + sum(u["max_kw"] for u in plain.generators)
        supply = [power for units, add in self._kinds() for unit in units for power in add(unit)]
        self._require(supply, self._demand, self._demand)

    def _kinds(self):
        """Each list of units, with the method that adds one and returns its terms of power."""
        plain = self.plain
        return (
            (plain.sources, self._source),
            (plain.generators, self._generator),
            (plain.batteries, self._battery),
            (plain.loads, self._shed),
        )

    def solve(self):
        began = time.perf_counter()
        self._highs.run()
        seconds = time.perf_counter() - began
        is_solved = self._highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
        x = np.array(self._highs.getSolution().col_value)
        costs = (x * self._highs.getLp().col_cost_).reshape(-1, self._steps).sum(axis=0)
        return Answer(costs.sum() if is_solved else np.nan, seconds, x, costs)

    def _variable(self, lower, upper, cost_per_h=0.0, is_integer=False):
        first, zeros = self._highs.getNumCol(), np.zeros(self._steps)
        columns = np.arange(first, first + self._steps, dtype=np.int32)
        self._highs.addVars(self._steps, zeros + lower, zeros + upper)
        self._highs.changeColsCost(self._steps, columns, zeros + cost_per_h * self.plain.hours)
        if is_integer:
            self._highs.changeColsIntegrality(self._steps, columns, np.ones(self._steps, np.uint8))
        return columns

    def _require(self, terms, lower=-np.inf, upper=np.inf):
        """Each term is a gain and its columns, by step."""
        zeros = np.zeros(self._steps)
        gains = np.column_stack([zeros + gain for gain, _ in terms])
        columns, is_used = np.column_stack([own for _, own in terms]), gains != 0
        starts = np.r_[0, is_used.sum(axis=1).cumsum()[:-1]]
        self._highs.addRows(
            self._steps, zeros + lower, zeros + upper,
            is_used.sum(), starts, columns[is_used], gains[is_used],
        )  # fmt: skip

    def _before(self, gain, columns, lag=1):
        return gain * (np.arange(self._steps) >= lag), np.roll(columns, lag)

    def _either(self, one, other):
        if self._one_way:
            way = self._variable(0, 1, is_integer=True)
            self._require([(1, one), (-self._plenty, way)], upper=0)
            self._require([(1, other), (self._plenty, way)], upper=self._plenty)

    def _source(self, unit):
        (least, most), efficiency = self.plain.source_range(unit), unit.get("efficiency", 1)
        buying, selling = (
            self.plain.series(unit.get(f"{way}_price"), 0) for way in ("import", "export")
        )
        bought = self._variable(least.clip(0), most.clip(0), buying / efficiency)
        sold = self._variable((-most).clip(0), (-least).clip(0), -selling * efficiency)
        self._either(bought, sold)
        return [(1, bought), (-1, sold)]

    def _generator(self, unit):
        (least, most), is_genset = self.plain.output_range(unit), unit.get("switchable", False)
        power = self._variable(least * (not is_genset), most, unit.get("cost_per_kwh", 0))
        if is_genset:
            on = self._variable(0, 1, unit.get("running_cost_per_h", 0), is_integer=True)
            self._require([(1, power), (-unit["min_kw"], on)], lower=0)
            self._require([(1, power), (-most, on)], upper=0)
            self._starts(unit, on)
        return [(1, power)]

    def _starts(self, unit, on):
        """Each change holds for the steps after it: not the product's sums over starts."""
        rise = [(1, on), self._before(-1, on)]
        if unit.get("start_cost"):
            self._require(
                [*rise, (-1, self._variable(0, 1, unit["start_cost"] / self.plain.hours))], upper=0
            )
        for key, sign, most in (("min_up", 1, 0), ("min_down", -1, 1)):
            for lag in range(1, self.plain.steps_of(unit.get(key))):
                change = [self._before(sign, on, lag), self._before(-sign, on, lag + 1)]
                self._require([*change, (-sign, on)], upper=most)

    def _battery(self, unit):
        hours, size, steps = self.plain.hours, unit["capacity_kwh"], np.arange(self._steps)
        charge = self._variable(0, unit["max_charge_kw"])
        discharge = self._variable(0, unit["max_discharge_kw"], unit.get("wear_cost_per_kwh", 0))
        self._either(charge, discharge)
        least = np.full(self._steps, float(unit.get("min_soc", 0)))
        least[-1] = max(least[-1], unit.get("final_soc", unit["initial_soc"]))
        stored = self._variable(size * least, size * unit.get("max_soc", 1))
        self.stored[unit["name"]] = stored
        start = size * unit["initial_soc"] * (steps == 0)
        flows = [
            (-hours * unit.get("charge_efficiency", 1), charge),
            (hours / unit.get("discharge_efficiency", 1), discharge),
        ]
        self._require([(1, stored), self._before(-1, stored), *flows], start, start)
        return [(1, discharge), (-1, charge)]

    def _shed(self, unit):
        if "shed_cost_per_kwh" not in unit:
            return []
        shed = self._variable(0, self.plain.demand(unit), unit["shed_cost_per_kwh"])
        return [(1 / unit.get("efficiency", 1), shed)]
