"""How the benchmarks time us and IPOPT, and how they print a row."""

import os
import shutil
import subprocess
import sys
import time

import numpy as np

import dcdispatch
from tests.reference.ipopt import COLD, WARM, Ipopt

# A small launcher, because a child's peak memory starts from that of the process that forks it.
# It adopts orphans, so that a study's workers count too.
MEASURE = """
import contextlib, ctypes, os, resource, subprocess, sys, time
ctypes.CDLL(None).prctl(36, 1, 0, 0, 0)  # PR_SET_CHILD_SUBREAPER
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
began = time.perf_counter()
subprocess.run(sys.argv[2:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
seconds = time.perf_counter() - began
with contextlib.suppress(ChildProcessError):
    while True:
        os.wait()
print(seconds, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""
CORES = len(os.sched_getaffinity(0))


def show(work, ours, peer, theirs, unit="s"):
    print(
        f"{work:44} {ours:9.4g} {unit:3} {peer:24} {theirs:9.4g} "
        f"{unit:3} ratio {theirs / ours:7.4g}",
        flush=True,
    )


def best_of(runs, call, clock=time.perf_counter):
    timings = []
    for _ in range(runs):
        began = clock()
        result = call()
        timings.append(clock() - began)
    return min(timings), result


def ours(keys, runs=7, clock=time.perf_counter):
    """From a case to its table of losses, with the proof and every check."""
    case = dcdispatch.Case(**keys)
    return best_of(runs, lambda: dcdispatch.solve(case).losses, clock)


def command(*arguments, runs=5, cores=CORES):
    """The best seconds of a whole process, and its peak megabytes."""
    figures = []
    for _ in range(runs):
        shutil.rmtree("out", ignore_errors=True)
        os.sync()  # so that no run pays for the deletions of the one before
        measured = subprocess.check_output(
            [sys.executable, "-c", MEASURE, str(cores), *map(str, arguments)]
        )
        figures.append([float(figure) for figure in measured.split()])
    return min(seconds for seconds, _ in figures), max(peak for _, peak in figures)


def ipopt(keys, steps, together=1):
    """With whichever of its settings is the quicker over the first few solves."""
    trial = range(0, min(steps, 12 * together), together)
    peers = [Ipopt(keys, together, options) for options in (WARM, COLD)]
    peer = min(peers, key=lambda peer: sum([peer.solve(first).seconds for first in trial][1:]))
    answers = [peer.solve(first) for first in range(0, steps, together)]
    assert all(answer.succeeded for answer in answers)
    return sum(answer.seconds for answer in answers), np.array(
        [answer.objective for answer in answers]
    )
