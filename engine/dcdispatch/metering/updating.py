"""Bringing the tables of what really happened up to date with the state file."""

from datetime import date

import numpy as np
import pyarrow as pa

from dcdispatch.case.schema import CaseData, units
from dcdispatch.clock.timeline import DAY, Grid, midnight, period_bounds, period_label
from dcdispatch.common.arrays import Flags, Floats
from dcdispatch.common.state import State
from dcdispatch.metering.bill import bill_of
from dcdispatch.metering.compliance import Compliance
from dcdispatch.metering.metered_site import MeteredSite, means_of
from dcdispatch.metering.step_means import MeterLog, StepMeans
from dcdispatch.model.site import Site
from dcdispatch.profiles.profiles import absent_profiles
from dcdispatch.results import columns
from dcdispatch.results.actuals import (
    ActualTables,
    NewActuals,
    last_rows,
    long_table,
    start_of_lost_figures,
    stored_actuals,
)
from dcdispatch.results.folder import ALWAYS, Folder
from dcdispatch.results.issued import issued_days
from dcdispatch.results.schema import ACTUAL_SCHEMAS, TIME, between
from dcdispatch.results.writer import commit_alone

# A step whose price or measured profile is still lacking is worked out again for this long.
WAIT_FOR_PROFILES = 3 * DAY
# A reading within this of the stored one is no news.
SAME_READING = 1e-9


def store_actuals(case: CaseData, folder: Folder, now: int, since: int = ALWAYS[1]) -> list[date]:
    """Store what the state file has of the steps that are over, and return the days that changed.

    The figures of the steps from `since` on are worked out again, as after a new plan for them.
    """
    new = _new_in_folder(case, folder, now, since)
    days = new.changed_days(folder) if new else []
    if new and days:
        commit_alone(folder, lambda: new.files(folder))
    return days


def current_actuals(folder: Folder, start: int, end: int, now: int) -> ActualTables:
    """Return the tables from `start` up to `end`, with the readings that are not stored yet.

    Those come from the state file of the case that the folder has recorded. Nothing is written.
    """
    stored = stored_actuals(folder, start, end)
    if not issued_days(folder):
        return stored
    new = _new_in_folder(folder.last_setting().case, folder, now, ALWAYS[1])
    return new.over(stored, start, end) if new else stored


def _new_in_folder(case: CaseData, folder: Folder, now: int, since: int) -> NewActuals | None:
    days = issued_days(folder)
    first_planned = midnight(days[0], folder.zone) if days else now
    any_step = Grid(folder.metadata.offset_us, folder.metadata.step_us, 0)
    return new_actuals(case, folder, any_step.between(first_planned, first_planned), now, since)


def new_actuals(
    case: CaseData, folder: Folder | None, first_step: Grid, now: int, since: int = ALWAYS[1]
) -> NewActuals | None:
    """Return the rows that the state file adds to a folder or changes, or None if there are none.

    `first_step` starts at the first step that was ever planned.
    """
    if case.schedule is None or case.schedule.state_file is None:
        return None
    if folder:
        since = min(since, start_of_lost_figures(folder))
    step = first_step.step
    allowed = first_step.between(_start_of_billing(case, first_step) - step, now - step + 1)
    last_stored = columns.instants(last_rows(folder, "actual"))
    read_from = int(last_stored[0]) - step if len(last_stored) else allowed.start
    log = MeterLog(case, case.schedule.state_file, read_from, now)
    steps = log.steps(allowed)
    if len(last_stored):
        start = min(steps.start if steps.count else now, since, now - WAIT_FOR_PROFILES)
        end = max(steps.end if steps.count else 0, int(last_stored[0]) + step)
        steps = allowed.between(max(start, allowed.start), end)
    if not steps.count:
        return None

    stored = stored_actuals(folder, steps.start - step, steps.end)
    # A unit that has left the case keeps its readings.
    names = [*(unit.name for _, unit in units(case)), *columns.texts(stored["actual"], "unit")]
    old = means_of(stored, steps, list(dict.fromkeys(names)))
    means, has_changed = _merged(old, log)
    is_due = has_changed | (steps.stamps() >= since) | _is_unfinished(stored, means, now)
    if not is_due.any():
        return None
    readings = NewActuals(steps, dict(stored) | _reading_tables(means, means.power_kw * np.nan))
    due = steps.within(int(steps.stamps()[is_due][0]), steps.end)
    metered = MeteredSite(case, folder, due, readings.over(stored, *ALWAYS))
    start_row = metered.site.state_row(state_in(last_rows(folder, "actual_states", due.start)))
    compliance = Compliance(metered, start_row)

    deviation_kw = np.full(means.power_kw.shape, np.nan)
    listed = [means.units.index(name) for name in metered.site.listed_names]
    first = steps.index(due.start)
    deviation_kw[first:, listed] = compliance.deviation_kw
    bill = bill_of(metered.site, metered.inputs, compliance.billed_kw, start_row, metered.is_billed)
    tables = _reading_tables(means, deviation_kw) | {
        "actual_accounts": _accounts(metered, bill, stored, has_changed[first:]),
        "actual_states": _states(metered, compliance.states),
    }
    return NewActuals(due, {name: between(t, due.start, due.end) for name, t in tables.items()})


