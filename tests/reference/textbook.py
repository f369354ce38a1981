"""The methods that the paper compares itself with, written plainly and densely."""

import numpy as np


def _flat(plain):
    held = plain.held()
    v = np.full(len(plain.number), max(held.values()), dtype=float)
    v[list(held)] = list(held.values())
    return v, np.array([bus not in held for bus in range(len(v))])


def newton_raphson(plain, power):
    """The voltages, or None if there are none."""
    conductance, (v, free) = plain.conductance_kw(), _flat(plain)
    for _ in range(60):
        current = conductance @ (v - v[0])
        jacobian = np.diag(current) + v[:, None] * conductance
        move = np.linalg.solve(jacobian[np.ix_(free, free)], (power - v * current)[free])
        v[free] += move
        if v.min() <= 0:
            return None
        if np.abs(move).max(initial=0) < 1e-11:
            return v
    return None


def successive_approximation(plain, power):
    conductance, (v, free) = plain.conductance_kw(), _flat(plain)
    impedance = np.linalg.inv(conductance[np.ix_(free, free)])
    from_held = conductance[np.ix_(free, ~free)] @ v[~free]
    for _ in range(200):
        v[free] = impedance @ (power[free] / v[free] - from_held)
    return v


def loss_kw(plain, v):
    return (v - 1) @ plain.conductance_kw() @ (v - 1)


def collapse_factor(plain):
    """By how much the loads can grow, with every generator at its cap."""
    loads = np.zeros(len(plain.number))
    for load in plain.loads:
        loads[plain.bus(load)] += plain.demand(load)[0]
    generated = plain.injection_kw(generators_at=1) + loads
    low, high = 1e-3, 1e9
    for _ in range(30):
        middle = np.sqrt(low * high)
        carried = newton_raphson(plain, generated - middle * loads) is not None
        low, high = (middle, high) if carried else (low, middle)
    return low


def semidefinite_loss_kw(plain):
    """The least loss of the relaxation in W = v v', for a network whose only limits are caps.

    It is posed on each line's 2 x 2 block of W, in the line's power and squared current, which
    keeps its digits. For a DC network that is as tight as the whole matrix (Gan and Low, 2014).
    """
    import cvxpy as cp  # noqa: PLC0415 (slow to import)

    base, size = plain.rated_kw, len(plain.number)
    r = np.array([line["resistance_ohm"] for line in plain.lines]) * 1000 * base / plain.volts**2
    a, b = ([plain.bus(line, end) for line in plain.lines] for end in ("from_bus", "to_bus"))
    w, sent, square = cp.Variable(size), cp.Variable(len(r)), cp.Variable(len(r))
    lost = cp.multiply(r, square)
    injection = np.eye(size)[:, a] @ sent - np.eye(size)[:, b] @ (sent - lost)
    _, free = _flat(plain)
    constraints = [
        w[a] - w[b] == cp.multiply(r, 2 * sent - lost),
        injection[free] >= plain.injection_kw(generators_at=0)[free] / base,
        injection[free] <= plain.injection_kw(generators_at=1)[free] / base,
        *(w[bus] == voltage**2 for bus, voltage in plain.held().items()),
        *(cp.bmat([[w[a[k]], sent[k]], [sent[k], square[k]]]) >> 0 for k in range(len(r))),
    ]
    problem = cp.Problem(cp.Minimize(cp.sum(lost) / r.mean()), constraints)
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.value * r.mean() * base
