"""The benchmarks of plans and backtests. `tests.benchmarks.speed` runs them."""

import sys
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import dcdispatch
from tests.backtesting.measured_sites import EACH_HOUR, erratic, replay, shop, write_measured
from tests.benchmarks import workloads
from tests.benchmarks.mixed_sites import SEEDS, mixed_site
from tests.benchmarks.timing import best_of, command, ipopt, ours, show
from tests.reference.ipopt import COLD, WARM, Ipopt
from tests.reference.whole_plan import WholePlan
from tests.support import COMMAND


def _daily_plans_against_ipopt(keys):
    """Return our seconds and IPOPT's. Each battery ends every day as it began it."""
    for battery in keys["batteries"]:
        battery["final_soc"] = battery["initial_soc"]
    seconds, losses = ours(keys, 5)
    theirs, expected = ipopt(keys, len(losses), together=24)
    assert abs(losses.cost.sum() - expected.sum()) <= 1e-5 * np.abs(expected).sum()
    return seconds, theirs


def batteries(_):
    for limits, highest_pu in (("no limit binds", 1.1), ("a voltage limit binds", 1.005)):
        keys = workloads.priced_year(batteries=2) | {"timezone": "Etc/GMT-1"}  # days of 24 hours
        keys["network"] |= {"min_voltage_pu": 0.9, "max_voltage_pu": highest_pu}
        june = keys | {"profiles": keys["profiles"][24 * 151 : 24 * 181]}
        for span, span_keys in (("a month", june), ("a year", keys)):
            seconds, theirs = _daily_plans_against_ipopt(span_keys)
            show(f"two batteries, {span}, {limits}", seconds, "IPOPT", theirs)
            buses = dcdispatch.solve(dcdispatch.Case(**span_keys)).buses
            at_limit = buses.time[buses.voltage_pu > highest_pu - 1e-7]
            print(f"  at the limit on {at_limit.dt.date.nunique()} days")


def mixed_sites(_):
    ratios = {}
    for seed in SEEDS:
        kind, keys = mixed_site(seed)
        if kind == "depot":
            seconds, _ = ours(keys, 5)
            peer = WholePlan(keys, COLD)
            answers = [peer.solve() for _ in range(3)]
            theirs = min(answer.seconds for answer in answers)
            objective = peer.plain.objective(dcdispatch.solve(dcdispatch.Case(**keys)))
            assert_allclose(objective, answers[0].objective, rtol=1e-5)
        else:
            seconds, theirs = _daily_plans_against_ipopt(keys)
        name = f"{kind}, {len(keys['loads']) + 1} buses, seed {seed}"
        show(f"  {name}", seconds, "IPOPT", theirs)
        ratios[name] = theirs / seconds
    worst = min(ratios, key=ratios.get)
    print(
        f"{len(ratios)} mixed sites against IPOPT: median {np.median([*ratios.values()]):.3g}, "
        f"worst {ratios[worst]:.3g} ({worst}), best {max(ratios.values()):.3g}"
    )


def backtests(_):
    keys = shop(profiles=erratic(days=365), lines=[])
    for units in ("sources", "loads", "generators", "batteries"):
        keys[units] = [unit | {"bus": "home"} for unit in keys[units]]
    path = write_measured(keys, Path("one bus"))
    backtest = (*COMMAND, "backtest", path, "--control", "plan", "--start", "2026-02-01")
    seconds, _ = command(*backtest, "--out", "out", runs=2)
    pandas, _ = command(sys.executable, "-c", "import pandas", runs=9)
    show("import pandas", pandas, "backtest of eleven months", seconds)

    keys = workloads.site_in_summer() | {"schedule": EACH_HOUR}
    days = 14
    first = len(keys["profiles"]) - 24 * (days + 1)
    start, end = (f"{keys['profiles'].index[hour]:%F}" for hour in (first + 12, -12))
    paths = iter([write_measured(keys, Path(f"site {run}")) for run in range(3)])
    seconds, results = best_of(3, lambda: replay(next(paths), "plan", start, end))
    assert list(results.losses.status) == ["solved"] * 24 * days
    show("a backtest of the site, 14 days", seconds, "IPOPT, warm", _ipopt_loop(keys, first, days))


def _ipopt_loop(keys, first, days):
    """Return IPOPT's seconds for a plan of 24 hours each hour, each from the plan before.

    It is given the true values, and it neither forecasts nor plays a step.
    """
    timings = []
    for options in (WARM, COLD):
        peer = Ipopt(keys, 24, options)
        answers = [peer.solve(hour) for hour in range(first, first + 24 * days)]
        assert all(answer.succeeded for answer in answers)
        timings.append(sum(answer.seconds for answer in answers))
    return min(timings)


def fine_steps(_):
    five, one = (ours(workloads.genset_day(step), 1) for step in ("5min", "1min"))
    assert {*five[1].status, *one[1].status} == {"solved"}
    show("a genset's day in steps of five minutes", five[0], "of one minute", one[0])