def _start_of_billing(case: CaseData, first_step: Grid) -> int:
    """Return the start of the step's month, or of a longer billing period that it lies in."""
    site = Site(case, absent_profiles(case, first_step), first_step.step)
    month = period_label(first_step.start, "month", site.zone)
    periods = [
        device.validity(unit, first_step.start + 1)
        for device in site.stateful
        for unit in device.stateful.tolist()
    ]
    return min(start for start, _ in filter(None, [period_bounds(month, site.zone), *periods]))


def _merged(old: StepMeans, log: MeterLog) -> tuple[StepMeans, Flags]:
    """Return the stored readings with those of the log, and which steps that has changed."""
    new = log.means(old.steps, old.units)
    # The file may have been pruned, so a step that it has only the end of stays as it is stored.
    is_whole = old.steps.stamps()[:, None] >= [log.first_time(name) for name in old.units]

    def is_news(name: str) -> Flags:
        before = getattr(old, name)
        after = getattr(new, name)
        differs = np.abs(after - before) > SAME_READING
        return np.asarray((np.isnan(before) & ~np.isnan(after)) | (is_whole & differs))

    has_new_power = is_news("power_kw") | is_news("command_kw")
    has_new_soc = is_news("soc")
    merged = StepMeans(
        old.steps,
        old.units,
        np.where(has_new_power, new.power_kw, old.power_kw),
        np.where(has_new_power, new.command_kw, old.command_kw),
        np.where(has_new_soc, new.soc, old.soc),
    )
    return merged, np.asarray((has_new_power | has_new_soc).any(axis=1))


def _is_unfinished(stored: ActualTables, means: StepMeans, now: int) -> Flags:
    """Return the steps whose figures are lacking, or recent and provisional."""
    accounts = stored["actual_accounts"]
    time = columns.instants(accounts)
    is_waiting = columns.flags(accounts, "provisional") & (time >= now - WAIT_FOR_PROFILES)
    stamps = means.steps.stamps()
    has_power = ~np.isnan(means.power_kw).all(axis=1)
    return np.asarray(has_power & ~np.isin(stamps, time[~is_waiting]))


def _reading_tables(means: StepMeans, deviation_kw: Floats) -> dict[str, pa.Table]:
    """Return the tables that have a row for each step and unit."""
    numbers = {
        "actual": [means.power_kw, means.soc],
        "actual_commands": [means.command_kw, deviation_kw],
    }
    return {
        name: long_table(ACTUAL_SCHEMAS[name], means.steps.stamps(), [means.units], of_table)
        for name, of_table in numbers.items()
    }


def _accounts(
    metered: MeteredSite, bill: dict[str, Floats], stored: ActualTables, has_changed: Flags
) -> pa.Table:
    """Return the table of the bill. A step whose prices are gone keeps the cost that it has."""
    steps = metered.steps
    old = between(stored["actual_accounts"], steps.start, steps.end)
    step_of_row = np.searchsorted(steps.stamps(), columns.instants(old))
    lacks_price = metered.is_billed & np.isnan(bill["cost"])
    lacks_price &= not np.isnan(metered.site.priced_hours)
    stays = (lacks_price & ~has_changed)[step_of_row] & ~np.isnan(columns.values(old, "cost"))
    for name, values in bill.items():
        values[step_of_row[stays]] = columns.values(old, name)[stays]

    is_provisional = lacks_price | metered.inputs.filled
    for profile in metered.measured:
        is_provisional |= ~metered.is_measured(profile)
    arrays = {name: columns.figures(values) for name, values in bill.items()}
    arrays["time"] = columns.column(steps.stamps(), TIME)
    arrays["provisional"] = columns.column(is_provisional, pa.bool_())
    names = ACTUAL_SCHEMAS["actual_accounts"].names
    return pa.Table.from_arrays([arrays[name] for name in names], names=names)


def _states(metered: MeteredSite, rows: Floats) -> pa.Table:
    """Return the table of the devices' states at each metered step's end."""
    labels = metered.site.state_labels
    texts = [[unit for _, unit in labels], [quantity for quantity, _ in labels]]
    table_schema = ACTUAL_SCHEMAS["actual_states"]
    return long_table(table_schema, metered.steps.stamps(), texts, [rows[:, : len(labels)]])


def state_in(rows: pa.Table) -> State:
    """Return the state that one step's rows of `actual_states` hold."""
    state = State()
    for row in rows.select(["unit", "quantity", "value"]).to_pylist():
        state.setdefault(row["quantity"], {})[row["unit"]] = row["value"]
    return state
