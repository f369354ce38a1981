"""Ways to cut a run short, shared by the quick tests and the endurance run."""

import os
import signal
import time
from multiprocessing import get_context
from pathlib import Path

import pandas as pd

import dcdispatch
from tests.support import BATTERY, TABLES, assert_same_tables, frame, priced, solve


def four_months(scale=1.0, horizon="day"):
    profiles = frame("2026-01-29", 4 * 70, "6h")
    return dcdispatch.Case(
        **priced(
            batteries=[BATTERY],
            solver={"horizon": horizon},
            profiles=profiles.assign(load=profiles.load * scale),
        )
    )


def assert_readable(out):
    """Each file is whole, and through the package all tables hold the same steps."""
    for file in Path(out).glob("**/*.parquet"):
        pd.read_parquet(file)
    if Path(out, "dcdispatch.json").exists():
        results = dcdispatch.open_results(out)
        for name in TABLES[:-1]:
            assert list(getattr(results, name).time.unique()) == list(results.losses.time)


def _run_when_told(pipe, out, horizon):
    solve(
        priced(batteries=[BATTERY], profiles=frame(steps=2))
    )  # load the kernel, so that the kill lands in the run
    pipe.send("ready")
    dcdispatch.run(four_months(1, horizon), out)


def kill_and_resume(rng, folder, kills, horizon="day"):
    """Kill runs at random moments, into empty folders and over older results. Count the hits."""
    dcdispatch.run(four_months(1, horizon), folder / "warm-up")
    began = time.perf_counter()
    dcdispatch.run(four_months(1, horizon), folder / "clean")
    duration, hits = time.perf_counter() - began, 0
    for number in range(kills):
        out, context = folder / f"killed-{number}", get_context("spawn")
        if number % 2:
            dcdispatch.run(four_months(0.5, horizon), out)
        here, there = context.Pipe()
        child = context.Process(target=_run_when_told, args=(there, out, horizon))
        child.start()
        here.recv()
        time.sleep(rng.uniform(0, duration))
        os.kill(child.pid, signal.SIGKILL)
        child.join()
        hits += child.exitcode == -signal.SIGKILL
        assert_readable(out)
        dcdispatch.run(four_months(1, horizon), out)
        assert_same_tables(out, folder / "clean")
    return hits
