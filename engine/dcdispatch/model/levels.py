"""What the profiles make of each unit: its demand, its available power, its limits and prices."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dcdispatch.arrays import ByStep, Flags, Floats, aligned
from dcdispatch.case.schema import Battery, CaseData
from dcdispatch.profiles.profiles import Profiles, Samples


@dataclass(frozen=True)
class Levels(ByStep):
    """In kW and per kWh, with a column for each unit of the kind."""

    missing: Flags
    filled: Flags
    demand: Floats  # at nominal voltage, behind the converter
    least: Floats  # of a generator, like the next
    available: Floats
    min_kw: Floats  # of a source, like the rest
    max_kw: Floats
    import_price: Floats  # NaN where there is none
    export_price: Floats


def each(units: Iterable[object], key: str) -> Floats:
    return np.array([getattr(unit, key) for unit in units], dtype=np.float64)


class _Scaled:
    """Columns that are each a number, or a number times a profile."""

    def __init__(self, terms: Sequence[tuple[float, str | None]], names: Iterable[str]) -> None:
        place: dict[str | None, int] = {name: index for index, name in enumerate(names)}
        self._factors = np.array([factor for factor, _ in terms])
        self._columns = np.array([place.get(name, len(place)) for _, name in terms], dtype=np.int64)

    def __call__(self, profiles_then_ones: Floats) -> Floats:
        values: Floats = aligned(len(profiles_then_ones), len(self._columns))
        profiles_then_ones.take(self._columns, axis=1, out=values, mode="wrap")  # else it buffers
        values *= self._factors
        return values


class LevelReader:
    def __init__(self, case: CaseData, profiles: Profiles, needs_prices: bool) -> None:
        names = profiles.readings

        def is_power(profile: str | None) -> bool:
            return profile is not None and profiles.is_power(profile)

        def of_sources(key: str, absent: float) -> _Scaled:
            given = [getattr(source, key) for source in case.sources]
            given = [absent if value is None else value for value in given]
            return _Scaled([(1.0, v) if isinstance(v, str) else (v, None) for v in given], names)

        loads = [(1.0 if u.power_kw is None else u.power_kw, u.profile) for u in case.loads]
        generators = [
            (1.0 if is_power(u.profile) else u.max_kw, u.profile) for u in case.generators
        ]
        self._demand, self._available = _Scaled(loads, names), _Scaled(generators, names)
        self._cap = np.array([u.max_kw if is_power(u.profile) else np.inf for u in case.generators])
        self._floor = np.array([u.min_kw if u.curtailable else np.inf for u in case.generators])
        self._min, self._max = of_sources("min_kw", -np.inf), of_sources("max_kw", np.inf)
        self._import = of_sources("import_price", np.nan)
        self._export = of_sources("export_price", 0.0)

        needed = {profile for _, profile in (*loads, *generators)}
        keys = ["min_kw", "max_kw", *(["import_price", "export_price"] if needs_prices else [])]
        needed |= {getattr(source, key) for source in case.sources for key in keys}
        self.is_needed = np.array([name in needed for name in names], dtype=np.bool_)

    def read(self, samples: Samples, load_scale: Floats) -> Levels:
        values = np.column_stack([samples.values, np.ones(samples.grid.count)])
        # An inverter's standby draw at night often shows as a slightly negative yield.
        available = np.clip(self._available(values), 0, self._cap)
        max_kw = self._max(values)
        demand = self._demand(values)
        if (load_scale != 1).any():
            demand *= load_scale[:, None]
        return Levels(
            missing=np.asarray(np.isnan(samples.values[:, self.is_needed]).any(axis=1)),
            filled=samples.filled,
            demand=demand,
            least=np.minimum(self._floor, available),
            available=available,
            min_kw=np.minimum(self._min(values), max_kw),  # a scheduled outage overrules a minimum
            max_kw=max_kw,
            import_price=self._import(values),
            export_price=self._export(values),
        )


def rated_loads(case: CaseData, profiles: Profiles) -> Floats:
    """Each load's size in kW: its rating or, where the profile is the demand, its peak."""
    metered = {load.profile for load in case.loads if load.power_kw is None}
    peaks = {name: profiles.peak(name) for name in profiles.readings if name in metered}
    sizes = [peaks[str(u.profile)] if u.power_kw is None else u.power_kw for u in case.loads]
    return np.abs(np.array(sizes, dtype=np.float64))


def at_bus(demand: Floats, efficiency: Floats) -> Floats:
    """What the bus supplies for a demand behind a converter, in either direction."""
    if (efficiency == 1).all():
        return demand
    return np.where(demand >= 0, demand / efficiency, demand * efficiency)


def from_cells(power: Floats, batteries: Sequence[Battery]) -> Floats:
    """What each battery's cells give up for this power at its bus; negative while it charges."""
    outward, inward = each(batteries, "discharge_efficiency"), each(batteries, "charge_efficiency")
    return np.where(power > 0, power / outward, power * inward)
