"""Plans whose size calls for another way of solving them: large fleets, and very short steps."""

import numpy as np
import pandas as pd
import pytest

import dcdispatch
from dcdispatch.opf.discrete import search
from dcdispatch.opf.native import coupling_order, plan_model
from tests.reference.audit import audit


def site(step, count, **profiles):
    """Return the keys of a priced site with two buses, and with these profiles."""
    time = pd.date_range("2026-03-10", periods=count, freq=step, tz="UTC")
    return {
        "name": "site",
        "timezone": "UTC",
        "objective": "cost",
        "network": {"nominal_voltage_v": 750},
        "lines": [{"from_bus": "a", "to_bus": "b", "resistance_ohm": 0.01}],
        "profiles": pd.DataFrame(profiles, index=time),
    }


@pytest.mark.parametrize("yards", [1, 4])
def test_a_large_fleet_is_eliminated_first_and_gets_the_conic_backends_cost(monkeypatch, yards):
    rng = np.random.default_rng(0)
    keys = site("1h", 12, buy=rng.uniform(0.1, 0.3, 12))
    keys["sources"] = [{"name": "grid", "bus": "a", "import_price": "buy", "max_kw": 200}]
    keys["lines"] += [
        {"from_bus": "b", "to_bus": f"yard {yard}", "resistance_ohm": 0.02} for yard in range(yards)
    ]
    keys["flexible_loads"] = [
        {
            "name": f"van {number}",
            "bus": f"yard {number % yards}",
            "energy_kwh": float(rng.uniform(5, 30)),
            "max_kw": 11,
            "start": f"2026-03-10 0{rng.integers(4)}:00",
            "end": f"2026-03-10 0{rng.integers(7, 10)}:00",
        }
        for number in range(40)
    ]
    orders = []

    def watched_order(variables, coupling):
        orders.append(coupling_order.coupling_order(variables, coupling))
        return orders[-1]

    monkeypatch.setattr(plan_model, "coupling_order", watched_order)
    native = dcdispatch.solve(dcdispatch.Case(**keys), backend="native")
    conic = dcdispatch.solve(dcdispatch.Case(**keys), backend="conic")
    assert [(order.early, order.is_node_by_node) for order in orders] == [(40, yards > 1)]
    audit(keys, native)
    assert native.losses.cost.sum() == pytest.approx(conic.losses.cost.sum(), rel=1e-6)


def with_genset(load_kw, buy, import_kw):
    """Return a site in steps of a minute, whose genset gives 20 to 50 kW at 0.2 a kWh."""
    keys = site("1min", len(load_kw), load=load_kw / 50, buy=buy)
    keys["lines"][0]["resistance_ohm"] = 0
    grid = {"import_price": "buy", "min_kw": 0, "max_kw": import_kw}
    keys["sources"] = [{"name": "grid", "bus": "a", **grid}]
    keys["loads"] = [{"name": "works", "bus": "b", "power_kw": 50, "profile": "load"}]
    genset = {"switchable": True, "min_kw": 20, "max_kw": 50, "cost_per_kwh": 0.2}
    keys["generators"] = [{"name": "genset", "bus": "b", "start_cost": 0.1, **genset}]
    return keys


MINUTE = np.arange(420)
IS_DEAR = (MINUTE >= 103) & (MINUTE < 200)
IS_BUSY = (MINUTE >= 103) & (MINUTE < 107)


def test_a_genset_at_short_steps_switches_by_blocks_and_the_gap_covers_the_loss():
    assert len(MINUTE) > search.MOST_STEPS_SWITCHED_SINGLY
    keys = with_genset(np.full(420, 30.0), np.where(IS_DEAR, 0.5, 0.1), import_kw=100)
    results = dcdispatch.solve(dcdispatch.Case(**keys))
    audit(keys, results)
    # Each minute takes 0.5 kWh. At best the genset runs for 97 minutes. By blocks it starts three
    # minutes early, at its least output.
    best = 0.5 * (97 * 0.2 + 323 * 0.1) + 0.1
    cost = results.losses.cost.sum()
    assert cost == pytest.approx(best + 3 * 20 / 60 * (0.2 - 0.1), rel=1e-6)
    assert cost * (1 - results.convergence.optimality_gap[0]) <= best


def test_a_genset_switches_within_a_block_where_nothing_else_keeps_the_limits():
    # The grid cannot carry the four busy minutes, and the genset cannot run in any other.
    keys = with_genset(np.where(IS_BUSY, 40.0, 5.0), np.full(420, 0.1), import_kw=25)
    results = dcdispatch.solve(dcdispatch.Case(**keys))
    assert set(results.losses.status) == {"solved"}
    best = (416 * 5 * 0.1 + 4 * (20 * 0.2 + 20 * 0.1)) / 60 + 0.1
    assert results.losses.cost.sum() == pytest.approx(best, rel=1e-6)
