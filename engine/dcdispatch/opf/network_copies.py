"""One structure that holds several topologies of a network side by side, and the way back.

Its nodes are those of each copy in turn. Its variables are, in order:

    the quantities, which enter no balance, and so are needed only once
    the power variables of each copy, which are 0 unless that copy is in use
    the slacks, which supply the no-load losses of a copy that idles, and are free at a dead node
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from dcdispatch.common.arrays import Flags, Floats, Ints
from dcdispatch.opf.discrete.least_power import NO_COLUMN, LeastPowers, PlanWithLeastPowers
from dcdispatch.opf.network import Network, Poles
from dcdispatch.opf.problem import Coupling, PlanProblem, Solution, Steps, Structure, Variables

# A slack's power has a price like any other. At a price of 0 the proof would find no curvature.
SLACK_COST = 1.0
_NO_BALANCE = -1
_BY_PAIR = ("opposed", "burn", "pieces")  # All other fields of `Variables` are by variable.


@dataclass(frozen=True, eq=False)
class Topology:
    """A structure's network as it is switched in some steps. It has the same nodes."""

    network: Network  # Its dead nodes are fixed at nominal voltage.
    balance_of: Ints  # By the structure's balance: its own. A source with droop may have none here.
    is_dead: Flags  # by node
    is_unsupplied: Flags  # By node: it is fixed, although no unit regulates it.
    # These are by variable.
    is_regulator: Flags
    is_off: Flags  # Its bounds are 0, so it need not join two balances.


