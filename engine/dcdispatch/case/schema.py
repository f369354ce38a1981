"""Each kind of unit with its keys, and the case that lists them.

A new kind needs its class here and its list in `CaseData`. The readers and the checks learn the
rest from its keys' types and tags (`key_tags.py`), and from what it declares (`unit_keys.py`).
docs/case.md explains every key, and a test checks that it agrees with the schema.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, get_args
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field, PrivateAttr

from dcdispatch.case.charge_keys import DemandCharge
from dcdispatch.case.curves import Curve
from dcdispatch.case.event_keys import Event
from dcdispatch.case.feed_keys import Feed
from dcdispatch.case.key_tags import KW, KWH, KeyTag, keys_with
from dcdispatch.case.mqtt_keys import Mqtt
from dcdispatch.case.network_keys import Bus, Line, NetworkSettings, Resistance
from dcdispatch.case.origin import KeyPath, Origin
from dcdispatch.case.profile_keys import ProfileSource
from dcdispatch.case.settings_keys import Schedule, SolverSettings
from dcdispatch.case.unit_keys import BusUnit, Role, Service, Terminal, Unit
from dcdispatch.case.values import (
    AnyCase,
    BusName,
    Duration,
    Efficiency,
    FlagOrSurplus,
    Name,
    NonNegative,
    Number,
    NumberOrProfile,
    Pole,
    Positive,
    RatingOrProfile,
    RegulatedVoltage,
    Section,
    Share,
    ShareOrProfile,
    Signed,
    Span,
    StampOrTimeOfDay,
    UnreadableError,
    Weekdays,
    Zone,
    as_list,
    minute_of_day,
)
from dcdispatch.clock.zones import zone_named

# Other packages import these from here, beside all that this module defines itself.
__all__ = [
    "Bus", "BusUnit", "Line", "NetworkSettings", "Role", "Schedule", "SolverSettings", "Span",
    "Terminal", "Unit",
]  # fmt: skip

FORMAT_VERSION = 1
# A load's power is proportional to its voltage raised to the exponent of its `model`.
VOLTAGE_EXPONENTS = {"power": 0, "current": 1, "resistance": 2}


class Source(BusUnit):
    """A connection to the grid, or any other supply that regulates the voltage of its bus."""

    KIND = "source"
    SERVICE = Service.TRADE
    RATING_KEYS = ("min_kw", "max_kw")
    PROFILE_ROLES: ClassVar = {
        "min_kw": "limit",
        "max_kw": "limit",
        "import_price": "price",
        "export_price": "price",
        "peak_profile": "window",
    }
    ORDERED_KEYS = (("min_kw", "max_kw"),)
    DEPENDENT_KEYS: ClassVar = {
        "peak_price_per_kw": ("peak_period", "peak_profile", "expected_peak_kw")
    }

    voltage_pu: RegulatedVoltage = 1.0
    min_kw: Annotated[NumberOrProfile, KW] | None = None
    max_kw: Annotated[NumberOrProfile, KW] | None = None
    droop_ohm: Resistance = 0.0
    efficiency: Efficiency = 1.0
    import_price: NumberOrProfile | None = None
    export_price: NumberOrProfile = 0.0
    peak_price_per_kw: NonNegative | None = None
    peak_period: Annotated[Span, AnyCase] = "month"
    peak_profile: Name | None = None
    expected_peak_kw: Annotated[NonNegative, KW] = 0.0
    export_from_storage: FlagOrSurplus = True

    @property
    def links_steps(self) -> bool:
        return self.peak_price_per_kw is not None or self.export_from_storage is not True

    @property
    def written_expected_peak_kw(self) -> float | None:
        """Return `expected_peak_kw` if the case writes it. Otherwise the history may choose it."""
        return self.expected_peak_kw if "expected_peak_kw" in self.model_fields_set else None

    @property
    def can_import(self) -> bool:
        """Return whether `max_kw` may ever let power into the network."""
        return not isinstance(self.max_kw, float) or self.max_kw > 0


class Load(BusUnit):
    """A demand for power, which may depend on the voltage, and may be shed at a cost."""

    KIND = "load"
    SERVICE = Service.FIXED_DEMAND
    RATING_KEYS = ("power_kw",)
    PROFILE_ROLES: ClassVar = {"profile": "load"}

    power_kw: Annotated[Signed, KW] | None = None
    profile: Name | None = None
    model: Annotated[Literal["power", "current", "resistance"], AnyCase] = "power"
    efficiency: Efficiency = 1.0
    shed_cost_per_kwh: NonNegative | None = None

    @property
    def is_fixed_demand(self) -> bool:
        return self.shed_cost_per_kwh is None and self.model == "power"


class Generator(BusUnit):
    """A unit that only gives power, such as a solar array or a genset."""

    KIND = "generator"
    SERVICE = Service.GENERATION
    RATING_KEYS = ("max_kw",)
    PROFILE_ROLES: ClassVar = {"profile": "generator"}
    ORDERED_KEYS = (("min_kw", "max_kw"),)
    DEPENDENT_KEYS: ClassVar = {
        "switchable": ("start_cost", "running_cost_per_h", "min_up", "min_down")
    }

    max_kw: Annotated[NonNegative, KW]
    min_kw: Annotated[NonNegative, KW] = 0.0
    profile: Name | None = None
    curtailable: bool = True
    cost_per_kwh: Signed = 0.0
    efficiency: Efficiency = 1.0
    voltage_pu: RegulatedVoltage | None = None
    switchable: bool = False
    start_cost: NonNegative = 0.0
    running_cost_per_h: NonNegative = 0.0
    min_up: Duration | None = None
    min_down: Duration | None = None

    @property
    def links_steps(self) -> bool:
        return self.switchable

    @property
    def event_keys(self) -> tuple[str, ...]:
        # A genset's min_kw tells whether it runs, and it cannot regulate a voltage.
        further = () if self.switchable else ("min_kw", "voltage_pu")
        return (*super().event_keys, "max_kw", *further)


class Battery(BusUnit):
    """A store of energy. Its state of charge (soc) is a share of its capacity."""

    KIND = "battery"
    SERVICE = Service.STORAGE
    FURTHER_EVENT_KEYS = ("max_soc", "voltage_pu")
    RATING_KEYS = ("max_charge_kw", "max_discharge_kw")
    PROFILE_ROLES: ClassVar = {
        "max_charge_kw": "limit",
        "max_discharge_kw": "limit",
        "min_soc": "share",
        "reserve_soc": "share",
    }
    ORDERED_KEYS = (("min_soc", "max_soc"), ("final_soc", "max_soc"), ("reserve_soc", "max_soc"))

    capacity_kwh: Annotated[Positive, KWH]
    max_charge_kw: Annotated[RatingOrProfile, KW]
    max_discharge_kw: Annotated[RatingOrProfile, KW]
    initial_soc: Share
    charge_efficiency: Efficiency = 1.0
    discharge_efficiency: Efficiency = 1.0
    min_soc: ShareOrProfile = 0.0
    max_soc: Share = 1.0
    final_soc: Share | None = None
    wear_cost_per_kwh: NonNegative = 0.0
    voltage_pu: RegulatedVoltage | None = None
    stored_value_per_kwh: NonNegative | None = None
    final_soc_at: Annotated[Literal["midnight", "horizon"], AnyCase] = "midnight"
    self_discharge_per_day: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    charge_from_grid: bool = True
    reserve_soc: ShareOrProfile | None = None
    taper_from_soc: Share | None = None

    @property
    def links_steps(self) -> bool:
        return True

    @property
    def fixed_min_soc(self) -> float:
        """Return `min_soc` if it is a number, and 0 if it is a profile."""
        return self.min_soc if isinstance(self.min_soc, float) else 0.0

    @property
    def target_soc(self) -> float:
        """Return the least charge that a plan must end with, apart from `min_soc`."""
        if self.final_soc is not None:
            return self.final_soc
        if self.stored_value_per_kwh is not None:
            return 0.0
        return min(max(self.initial_soc, self.fixed_min_soc), self.max_soc)


class FlexibleLoad(BusUnit):
    """A visit that needs some energy by its end, and may recur. Rows with one name are one unit."""

    KIND = "flexible_load"
    SERVICE = Service.FLEXIBLE_DEMAND
    RATING_KEYS = ("max_kw", "max_discharge_kw")
    FURTHER_EVENT_KEYS = RATING_KEYS
    ORDERED_KEYS = (("min_kw", "max_kw"),)
    DEPENDENT_KEYS: ClassVar = {"max_discharge_kw": ("spare_kwh", "wear_cost_per_kwh")}
    HAS_TIMETABLE = True
    ROWS_ARE_VISITS = True
    # These keys describe the charging point, so all rows with one name must agree on them.
    CHARGING_POINT_KEYS: ClassVar = (
        "bus",
        "pole",
        "efficiency",
        "curve",
        "converter_kw",
        "in_service",
    )

    energy_kwh: Annotated[NonNegative, KWH]
    max_kw: Annotated[NonNegative, KW]
    start: StampOrTimeOfDay
    end: StampOrTimeOfDay
    days: Weekdays | None = None
    efficiency: Efficiency = 1.0
    measured: bool = False
    min_kw: Annotated[NonNegative, KW] = 0.0
    max_discharge_kw: Annotated[NonNegative, KW] = 0.0
    spare_kwh: Annotated[NonNegative, KWH] = 0.0
    wear_cost_per_kwh: NonNegative = 0.0
    reports_leaves_at: bool = False

    @property
    def links_steps(self) -> bool:
        return True

    @property
    def recurs(self) -> bool:
        """Return whether the visit starts at a time of day, and not on one date."""
        return minute_of_day(self.start) is not None


class ThermalStore(BusUnit):
    """A cold store, ice bank or water tank. Its capacity and its demand are thermal."""

    KIND = "thermal_store"
    FURTHER_EVENT_KEYS = ("max_kw",)
    SERVICE = Service.FLEXIBLE_DEMAND
    RATING_KEYS = ("max_kw",)
    PROFILE_ROLES: ClassVar = {"demand_kw": "limit"}

    max_kw: Annotated[NonNegative, KW]
    capacity_kwh: Annotated[Positive, KWH]
    demand_kw: Annotated[RatingOrProfile, KW]
    initial_soc: Share
    cop: Annotated[Number, Field(gt=0, le=100)] = 1.0
    loss_per_day: Annotated[Share, Field(lt=1)] = 0.0
    final_soc: Share | None = None
    efficiency: Efficiency = 1.0

    @property
    def links_steps(self) -> bool:
        return True


class Converter(Unit):
    """A DC/DC converter. It acts as a source at `to_bus`, and draws that power at `from_bus`."""

    KIND = "converter"
    SERVICE = Service.TRANSFER
    FURTHER_EVENT_KEYS = ("min_kw", "max_kw", "voltage_pu")
    RATING_KEYS = ("min_kw", "max_kw")
    ORDERED_KEYS = (("min_kw", "max_kw"),)

    from_bus: BusName
    to_bus: BusName
    max_kw: Annotated[Signed, KW]
    min_kw: Annotated[Signed, KW] = 0.0
    efficiency: Efficiency = 1.0
    voltage_pu: RegulatedVoltage | None = None
    from_pole: Pole | None = None
    to_pole: Pole | None = None

    @property
    def bus(self) -> str:
        """Return the bus at which the converter acts as a source."""
        return self.to_bus

    @property
    def pole(self) -> str | None:
        """Return the pole at which the converter acts as a source, if the case names one."""
        return self.to_pole

    @property
    def feed(self) -> Terminal:
        return Terminal(self.from_bus, self.from_pole)


def _version(value: object) -> int:
    """Return the number of a file's format, if this release reads that format."""
    if str(value).strip() not in ("1", "1.0"):
        remedy = "Write `version: 1`, or upgrade dcdispatch if the case comes from a newer one."
        raise UnreadableError("is not a format that this release reads", remedy)
    return FORMAT_VERSION


