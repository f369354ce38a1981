"""Coupled steps in the kernel's tables: what each step keeps, and the constraints between them.

The layout depends only on the pattern of the problem, so the next plan can mostly use it again.

A variable that enters no balance but several coupling constraints, such as a stored energy, may be
a state. It then stays an unknown of the KKT system. It takes the place of the voltage in the vertex
of its first constraint, which is called its host. Its other terms are called carried terms.
"""

import math

import numpy as np

from dcdispatch.common.arrays import Flags, Floats, Ints
from dcdispatch.opf.kernel import lane_records, records
from dcdispatch.opf.kernel.records import Model, Table
from dcdispatch.opf.kernel.reduction import Reduction
from dcdispatch.opf.kernel.simd import WIDTH
from dcdispatch.opf.native.coupling_order import coupling_order
from dcdispatch.opf.native.passive_nodes import (
    passive_nodes_first,
    touches_passive_node,
    without_passive_nodes,
)
from dcdispatch.opf.native.sparsity import defer_updates, entries_for
from dcdispatch.opf.native.step_model import step_model
from dcdispatch.opf.problem import Coupling, Steps, Structure

# A cost far above the prices, such as a demand charge, spreads over the duals of several steps. A
# start with duals of this share of it, within this limit, saves a fifth of the iterations.
SHARE_OF_DEAREST = 0.25
MOST_DUAL_SCALE = 25.0


