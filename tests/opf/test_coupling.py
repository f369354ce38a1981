"""The problem carries more than today's devices ask of it."""

import numpy as np
import pytest

from dcdispatch.opf.problem import Coupling, Network, Problem, Settings, Steps, Structure, Variables
from dcdispatch.opf.solver import Solver
from tests.support import BACKENDS


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_constraint_moves_power_between_two_networks(backend):
    """A supply at node 0 feeds node 1 by a line. A converter of 80% feeds node 2 from there."""
    none, nothing = np.empty(0, np.int64), np.empty(0)
    network = Network(
        held_u=np.array([0, np.nan, 0]), min_u=-np.inf, max_u=np.inf, drop=0.1,
        line_from=np.array([0]), line_to=np.array([1]), g=np.ones(1),
        max_current=np.array([np.inf]), droop_node=none, droop_g=nothing, droop_u=nothing,
    )  # fmt: skip
    variables = Variables(
        balance=np.arange(3), exponent=np.zeros(3, np.int64), loss=np.zeros(3), penalty=np.zeros(3),
        is_load=np.zeros(3, bool), is_holder=np.array([True, False, True]),
        opposed=none.reshape(0, 2), burn=nothing,
    )  # fmt: skip
    figures = [[0, 0, 0.072]], [[0, -1, 0]], [[1, 0, 1]], [[1, 0, 0]], [[]]
    steps = Steps(np.array([False]), *(np.array(figure, float) for figure in figures))
    zero = np.zeros(1)
    converter = Coupling(
        np.array([0, 0]), np.array([1, 2]), np.array([0.8, 1]), zero, zero, zero + np.inf
    )
    structure = Structure(network, variables, Settings(minimise_cost=True))
    plan = Solver(structure, backend).solve_plan(Problem(steps, converter), None)
    assert plan.x[0] == pytest.approx([0.1, -0.09, 0.072], abs=1e-7)
    assert plan.bound[0] == pytest.approx(0.1, rel=1e-6)
