"""The real daemon as a process, its jobs as processes, and the files that run it."""

import json
import multiprocessing
import os
import re
import shutil
import signal
import subprocess
import threading
from datetime import date
from pathlib import Path

import pytest

from dcdispatch.clock.timeline import now
from dcdispatch.schedule.bridge_health import BridgeHealth, write_bridge_health
from dcdispatch.schedule.case_scheduler import CaseScheduler
from dcdispatch.schedule.isolation import RoundError, isolated_round
from tests.schedule.simulation import revisions, served, wait_for
from tests.support import COMMAND, ROOT, frame, small, solve, two_buses, write_case


@pytest.mark.slow
def test_the_daemon_serves_one_case_while_another_is_broken_and_stops_on_sigterm(cli):
    solve(two_buses(1))  # compile here, once
    good, broken = served("good"), served("broken")
    broken.write_text("lines: [")
    with subprocess.Popen(
        [*COMMAND, "serve", good, broken], stderr=subprocess.PIPE, text=True
    ) as daemon:
        try:
            wait_for(lambda: Path("good/out/metrics.prom").exists())
            first = Path("good/out/scheduler.json").read_text()
            wait_for(lambda: Path("good/out/scheduler.json").read_text() != first)
        finally:
            daemon.send_signal(signal.SIGTERM)
        log = [json.loads(line) for line in daemon.stderr]
    assert daemon.returncode == 0
    assert set(revisions(Path("good/out")).values()) == {1}
    assert any(
        event["event"] == "job failed" and "not valid YAML" in event["reason"] for event in log
    )
    assert cli("status", "good/out").code == 0


@pytest.mark.slow
def test_once_issues_what_is_due_and_ends(cli):
    solve(two_buses(1))
    assert cli("serve", "--once", served("site")).code == 0
    assert len(revisions(Path("site/out"))) >= 2


@pytest.mark.slow
def test_a_job_that_hangs_is_stopped_and_goes_last_the_next_time():
    def make_round(path, suspects):
        for headway in isolated_round(path, suspects, threading.Event(), "error"):
            tried.append(headway.next_day)
            for child in multiprocessing.active_children():
                os.kill(child.pid, signal.SIGSTOP)
            yield headway

    tried, keeper = [], CaseScheduler(served("site", time_limit="1s"), make_round, now)
    keeper.run_round()
    failed = json.loads(Path("site/out/scheduler.json").read_text())["failed"]
    assert failed == {date.isoformat(tried[0]): "it passed its time limit of 1 s, and was stopped"}
    keeper.run_round()
    assert tried[1] > tried[0]
    assert not multiprocessing.active_children()


def test_a_job_that_crashes_is_an_error_and_no_more():
    headways = isolated_round(served("site"), [], threading.Event(), "error")
    next(headways)
    for child in multiprocessing.active_children():
        child.kill()
    with pytest.raises(RoundError, match="ended with code -9"):
        list(headways)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
@pytest.mark.parametrize("with_timer", [False, True])
def test_systemd_accepts_the_units(with_timer):
    units = ("dcdispatch.service", "dcdispatch.timer", "dcdispatch-bridge.service")
    files = {name: name for name in units}
    files |= {"once.conf": "dcdispatch.service.d/once.conf"} if with_timer else {}
    Path("dcdispatch.service.d").mkdir()
    for name, place in files.items():
        Path(place).write_text(
            (ROOT / "ops" / name).read_text().replace("/opt/dcdispatch/bin/dcdispatch", "/bin/true")
        )
    verified = subprocess.run(
        ["systemd-analyze", "verify", *(f"./{name}" for name in units)],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "dcdispatch" not in verified.stderr
    assert "WatchdogSec=" in Path("dcdispatch.service").read_text()


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs Prometheus")
@pytest.mark.slow
def test_prometheus_accepts_the_rules_and_the_metrics(cli):
    rules = ROOT / "ops" / "alerts.yml"
    subprocess.run(["promtool", "check", "rules", rules], check=True)
    subprocess.run(["promtool", "test", "rules", ROOT / "tests/schedule/alerts.yml"], check=True)
    repeated = [{"path": "p.csv", "gaps": "repeat"}]
    keys = small(profiles=repeated, output="out", schedule={"at": "00:00", "catch_up_days": 0})
    case = write_case(keys, Path("site"))
    frame().to_csv("site/p.csv")
    bridge = BridgeHealth("small", "UTC", now(), True, False, True, silent_topics=['a"b'])
    write_bridge_health(Path("site/out"), bridge)
    cli("serve", "--once", case)
    metrics = Path("site/out/metrics.prom").read_text()
    subprocess.run(["promtool", "check", "metrics"], input=metrics, text=True, check=True)
    alerted = set(re.findall(r"dcdispatch_\w+", rules.read_text()))
    # That one comes only with a unit at fault, as in tests/metering/test_morning.py.
    assert alerted - set(re.findall(r"# HELP (\w+)", metrics)) == {"dcdispatch_not_following_kwh"}