class PlanModel:
    """The kernel's tables for all plans with one pattern and one set of watched limits.

    `step` is one step without its passive nodes, and `plan` is the subproblem of all steps.
    `reduction` has the working space for the passive nodes, and says where each step is in `plan`.

    The plan's variables are the problem's own, step by step. Those of the steps' limits follow.
    Last come two slacks for each coupling constraint that is not a hard equation.
    """

    def __init__(
        self, structure: Structure, steps: int, coupling: Coupling, watched: Flags
    ) -> None:
        self._structure = structure
        self._steps = steps
        self._loss_cost = structure.loss_weight * structure.variables.loss
        self._penalties = structure.variables.penalties(steps)
        self._with_slack = np.flatnonzero(coupling.has_slack)
        self._loaded_gains: bytes | None = None

        free_nodes, passive = passive_nodes_first(structure, coupling, watched)
        whole = step_model(structure, free_nodes, watched)
        self.step = without_passive_nodes(whole, passive)
        self._droop_vertices = self._droops_that_are_vertices(coupling)
        # These say where constraints are in the plan: by step and the step's own constraint, and
        # by coupling constraint.
        self._constraint_at, self._coupling_at = self._place_constraints(coupling)
        self.plan, entry_at = self._lay_out(coupling)

        groups = math.ceil(steps / WIDTH)  # The lanes take this many steps at once.
        self.reduction = Reduction(
            network=lane_records.pack_network(whole),
            lines=whole.lines[touches_passive_node(whole.lines, passive)],
            nodes=lane_records.aligned_zeros(lane_records.WIDE_NODE, groups, len(whole.vertices)),
            blocks=lane_records.aligned_zeros(lane_records.WIDE_BLOCK, groups, len(whole.entries)),
            constraint_at=self._constraint_at,
            entry_at=entry_at,
        )

    def _droops_that_are_vertices(self, coupling: Coupling) -> Ints:
        """Return the step's droop constraints if any droop source is coupled, and otherwise none.

        A droop constraint is usually local, but a coupling constraint can only join vertices.
        """
        network = self._structure.network
        variables = self._structure.variables
        coupled_balances = variables.balance[coupling.variable % len(variables)]
        count = len(network.droop_node) if (coupled_balances >= network.nodes).any() else 0
        return len(self.step.vertices) + np.arange(count)

    @property
    def _vertices_per_step(self) -> int:
        return len(self.step.vertices) + len(self._droop_vertices)

    def _place_constraints(self, coupling: Coupling) -> tuple[Ints, Ints]:
        """Return where each step's constraints are in the plan, and where the coupling ones are.

        The early coupling constraints come first, if there are any. The steps' vertices follow,
        and then the other coupling constraints. The steps' local ones come last.
        """
        steps = self._steps
        order = coupling_order(self._structure.variables, coupling)
        places = order.early + np.arange(steps * self._vertices_per_step)
        if order.is_node_by_node:
            vertices_at = np.ascontiguousarray(places.reshape(-1, steps).T)
        else:
            vertices_at = places.reshape(steps, -1)
        rank = np.argsort(order.constraints)
        coupling_at = np.where(rank < order.early, rank, vertices_at.size + rank)
        local_count = len(self.step.constraints) - self._vertices_per_step
        first_local = vertices_at.size + len(coupling)
        locals_at = first_local + np.arange(steps * local_count).reshape(steps, local_count)
        return np.hstack([vertices_at, locals_at]), coupling_at

    def _in_every_step(self, constraints: Ints) -> Ints:
        """Return where these constraints of a step are in the plan, for all steps end to end."""
        return self._constraint_at[:, constraints].ravel()

    def _lay_out(self, coupling: Coupling) -> tuple[Model, Ints]:
        """Return the plan's model, and where each step's entries are in it, by step and entry."""
        vertices = self._vertices()
        variables = self._variables()
        terms, owner = self._terms(coupling, len(variables))
        _assign_terms(variables, terms, owner)
        self._mark_states(variables)

        # Any two terms of a variable join their constraints. A state joins only its host to each.
        term_a, term_b = _pairs_of_terms(owner)
        is_of_state = variables["is_state"][owner[term_a]]
        is_from_host = is_of_state & (term_a == variables["first_term"][owner[term_a]])
        hosts = terms["constraint"][term_a[is_from_host]]
        self._carried_terms = term_b[is_from_host]
        carried_to = terms["constraint"][self._carried_terms]
        self._is_carried_down = hosts < carried_to

        products = np.zeros(np.count_nonzero(~is_of_state), records.PRODUCT)
        products["term_a"] = term_a[~is_of_state]
        products["term_b"] = term_b[~is_of_state]
        products["variable"] = owner[products["term_a"]]

        edges = [
            self._edges_within_steps(),
            (terms["constraint"][products["term_a"]], terms["constraint"][products["term_b"]]),
            (hosts, carried_to),
        ]
        entries, (of_steps, of_products, self._carried_entries) = entries_for(vertices, edges)
        products["entry"] = of_products
        is_dual_only = np.zeros(len(vertices), dtype=np.bool_)
        is_dual_only[self._coupling_at] = True
        is_dual_only[hosts] = False
        defer_updates(vertices, entries, is_dual_only)

        plan = self.step._replace(
            vertices=vertices,
            entries=entries,
            constraints=self._constraints(),
            variables=variables,
            terms=terms,
            products=products,
            state=self.step.state.copy(),
        )
        return plan, of_steps.reshape(self._steps, -1)

    def _vertices(self) -> Table:
        """Return the plan's vertices. Only those of the steps' nodes have a voltage to move."""
        count = self._steps * self._vertices_per_step + len(self._coupling_at)
        vertices = np.zeros(count, records.VERTEX)
        of_steps = self._constraint_at[:, : len(self.step.vertices)]
        for flag in ("is_fixed", "is_reference"):
            vertices[flag] = True
            vertices[flag][of_steps] = self.step.vertices[flag]
        return vertices

    def _constraints(self) -> Table:
        """Return the plan's constraints. The kernel fills in the steps' figures."""
        count = self._constraint_at.size + len(self._coupling_at)
        constraints = np.zeros(count, records.CONSTRAINT)
        constraints["kind"][self._coupling_at] = records.COUPLING
        local = np.arange(self._vertices_per_step, len(self.step.constraints))
        their_nodes = self.step.constraints["node"][local]
        constraints["node"][self._in_every_step(local)] = self._in_every_step(their_nodes)
        return constraints

    def _step_variables(self) -> tuple[Table, Table]:
        """Return one step's variables that are the problem's own, and those of its limits."""
        decisions, of_limits = np.split(self.step.variables, self.step.state["decision_count"])
        return decisions, of_limits

    def _variables(self) -> Table:
        """Return the plan's variables. `load` gives them their bounds and costs."""
        _, of_limits = self._step_variables()
        decisions = np.zeros((self._steps, len(self._structure.variables)), records.VARIABLE)
        decisions["exponent"] = self._structure.variables.exponent
        slacks = np.zeros(2 * len(self._with_slack), records.VARIABLE)
        return np.concatenate([decisions.ravel(), np.tile(of_limits, self._steps), slacks])

    def _terms(self, coupling: Coupling, variable_count: int) -> tuple[Table, Ints]:
        """Return the plan's terms sorted by their variables, and each term's variable."""
        steps = self._steps
        width = len(self._structure.variables)
        decisions, of_limits = self._step_variables()

        # `load` gives the coupling constraints' terms their gains.
        in_coupling = _unit_terms(self._coupling_at[coupling.constraint], 1.0)

        columns = np.repeat(decisions["column"], decisions["end_term"] - decisions["first_term"])
        step_terms = self.step.terms[: len(columns)]
        in_balances = _unit_terms(self._in_every_step(step_terms["constraint"]), 1.0)
        in_balances["linear"] = np.tile(step_terms["linear"], steps)
        in_balances["square"] = np.tile(step_terms["square"], steps)
        balance_owners = (width * np.arange(steps)[:, None] + columns).ravel()

        # Each variable of a limit, and each slack, has one term.
        in_limits = _unit_terms(self._in_every_step(of_limits["constraint"]), 1.0)
        of_slacks = _unit_terms(np.repeat(self._coupling_at[self._with_slack], 2), -1.0)
        other_owners = np.arange(steps * width, variable_count)

        terms = np.concatenate([in_coupling, in_balances, in_limits, of_slacks])
        owner = np.concatenate([coupling.variable, balance_owners, other_owners])
        order = np.argsort(owner, kind="stable")
        self._coupling_terms = np.argsort(order)[: len(in_coupling)]
        return terms[order], owner[order]

    def _mark_states(self, variables: Table) -> None:
        """Choose the states. Each coupling constraint can be the host of only one."""
        is_in_no_balance = np.tile(self._structure.variables.balance < 0, self._steps)
        decisions = variables[: len(is_in_no_balance)]
        has_several_terms = decisions["end_term"] - decisions["first_term"] > 1
        candidates = np.flatnonzero(is_in_no_balance & has_several_terms)
        _, first_at_host = np.unique(variables["constraint"][candidates], return_index=True)
        variables["is_state"][candidates[first_at_host]] = True

    def _edges_within_steps(self) -> tuple[Ints, Ints]:
        """Return the ends of each step's entries, and of the edges to its droop vertices."""
        droop_nodes = self.step.constraints["node"][self._droop_vertices]
        columns = np.r_[self.step.entries["column"], droop_nodes]
        rows = np.r_[self.step.entries["below"], self._droop_vertices]
        return self._in_every_step(columns), self._in_every_step(rows)

    def load(
        self, steps: Steps, coupling: Coupling, coupling_duals: Floats, penalty_weight: float
    ) -> None:
        """Fill the tables with the figures of one plan, which must have the model's pattern."""
        variables = self.plan.variables
        self.plan.state["penalty_weight"] = penalty_weight
        self.step.state["penalty_weight"] = penalty_weight
        dearest = np.abs(steps.cost).max(initial=0)
        self.plan.state["dual_scale"] = min(max(SHARE_OF_DEAREST * dearest, 1), MOST_DUAL_SCALE)
        first_slack = len(variables) - 2 * len(self._with_slack)

        decisions = variables[: steps.cost.size]
        cost = steps.cost_with_preference() + self._loss_cost + penalty_weight * self._penalties
        decisions["lower"] = steps.lower.ravel()
        decisions["upper"] = steps.upper.ravel()
        decisions["cost"] = cost.ravel()
        of_limits = variables[steps.cost.size : first_slack]
        of_limits["cost"] = penalty_weight * of_limits["penalty"]
        self._load_coupling_bounds(coupling, variables[first_slack:])
        self.plan.constraints["base_dual"][self._coupling_at] = coupling_duals

        # The gains seldom differ from one plan to the next.
        gains = coupling.gain.tobytes() + coupling.square.tobytes()
        if gains != self._loaded_gains:
            self._loaded_gains = gains
            self._load_gains(coupling)

    def _load_coupling_bounds(self, coupling: Coupling, slacks: Table) -> None:
        """Fill in what the sum of each coupling constraint must equal.

        For a hard equation that is a constant. For any other it is two slacks together: one within
        the allowed range, and one for a shortfall below it, which is 0 unless the bound is soft.
        """
        allowed, shortfall = slacks.reshape(-1, 2).T
        penalty = coupling.penalty[self._with_slack]
        is_soft = np.isfinite(penalty)
        allowed["lower"] = coupling.lower[self._with_slack]
        allowed["upper"] = coupling.upper[self._with_slack]
        shortfall["lower"] = np.where(is_soft, -np.inf, 0)
        shortfall["cost"] = np.where(is_soft, -penalty, 0)
        constants = coupling.lower.copy()
        constants[self._with_slack] = 0
        self.plan.constraints["exact"][self._coupling_at] = constants
        self.plan.constraints["demand"][self._coupling_at] = constants

    def _load_gains(self, coupling: Coupling) -> None:
        """Fill in the coupling terms' gains, and what follows from them in the KKT system."""
        plan = self.plan
        plan.terms["linear"][self._coupling_terms] = coupling.gain
        plan.terms["square"][self._coupling_terms] = coupling.square
        gain = plan.terms["linear"]
        plan.terms["gain"] = gain
        plan.state["has_squares"] = self._structure.variables.square_loss.any()
        plan.products["gain"] = gain[plan.products["term_a"]] * gain[plan.products["term_b"]]

        # A state stands where a voltage would, so its gains go into the Jacobian.
        states = plan.variables[plan.variables["is_state"]]
        plan.vertices["jacobian"][states["constraint"]] = -gain[states["first_term"]]
        carried_gain = gain[self._carried_terms]
        is_down = self._is_carried_down
        plan.entries["down"][self._carried_entries[is_down]] = -carried_gain[is_down]
        plan.entries["up"][self._carried_entries[~is_down]] = -carried_gain[~is_down]

    @property
    def coupling_duals(self) -> Floats:
        """The coupling constraints' duals at the point where the recursion stands."""
        duals: Floats = self.plan.constraints["base_dual"][self._coupling_at]
        return duals

    @property
    def caution(self) -> float:
        """How many times the curvature is added again, to shorten the moves."""
        return float(self.step.state["caution"][0])

    @caution.setter
    def caution(self, caution: float) -> None:
        self.step.state["caution"] = caution

    @property
    def size(self) -> int:
        """The number of vertex records in the tables, as a measure of their memory."""
        return int(self.reduction.nodes.size + len(self.plan.vertices))