Version = Annotated[Literal[1], BeforeValidator(_version)]


class CaseData(Section):
    """A network, its units, where its profiles are, and how to solve it."""

    version: Version = 1
    name: Name
    timezone: Zone = "UTC"
    objective: Annotated[Literal["losses", "cost"], AnyCase] = "losses"
    step: Duration | None = None
    network: NetworkSettings
    buses: tuple[Bus, ...] = ()
    lines: tuple[Line, ...] = ()
    curves: tuple[Curve, ...] = ()
    converters: tuple[Converter, ...] = ()
    sources: tuple[Source, ...] = ()
    loads: tuple[Load, ...] = ()
    generators: tuple[Generator, ...] = ()
    batteries: tuple[Battery, ...] = ()
    flexible_loads: tuple[FlexibleLoad, ...] = ()
    thermal_stores: tuple[ThermalStore, ...] = ()
    demand_charges: tuple[DemandCharge, ...] = ()
    events: tuple[Event, ...] = ()
    profiles: tuple[ProfileSource, ...] = ()
    solver: SolverSettings = Field(default_factory=SolverSettings)
    schedule: Schedule | None = None
    output: Path | None = None
    mqtt: Mqtt | None = None
    feeds: tuple[Feed, ...] = ()

    _origin: Origin = PrivateAttr(default_factory=Origin)


