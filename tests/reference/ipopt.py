"""The exact nonlinear model, solved by IPOPT through CasADi. It is built once for each case."""

import time
from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np

from tests.reference.plain import EXPONENT, POLES, Plain
from tests.reference.three_wires import ThreeWires

QUIET = {"print_level": 0, "sb": "yes"}
STRICT = {
    "tol": 1e-10,
    "constr_viol_tol": 1e-10,
    "bound_relax_factor": 0,
    "acceptable_iter": 0,
    "max_iter": 500,
}
COLD = {"tol": 1e-8, "mu_strategy": "adaptive"}
WARM = {
    "tol": 1e-8,
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    **{f"warm_start_{key}": 1e-6 for key in ("bound_push", "mult_bound_push", "bound_frac")},
}
LOWEST_VOLTAGE_PU = 0.2


@dataclass(frozen=True)
class Answer:
    succeeded: bool
    objective: float  # kWh lost, or the cost
    burnt_kw: float  # the most that a converter wastes by going both ways, as no real one can
    end_soc: np.ndarray
    seconds: float


class Ipopt:
    """`steps` are solved together. With `line_currents`, stiff lines lose no digits.

    With `one_way`, the product of a unit's two directions must vanish, which is not convex.
    """

    def __init__(self, keys, steps=1, options=STRICT, line_currents=False, one_way=False):
        self.plain = plain = Plain(keys)
        self.steps, self.base = steps, plain.rated_kw
        self._line_currents, self._is_warm, self._last = line_currents, options is WARM, {}
        self._variables, self._lower, self._upper, self._guess = [], [], [], []
        self._parameters, self._values, self._constraints, self._limits = [], [], [], []
        self._one_way, self.opposed = one_way, []
        self._traded, self._charged, self._generated = {}, {}, {}  # by step and name
        self._pairs, self._terminals, self._loss, self._cost = [], [], 0, 0
        self._start_soc = ca.SX.sym("soc", len(plain.batteries))
        self._soc = ca.vertsplit(self._start_soc) if plain.batteries else []
        for self._step in range(steps):
            self._add_step()
        self._close()

        objective = (self._cost if plain.is_priced else self._loss) * plain.hours
        x, p = ca.vertcat(*self._variables), ca.vertcat(self._start_soc, *self._parameters)
        problem = {"x": x, "p": p, "f": 100 * objective, "g": ca.vertcat(*self._constraints)}
        self._solver = self._nlpsol(problem, options)
        outputs = [objective, ca.vertcat(0, *self._pairs), ca.vertcat(0, *self._soc)]
        self._figures = ca.Function("figures", [x, p], outputs)
        by_step = [ca.horzcat(*figures) for figures in zip(*self._terminals, strict=True)]
        self._at_terminals = ca.Function("terminals", [x, p], by_step)
        self._lower, self._upper, self._values = (
            self._by_first_step(table) for table in (self._lower, self._upper, self._values)
        )

    def solve(self, first=0, start_soc=None, shut=()):
        """The variables that are `shut`, of those that are `opposed`, are held at 0."""
        if start_soc is None:
            start_soc = [battery["initial_soc"] for battery in self.plain.batteries]
        lower, upper = np.reshape(self._limits, (-1, 2)).T
        given = {"lbx": self._lower[first], "ubx": self._upper[first], "lbg": lower, "ubg": upper}
        given["ubx"] = np.where(np.isin(np.arange(len(self._guess)), shut), 0, given["ubx"])
        given |= {"p": np.r_[start_soc, self._values[first]], "x0": self._guess}
        given = {name: ca.DM(value) for name, value in given.items()} | self._last
        began = time.perf_counter()
        found = self._solver(**given)
        seconds = time.perf_counter() - began
        status, g = self._solver.stats()["return_status"], found["g"].full().ravel()
        succeeded = status in ("Solve_Succeeded", "SUCCESS")
        if status == "Search_Direction_Becomes_Too_Small":  # rounding allows no more
            succeeded = bool(np.abs(g - g.clip(lower, upper)).max() <= STRICT["constr_viol_tol"])
        self._answered = found["x"], given["p"]
        if self._is_warm and succeeded:
            self._last = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
        objective, both, soc = (
            figure.full().ravel() for figure in self._figures(found["x"], given["p"])
        )
        return Answer(succeeded, objective[0] * self.base, both.max() * self.base, soc[1:], seconds)

    def is_unstable(self):
        """Whether the last answer lies beyond collapse, as one may where poles share a neutral."""
        plain = self.plain
        if not plain.is_bipolar or any(
            load.get("model", "power") != "power" for load in plain.loads
        ):
            return False
        count = len(plain.number)
        wires = ThreeWires(plain, [(bus, pole) for pole in POLES for bus in range(count)])
        v, power = (figure.full().T for figure in self._at_terminals(*self._answered))
        across = v * np.repeat([1, 1, 2], count)
        return not all(map(wires.is_stable, across, -power * self.base))

    def _nlpsol(self, problem, options):
        return ca.nlpsol("opf", "ipopt", problem, {"print_time": False, "ipopt": QUIET | options})

    def _close(self):
        """Add what spans the steps."""

    def _by_first_step(self, table):
        count = len(self.plain.profiles) - self.steps + 1
        columns = [
            values[step : step + count] if np.ndim(values) else np.full(count, values)
            for step, values in table
        ]
        return np.column_stack(columns) if columns else np.empty((count, 0))

    def _variable(self, lower=-np.inf, upper=np.inf, guess=0.0):
        self._variables.append(ca.SX.sym("x"))
        self._lower.append((self._step, lower))
        self._upper.append((self._step, upper))
        self._guess.append(guess)
        return self._variables[-1]

    def _parameter(self, values):
        self._parameters.append(ca.SX.sym("p"))
        self._values.append((self._step, values))
        return self._parameters[-1]

    def _require(self, expression, lower=0.0, upper=0.0):
        self._constraints.append(expression)
        self._limits.append((lower, upper))

    def _oppose(self, unit, one, other, waste=0):
        """They are the last two variables. Besides its converter's, `waste` is lost of both."""
        self.opposed.append((len(self._variables) - 2, len(self._variables) - 1))
        both, lost = ca.fmin(one, other), partial(self.plain.lost, unit, base=self.base)
        self._pairs.append(both * waste + lost(one, other) - lost(one - both, other - both))
        if self._one_way:
            self._require(one * other, -np.inf, 1e-8)

    def _add_step(self):
        plain, held = self.plain, self.plain.held()
        least = plain.of_buses("min_voltage_pu", LOWEST_VOLTAGE_PU)
        bands = list(zip(least, plain.of_buses("max_voltage_pu", np.inf), strict=True))
        v = [
            held.get(k) or self._variable(*band, 1.0)
            for k, band in enumerate(bands * (1 + plain.is_bipolar))
        ]
        if plain.is_bipolar:
            v += [(a + b) / 2 for a, b in zip(v[: len(bands)], v[len(bands) :], strict=True)]
            for k in (k for k in held if k >= 2 * len(bands)):
                self._require(100 * (v[k] - held[k]))
        power = [0] * len(v)
        for kind, add in (
            (plain.sources, self._source),
            (plain.generators, self._generator),
            (plain.batteries, self._battery),
            (plain.loads, self._load),
            (plain.flexible_loads, self._flexible_load),
        ):
            for unit in kind:
                power[plain.terminal(unit)] += add(unit, v[plain.terminal(unit)]) - self._idle(unit)
        for unit in plain.converters:
            moved, drawn = self._converter(unit)
            power[plain.terminal(unit)] += moved
            power[plain.terminal(unit, is_feed=True)] -= drawn + self._idle(unit)
        if plain.is_bipolar:
            self._terminals.append((ca.vertcat(*v), ca.vertcat(*power)))
            self._three_wires(v, power)
        else:
            outflow = self._lines(v, lambda line: line["resistance_ohm"])
            for voltage, current, injected in zip(v, outflow, power, strict=True):
                self._require(voltage * current - injected)

    def _three_wires(self, v, power):
        """Kirchhoff's law for each conductor, in its voltages to ground."""
        plain, most = self.plain, self.plain.keys["network"].get("max_neutral_pu", np.inf)
        count = len(plain.number)
        neutral = [0 if k in plain.grounded else self._variable(-most, most) for k in range(count)]
        to_ground = (
            [n + a for n, a in zip(neutral, v, strict=False)],
            neutral,
            [n - b for n, b in zip(neutral, v[count:], strict=False)],
        )
        upper, middle, lower = (
            self._lines(own, lambda line, k=k: plain.conductor_ohms(line)[k])
            for k, own in enumerate(to_ground)
        )
        for k in range(count):
            positive, negative, across = (power[n] / v[n] for n in range(k, len(v), count))
            self._require(upper[k] - positive - across / 2)
            self._require(lower[k] + negative + across / 2)
            if k not in plain.grounded:
                self._require(middle[k] + positive - negative)

    def _per_unit(self, ohms, volts):
        return ohms * 1000 * self.base / volts**2

    def _lose(self, unit, out, back=0):
        lost = self.plain.lost(unit, out, back, self.base)
        self._loss += lost
        return lost

    def _idle(self, unit):
        plain, (idle_kw, _, _) = self.plain, self.plain.curve(unit)
        visits = [row for row in plain.flexible_loads if row["name"] == unit["name"]]
        if not idle_kw or (visits and visits[0] is not unit):
            return 0
        idle = idle_kw / self.base * self._runs(unit)
        self._loss += idle
        return idle

    def _runs(self, unit):
        if unit in self.plain.generators and "profile" in unit:
            return self._parameter(1.0 * (self.plain.output_range(unit)[1] > 0))
        return 1

    def _two_ways(self, unit, least, most):
        out = self._variable(np.maximum(least, 0), np.maximum(most, 0))
        back = self._variable(np.maximum(-most, 0), np.maximum(-least, 0))
        self._oppose(unit, out, back)
        return out, back

    def _converter(self, unit):
        out, back = self._two_ways(unit, unit["min_kw"] / self.base, unit["max_kw"] / self.base)
        return out - back, out - back + self._lose(unit, out, back)

    def _lines(self, v, ohms_of):
        outflow = [0] * len(v)
        for line in self.plain.lines:
            a, b = self.plain.bus(line, "from_bus"), self.plain.bus(line, "to_bus")
            r = self._per_unit(ohms_of(line), self.plain.bus_volts[a])
            limit = line.get("max_current_a", np.inf) * self.plain.bus_volts[a] / 1000 / self.base
            if isinstance(v[a] - v[b], int):  # a neutral between two grounds
                continue
            if self._line_currents or r == 0:
                current = self._variable(-limit, limit)
                self._require(100 * (v[a] - v[b] - r * current))
            else:
                current = (v[a] - v[b]) / r
                if np.isfinite(limit):
                    self._require(current, -limit, limit)
            outflow[a] += current
            outflow[b] -= current
            self._loss += r * current**2
        return outflow

    def _source(self, unit, v):
        plain = self.plain
        least, most = (limit / self.base for limit in plain.source_range(unit))
        if not (plain.lost(unit, 1) or plain.is_priced) and unit.get("export_from_storage", True):
            power = self._variable(least, most)
        else:
            out, back = self._two_ways(unit, least, most)
            bought, sold = out + self._lose(unit, out), back - self._lose(unit, 0, back)
            power, self._traded[self._step, unit["name"]] = out - back, (bought, back)
            self._cost += bought * self._parameter(plain.series(unit.get("import_price"), 0))
            self._cost -= sold * self._parameter(plain.series(unit.get("export_price"), 0))
        if unit.get("droop_ohm"):
            fall = self._per_unit(unit["droop_ohm"], plain.unit_volts(unit)) * power / v
            self._require(100 * (unit.get("voltage_pu", 1) - fall - v))
        return power

    def _generator(self, unit, _):
        power = self._variable(*(bound / self.base for bound in self.plain.output_range(unit)))
        self._lose(unit, power)
        self._cost += power * unit.get("cost_per_kwh", 0)
        self._generated[self._step, unit["name"]] = power
        return power

    def _battery(self, unit, _):
        plain = self.plain
        index = self.plain.batteries.index(unit)
        size = unit["capacity_kwh"] / self.base
        charge, discharge = (
            self._variable(0, plain.series(unit[f"max_{way}_kw"]) / self.base)
            for way in ("charge", "discharge")
        )
        inward, outward = unit.get("charge_efficiency", 1), 1 / unit.get("discharge_efficiency", 1)
        self._oppose(unit, charge, discharge, outward - inward)
        leak = (1 - plain.kept_share(unit)) * self._soc[index] * size / plain.hours
        stored = (charge - plain.lost(unit, 0, charge, self.base)) * inward - leak
        stored -= (discharge + plain.lost(unit, discharge, 0, self.base)) * outward
        least = plain.series(unit.get("min_soc"), 0)
        if self._step == self.steps - 1:
            least = np.maximum(least, plain.final_soc(unit))
        soc = self._variable(least, unit.get("max_soc", 1), 0.5)
        self._require(self._soc[index] + stored * plain.hours / size - soc)
        self._soc[index], self._charged[self._step, unit["name"]] = soc, charge
        self._loss += charge - discharge - stored
        self._cost += discharge * unit.get("wear_cost_per_kwh", 0)
        return discharge - charge

    def _flexible_load(self, unit, _):
        raise NotImplementedError("it needs `WholePlan`")

    def _load(self, unit, v):
        demand = (
            self._parameter(self.plain.demand(unit) / self.base)
            * v ** EXPONENT[unit.get("model", "power")]
        )
        if self.plain.is_priced and "shed_cost_per_kwh" in unit:
            shed = demand * self._variable(0, 1)
            self._cost += shed * unit["shed_cost_per_kwh"]
            demand -= shed
        return -demand - self._lose(unit, demand)
