"""Backtests of random cases of every kind. Each control's stored results must pass the audit.

python -m tests.benchmarks.replay_stress [SEEDS] [KIND]...
"""

import json
import logging
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import dcdispatch
from dcdispatch.backtesting.setting import controls_of
from tests.backtesting.measured_sites import replay
from tests.benchmarks.stress import CASE_KINDS, PLAN_KINDS, make
from tests.reference.audit import audit
from tests.reference.events import EVENT_KINDS, audit_events, with_random_events

DAYS = 3
DAY = pd.Timedelta(days=1)
SCHEDULE = {"at": "00:00", "days_ahead": 0, "replan_every": "12h"}


def with_history(keys, seed):
    """Return the case with its profiles repeated, and with noise, over some days before its own."""
    rng = np.random.default_rng(seed)
    profiles = keys["profiles"]
    step = profiles.index[1] - profiles.index[0]
    first = profiles.index[0] - DAYS * DAY
    time = pd.date_range(first, profiles.index[-1], freq=step, name="time")
    rows = np.arange(-len(time), 0) % len(profiles)
    values = profiles.to_numpy()[rows] * rng.uniform(0.7, 1, (len(time), 1))
    return keys | {"profiles": pd.DataFrame(values, time, profiles.columns), "schedule": SCHEDULE}


def _plain(value):
    return value.item() if isinstance(value, np.generic) else str(value)


def replayed_under_each_control(original, seed, with_foresight=False):
    """Yield each control, the case with the profiles that were replayed, and the results."""
    keys = with_history(original, seed)
    replayed = keys["profiles"].loc[original["profiles"].index]
    with tempfile.TemporaryDirectory() as folder:
        keys["profiles"].to_parquet(f"{folder}/meter.parquet")
        entry = {"path": "meter.parquet", "measured": True}
        path = Path(folder, "case.yaml")
        path.write_text(json.dumps(keys | {"profiles": [entry]}, default=_plain))
        for control in controls_of(dcdispatch.load_case(path)):
            if with_foresight or control != "foresight":  # It is an ordinary run.
                results = replay(path, control, replayed.index[0], None)
                yield control, keys | {"profiles": replayed}, results


def check(seed, kind, statuses):
    original = make(seed, EVENT_KINDS.get(kind, kind))
    if kind in EVENT_KINDS:
        original = with_random_events(original, seed)
        for event in original["events"]:
            event["foreseen"] = seed % 2 == 0
    for control, keys, results in replayed_under_each_control(original, seed):
        statuses.update((control, status) for status in results.losses.status)
        # The audit is made for plans, whose batteries and generators keep their ratings.
        rated = {unit["name"] for unit in keys.get("batteries", []) + keys["generators"]}
        broken = results.violations[results.violations.limit.str.endswith("_kw")]
        if rated & set(broken.element) or EVENT_KINDS.get(kind) in PLAN_KINDS:
            continue
        if kind in EVENT_KINDS:
            audit_events(keys, results)
        else:
            audit(keys, results)


def main(seeds=1, *kinds):
    logging.disable(logging.WARNING)
    statuses = Counter()
    faults = 0
    for kind in kinds or (*CASE_KINDS, *PLAN_KINDS, *EVENT_KINDS):
        for seed in range(int(seeds)):
            try:
                check(seed, kind, statuses)
            except Exception:
                faults += 1
                print(f"{kind}, seed {seed}:", traceback.format_exc(limit=-2)[:900], flush=True)
    print(pd.Series(statuses).unstack(fill_value=0), f"\n{faults} faults")
    return faults


if __name__ == "__main__":
    sys.exit(bool(main(*sys.argv[1:])))
