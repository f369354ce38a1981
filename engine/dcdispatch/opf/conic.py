"""The conic backend: Algorithm 1 around the cvxpy model. It is the reference for the native one."""

import threading
from dataclasses import replace
from functools import cached_property

import numpy as np

from dcdispatch.arrays import Floats
from dcdispatch.opf.conic_model import Answer, ConicModel, Subproblem
from dcdispatch.opf.native import NativeBackend
from dcdispatch.opf.problem import LIMIT_TOLERANCE, Network, Outcome, Settings, Solution, Steps

# Clarabel resolves less than the native kernel, so the penalties are milder.
PENALTY_WEIGHTS = (1e4, 1e6)
LONGEST_MOVE = 0.25
# An interior-point answer is noisy, so the voltages count as standing once they move less than
# this share of the network's drop, or once the objective has settled.
NOISE = 1e-7
SETTLED_OBJECTIVE = 1e-10
# The objective may settle long before the multipliers, which the proof needs, are near.
SETTLED_PRICES = 1e-4
# Where energy is free, this much curvature keeps the answer from wandering along a flat optimum.
CURVATURE_FLOOR = 1e-3

# cvxpy keeps state for the whole process, so threads, such as a Dask worker's, take turns.
_CVXPY = threading.Lock()


class ConicBackend:
    def __init__(self, network: Network, settings: Settings) -> None:
        self._network, self._settings = network, settings
        self._judge = NativeBackend(network, settings)

    @cached_property
    def _strict(self) -> ConicModel:
        return ConicModel(self._network, elastic=False)

    @cached_property
    def _elastic(self) -> ConicModel:
        return ConicModel(self._network, elastic=True)

    def solve(self, steps: Steps, start_u: Floats | None) -> Solution:
        solution = Solution.empty(self._network, len(steps), self._settings)
        for t in range(len(steps)):
            this = slice(t, t + 1)
            if not steps.missing[t]:
                solution[this] = self._solve_step(steps[this], start_u)
                solution.conic[t] = True
            start_u = solution.u[t] if solution.converged[t] else None
        return solution

    def _solve_step(self, step: Steps, start_u: Floats | None) -> Solution:
        diagnosis = self._judge.close(step)
        if diagnosis.outcome[0] == Outcome.NO_SOLUTION:
            return diagnosis
        if start_u is not None and self._settings.warm_start:
            warm, _ = self._recurse(step, self._start(step, start_u), PENALTY_WEIGHTS[0])
            # Where burning energy pays, an unproven answer may depend on the start.
            burns = warm.price[0, : self._network.nodes] < -self._settings.loss_weight(
                self._network
            )
            trusted = not self._settings.prove or np.isfinite(warm.bound[0]) or not burns.any()
            if trusted and warm.violation[0] <= LIMIT_TOLERANCE:
                warm.warm[0] = True
                return warm

        network = self._network
        flat = np.full(network.nodes, np.nanmax(np.r_[network.held_u, network.droop_u]))
        solution, point = self._recurse(step, self._start(step, flat), PENALTY_WEIGHTS[0])
        if solution.violation[0] > LIMIT_TOLERANCE:
            point = replace(point, prices=point.prices * PENALTY_WEIGHTS[1] / PENALTY_WEIGHTS[0])
            heavier, _ = self._recurse(step, point, PENALTY_WEIGHTS[1])
            if heavier.converged[0]:
                return heavier
        return solution

    def _start(self, step: Steps, u: Floats) -> Answer:
        network = self._network
        u = np.where(np.isnan(network.held_u), u, network.held_u)
        return Answer(
            u=u,
            x=np.clip(0, step.lower[0], step.upper[0]),
            current=network.g * (u[network.line_from] - u[network.line_to]),
            prices=np.full(network.rows, float(self._settings.minimise_cost)),
        )

    def _recurse(self, step: Steps, point: Answer, penalty: float) -> tuple[Solution, Answer]:
        settings = self._settings
        solution = Solution.empty(self._network, 1, settings)
        solution.outcome[0] = Outcome.NOT_CONVERGED
        changes: list[float] = []
        objective = np.inf
        for _ in range(settings.max_iterations):
            figures = self._linearise(step, point, penalty)
            with _CVXPY:
                # One infeasible linearisation says nothing about the step itself.
                answer = self._strict.solve(figures) or self._elastic.solve(figures)
            if answer is None:
                break
            move = answer.u - point.u
            changes.append(float(np.abs(move).max()))
            damping = LONGEST_MOVE / max(LONGEST_MOVE, np.abs(move / (1 + point.u)).max())
            point = replace(answer, u=point.u + damping * move)

            closed = self._judge.close(step, point.u, point.x, point.prices)
            before, objective = objective, closed.objective[0] + penalty * closed.violation[0]
            stands = changes[-1] <= max(settings.tolerance, NOISE * self._network.drop)
            settled = abs(objective - before) <= SETTLED_OBJECTIVE * max(abs(objective), 1e-2)
            settled &= changes[-1] <= SETTLED_PRICES
            if closed.converged[0] and (stands or settled):
                solution = closed
                break
        solution.iterations[0] = len(changes)
        solution.change[0] = changes[-1] if changes else np.nan
        if settings.trace:
            solution.trace[0, : len(changes)] = changes
        return solution, point

    def _linearise(self, step: Steps, point: Answer, penalty: float) -> Subproblem:
        network, offers = self._network, self._network.offers
        nodes, drop = network.nodes, network.drop
        droops = slice(nodes, nodes + len(network.droop_node))
        v = 1 + point.u
        row_v = np.r_[v, v[network.droop_node], np.ones(network.stores)]
        offer_v = row_v[offers.row]
        loss_weight = self._settings.loss_weight(network)
        cost = step.cost[0] + loss_weight * offers.waste

        def by_node(values: Floats) -> Floats:
            return np.bincount(offers.row, values, network.rows)[:nodes].astype(float)

        # Equation 10 for the loads and, in full, the same expansion for the generators.
        expanded = point.x * (offers.is_load | self._settings.full_linearisation)
        slope, need = np.zeros(network.rows), step.demand[0] / row_v
        slope[:nodes] = (by_node((1 - offers.exponent) * expanded) - step.demand[0, :nodes]) / v**2
        # A droop source's current feeds its node, and its own row turns that into its power.
        droop_current = network.droop_g * (network.droop_u - point.u[network.droop_node])
        need[droops] = droop_current
        slope[droops] = droop_current / row_v[droops] - network.droop_g
        np.subtract.at(need, network.droop_node, droop_current)
        np.add.at(slope, network.droop_node, network.droop_g)

        line_weight, node_curvature = self._curvature(point)
        resistance = 1 / network.g
        voltage_gradient = by_node(cost * offers.exponent * point.x / offer_v)
        return Subproblem(
            per_v=1 / row_v,
            row_slope=slope * drop,
            row_constant=need - slope * (row_v - 1),
            lower=step.lower[0] * offer_v**offers.exponent,
            upper=step.upper[0] * offer_v**offers.exponent,
            cost=cost,
            voltage_cost=drop * (voltage_gradient - 2 * node_curvature * point.u),
            voltage_curvature=drop**2 * node_curvature,
            current_cost=2 * (loss_weight - line_weight) * resistance * point.current,
            current_curvature=line_weight * resistance,
            penalty_weight=penalty,
        )

    def _curvature(self, point: Answer) -> tuple[Floats, Floats]:
        """Weights for each line's and each node's squared move, which vanish at the fixed point."""
        network, settings = self._network, self._settings
        loss_weight = settings.loss_weight(network)
        price = point.prices[: network.nodes]
        line_price = (price[network.line_from] + price[network.line_to]) / 2
        if not settings.full_linearisation and not settings.minimise_cost:
            line_price = np.where(np.abs(line_price) < loss_weight, 0, line_price)
        floor = CURVATURE_FLOOR * max(loss_weight, 1.0)
        droop_price = point.prices[network.nodes : network.nodes + len(network.droop_node)]
        droop_weight = np.maximum(np.abs(price[network.droop_node] - droop_price), floor)
        by_node = np.bincount(network.droop_node, droop_weight * network.droop_g, network.nodes)
        return np.maximum(np.abs(loss_weight + line_price), floor), by_node.astype(float)
