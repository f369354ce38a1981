"""`check` and `profiles`: how the input was understood."""

import csv
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dcdispatch.case.case import Case, load_case, output_of
from dcdispatch.case.schema import zone_of
from dcdispatch.case.validation import CaseError
from dcdispatch.case.wiring import Wiring
from dcdispatch.cli.printing import say, say_columns
from dcdispatch.errors import InputError, collecting, counted, printable
from dcdispatch.profiles.horizon import open_window
from dcdispatch.profiles.profiles import Profiles, open_profiles
from dcdispatch.tabular.writing import spreadsheet_text
from dcdispatch.timeline import Window, local, show, show_duration

STEPS_PRINTED_AT_ONCE = 10_000


def read_case(path: Path) -> Case:
    """A faulty case still has its profiles checked, so that the user hears of all at once."""
    try:
        return load_case(path)
    except CaseError as error:
        problems = list(error.problems)
        if error.salvage is not None:
            with collecting(problems):
                open_profiles(error.salvage)
        raise InputError(*problems) from None


def check_case(path: Path) -> None:
    case = read_case(path)
    profiles = open_profiles(case)
    say(f"{case.name}: the case and its profiles are valid.")
    say()
    say_columns(_case_facts(case, profiles))
    _say_readings(case, profiles)
    _warn(profiles)


def _warn(profiles: Profiles) -> None:
    for warning in profiles.warnings:
        print(printable(f"Warning: {warning}"), file=sys.stderr)


def _case_facts(case: Case, profiles: Profiles) -> Iterator[tuple[str, str]]:
    wiring, zone, grid = Wiring(case.lines), zone_of(case), profiles.grid
    loops = len(wiring.in_service) - len(wiring.forest(wiring.in_service))
    parts = [counted(len(wiring.buses), "bus", "buses"), counted(len(case.lines), "line")]
    parts.append(f"meshed with {counted(loops, 'loop')}" if loops else "radial")
    if opened := len(case.lines) - len(wiring.in_service):
        parts.append(f"{counted(opened, 'line')} out of service")
    yield "Network", f"{case.network.nominal_voltage_v:,g} V, {', '.join(parts)}"
    if case.sources:
        yield "Sources", str(len(case.sources))
    metered = sum(load.power_kw is None for load in case.loads)
    rated = f", {sum(u.power_kw or 0 for u in case.loads):,g} kW rated" * (
        metered < len(case.loads)
    )
    yield (
        "Loads",
        f"{len(case.loads):,}{rated}"
        + f", {metered:,} with the demand in a profile" * bool(metered),
    )
    if case.generators:
        yield (
            "Generators",
            f"{len(case.generators):,}, {sum(u.max_kw for u in case.generators):,g} kW",
        )
    if case.batteries:
        yield (
            "Batteries",
            f"{len(case.batteries):,}, {sum(u.capacity_kwh for u in case.batteries):,g} kWh",
        )
    yield "Objective", f"least {case.objective}"
    if grid is None:
        yield "Time", "one step, as there are no profiles"
    else:
        steps = f"{counted(grid.count, 'step')} of {show_duration(grid.step)}"
        yield "Time", f"{steps}, {show(grid.start, zone)} to {show(grid.end, zone)} ({zone.key})"
    if case.schedule:
        times = ", ".join(f"{at:%H:%M}" for at in case.schedule.at)
        yield "Schedule", f"at {times}, {counted(case.schedule.days_ahead, 'day')} ahead"
    yield "Results", str(output_of(case))


def _say_readings(case: Case, profiles: Profiles) -> None:
    zone, by_file = zone_of(case), dict[str, list[tuple[str, ...]]]()
    for reading in (reading for found in profiles.readings.values() for reading in found):
        grid = reading.extent
        heading = (
            f"{reading.file}\n{counted(grid.count, 'step')} of {show_duration(grid.step)}, "
            f"{show(grid.start, zone)} to {show(grid.end, zone)}; zone of the stamps: "
            f"{reading.zone}"
            + "; a typical year, laid over any other"
            * reading.values.is_typical_year
        )
        extremes = f"{reading.least:.6g} to {reading.greatest:.6g} {reading.quantity}"
        gaps = f"{reading.missing_steps:,} missing" + f", {reading.filled_steps:,} filled" * bool(
            reading.filled_steps
        )
        row = (
            reading.name,
            reading.unit or "none given",
            "no values" if np.isnan(reading.least) else extremes,
            gaps,
        )
        by_file.setdefault(heading, [("profile", "unit", "range", "gaps")]).append(row)
    for heading, rows in by_file.items():
        file, _, timing = heading.rpartition("\n")
        say()
        say(file)
        say(f"  {timing}")
        say_columns(rows)


def print_profiles(path: Path, start: str | None, end: str | None) -> None:
    case = read_case(path)
    zone = zone_of(case)
    profiles, grid = open_window(case, Window.parse(start, end, zone))
    _warn(profiles)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(
        ["time", *(spreadsheet_text(name, formulas_only=True) for name in profiles.readings)]
    )
    stride = STEPS_PRINTED_AT_ONCE * grid.step
    for first in range(grid.start, grid.end, stride):
        samples = profiles.sample(grid.within(first, first + stride))
        for stamp, row in zip(samples.grid.stamps(), samples.values.tolist(), strict=True):
            cells = ("" if value != value else f"{value:.15g}" for value in row)
            writer.writerow([local(stamp, zone).isoformat(), *cells])
