"""The `serve`, `status` and `setpoints` commands."""

import json
import sys
import threading
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from dcdispatch.cli.exits import Exit
from dcdispatch.cli.printing import say, say_columns
from dcdispatch.clock.timeline import now
from dcdispatch.common.errors import counted, printable, quoted
from dcdispatch.results.in_force import InForce, in_force
from dcdispatch.results.schema import RULE_FIELDS
from dcdispatch.schedule.bridge_health import BridgeStatus
from dcdispatch.schedule.status import DayStatus, FolderStatus, read_status

STALE_PROFILE_SECONDS = 48 * 3600  # The alert in ops/alerts.yml has the same limit.


def serve_cases(paths: list[Path], once: bool, log_level: str) -> Exit:
    """Run the cases' schedulers until stopped, or for one round, and return the exit code."""
    from dcdispatch.schedule.daemon import schedulers_for, serve

    stop = threading.Event()
    schedulers = schedulers_for(paths, stop, log_level)
    if not once:
        serve(schedulers, stop)
        return Exit.SOLVED
    for scheduler in schedulers:
        scheduler.run_round()
    has_failed = any(scheduler.has_failed for scheduler in schedulers)
    return Exit.MACHINE_FAILED if has_failed else Exit.SOLVED


def print_status(folder: Path, as_json: bool) -> Exit:
    """Print what a results folder has issued and what is overdue, and return the exit code."""
    status = read_status(folder, now())
    if as_json:
        print(json.dumps(asdict(status), indent=1))
    else:
        _say_status(status)
    return Exit.SOLVED if status.ok else Exit.NOT_ALL_SOLVED


def print_set_points(folder: Path, at: str | None, as_json: bool) -> Exit:
    """Print the set-points in force at a time, or why there are none, and return the exit code."""
    step = in_force(folder, at, now())
    if as_json:
        print(json.dumps(asdict(step), indent=1))
    elif step.reason:
        print(printable(f"No set-points: {step.reason}"), file=sys.stderr)
    else:
        _say_set_points(step)
    return Exit.NOT_ALL_SOLVED if step.reason else Exit.SOLVED


def _say_set_points(step: InForce) -> None:
    """Print which revision is in force, and a table of its set-points for one step."""
    heading = f"Revision {step.revision} of {step.date}, until {_to_the_minute(str(step.until))}"
    if step.status != "solved":
        heading += "; they break a limit"
    if step.filled:
        heading += "; planned from filled values, as a profile had none for this step"
    say(heading)
    say()
    header = ("unit", "power (kW)", "voltage (V)", "charge at the end")
    say_columns([header, *map(_set_point_cells, step.setpoints)])
    rule_rows = [(row["unit"], words) for row in step.setpoints if (words := _rule_fields(row))]
    if rule_rows:
        say()
        say("If the forecast is wrong:")
        say_columns(rule_rows)


def _rule_fields(row: dict[str, Any]) -> str:
    """Return a unit's fields of the control rule as text, without those that are empty."""
    given = {name: row[name] for name in RULE_FIELDS if row[name] is not None}
    return ", ".join(
        f"{name} {value}" if isinstance(value, str) else f"{name} {value:z.3f}"
        for name, value in given.items()
    )


def _set_point_cells(row: dict[str, Any]) -> tuple[str, ...]:
    """Return a unit's name, power, voltage and charge as text."""
    soc = "" if row["soc"] is None else f"{row['soc']:.1%}"
    return row["unit"], f"{row['power_kw']:z10.3f}", f"{row['voltage_v']:11.2f}", soc


def _to_the_minute(stamp: str) -> str:
    """Return an ISO 8601 time as its date, hour and minute, such as "2026-01-01 06:00"."""
    return stamp[:16].replace("T", " ")


def _on_one_line(text: str) -> str:
    return " ".join(text.split())


def _say_status(status: FolderStatus) -> None:
    """Print a folder's status for people: an overview, a row for each day, and warnings."""
    say(f"{status.name}: {'nothing is overdue' if status.ok else 'needs attention'}")
    say()
    say_columns(_overview_rows(status))
    if status.days:
        say()
        say_columns((day.date, day.state, _day_details(day)) for day in status.days)
    _say_input_warnings(status)
    _say_what_really_happened(status)