def _lists_of(base: type[Unit]) -> dict[str, type[Unit]]:
    """Return the lists of `CaseData` whose elements derive from `base`, each with their class."""
    lists = {}
    for key, field in CaseData.model_fields.items():
        for element_type in get_args(field.annotation):
            if isinstance(element_type, type) and issubclass(element_type, base):
                lists[key] = element_type
    return lists


# The lists of units, each with its class. Units on one bus come first, and converters after them.
UNIT_LISTS: dict[str, type[Unit]] = _lists_of(BusUnit) | _lists_of(Unit)
# These lists may be kept in table files.
LISTS: dict[str, type[Section]] = {"buses": Bus, "lines": Line, "curves": Curve, **UNIT_LISTS}
LISTS |= {"demand_charges": DemandCharge, "events": Event}
# These keys of a case have keys of their own.
SECTIONS: dict[str, type[Section]] = {
    **LISTS,
    "profiles": ProfileSource,
    "network": NetworkSettings,
    "solver": SolverSettings,
    "schedule": Schedule,
    "mqtt": Mqtt,
    "feeds": Feed,
}
# Only the bridge reads these keys. They change no result, and are left out of every record.
BRIDGE_KEYS = {"mqtt", "feeds"}


def kinds_giving(*services: Service) -> list[str]:
    """Return the dispatch table's names for the kinds that give one of these services."""
    return [unit.KIND for unit in UNIT_LISTS.values() if unit.SERVICE in services]


