"""All that a report says about what really happened, beside what was planned."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcdispatch.clock.timeline import DAY, Grid
from dcdispatch.common.arrays import Floats
from dcdispatch.metering.baseline import Baseline, baseline_of
from dcdispatch.metering.metered_site import MeteredSite
from dcdispatch.metering.updating import current_actuals, state_in
from dcdispatch.model.unit_group import Service
from dcdispatch.results import columns
from dcdispatch.results.actuals import ActualTables, ActualTotals, last_rows
from dcdispatch.results.folder import ALWAYS, Folder
from dcdispatch.results.issued_forecasts import issued_forecasts
from dcdispatch.results.schema import between


@dataclass(frozen=True)
class ForecastMiss:
    """How far a forecast was from what was measured, over the steps that have both."""

    profile: str | None  # None stands for the site's net demand, as the meters give it.
    unit: str  # such as "kW"
    steps: int
    measured: float  # the mean
    forecast: float  # the mean
    mean_absolute_error: float
    largest_error: float  # the measured value less the forecast


@dataclass(frozen=True)
class Review:
    """The metered steps of a report. The `metered` site spans the planned steps too."""

    metered: MeteredSite
    tables: ActualTables
    totals: ActualTotals
    baseline: Baseline | None
    errors: list[ForecastMiss]

    def account(self, name: str) -> Floats:
        """Return a column of `actual_accounts` by step, with NaN where it has no row."""
        accounts = self.tables["actual_accounts"]
        stamps = self.metered.steps.stamps()
        time = columns.instants(accounts)
        values = np.full(len(stamps), np.nan)
        values[np.isin(stamps, time)] = columns.values(accounts, name)[np.isin(time, stamps)]
        return values


def review_of(folder: Folder, planned: Grid, start: int, end: int, now: int) -> Review | None:
    """Return the review of the time from `start` up to `end`, or None if it has no metered power.

    `planned` spans the steps of that time that the folder has planned.
    """
    # The month before is read too, because the state at the start is in its last metered step.
    since = start if start == ALWAYS[0] else start - 32 * DAY
    with_earlier = current_actuals(folder, since, end, now)
    tables = {name: between(table, start, end) for name, table in with_earlier.items()}
    actual = tables["actual"]
    time = columns.instants(actual)[~np.isnan(columns.values(actual, "power_kw"))]
    if not len(time):
        return None
    steps = planned.between(min(planned.start, int(time[0])), max(planned.end, int(time[-1]) + 1))
    metered = MeteredSite(folder.last_setting().case, folder, steps, with_earlier)

    earlier_states = between(with_earlier["actual_states"], ALWAYS[0], steps.start)
    if earlier_states.num_rows:
        last = between(earlier_states, int(columns.instants(earlier_states)[-1]), steps.start)
    else:
        last = last_rows(folder, "actual_states", steps.start)
    baseline = baseline_of(metered, metered.site.state_row(state_in(last)))
    totals = ActualTotals.of(tables, steps.step)
    return Review(metered, tables, totals, baseline, list(_forecast_errors(metered, folder)))


def _forecast_errors(metered: MeteredSite, folder: Folder) -> Iterator[ForecastMiss]:
    """Yield the error of the net demand, and that of each measured profile."""
    # What the other units give together is the loads' demand and the losses, less sun and wind.
    is_transfer = metered.site.columns.services == Service.TRANSFER
    supplies = ~(metered.is_load | metered.is_variable_generator | is_transfer)
    real_kw = np.where(metered.is_billed, metered.power_kw[:, supplies].sum(axis=1), np.nan)
    yield from _error(None, "kW", real_kw, metered.commands.power_kw[:, supplies].sum(axis=1))

    names = list(metered.measured)
    forecasts = issued_forecasts(folder, metered.steps, names)
    for name, forecast in zip(names, forecasts.T, strict=True):
        unit = metered.profiles.by_name[name][0].quantity
        yield from _error(name, unit, metered.measured[name], forecast)


def _error(
    profile: str | None, unit: str, measured: Floats, forecast: Floats
) -> Iterator[ForecastMiss]:
    """Yield the error of one forecast, if any step has both values."""
    has_both = ~np.isnan(measured + forecast)
    if has_both.any():
        error = (measured - forecast)[has_both]
        yield ForecastMiss(
            profile,
            unit,
            steps=len(error),
            measured=float(measured[has_both].mean()),
            forecast=float(forecast[has_both].mean()),
            mean_absolute_error=float(np.abs(error).mean()),
            largest_error=float(error[np.abs(error).argmax()]),
        )
