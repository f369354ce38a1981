"""The long versions of the tests of survival: `python -m tests.benchmarks.endurance [PART...]`."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from datetime import timedelta
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import dcdispatch
from dcdispatch.results.transaction import replace_file
from tests.benchmarks import workloads
from tests.bridge.flood import flood
from tests.profiles.fuzzing import fuzz
from tests.runs.faults import kill_and_resume
from tests.schedule.closed_loop import ClosedLoop
from tests.schedule.simulation import HOUR, TIMES, ZONES, Simulation, revisions, serve_with_downtime
from tests.support import BATTERY, COMMAND, assert_same_tables, frame, priced, write_case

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


def loop(folder, _):
    troubled = ClosedLoop(folder / "troubled", "2026-10-10", 30, "1h", trouble=0.1).run()
    hourly, never = (
        ClosedLoop(folder / str(every), "2026-10-10", 30, every).run().cost
        for every in ("1h", None)
    )
    return (
        f"a month in closed loop with {troubled.kills} kills and {troubled.hours_down} hours down: "
        f"{troubled.checked_starts} plans began as measured, no elapsed step changed, and it cost "
        f"{troubled.cost:,.0f}; untroubled {hourly:,.0f}, and without replanning {never:,.0f}"
    )


def ageing(folder, _):
    """The older folder has a year's tables, and copies of one day's revisions for each day."""
    both = _timed_rounds(folder / "day", "2027-01-01"), _timed_rounds(folder / "year", "2026-01-01")
    # In turn, so that a slow spell of the machine falls on both.
    day, year = np.median(list(zip(*both, strict=True))[24:], axis=0)
    outcome = f"a round takes {1000 * day:.0f} ms after a day, and {1000 * year:.0f} after a year"
    assert year < 1.25 * day, outcome
    return outcome


def _timed_rounds(folder, first):
    schedule = {"at": "14:00", "replan_every": "1h", "state_file": "state.csv", "catch_up_days": 0}
    keys = priced(batteries=[BATTERY], output="out", schedule=schedule, profiles=frame(steps=9000))
    case, out = write_case(keys, folder), folder / "out"
    dcdispatch.run(dcdispatch.load_case(case), start=first, end="2027-01-02")
    simulation = Simulation(case, "2027-01-01")
    for hour in range(48):
        if hour == 24:
            _age(out, pd.date_range(first, "2026-12-31"))
        simulation.now += HOUR
        row = f"{simulation.now // 10**6},store,{0.3 + hour / 100}"
        (folder / "state.csv").write_text(f"time,battery,soc\n{row}")
        began = time.perf_counter()
        simulation.keeper.run_round()
        yield time.perf_counter() - began
    assert revisions(out)["2027-01-02"] > 20


def _age(out, days):
    run = min((out / "runs").iterdir())
    for number, day in enumerate(days):
        shutil.copytree(out / "issued" / "2027-01-01", out / "issued" / str(day.date()))
        for copy in "ab":
            shutil.copy(run, run.with_name(f"0000000-{number}{copy}.json"))


def jobs(folder, _):
    """Each new measurement revises today and, through a slow battery, the nine days after it."""
    schedule = {"at": "00:00", "days_ahead": 9, "catch_up_days": 0, "state_file": "state.csv"}
    schedule |= {"retry_every": "1s", "replan_every": "1s"}
    slow = BATTERY | {"max_charge_kw": 0, "max_discharge_kw": 0.01, "final_soc": 0.1}
    profiles = frame(pd.Timestamp.now().date() - timedelta(days=1), 24 * 14)
    keys = priced(output="out", schedule=schedule, batteries=[slow], profiles=profiles)
    cases = [write_case(keys, folder / name) for name in "ab"]
    done, memory = 0, {}
    with subprocess.Popen([*COMMAND, "serve", *cases], stderr=subprocess.PIPE, text=True) as daemon:
        for line in daemon.stderr:
            if json.loads(line)["event"] != "issued":
                continue
            done += 1
            for case in cases:
                row = f"{pd.Timestamp.now('UTC').isoformat()},store,{0.5 + done / JOBS / 4}"
                replace_file(case.with_name("state.csv"), f"time,battery,soc\n{row}".encode())
            if done in (JOBS // 10, JOBS):
                pages = int(Path(f"/proc/{daemon.pid}/statm").read_text().split()[1])
                memory[done] = pages * os.sysconf("SC_PAGE_SIZE") / 2**20
            if done == JOBS:
                daemon.send_signal(signal.SIGTERM)
    assert daemon.returncode == 0
    assert memory[JOBS] < 1.05 * memory[JOBS // 10]
    return ", ".join(f"{size:.1f} MB after {count} jobs" for count, size in memory.items())


def fuzzing(folder, rng):
    return f"of 20,000 damaged inputs, {fuzz(rng, folder, 20_000):,} were read and the rest refused"


if __name__ == "__main__":
    for part in (kills, days, years, loop, ageing, jobs, flood, fuzzing):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as scratch:
                began, outcome = time.monotonic(), part(Path(scratch), np.random.default_rng(0))
            print(f"{part.__name__}: {outcome} ({time.monotonic() - began:.0f} s)", flush=True)
