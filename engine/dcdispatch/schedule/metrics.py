"""The status as a Prometheus text file, for node_exporter to pick up."""

from datetime import datetime
from pathlib import Path

from prometheus_client import CollectorRegistry, Gauge, generate_latest

from dcdispatch.results.transaction import replace_file
from dcdispatch.schedule.status import read_status

FILE = "metrics.prom"


def write_metrics(out: Path, now: int) -> None:
    """Deadlines are given as times, so that alerts still fire when nobody updates this file."""
    status, registry = read_status(out, now), CollectorRegistry()
    issued = [day for day in status.days if day.issued_at]

    def gauge(name: str, meaning: str, value: float | str | None) -> None:
        if value is not None:
            number = datetime.fromisoformat(value).timestamp() if isinstance(value, str) else value
            Gauge(f"dcdispatch_{name}", meaning, ["case"], registry=registry).labels(
                status.name
            ).set(number)

    gauge("ok", "1 if `dcdispatch status` finds nothing wrong.", status.ok)
    gauge("last_round_timestamp_seconds", "When the scheduler last looked.", status.last_round)
    gauge("next_run_timestamp_seconds", "The next scheduled time.", status.next_run)
    gauge(
        "overdue_timestamp_seconds",
        "When the first day not yet issued is overdue.",
        status.overdue_at,
    )
    for state in ("overdue", "waiting"):
        gauge(
            f"{state}_schedules",
            f"Days not issued that are {state}.",
            sum(day.state == state for day in status.days),
        )
    gauge(
        "round_failed",
        "1 if the case could not be read in the last round.",
        status.error is not None,
    )
    if issued:
        gauge(
            "last_issue_timestamp_seconds",
            "When the furthest day was issued.",
            issued[-1].issued_at,
        )
        gauge(
            "unsolved_steps",
            "Steps not solved in the furthest day issued.",
            issued[-1].unsolved_steps,
        )
    replace_file(out / FILE, generate_latest(registry))
