"""The real peak of a billing period, worked out from the metered powers for the next plan."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dcdispatch.clock.timeline import Grid, midnight
from dcdispatch.metering.metered_site import MeteredSite
from dcdispatch.metering.updating import new_actuals, state_in
from dcdispatch.model.devices.declarations import SinceMeasurement, StateVariable, UnusableError
from dcdispatch.model.devices.device import Device
from dcdispatch.model.site import Site
from dcdispatch.planning.measurements import Measurement, Meter, StateReadings
from dcdispatch.results import columns
from dcdispatch.results.actuals import ActualTables, NewActuals, stored_actuals
from dcdispatch.results.folder import Folder
from dcdispatch.results.issued import issued_days
from dcdispatch.results.records import DamagedError
from dcdispatch.results.schema import between


class RealPeaks:
    """A `Meter` that adds to another's readings each state that holds for a billing period.

    `day` has the steps of the day that is being planned.
    """

    def __init__(
        self, meter: Meter, site: Site, folder: Folder | None, day: Grid, now: int
    ) -> None:
        self._meter = meter
        self._site = site
        self._folder = folder
        self._day = day
        self._now = now

    @cached_property
    def _not_yet_stored(self) -> NewActuals | None:
        days = issued_days(self._folder) if self._folder else []
        first = min([self._day.start, *(midnight(day, self._site.zone) for day in days[:1])])
        return new_actuals(
            self._site.case, self._folder, self._day.between(first, first), self._now
        )

    def readings_near(self, start: int, end: int) -> StateReadings:
        """Return the other meter's readings, and the peaks at the end of the last metered step."""
        readings = self._meter.readings_near(start, end)
        schedule = self._site.case.schedule
        if schedule is None or schedule.state_file is None:
            return readings
        with suppress(DamagedError):  # The status tells of that, and a schedule must still come.
            for device in self._site.stateful:
                for unit in device.stateful.tolist():
                    if period := device.validity(unit, start + 1):
                        self._add_peak(readings, device, unit, period[0], start)
        return readings

    def _add_peak(
        self, readings: StateReadings, device: Device[Any], unit: int, since: int, start: int
    ) -> None:
        """Add a unit's state after its last metered step from `since` up to `start`, if any."""
        step = self._site.step
        name = device.state_names[unit]
        end = start - step + 1
        tables = stored_actuals(self._folder, since, end)
        if self._not_yet_stored:
            tables = self._not_yet_stored.over(tables, since, end)
        actual = tables["actual"]
        is_own = columns.equals(actual, "unit", device.driving_unit(unit)) & ~np.isnan(
            columns.values(actual, "power_kw")
        )
        if not is_own.any():
            return
        last_step = int(columns.instants(actual)[is_own][-1])
        state = state_in(between(tables["actual_states"], last_step, last_step + step))
        metered = {
            quantity: state[quantity][name]
            for quantity in device.metered_quantities
            if name in state.get(quantity, {})
        }
        given = [
            reading
            for reading in readings.measurements
            if reading.unit == name and since < reading.time <= start
        ]
        done_at: set[int] = set()  # The readings with one stamp are carried together.
        for variable in device.STATES:
            of_variable = [reading for reading in given if reading.quantity == variable.name]
            if variable.name not in device.metered_quantities or not of_variable:
                continue
            # A peak that was read has seen the time before the metering too, so it counts.
            latest = max(reversed(of_variable), key=lambda reading: reading.time)
            if latest.time in done_at:
                continue
            metered.pop(variable.name, None)
            if latest.time <= last_step:
                done_at.add(latest.time)
                steps = self._day.between(latest.time - step + 1, last_step + step)
                carried = self._since(latest, variable, device, unit, steps, tables)
                alongside = {one.quantity: one.value for one in given if one.time == latest.time}
                metered |= self._carried(device, replace(carried, alongside=alongside), metered)
        readings.measurements += [
            Measurement(last_step + step, name, quantity, value, is_derived=True)
            for quantity, value in metered.items()
        ]

    def _since(
        self,
        reading: Measurement,
        variable: StateVariable,
        device: Device[Any],
        unit: int,
        steps: Grid,
        tables: ActualTables,
    ) -> SinceMeasurement:
        """Return a reading with the metered powers of the steps since it."""
        site = self._site
        metered = MeteredSite(site.case, None, steps, tables)
        power_kw = metered.metered_kw[:, site.listed_names.index(device.driving_unit(unit))]
        return SinceMeasurement(
            unit, variable, reading.value, reading.time, steps.end, metered.inputs, power_kw
        )

    def _carried(
        self, device: Device[Any], reading: SinceMeasurement, metered: dict[str, float]
    ) -> dict[str, float]:
        """Return what a reading changes in the rest of its unit's `metered` state."""
        state = self._site.part_of(device, self._site.state_row({}))
        state |= {name: np.full(len(device.stateful), value) for name, value in metered.items()}
        try:
            return device.project_measurement(reading, state)
        except UnusableError:  # The plan tells of that.
            return {}