def list_keys_with(tag: KeyTag) -> set[str]:
    """Return the keys that have this tag in the elements of any list."""
    return {key for element in LISTS.values() for key in keys_with(element, tag)}


def path_settings(values: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    """Yield each mapping among a case's plain values that gives a file's path, with that key."""
    mappings_by_class = {section: as_list(values.get(name)) for name, section in SECTIONS.items()}
    mappings_by_class[CaseData] = [values]
    for section, mappings in mappings_by_class.items():
        for key in keys_with(section, Path):
            for mapping in mappings:
                if isinstance(mapping, dict) and key in mapping:
                    yield mapping, key


def zone_of(case: CaseData) -> ZoneInfo:
    """Return the case's time zone."""
    return zone_named(case.timezone)


def origin_of(case: CaseData) -> Origin:
    """Return the record of where each value of the case was written."""
    return case._origin


def units(case: CaseData) -> Iterator[tuple[KeyPath, Unit]]:
    """Yield the path and the keys of every unit. A path is like ("loads", 3)."""
    for kind in UNIT_LISTS:
        for index, unit in enumerate(getattr(case, kind)):
            yield (kind, index), unit


def demand_charges_of(case: CaseData) -> list[DemandCharge]:
    """Return all demand charges. A source's `peak_` keys are one that bears the source's name."""
    short_forms = [
        DemandCharge(
            name=source.name,
            source=source.name,
            price_per_kw=source.peak_price_per_kw,
            period=source.peak_period,
            profile=source.peak_profile,
            expected_kw=source.written_expected_peak_kw,
        )
        for source in case.sources
        if source.peak_price_per_kw is not None
    ]
    return [*short_forms, *case.demand_charges]


def links_steps(case: CaseData) -> bool:
    """Return whether the case must be planned many steps at a time."""
    return bool(case.demand_charges) or any(unit.links_steps for _, unit in units(case))


def has_measurements(case: CaseData) -> bool:
    """Return whether any profile or visit of the case holds what really happened."""
    has_logged_visits = any(row.measured for row in case.flexible_loads)
    return has_logged_visits or any(entry.measured for entry in case.profiles)


def needs_forecasts(case: CaseData) -> bool:
    """Return whether anything becomes known only over time, by measurement or publication."""
    return has_measurements(case) or any(entry.known_from is not None for entry in case.profiles)


def has_timetable(case: CaseData) -> bool:
    """Return whether anything follows the clock without a profile, as visits and events do."""
    return bool(case.events) or any(unit.HAS_TIMETABLE for _, unit in units(case))
