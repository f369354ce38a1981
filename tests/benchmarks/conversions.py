"""`from_pandapower` on each bundled net: `python -m tests.benchmarks.conversions PEERS_PYTHON`.

Each must lose what pandapower's power flow does with ideal transformers and no reactance, or be
refused for a cause that is named.
"""

import json
import re
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import pandas as pd

import dcdispatch

CAUSES = r"on \d+ voltage levels|join buses at different voltages|zero-ohm links"


def verdict(found):
    net = {name: pd.DataFrame(**table) for name, table in found["tables"].items()}
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            case = dcdispatch.from_pandapower(net)
    except dcdispatch.InputError as error:
        faults = [problem.fault for problem in error.problems]
        return "refused" if any(re.search(CAUSES, f) for f in faults) else "FAILED", faults[0]
    ours, theirs = dcdispatch.solve(case, power_flow=True).losses.loss_kw[0], found["loss_kw"]
    if theirs is None:
        return "unsolved by both" if pd.isna(ours) else "FAILED", f"{ours} kW against none"
    return "equal" if abs(ours / theirs - 1) <= 1e-5 else "FAILED", f"{ours} kW against {theirs}"


def main(peers_python):
    counts = Counter()
    with tempfile.TemporaryDirectory() as folder:
        script = Path(__file__).with_name("pandapower_flows.py")
        subprocess.run([peers_python, script, folder], check=True)
        for file in sorted(Path(folder).iterdir()):
            outcome, detail = verdict(json.loads(file.read_text()))
            counts[outcome] += 1
            print(f"{file.stem:46} {outcome}: {detail}", flush=True)
    print(", ".join(f"{count} {outcome}" for outcome, count in counts.items()))
    return int("FAILED" in counts)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
