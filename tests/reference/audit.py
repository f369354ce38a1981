"""Recompute what the tables claim, from the case and the stored figures alone."""

import numpy as np
from numpy.testing import assert_allclose

from tests.reference.plain import EXPONENT, Plain


def audit(keys, results):
    """Steps with figures obey physics and add up; solved steps keep every limit as well."""
    _Audit(Plain(keys), results).check()


class _Audit:
    def __init__(self, plain, results):
        self.plain, self.results = plain, results
        status = results.losses.status.to_numpy()
        self.has_figures = np.isin(status, ["solved", "limits_violated"])
        self.solved = (status == "solved")[self.has_figures]
        self.margin = 1e-7 * plain.rated_kw
        self.v = self.wide(results.buses, "voltage_pu")
        names = results.dispatch.unit[: len(results.dispatch) // len(status)]
        self.power = dict(zip(names, self.wide(results.dispatch, "power_kw").T, strict=True))
        self.soc = dict(zip(names, self.wide(results.dispatch, "soc").T, strict=True))
        self.injected = np.zeros_like(self.v)
        self.totals = {
            name: np.zeros(len(self.v))
            for name in ("line_loss", "conversion_loss", "load", "shed", "curtailed")
        }
        self.costs = {
            name: np.zeros(len(self.v)) for name in ("energy", "demand", "fuel", "wear", "shed")
        }

    def wide(self, table, column):
        values = table[column].to_numpy().reshape(len(self.has_figures), -1)
        assert np.isnan(values[~self.has_figures]).all(), f"a failed step has {column}"
        return values[self.has_figures]

    def kept(self, values, least, most, margin, what):
        inside = (values >= least - margin) & (values <= most + margin)
        assert inside[self.solved].all(), f"a solved step breaks {what}"

    def check(self):
        plain, band = self.plain, self.plain.keys["network"]
        for kind, check in (
            (plain.sources, self.source),
            (plain.generators, self.generator),
            (plain.batteries, self.battery),
            (plain.loads, self.load),
        ):
            for unit in kind:
                self.injected[:, plain.bus(unit)] += check(unit, self.v[:, plain.bus(unit)])
        self.flexible_loads()
        self.rules()
        self.lines()
        assert_allclose(self.injected, 0, atol=self.margin, err_msg="a bus does not balance")
        self.kept(
            self.v, band.get("min_voltage_pu", 0), band.get("max_voltage_pu", 9), 1e-7, "a voltage"
        )
        for bus, voltage in plain.held().items():
            assert_allclose(self.v[:, bus], voltage, atol=1e-7, rtol=0)
        self.totals["loss"] = self.totals["line_loss"] + self.totals["conversion_loss"]
        for name, total in self.totals.items():
            stored = self.wide(self.results.losses, f"{name}_kw")[:, 0]
            assert_allclose(stored, total, rtol=1e-7, atol=1e-2 * self.margin, err_msg=name)
        if plain.is_priced:
            self.bill()
        broken = self.results.losses.time[self.results.losses.status == "limits_violated"]
        assert set(self.results.violations.time) == set(broken)

    def series(self, value, absent=np.nan):
        return self.plain.series(value, absent)[self.has_figures]

    def bill(self):
        parts = [(self.results.accounts, f"{name}_cost", cost) for name, cost in self.costs.items()]
        for table, column, cost in (
            *parts,
            (self.results.losses, "cost", sum(self.costs.values())),
        ):
            stored = self.wide(table, column)[:, 0]
            assert_allclose(
                stored, cost * self.plain.hours, rtol=1e-7, atol=self.margin, err_msg=column
            )

    def flexible_loads(self):
        """Visits that share a step are judged together."""
        plain, short = self.plain, self.results.violations.query("limit == 'energy_kwh'")
        for name, unit in {row["name"]: row for row in plain.flexible_loads}.items():
            visits = [row for row in plain.flexible_loads if row["name"] == name]
            most = sum(row["max_kw"] * plain.presence(row) for row in visits)[self.has_figures]
            served = -self.power[name] * unit.get("efficiency", 1)
            assert ((served >= 0) & (served <= most + self.margin)).all(), (
                "a vehicle draws too much"
            )
            if self.has_figures.all() and name not in set(short.element):
                needed = sum(row["energy_kwh"] for row in visits)
                assert_allclose(served.sum() * plain.hours, needed, atol=20 * self.margin)
            self.injected[:, plain.bus(unit)] += self.power[name]
            self.totals["load"] += served
            self.totals["conversion_loss"] -= self.power[name] + served

    def rules(self):
        made = sum(self.power[unit["name"]] for unit in self.plain.generators)
        for units, key in (
            (self.plain.sources, "export_from_storage"),
            (self.plain.batteries, "charge_from_grid"),
        ):
            if taken := [
                np.maximum(-self.power[u["name"]], 0) for u in units if not u.get(key, True)
            ]:
                self.kept(sum(taken), 0, made, self.margin, key)

    def lines(self):
        plain = self.plain
        for line, current in zip(
            plain.keys["lines"], self.wide(self.results.lines, "current_a").T, strict=True
        ):
            if not line.get("in_service", True):
                assert not current.any()
                continue
            a, b, ohms = (
                plain.bus(line, "from_bus"),
                plain.bus(line, "to_bus"),
                line["resistance_ohm"],
            )
            fall = self.v[:, a] - self.v[:, b]
            assert_allclose(
                fall, current * ohms / plain.volts, rtol=0, atol=1e-15 if ohms else 1e-7
            )
            self.injected[:, a] -= self.v[:, a] * plain.volts * current / 1000
            self.injected[:, b] += self.v[:, b] * plain.volts * current / 1000
            self.totals["line_loss"] += current**2 * ohms / 1000
            limit = line.get("max_current_a", np.inf)
            self.kept(np.abs(current), 0, limit * (1 + 1e-6), 0, "a current")

    def source(self, unit, v):
        plain, power, efficiency = self.plain, self.power[unit["name"]], unit.get("efficiency", 1)
        self.kept(
            power,
            *(limit[self.has_figures] for limit in plain.source_range(unit)),
            self.margin,
            "a source",
        )
        fall = unit.get("droop_ohm", 0) * 1000 * power / v / plain.volts**2
        assert_allclose(v, unit.get("voltage_pu", 1) - fall, atol=1e-7, rtol=0, err_msg="droop")
        bought, sold = np.maximum(power, 0) / efficiency, np.maximum(-power, 0) * efficiency
        buying, selling = (
            plain.series(unit.get(f"{way}_price"), 0)[self.has_figures]
            for way in ("import", "export")
        )
        self.costs["energy"] += bought * buying - sold * selling
        for counts in plain.billing_periods(unit):
            peak = np.maximum.accumulate(bought * counts[self.has_figures])
            self.costs["demand"] += (
                np.diff(peak, prepend=0) * unit["peak_price_per_kw"] / plain.hours
            )
        self.totals["conversion_loss"] += bought - sold - power
        return power

    def generator(self, unit, _):
        power = self.power[unit["name"]]
        least, available = (bound[self.has_figures] for bound in self.plain.output_range(unit))
        if unit.get("switchable"):
            on = power > 0
            assert self.plain.keeps_times(unit, on), "a genset runs or rests too briefly"
            least = unit["min_kw"] * on
            self.costs["fuel"] += self.plain.switching_cost(unit, on) / self.plain.hours
        assert ((least <= power) & (power <= available)).all(), "a generator is outside its rating"
        self.totals["curtailed"] += available - power
        self.totals["conversion_loss"] += power * (1 / unit.get("efficiency", 1) - 1)
        self.costs["fuel"] += power * unit.get("cost_per_kwh", 0)
        return power

    def battery(self, unit, _):
        power, soc = self.power[unit["name"]], self.soc[unit["name"]]
        most_in, most_out = (
            self.series(unit["max_charge_kw"]),
            self.series(unit["max_discharge_kw"]),
        )
        assert ((-most_in <= power) & (power <= most_out)).all()
        charge, discharge = np.maximum(-power, 0), np.maximum(power, 0)
        stored = charge * unit.get("charge_efficiency", 1) - discharge / unit.get(
            "discharge_efficiency", 1
        )
        before_kwh = np.r_[unit["initial_soc"], soc][:-1] * unit["capacity_kwh"]
        stored -= (1 - self.plain.kept_share(unit)) * before_kwh / self.plain.hours
        expected = unit["initial_soc"] + stored.cumsum() * self.plain.hours / unit["capacity_kwh"]
        assert_allclose(
            soc, expected, atol=1e-6, rtol=0, err_msg="the stored energy does not add up"
        )
        self.kept(
            soc, self.series(unit.get("min_soc"), 0), unit.get("max_soc", 1), 1e-6, "a charge"
        )
        self.totals["conversion_loss"] -= power + stored
        self.costs["wear"] += discharge * unit.get("wear_cost_per_kwh", 0)
        return power

    def load(self, unit, v):
        efficiency = unit.get("efficiency", 1)
        demand = (
            self.plain.demand(unit)[self.has_figures] * v ** EXPONENT[unit.get("model", "power")]
        )
        served = -self.power[unit["name"]] * efficiency if "shed_cost_per_kwh" in unit else demand
        assert (np.abs(served - demand / 2) <= np.abs(demand) / 2 + self.margin).all()
        self.totals["load"] += served
        self.totals["shed"] += demand - served
        self.costs["shed"] += (demand - served) * unit.get("shed_cost_per_kwh", 0)
        self.totals["conversion_loss"] += served * (1 / efficiency - 1)
        return -served / efficiency
