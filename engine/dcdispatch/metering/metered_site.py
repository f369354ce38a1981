"""A site over some metered steps: its real inputs, what it was told, and what it did."""

from contextlib import suppress
from datetime import timedelta

import numpy as np

from dcdispatch.case.schema import CaseData
from dcdispatch.clock.timeline import Grid, Window, local, parse_moment
from dcdispatch.common.arrays import Flags, Floats
from dcdispatch.common.errors import InputError
from dcdispatch.control.commands import Commands
from dcdispatch.metering.step_means import StepMeans
from dcdispatch.model.devices.battery import Batteries
from dcdispatch.model.devices.generator import Generators
from dcdispatch.model.devices.load import Loads
from dcdispatch.model.site import Site
from dcdispatch.model.unit_group import Service
from dcdispatch.profiles.profiles import Profiles, absent_profiles
from dcdispatch.profiles.window import read_window
from dcdispatch.results import schema
from dcdispatch.results.actuals import ActualTables
from dcdispatch.results.columns import by_step_and_unit
from dcdispatch.results.folder import Folder
from dcdispatch.results.issued import revision_of, set_points, with_rule_fields
from dcdispatch.results.records import DamagedError


def means_of(tables: ActualTables, steps: Grid, names: list[str]) -> StepMeans:
    """Return the readings that these tables have of some steps and units."""

    def matrix(table: str, column: str) -> Floats:
        rows = schema.between(tables[table], steps.start, steps.end)
        return by_step_and_unit(rows, steps.stamps(), names, column)

    command_kw = matrix("actual_commands", "command_kw")
    return StepMeans(
        steps, names, matrix("actual", "power_kw"), command_kw, matrix("actual", "soc")
    )


