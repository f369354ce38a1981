"""The recursion as anyone would write it in cvxpy: built once, and warm-started."""

import time

import cvxpy as cp
import numpy as np

from tests.reference.plain import Plain


def cvxpy_loop(keys, steps):
    """The seconds that a step takes, and the losses in kW. Bus 0 is the source's."""
    plain = Plain(keys)
    base, size = plain.rated_kw, len(plain.number)
    conductance = plain.conductance_kw() / base
    ends = np.array(
        [[plain.bus(line, end) for end in ("from_bus", "to_bus")] for line in plain.lines]
    ).T
    at_bus = np.eye(size)[:, [plain.bus(unit) for unit in plain.generators]]
    u, output = cp.Variable(size), cp.Variable(len(plain.generators), nonneg=True)
    per_v, slope, constant, cap = (cp.Parameter(n) for n in (size, size, size, output.size))
    current = cp.multiply(per_v, at_bus @ output) + cp.multiply(slope, u) + constant
    loss = cp.sum_squares(cp.multiply(np.sqrt(-conductance[*ends]), u[ends[0]] - u[ends[1]]))
    constraints = [(conductance @ u - current)[1:] == 0, u[0] == 0, output <= cap, cp.abs(u) <= 0.1]
    problem = cp.Problem(cp.Minimize(1e3 * loss), constraints)

    given = [
        (
            plain.injection_kw(step) / base,
            [plain.output_range(g)[1][step] / base for g in plain.generators],
        )
        for step in range(steps)
    ]
    v, made, seconds, losses = np.ones(size), np.zeros(size), [], []
    for demand, cap.value in given:
        began = time.perf_counter()
        for _ in range(20):
            per_v.value, slope.value = 1 / v, -(demand + made) / v**2
            constant.value = demand / v - slope.value * (v - 1)
            problem.solve(solver=cp.CLARABEL)
            change, v, made = np.abs(1 + u.value - v).max(), 1 + u.value, at_bus @ output.value
            if change < 1e-6:
                break
        seconds.append(time.perf_counter() - began)
        losses.append(loss.value * base)
    return np.median(seconds), np.array(losses)
