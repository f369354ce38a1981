"""The exact model of all steps as one plan, with the keys for operating a site."""

from dataclasses import replace
from itertools import product

import casadi as ca
import numpy as np

from tests.reference.ipopt import STRICT, Ipopt


class WholePlan(Ipopt):
    """Gensets are switched from outside, by `best_of_all_switchings`."""

    def __init__(self, keys, options=STRICT, line_currents=False):
        self._served, self._outputs, self._running, self._together = {}, {}, {}, {}
        super().__init__(keys, len(keys["profiles"]), options, line_currents)

    def best_of_all_switchings(self):
        plain, answers = self.plain, []
        lower, upper = self._lower.copy(), self._upper.copy()
        patterns = np.array(list(product((0, 1), repeat=self.steps)))
        allowed = ([on for on in patterns if plain.keeps_times(unit, on)] for unit in plain.gensets)
        for choice in product(*allowed):
            cost = 0
            for unit, on in zip(plain.gensets, choice, strict=True):
                own = self._outputs[unit["name"]]
                self._lower[0, own], self._upper[0, own] = lower[0, own] * on, upper[0, own] * on
                if runs := self._running.get(unit["name"]):
                    self._lower[0, runs] = self._upper[0, runs] = on
                cost += plain.switching_cost(unit, on).sum() * plain.is_priced
            answer = self.solve()
            answers.append(replace(answer, objective=answer.objective + cost))
        return min(answers, key=lambda answer: (not answer.succeeded, answer.objective))

    def _generator(self, unit, v):
        self._outputs.setdefault(unit["name"], []).append(len(self._variables))
        return super()._generator(unit, v)

    def _runs(self, unit):
        if not unit.get("switchable"):
            return super()._runs(unit)
        self._running.setdefault(unit["name"], []).append(len(self._variables))
        return self._variable(1, 1)

    def _flexible_load(self, unit, _):
        """Visits that share a step share a converter, so each adds to the loss of those before."""
        if id(unit) not in self._served:
            self._served[id(unit)] = self.plain.presence(unit), []
        presence, served = self._served[id(unit)]
        if not presence[self._step]:
            return 0
        served.append(self._variable(0, presence[self._step] * unit["max_kw"] / self.base))
        before = self._together.get((self._step, unit["name"]), 0)
        after = self._together[self._step, unit["name"]] = before + served[-1]
        lost = [self.plain.lost(unit, power, 0, self.base) for power in (before, after)]
        self._loss += lost[1] - lost[0]
        return lost[0] - lost[1] - served[-1]

    def _close(self):
        plain = self.plain
        for unit in plain.flexible_loads:
            self._require(
                sum(self._served[id(unit)][1]) * plain.hours - unit["energy_kwh"] / self.base
            )
        for unit, soc in zip(plain.batteries, self._soc, strict=True):
            worth = unit.get("stored_value_per_kwh", 0) * soc * unit["capacity_kwh"] / self.base
            self._cost = self._cost - worth / plain.hours
            self._loss = self._loss - worth / plain.hours
        for unit in plain.sources:
            for counts in plain.billing_periods(unit):
                paid = unit.get("expected_peak_kw", 0) / self.base
                peak = self._variable(paid)
                self._cost += (peak - paid) * unit["peak_price_per_kw"] / plain.hours
                for t in np.flatnonzero(counts):
                    bought, _ = self._traded[t, unit["name"]]
                    self._require(peak - bought, 0, np.inf)
        for t in range(self.steps):
            made = sum(self._generated[t, unit["name"]] for unit in plain.generators)
            sold = [
                self._traded[t, u["name"]][1]
                for u in plain.sources
                if not u.get("export_from_storage", True)
            ]
            charged = [
                self._charged[t, u["name"]]
                for u in plain.batteries
                if not u.get("charge_from_grid", True)
            ]
            for taken in filter(None, (sold, charged)):
                self._require(made - sum(taken), 0, np.inf)


class Bonmin(WholePlan):
    """The gensets' switches are binary variables, and it stops within `gap`."""

    def __init__(self, keys, gap):
        self._on, self._binary = {}, []
        super().__init__(keys, {"allowable_fraction_gap": gap})

    def _nlpsol(self, problem, options):
        discrete = [index in self._binary for index in range(len(self._variables))]
        quiet = {"print_level": 0, "sb": "yes", "bb_log_level": 0, "nlp_log_level": 0}
        return ca.nlpsol(
            "opf",
            "bonmin",
            problem,
            {"print_time": False, "discrete": discrete, "bonmin": quiet | options},
        )

    def _generator(self, unit, v):
        if not unit.get("switchable"):
            return super()._generator(unit, v)
        power = super()._generator(unit | {"min_kw": 0}, v)
        self._binary.append(len(self._variables))
        on, start = self._variable(0, 1), self._variable(0, 1)
        ons, starts = self._on.setdefault(unit["name"], ([], []))
        up, down = (max(self.plain.steps_of(unit.get(key)), 1) for key in ("min_up", "min_down"))
        starts.append(start)
        for at_least_zero in (
            power - on * unit["min_kw"] / self.base,
            on * unit["max_kw"] / self.base - power,
            start - on + sum(ons[-1:]),
            on - sum(starts[-up:]),
            1 - sum(starts[-down:]) - (ons[-down] if len(ons) >= down else 0),
        ):
            self._require(at_least_zero, 0, np.inf)
        ons.append(on)
        fixed = (
            on * unit.get("running_cost_per_h", 0)
            + start * unit.get("start_cost", 0) / self.plain.hours
        )
        self._cost += fixed / self.base
        return power