class NetworkCopies:
    """The `structure` of some topologies together. `in_use` is always the copy of each step.

    A switch must be one variable for all steps. So each of the `shared_columns` also gets a
    quantity, which a constraint keeps equal to the power in the copy that is in use.
    """

    def __init__(
        self, original: Structure, topologies: Sequence[Topology], shared_columns: Ints
    ) -> None:
        self._original = original
        self._topologies = topologies
        networks = [topology.network for topology in topologies]
        nodes = original.network.nodes
        count = len(topologies)

        # These are by copy, and then by the original's node or balance.
        self._node = np.arange(count * nodes).reshape(count, nodes)
        own_balances = _own_balances(networks)
        self._balance = np.array(
            [own[t.balance_of] for own, t in zip(own_balances, topologies, strict=True)]
        )
        self._is_dead = np.array([topology.is_dead for topology in topologies])

        is_power = original.variables.balance >= 0
        self._powers = np.flatnonzero(is_power)
        self._shared_powers = shared_columns[is_power[shared_columns]]
        self._single = np.union1d(np.flatnonzero(~is_power), self._shared_powers)
        # By copy and original column, the column that stands for it while that copy is in use.
        self._column = np.empty((count, len(is_power)), dtype=np.int64)
        self._column[:, self._single] = np.arange(len(self._single))
        copied = len(self._single) + np.arange(count * len(self._powers))
        self._column[:, self._powers] = copied.reshape(count, -1)
        self._first_slack = len(self._single) + len(copied)

        slack_balances = self._lay_out_slacks(own_balances)
        self._width = self._first_slack + len(slack_balances)
        self.structure = replace(
            original, network=_side_by_side(networks), variables=self._variables(slack_balances)
        )

    def _lay_out_slacks(self, own_balances: list[Ints]) -> Ints:
        """Note each slack's copy, cost, and whether it is always free. Return their balances."""
        can_idle = len(self._topologies) > 1
        parts = []
        for copy, topology in enumerate(self._topologies):
            network = topology.network
            droops = len(network.droop_node)
            is_always_free = np.pad(topology.is_unsupplied, (0, droops))
            is_regulated = np.pad(network.is_reference, (0, droops), constant_values=True)
            cost = np.full(network.balances, SLACK_COST * self._original.settings.minimise_cost)
            if network.poles is not None:
                cost[np.flatnonzero(network.poles.is_neutral)] = 0
            chosen = np.flatnonzero(is_regulated if can_idle else is_always_free)
            copies = np.full(len(chosen), copy)
            parts.append((own_balances[copy][chosen], copies, cost[chosen], is_always_free[chosen]))
        balances, copies, costs, is_always_free = map(np.concatenate, zip(*parts, strict=True))
        self._slack_copy = copies
        self._slack_cost = costs
        self._is_slack_always_free = is_always_free
        return np.asarray(balances)

    def _variables(self, slack_balances: Ints) -> Variables:
        original = self._original.variables
        by_variable = {}
        for name in (field.name for field in fields(Variables) if field.name not in _BY_PAIR):
            values = getattr(original, name)
            by_variable[name] = np.zeros(self._width, values.dtype)
            by_variable[name][self._column] = values
        by_variable["balance"][:] = _NO_BALANCE
        by_variable["far"][:] = _NO_BALANCE
        for copy, topology in enumerate(self._topologies):
            far = np.where(topology.is_off, _NO_BALANCE, original.far)[self._powers]
            columns = self._column[copy, self._powers]
            by_variable["balance"][columns] = self._balance[copy, original.balance[self._powers]]
            by_variable["far"][columns] = np.where(far < 0, far, self._balance[copy, far])
            by_variable["is_regulator"][columns] = topology.is_regulator[self._powers]
        for name in ("far_gain", "far_square"):
            by_variable[name][by_variable["far"] < 0] = 0
        by_variable["balance"][self._first_slack :] = slack_balances
        by_variable["is_regulator"][self._first_slack :] = True
        # A pair of quantities is the same in all copies, and counts once.
        pairs = np.vstack(list(self._column[:, original.opposed]))
        firsts = np.sort(np.unique(pairs[:, 0], return_index=True)[1])
        return Variables(
            **by_variable,
            opposed=pairs[firsts],
            burn=np.tile(original.burn, len(self._topologies))[firsts],
            pieces=np.vstack(list(self._column[:, original.pieces])),
        )

    def spread(self, values: Floats, in_use: Ints) -> Floats:
        """Return values by step and original column in the columns in use, and 0 in the others."""
        if not values.size:
            return values
        spread = np.zeros((len(values), self._width))
        np.put_along_axis(spread, self._column[in_use], values, axis=1)
        return spread

    def steps(self, steps: Steps, in_use: Ints) -> Steps:
        """Return the original's steps for the copies."""
        demand = np.zeros((len(steps), self.structure.network.balances))
        np.add.at(demand, (np.arange(len(steps))[:, None], self._balance[in_use]), steps.demand)
        is_free = self._is_slack_always_free | (self._slack_copy != in_use[:, None])
        bounds = []
        for original, endless in ((steps.lower, -np.inf), (steps.upper, np.inf)):
            bound = self.spread(original, in_use)
            bound[:, : len(self._single)] = original[:, self._single]
            bound[:, self._first_slack :] = np.where(is_free, endless, 0)
            bounds.append(bound)
        cost = self.spread(steps.cost, in_use)
        cost[:, self._first_slack :] = self._slack_cost
        square_cost = self.spread(steps.square_cost, in_use)
        preference = self.spread(steps.preference, in_use)
        return Steps(steps.missing, demand, bounds[0], bounds[1], cost, square_cost, preference)

    def problem(self, problem: PlanProblem, in_use: Ints) -> PlanProblem:
        """Return the original's plan for the copies."""
        step, column = np.divmod(problem.coupling.variable, self._column.shape[1])
        variable = step * self._width + self._column[in_use[step], column]
        coupling = replace(problem.coupling, variable=variable)
        switching = problem.switching
        if switching is not None:
            one_column = self._column[0].copy()
            one_column[self._single] = np.arange(len(self._single))
            switching = replace(
                switching,
                columns=one_column[switching.columns],
                followers=one_column[switching.followers],
            )
            coupling = self._with_shared_powers(coupling, one_column, in_use)
        if isinstance(problem, PlanWithLeastPowers):
            problem = replace(
                problem, least_powers=self._least_powers(problem.least_powers, in_use)
            )
        steps = self.steps(problem.steps, in_use)
        return replace(problem, steps=steps, coupling=coupling, switching=switching)

    def _least_powers(self, entries: LeastPowers, in_use: Ints) -> LeastPowers:
        """Return the least powers on the variables of the copy that each entry's step uses."""
        copy = in_use[entries.step]
        has_opposite = entries.opposite != NO_COLUMN
        return replace(
            entries,
            column=self._column[copy, entries.column],
            opposite=np.where(has_opposite, self._column[copy, entries.opposite], NO_COLUMN),
        )

    def _with_shared_powers(self, coupling: Coupling, one_column: Ints, in_use: Ints) -> Coupling:
        """Return the constraints, with those that make each shared power equal to its quantity."""
        first_columns = self._width * np.arange(len(in_use))[:, None]
        quantities = (first_columns + one_column[self._shared_powers]).ravel()
        powers = (first_columns + self._column[in_use][:, self._shared_powers]).ravel()
        count = len(powers)
        numbers = len(coupling) + np.arange(count)
        return Coupling(
            constraint=np.r_[coupling.constraint, numbers, numbers],
            variable=np.r_[coupling.variable, quantities, powers],
            gain=np.r_[coupling.gain, np.ones(count), -np.ones(count)],
            square=np.r_[coupling.square, np.zeros(2 * count)],
            lower=np.r_[coupling.lower, np.zeros(count)],
            upper=np.r_[coupling.upper, np.zeros(count)],
            penalty=np.r_[coupling.penalty, np.full(count, np.inf)],
        )

    def original_solution(self, solution: Solution, in_use: Ints) -> Solution:
        """Return a solution of the copies as one of the original structure."""

        def gathered(values: Floats, places: Ints) -> Floats:
            return np.take_along_axis(values, places[in_use], axis=1) if values.size else values

        is_dead = self._is_dead[in_use]
        u = gathered(solution.u, self._node)
        u[is_dead] = np.nan
        dual = gathered(solution.dual, self._balance)
        dual[:, : u.shape[1]][is_dead & solution.converged[:, None]] = 0
        idle_cost = self._cost_of_idling(solution, in_use)
        return replace(
            solution,
            u=u,
            x=gathered(solution.x, self._column),
            dual=dual,
            coupling_worth=gathered(solution.coupling_worth, self._column),
            objective=solution.objective - idle_cost,
            bound=solution.bound - idle_cost,
        )

    def _cost_of_idling(self, solution: Solution, in_use: Ints) -> float:
        """Return the part of a plan's objective that comes from the copies which are not in use."""
        if len(self._topologies) == 1:
            return 0.0
        network = self.structure.network
        copy_of_line = network.line_from // self._original.network.nodes
        is_idle = copy_of_line != in_use[:, None]
        losses = (network.currents(solution.u) ** 2 / network.g)[is_idle].sum()
        slack_cost = (solution.x[:, self._first_slack :] @ self._slack_cost).sum()
        return float(self.structure.true_loss_weight * losses + slack_cost)


