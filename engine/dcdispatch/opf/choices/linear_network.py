"""The network as linear constraints on the variables, for a mixed-integer solver.

In the squared voltages w, each balance is linear but for the lines' losses, which are convex.
With those losses replaced by their tangents, the free nodes can be eliminated. What the tangents
leave out is never negative, and its sum has a ceiling, because the powers have bounds. Widening
each constraint by what that remainder could do keeps every true dispatch inside it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dcdispatch.arrays import Flags, Floats, Ints
from dcdispatch.opf.problem import Steps, Structure

FLOW_ITERATIONS = 60
# A sensitivity below this is rounding.
NOISE = 1e-9


@dataclass(frozen=True)
class Cuts:
    """lower <= coefficients . x <= upper, by step and cut; the coefficients also by variable."""

    coefficients: Floats
    lower: Floats
    upper: Floats
    penalty: Floats  # by cut: the weight of a unit of excess, or infinity for a balance


class Graph:
    """A source with droop is a held node behind a line, whose loss it does not supply."""

    def __init__(self, structure: Structure) -> None:
        network, self.variables = structure.network, structure.variables
        self.network, self.size = network, network.balances
        self.a = np.r_[network.line_from, network.nodes : network.balances]
        self.b = np.r_[network.line_to, network.droop_node]
        self.g, self.held_u = (
            np.r_[network.g, network.droop_g],
            np.r_[network.held_u, network.droop_u],
        )
        self.free, self.held = (
            np.flatnonzero(np.isnan(self.held_u) == way) for way in (True, False)
        )
        at_a, at_b = self._placing(self.a), self._placing(self.b)
        self.incidence = at_a - at_b
        self.share_at_a = np.where(self.a < network.nodes, 0.5, -0.5)  # of each line's loss
        self.loss_shares = at_a * self.share_at_a[:, None] + at_b / 2
        self.supply = self._placing(
            np.where(self.variables.penalty == 0, self.variables.balance, -1)
        )
        self.conductance = (self.incidence.T @ (self.incidence * self.g[:, None])).tocsc()

    def _placing(self, nodes: Ints) -> sparse.csr_array:
        rows = np.flatnonzero(nodes >= 0)
        return sparse.csr_array((np.ones(len(rows)), (rows, nodes[rows])), (len(nodes), self.size))

    def extended(self, u: Floats) -> Floats:
        return np.hstack([u, np.tile(self.network.droop_u, (len(u), 1))])

    def need(self, u: Floats) -> Floats:
        """The power that each balance must be given."""
        fall = u[:, self.a] - u[:, self.b]
        through = self.g * fall * (2 + u[:, self.a] + u[:, self.b]) / 2
        need: Floats = through @ self.incidence + self.g * fall**2 @ self.loss_shares
        return need

    def scaled(self, bounds: Floats, u: Floats) -> Floats:
        return bounds * (1 + u[:, self.variables.balance]) ** self.variables.exponent

    @cached_property
    def _factors(self) -> "sparse.linalg.SuperLU":
        return splu(self.conductance[self.free][:, self.free].tocsc())

    def rise(self, currents: Floats) -> Floats:
        """Of the free voltages, for these currents into the free nodes."""
        rise: Floats = self._factors.solve(currents.T).T if len(self.free) else currents
        return rise

    @np.errstate(all="ignore")
    def flow(self, steps: Steps, x: Floats) -> Floats:
        """The voltages with the variables at these rated values; NaN where none are found."""
        u, free = np.tile(np.nan_to_num(self.held_u), (len(x), 1)), self.free
        u[:, free] = open_u = self.rise(-(u[:1] @ self.conductance)[:, free])
        for _ in range(FLOW_ITERATIONS):
            power = (self.scaled(x, u) @ self.supply - steps.demand)[:, free]
            before, u[:, free] = u[:, free], open_u + self.rise(power / (1 + u[:, free]))
            u[~(u > -1).all(axis=1)] = np.nan
            is_moving = (
                np.abs(u[:, free] - before).max(axis=1, initial=0) > 1e-10 * self.network.drop
            )
            if not is_moving.any():
                break
        u[is_moving] = np.nan
        return u


class LinearNetwork:
    """More power into any node raises every voltage, so two power flows enclose all others."""

    def __init__(self, graph: Graph, steps: Steps) -> None:
        self._graph, self._steps, network = graph, steps, graph.network
        with np.errstate(all="ignore"):
            self.extremes = lowest, highest = (
                graph.flow(steps, steps.lower),
                graph.flow(steps, steps.upper),
            )
            is_free = np.isnan(graph.held_u)
            self._low_u = np.where(is_free, np.fmax(lowest, max(network.min_u, -1)), graph.held_u)
            self._high_u = np.where(is_free, np.fmin(highest, network.max_u), graph.held_u)
            # Where no dispatch keeps the band, the flows must do without it.
            self._low_u = np.fmin(self._low_u, highest)
            self._high_u = np.fmax(self._high_u, lowest)
            ends = self._low_u, self._high_u
            self.lower = np.fmin(*(graph.scaled(steps.lower, u) for u in ends))
            self.upper = np.fmax(*(graph.scaled(steps.upper, u) for u in ends))

    def reach(self) -> tuple[Floats, Floats]:
        """By step and opposed pair, the most and the least that it can be asked for, net."""
        graph, steps = self._graph, self._steps
        positive, negative = graph.variables.opposed.T
        balance = graph.variables.balance[positive]
        is_beside = (graph.variables.balance == balance[:, None]) & (graph.variables.penalty == 0)
        is_beside[np.arange(len(balance))[:, None], graph.variables.opposed] = False
        beside, reach = sparse.csr_array(is_beside.T.astype(float)), []
        with np.errstate(invalid="ignore"):
            for u, others in zip(self.extremes, (self.lower, self.upper), strict=True):
                asked = (graph.need(u) + steps.demand)[:, balance] - others @ beside
                reach.append(np.where(np.isnan(graph.held_u[balance]), np.nan, asked))
        return np.fmin(reach[0], steps.upper[:, positive]), np.fmax(
            reach[1], steps.lower[:, negative]
        )

    def cuts(self, u: Floats, watched: Flags, is_safe: bool) -> Cuts:
        """Linearised at these voltages. If it `is_safe`, no true dispatch is cut off."""
        graph, steps, v = self._graph, self._steps, 1 + u
        slopes, by_loss, value, lower, upper, penalty = self._quantities(u, watched)
        adjoint = np.zeros_like(slopes)
        if len(graph.free):
            by_free = slopes[:, :, graph.free].transpose(0, 2, 1)
            solved = splu(self._free_jacobian(v)).solve(by_free.reshape(-1, slopes.shape[1]), "T")
            adjoint[:, :, graph.free] = solved.reshape(by_free.shape).transpose(0, 2, 1)
        constant = value - np.einsum("tcn,tn->tc", adjoint, graph.need(u) + steps.demand)
        by_loss = by_loss - adjoint[:, :, graph.a] * graph.share_at_a - adjoint[:, :, graph.b] / 2
        own, balance = np.arange(len(graph.held)), graph.variables.balance
        adjoint[:, own, graph.held] = -1
        constant[:, own] += steps.demand[:, graph.held]
        coefficients = adjoint[:, :, balance] * (balance >= 0)
        cuts = Cuts(coefficients, lower - constant, upper - constant, penalty)
        return self._made_safe(cuts, by_loss, u) if is_safe else cuts

    def _made_safe(self, cuts: Cuts, by_loss: Floats, u: Floats) -> Cuts:
        """`by_loss` is what a unit of each line's remainder adds, by step and cut.

        Beside each widened limit stands one that needs no ceiling: the limit plus so much of the
        balances that every remainder adds to the sum.
        """
        most, least = by_loss.max(axis=2, initial=0), by_loss.min(axis=2, initial=0)
        ceiling, held = self._remainder(u)[:, None], len(self._graph.held)
        lower = cuts.lower - most * np.where(most > NOISE, ceiling, 0)
        upper = cuts.upper - least * np.where(least < -NOISE, ceiling, 0)

        def balances(values: Floats) -> Floats:
            return np.asarray(values[:, :held].sum(axis=1, keepdims=True))

        weight = (-by_loss[:, held:] / balances(by_loss).clip(NOISE)).max(axis=2, initial=0)
        is_sound = (balances(by_loss) > NOISE).all(axis=2) & (weight > NOISE)
        summed = cuts.coefficients[:, held:] + weight[:, :, None] * balances(cuts.coefficients)
        limit = np.where(is_sound, cuts.upper[:, held:] + weight * balances(cuts.upper), np.inf)
        return Cuts(
            np.hstack([cuts.coefficients, summed]),
            np.hstack([lower, np.full(limit.shape, -np.inf)]),
            np.hstack([upper, limit]),
            np.r_[cuts.penalty, cuts.penalty[held:]],
        )

    def _line_slopes(self, v: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Of the power into a line at a and at b, in the w of a and of b: aa, ab, ba, bb."""
        graph = self._graph
        ratio, half = v[:, graph.b] / v[:, graph.a], graph.g / 2
        by_a, by_b, share = graph.g * (1 - ratio), graph.g * (1 - 1 / ratio), graph.share_at_a
        return half + share * by_a, share * by_b - half, by_a / 2 - half, half + by_b / 2

    def _free_jacobian(self, v: Floats) -> sparse.csc_array:
        """Of all steps, along the diagonal."""
        graph = self._graph
        place = np.full(graph.size, -1)
        place[graph.free] = np.arange(len(graph.free))
        a, b = place[graph.a], place[graph.b]
        rows, columns = np.r_[a, a, b, b], np.r_[a, b, a, b]
        kept, first = (rows >= 0) & (columns >= 0), len(graph.free) * np.arange(len(v))[:, None]
        values = np.hstack(self._line_slopes(v))[:, kept].ravel()
        return sparse.csc_array(
            (values, ((first + rows[kept]).ravel(), (first + columns[kept]).ravel()))
        )

    def _quantities(self, u: Floats, watched: Flags) -> tuple[Floats, ...]:
        """What each held balance needs, each watched w, and each watched current either way.

        For each: its slopes in w and in the lines' losses, its value, its bounds and its penalty.
        A current is within its limit if g (w_a - w_b) is within the limit times v_a + v_b.
        """
        graph, network, v = self._graph, self._graph.network, 1 + u
        nodes = network.banded_nodes[watched[: len(network.banded_nodes)]]
        lines = np.repeat(network.limited_lines[watched[len(network.banded_nodes) :]], 2)
        sizes = [len(graph.held), len(nodes), len(lines)]
        slopes, by_loss = (
            np.zeros((len(u), sum(sizes), graph.size)),
            np.zeros((sum(sizes), len(graph.g))),
        )
        _, at_nodes, at_lines = np.split(np.arange(sum(sizes)), np.cumsum(sizes[:2]))

        by_loss[: sizes[0]] = graph.loss_shares[:, graph.held].toarray().T
        _, ab, ba, _ = self._line_slopes(v)
        for near, far, slope in ((graph.a, graph.b, ab), (graph.b, graph.a, ba)):
            own = np.flatnonzero(~np.isnan(graph.held_u[near]))
            places = far[own], np.searchsorted(graph.held, near[own])
            np.add.at(slopes.T, places, slope[:, own].T)
        slopes[:, at_nodes, nodes] = 1
        a, b, most = graph.a[lines], graph.b[lines], network.max_current[lines]
        g = graph.g[lines] * np.resize([1, -1], len(lines))
        slopes[:, at_lines, a], slopes[:, at_lines, b] = (
            g - most / 2 / v[:, a],
            -g - most / 2 / v[:, b],
        )

        overload = (g * (u[:, a] - u[:, b]) - most) * (v[:, a] + v[:, b])
        least_w = (1 + network.min_u) ** 2 if np.isfinite(network.min_u) else -np.inf
        return (
            slopes,
            by_loss,
            np.hstack([graph.need(u)[:, graph.held], v[:, nodes] ** 2, overload]),
            np.repeat([0, least_w, -np.inf], sizes),
            np.repeat([0, (1 + network.max_u) ** 2, 0], sizes),
            np.r_[np.repeat([np.inf, 0.5], sizes[:2]), 0.5 / most],
        )

    def _remainder(self, u: Floats) -> Floats:
        """By step, the most by which the lines' losses can exceed their tangents at `u`."""
        graph, free, v = self._graph, self._graph.free, 1 + u
        ends, current = (self._low_u, self._high_u), (u @ graph.conductance)[:, free]
        with np.errstate(all="ignore"):
            powers = [
                (x @ graph.supply - self._steps.demand)[:, free] for x in (self.lower, self.upper)
            ]
            moves = [np.abs(p / (1 + end[:, free]) - current) for p in powers for end in ends]
            move, shift = (
                np.max(moves, axis=0),
                np.max([np.abs(end - u) for end in ends], axis=(0, 2)),
            )
            loss = (graph.g * (u[:, graph.a] - u[:, graph.b]) ** 2).sum(axis=1)
            root = np.sqrt((move * graph.rise(move)).sum(axis=1)) * v.max(axis=1) + shift * np.sqrt(
                loss
            )
            return np.where(np.isnan(root), np.inf, (root / v.min(axis=1)) ** 2)