class MeteredSite:
    """A site in the given steps. Arrays are by step and unit of the dispatch table.

    The `tables` must have the readings of those steps, and of the step before them.
    """

    def __init__(
        self, case: CaseData, folder: Folder | None, steps: Grid, tables: ActualTables
    ) -> None:
        self.steps = steps
        self.profile_error: str | None = None  # why the profiles could not be read
        profiles = self._open_profiles(case)
        self.profiles = profiles
        self.site = Site(case, profiles, steps.step)
        self.units = [unit for device in self.site.devices for unit in device.listed]
        needed = self.site.needed_profiles(with_prices=False)
        self.inputs = self.site.inputs(profiles.sample(steps), needed, np.ones(steps.count))
        # By the name of each profile that has a measured part, its values by step.
        self.measured = {
            name: parts[0].values.on(steps)
            for name, parts in profiles.by_name.items()
            if parts[0].is_measured
        }

        with_step_before = steps.between(steps.start - steps.step, steps.end)
        means = means_of(tables, with_step_before, self.site.listed_names)
        self.metered_kw = means.power_kw[1:]
        self.command_kw = means.command_kw[1:]
        self.start_soc = means.soc[:-1]
        self.end_soc = means.soc[1:]
        # By step, whether any unit's power was metered, and whether that is so of the step before.
        has_readings = np.asarray(~np.isnan(means.power_kw).all(axis=1))
        self.has_readings: Flags = has_readings[1:]
        self.follows_readings: Flags = has_readings[:-1]

        commands, planned_soc, was_issued = self._issued(folder, with_step_before)
        self.commands = commands[1:]
        self.planned_start_soc = planned_soc[:-1]
        self.planned_end_soc = planned_soc[1:]
        self.was_issued = was_issued[1:]  # By step, whether its day's schedule was out by then.

        self.is_source = self.site.columns.services == Service.TRADE
        self.is_load = self.site.columns.services == Service.FIXED_DEMAND
        self.wanted_kw = np.full(self.metered_kw.shape, np.nan)  # by the loads, if nothing is shed
        if (loads := self.site.device(Loads)) and loads.listed:
            self.wanted_kw[:, self.is_load] = loads.unplanned_kw({}, self.inputs)
        self.assumptions: list[str] = []  # by unit, what is assumed where it is not metered
        self.power_kw = self._with_assumed_powers()
        is_lacking = np.isnan(self.metered_kw[:, self.is_needed_for_bill]).any(axis=1)
        self.is_billed: Flags = self.has_readings & ~is_lacking  # by step

    def _open_profiles(self, case: CaseData) -> Profiles:
        at_this_step = case.model_copy(update={"step": timedelta(microseconds=self.steps.step)})
        try:
            return read_window(at_this_step, Window(self.steps.start, self.steps.end))
        except InputError as error:
            self.profile_error = " ".join(str(error).split())
            return absent_profiles(case, self.steps)

    def _issued(self, folder: Folder | None, steps: Grid) -> tuple[Commands, Floats, Flags]:
        """Return the commands that were in force, the planned charge, and where a plan was out."""
        names = self.site.listed_names
        commands = Commands.empty(steps.count, len(names))
        soc = np.full((steps.count, len(names)), np.nan)
        was_issued = np.zeros(steps.count, dtype=np.bool_)
        if folder is None:
            return commands, soc, was_issued
        for day in steps.days(folder.zone):
            date = local(day.start, folder.zone).date()
            own = slice(steps.index(day.start), steps.index(day.end))
            with suppress(DamagedError):  # The status tells of that.
                latest = revision_of(folder, date)
                first = revision_of(folder, date, first=True)
                if latest is None or first is None:
                    continue
                rows = schema.between(set_points(folder, latest), day.start, day.end)
                rows = with_rule_fields(rows)
                for field, values in (vars(commands) | {"soc": soc}).items():
                    if field != "mode":  # It is a word, and the rule does not use it.
                        values[own] = by_step_and_unit(rows, day.stamps(), names, field)
                # A day that was issued after its end is compared with that plan all the same.
                issued_at = parse_moment(first.issued_at, folder.zone, "issued_at")
                is_after_the_day = local(issued_at, folder.zone).date() > date
                was_issued[own] = is_after_the_day | (issued_at < day.stamps() + day.step // 2)
        return commands, soc, was_issued

    def _with_assumed_powers(self) -> Floats:
        """Return the metered powers, with assumed ones beside them. A source is never assumed."""
        site = self.site
        assumed_kw = self.commands.power_kw.copy()
        cap_kw = self.commands.cap_kw
        words = np.full(len(self.units), "to have followed its plan", dtype=object)
        if batteries := site.device(Batteries):
            own = site.columns.of_powers[batteries.kind]
            by_charge_kw = batteries.power_to_reach(
                self.start_soc[:, own], self.end_soc[:, own], site.hours
            )
            assumed_kw[:, own] = np.where(np.isnan(by_charge_kw), assumed_kw[:, own], by_charge_kw)
            if not np.isnan(by_charge_kw).all():
                words[own] = (
                    "to have had the power that its charge implies, or else the planned one"
                )
        if generators := site.device(Generators):
            available_kw = np.full(assumed_kw.shape, np.nan)
            own = site.columns.of_powers[generators.kind]
            available_kw[:, own] = generators.power_range(self.inputs)[1]
            varies = self.is_variable_generator
            assumed_kw[:, varies] = np.where(cap_kw < available_kw, cap_kw, available_kw)[:, varies]
            words[varies] = "to have given what its profile made available"
        assumed_kw[:, self.is_load] = np.fmax(self.wanted_kw, -cap_kw)[:, self.is_load]
        words[self.is_load] = "to have been served as far as the plan and the supply allowed"
        self.assumptions = words.tolist()

        assumed_kw = np.nan_to_num(assumed_kw)
        assumed_kw[:, self.is_source] = np.nan
        assumed_kw[~self.has_readings] = np.nan
        return np.where(np.isnan(self.metered_kw), assumed_kw, self.metered_kw)

    @property
    def is_needed_for_bill(self) -> Flags:
        """By unit: it is a source, or on an island a generator that is not variable."""
        if self.is_source.any():
            return np.asarray(self.is_source)
        is_generator = self.site.columns.services == Service.GENERATION
        return np.asarray(is_generator & ~self.is_variable_generator)

    @property
    def is_variable_generator(self) -> Flags:
        """By unit: it is a generator that gives what its profile allows, like a solar plant."""
        generators = self.site.case.generators
        names = {unit.name for unit in generators if unit.profile and not unit.switchable}
        return np.array([unit.name in names for unit in self.units])

    def is_measured(self, profile: str | None) -> Flags:
        """Return the steps in which a profile has a measured value."""
        if profile not in self.measured:
            return np.zeros(self.steps.count, dtype=np.bool_)
        return ~np.isnan(self.measured[profile])

    @property
    def is_demand_measured(self) -> Flags:
        """By step: loads or generators follow profiles, and all of those have measured values."""
        case = self.site.case
        profiles = [load.profile for load in case.loads] + [
            unit.profile for unit in case.generators
        ]
        flags = [self.is_measured(name) for name in profiles if name]
        return np.all(flags, axis=0) if flags else self.is_measured(None)