def _own_balances(networks: Sequence[Network]) -> list[Ints]:
    """Return where each network's balances lie among all. All nodes come before all droops."""
    nodes = networks[0].nodes
    next_droop = len(networks) * nodes
    balances = []
    for copy, network in enumerate(networks):
        droops = next_droop + np.arange(len(network.droop_node))
        balances.append(np.r_[copy * nodes + np.arange(nodes), droops])
        next_droop += len(droops)
    return balances


def _side_by_side(networks: Sequence[Network]) -> Network:
    """Return one network whose parts are these, which all have the same number of nodes."""
    first = networks[0]

    def joined(records: Sequence[object], name: str, holds_nodes: bool) -> np.ndarray:
        parts = [getattr(record, name) for record in records]
        if holds_nodes:
            parts = [part + copy * first.nodes for copy, part in enumerate(parts)]
        return np.concatenate(parts)

    poles = None
    if first.poles is not None:
        all_poles = [network.poles for network in networks]
        names = (field.name for field in fields(Poles))
        poles = Poles(*(joined(all_poles, name, name in ("second", "beside")) for name in names))
    arrays = {
        field.name: joined(
            networks, field.name, field.name in ("line_from", "line_to", "droop_node")
        )
        for field in fields(Network)
        if field.name not in ("drop", "poles")
    }
    return Network(**arrays, drop=first.drop, poles=poles)
