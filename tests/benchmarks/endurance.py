"""The long versions of the tests of survival: `python -m tests.benchmarks.endurance [PART...]`."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import dcdispatch
from tests.benchmarks import workloads
from tests.profiles.fuzzing import fuzz
from tests.runs.faults import kill_and_resume
from tests.schedule.simulation import TIMES, ZONES, serve_with_downtime
from tests.support import COMMAND, assert_same_tables, small, write_case

JOBS = 1000


def kills(folder, rng):
    kills = {"day": 70, "month": 40, "year": 20}
    hits = sum(kill_and_resume(rng, folder / span, count, span) for span, count in kills.items())
    return f"{hits} runs killed; each folder stayed readable, and resumed to the clean run's tables"


def days(folder, _):
    case = dcdispatch.load_case(write_case(workloads.priced_year(batteries=2), folder))
    dcdispatch.run(case, folder / "whole")
    for day in pd.date_range("2026-01-01", "2026-12-31"):
        dcdispatch.run(case, folder / "daily", start=day, end=day + pd.Timedelta(days=1))
    assert_same_tables(folder / "daily", folder / "whole")
    return "a year run day by day has exactly the tables of the year run at once"


def years(folder, rng):
    for number, (zone, at) in enumerate(product(ZONES, TIMES)):
        serve_with_downtime(rng, folder / str(number), zone, at, "2026-01-01", 365)
    return f"each day issued exactly once in {len(ZONES) * len(TIMES)} simulated years"


def jobs(folder, _):
    """The forecast never comes, so every job reads the case and its profiles, and is retried."""
    schedule = {
        "at": "00:00",
        "days_ahead": 0,
        "catch_up_days": 0,
        "retry_every": "1s",
        "wait_for_forecast": "9d",
    }
    keys = small(output="out", schedule=schedule)
    keys["profiles"].index -= np.timedelta64(3650, "D")
    cases = [write_case(keys, folder / name) for name in "abc"]
    done, memory = 0, {}
    with subprocess.Popen([*COMMAND, "serve", *cases], stderr=subprocess.PIPE, text=True) as daemon:
        for line in daemon.stderr:
            done += json.loads(line)["event"] == "waiting for the forecast"
            if done in (JOBS // 10, JOBS) and done not in memory:
                pages = int(Path(f"/proc/{daemon.pid}/statm").read_text().split()[1])
                memory[done] = pages * os.sysconf("SC_PAGE_SIZE") / 2**20
            if len(memory) == 2:
                daemon.send_signal(signal.SIGTERM)
    assert daemon.returncode == 0
    assert memory[JOBS] < 1.05 * memory[JOBS // 10]
    return ", ".join(f"{size:.1f} MB after {count} jobs" for count, size in memory.items())


def fuzzing(folder, rng):
    return f"of 20,000 damaged inputs, {fuzz(rng, folder, 20_000):,} were read and the rest refused"


if __name__ == "__main__":
    for part in (kills, days, years, jobs, fuzzing):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as scratch:
                began, outcome = time.monotonic(), part(Path(scratch), np.random.default_rng(0))
            print(f"{part.__name__}: {outcome} ({time.monotonic() - began:.0f} s)", flush=True)
