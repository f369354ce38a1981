"""Random networks against IPOPT.

`python -m tests.benchmarks.stress [SEEDS] [BACKEND] [KIND...]`
"""

import sys
import tempfile
from collections import Counter
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import dcdispatch
from dcdispatch.design.running import design
from dcdispatch.study.pools import open_pool
from dcdispatch.study.running import unseen
from tests.reference.audit import audit
from tests.reference.busbar import Busbar
from tests.reference.ipopt import Ipopt
from tests.reference.plain import Plain
from tests.reference.random_cases import CHOICE_KINDS, MICROGRID_KINDS, NETWORK_KINDS, random_case
from tests.reference.random_designs import DESIGN_KINDS, random_design
from tests.reference.random_levels import LEVEL_KINDS, LEVEL_SITE_KINDS, random_levels
from tests.reference.random_poles import POLE_KINDS, POLE_SITE_KINDS, random_poles
from tests.reference.random_sites import SITE_KINDS, random_site
from tests.reference.siting import best_of_all_placements
from tests.reference.whole_plan import WholePlan
from tests.support import write_design

TARGET_GAP = 1e-3
CASE_KINDS = (*NETWORK_KINDS, *MICROGRID_KINDS, *CHOICE_KINDS, *LEVEL_KINDS, *POLE_KINDS)
PLAN_KINDS = (*SITE_KINDS, *LEVEL_SITE_KINDS, *POLE_SITE_KINDS)


def make(seed, kind):
    if kind in POLE_KINDS | POLE_SITE_KINDS:
        return random_poles(seed, kind)
    if kind in LEVEL_KINDS | LEVEL_SITE_KINDS:
        return random_levels(seed, kind)
    return (random_site if kind in SITE_KINDS else random_case)(seed, kind)


def _has_choices(keys):
    buy, sell = (keys["profiles"].get(price, 0) for price in ("buy", "sell"))
    return np.any(buy < 0) or np.any(sell > buy)


def best_of_all_directions(peer):
    answers = [peer.solve(shut=shut) for shut in product(*peer.opposed)]
    return min(answers, key=lambda answer: (not answer.succeeded, answer.objective))


def compare(seed, kind, backend="auto"):
    """Raise AssertionError on a wrong or a missed answer; otherwise count what was seen."""
    keys = make(seed, kind)
    results = dcdispatch.solve(dcdispatch.Case(**keys), backend=backend)
    audit(keys, results)
    losses, progress = results.losses, results.convergence
    counts = Counter(losses.status) + Counter(conic=(progress.backend == "conic").sum())
    counts["proven"] = (progress.optimality_gap <= 1e-6).sum()

    together = len(losses) if keys.get("batteries") else 1
    peer = Ipopt(keys, together, line_currents=True)
    objective = losses.cost if peer.plain.is_priced else losses.loss_kwh
    for first in range(0, len(losses), together):
        rows = slice(first, first + together)
        answer = best_of_all_directions(peer) if kind in CHOICE_KINDS else peer.solve(first)
        if not answer.succeeded:
            continue
        is_real = answer.burnt_kw <= 1e-8 * peer.base
        is_solved = (losses.status[rows] == "solved").all()
        assert is_solved or not is_real or peer.is_unstable(), (
            f"IPOPT solves step {first}, we have {set(losses.status[rows])}"
        )
        if is_solved and is_real:
            counts["compared"] += together
            ours, gap = objective[rows].sum(), progress.optimality_gap[first]
            noise = (
                1e-6 * abs(answer.objective)
                + (1e-8 if peer.plain.is_priced else 1e-10) * peer.base * together
            )
            excess = ours - answer.objective - noise
            assert not excess > gap * abs(ours), (
                f"the bound of step {first} is above IPOPT's answer"
            )
            excess -= (
                TARGET_GAP * abs(ours) * (together > 1 and not gap <= 1e-6 and _has_choices(keys))
            )
            can_burn = np.min(keys["profiles"].get("buy", 0)) < 0
            assert excess <= 0 or can_burn, (
                f"step {first}: {ours} against IPOPT's {answer.objective}"
            )
            counts["worse local optimum"] += together * int(excess > 0)
    return counts


def compare_site(seed, kind, backend="auto"):
    """Like `compare`, for a site that is one plan."""
    keys = make(seed, kind)
    plain, results = Plain(keys), dcdispatch.solve(dcdispatch.Case(**keys), backend=backend)
    audit(keys, results)
    steps, gap = len(results.losses), results.convergence.optimality_gap[0]
    counts = Counter(results.losses.status) + Counter(proven=steps * int(gap <= 1e-6))
    if "busbar" in kind:
        best = Busbar(keys).solve().cost
    else:
        answer = WholePlan(keys, line_currents=True).best_of_all_switchings()
        is_real = answer.succeeded and answer.burnt_kw <= 1e-8 * plain.rated_kw
        best = answer.objective if is_real else np.nan
    if not np.isnan(best):
        assert counts["solved"] == steps, (
            f"the peer solves it, we have {set(results.losses.status)}"
        )
        ours = plain.objective(results)
        excess = ours - best - 1e-6 * abs(best) - 1e-8 * plain.rated_kw * steps
        assert not excess > gap * abs(ours), "the bound is above the peer's answer"
        assert excess <= TARGET_GAP * abs(ours) * bool(plain.gensets), f"{ours} against {best}"
        assert ours - best >= -1e-5 * abs(best) - 1e-7 * plain.rated_kw * steps, (
            f"{ours} is under {best}"
        )
        counts["compared"] += steps
    return counts


def compare_design(seed, kind, pool):
    """Against IPOPT on every placement."""
    keys, offer = random_design(seed, kind)
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(write_design(keys, Path(scratch), generators=[offer]))
        found = design(path, None, pool, unseen).figures.record()
    best = best_of_all_placements(keys, offer)
    assert found["keeps_limits"] or not np.isfinite(best), "IPOPT finds a design within the limits"
    if np.isfinite(best):
        assert abs(found["objective"] - best) <= 2e-6 * abs(best), f"{found} against {best}"
        assert found["bound"] is None or found["bound"] <= best + 1e-8 * abs(best), "the bound"
    return Counter(compared=int(np.isfinite(best)), bounded=int(found["bound"] is not None))


def main(seeds="160", backend="auto", *kinds):
    failures = 0
    for kind in kinds or (*CASE_KINDS, *PLAN_KINDS, *DESIGN_KINDS):
        counts = Counter()
        with open_pool(None, 1, None) as pool:
            check = partial(compare_site if kind in PLAN_KINDS else compare, backend=backend)
            check = partial(compare_design, pool=pool) if kind in DESIGN_KINDS else check
            for seed in range(int(seeds) // (4 if kind in DESIGN_KINDS else 1)):
                try:
                    counts += check(seed, kind)
                except AssertionError as error:
                    failures += 1
                    print(f"FAILED {kind!r}, seed {seed}: {' '.join(str(error).split())[:400]}")
        print(
            f"{kind}: {', '.join(f'{count} {name}' for name, count in sorted(counts.items()))}",
            flush=True,
        )
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