def _unit_terms(constraints: Ints, sign: float) -> Table:
    """Return a term in each of these constraints, with a gain of 1 or -1."""
    terms = np.zeros(len(constraints), records.TERM)
    terms["constraint"] = constraints
    terms["linear"] = sign
    return terms


def _assign_terms(variables: Table, terms: Table, owner: Ints) -> None:
    """Give each variable the range of its terms, and the constraint of the first as its own."""
    counts = np.bincount(owner, minlength=len(variables))
    variables["end_term"] = counts.cumsum()
    variables["first_term"] = variables["end_term"] - counts
    has_terms = counts > 0
    variables["constraint"][has_terms] = terms["constraint"][variables["first_term"][has_terms]]


def _pairs_of_terms(owner: Ints) -> tuple[Ints, Ints]:
    """Return the earlier and the later of every two terms that belong to one variable.

    `owner` is each term's variable, and must be sorted.
    """
    earlier = [np.empty(0, np.int64)]
    later = [np.empty(0, np.int64)]
    for distance in range(1, len(owner)):
        with_partner = np.flatnonzero(owner[:-distance] == owner[distance:])
        if not len(with_partner):
            break
        earlier.append(with_partner)
        later.append(with_partner + distance)
    return np.concatenate(earlier), np.concatenate(later)