def _overview_rows(status: FolderStatus) -> list[tuple[str, str]]:
    """Return a name and a text for the last and next run, any fault, and the latest schedule."""
    rows = []
    if run := status.last_run:
        ending = "" if run["finished"] else ", not finished"
        rows.append(("Last run", f"{_to_the_minute(run['started'])}, {run['command']}{ending}"))
    if status.last_round:
        rows.append(("Scheduler last seen", _to_the_minute(status.last_round)))
    if status.next_run:
        rows.append(("Next run", f"{_to_the_minute(status.next_run)}, for {status.next_date}"))
    else:
        rows.append(("Next run", "none scheduled"))
    if status.error:
        rows.append(("Error", _on_one_line(status.error)))
    if status.bridge:
        rows += _bridge_rows(status.bridge)
    rows += [("Damaged", finding) for finding in status.damaged]
    issued = [day for day in status.days if day.file]
    if issued:
        rows.append(("Latest schedule", str(issued[-1].file)))
    return rows


def _bridge_rows(bridge: BridgeStatus) -> Iterator[tuple[str, str]]:
    """Yield a name and a text for the bridge, its faults, its feeds and its inputs."""
    parts = [f"last seen {_to_the_minute(bridge.last_seen)}"]
    if bridge.is_running and bridge.is_connected:
        parts.append(f"connected, with {counted(bridge.readings, 'reading')} so far")
        reason = bridge.rule_reason
        parts.append(f"no control rule, as {reason}" if reason else "the control rule is applied")
    yield "Bridge", "; ".join(parts)
    for fault in bridge.faults:
        yield "Bridge error", _on_one_line(fault)
    for feed in bridge.feeds:
        success = f"downloaded {_to_the_minute(feed.last_success)}" if feed.last_success else None
        failure = feed.error if not feed.is_overdue else None
        outcome = "; ".join(filter(None, [success, failure])) or "nothing downloaded yet"
        yield "Feed", f"{feed.name}: {_on_one_line(outcome)}"
    for topic in bridge.silent_topics:
        yield "Silent topic", f"{topic}: no reading for over ten minutes"
    for messages in bridge.passed_over:
        if messages.cause != "retained":
            count = counted(messages.count, "message")
            yield "Passed over", f"{count} at {messages.topic}: {_on_one_line(messages.reason)}"


def _say_input_warnings(status: FolderStatus) -> None:
    """Print a warning for each profile that has gone stale, and for each ignored measurement."""
    for profile, age_s in status.profile_ages_s.items():
        if age_s > STALE_PROFILE_SECONDS:
            say(
                f"  ! the profile {quoted(profile)} is repeated, and its newest real value is "
                f"{age_s / 86_400:,.0f} days old. Check what delivers it."
            )
    for day in status.days:
        for reason in day.ignored_measurements:
            say(f"  ! {day.date}: a measurement was ignored: {_on_one_line(reason)}")


def _say_what_really_happened(status: FolderStatus) -> None:
    """Print a warning for each unit that has not followed its command, and for real shedding."""
    for unit, kwh in status.not_following_kwh.items():
        say(f"  ! {quoted(unit)} has not followed its command: {kwh:,.1f} kWh off since yesterday.")
    if status.actual_shed_kwh:
        say(f"  ! {status.actual_shed_kwh:,.1f} kWh of load was really shed since yesterday.")


def _day_details(day: DayStatus) -> str:
    """Return when a day was issued, and whatever is wrong with its schedule."""
    parts = []
    if day.issued_at:
        lateness = ", late" if day.late else ""
        parts.append(f"revision {day.revision} at {_to_the_minute(day.issued_at)}{lateness}")
    if day.holds_from:
        _, _, time_of_day = _to_the_minute(day.holds_from).partition(" ")
        if time_of_day != "00:00":
            parts.append(f"from {time_of_day}")
    if day.filled_steps:
        parts.append(f"{counted(day.filled_steps, 'step')} from filled values")
    if day.unsolved_steps:
        parts.append(f"{counted(day.unsolved_steps, 'step')} not solved")
    if day.shed_kwh:
        parts.append(f"{day.shed_kwh:,g} kWh of load shed")
    if day.reason:
        parts.append(_on_one_line(day.reason))
    return "; ".join(parts)
