"""One file for each kind of device. docs/architecture.md says how to add one."""

from typing import Any

from dcdispatch.model.devices.battery import Batteries
from dcdispatch.model.devices.converter import Converters
from dcdispatch.model.devices.device import Device
from dcdispatch.model.devices.flexible_load import FlexibleLoads
from dcdispatch.model.devices.generator import Generators
from dcdispatch.model.devices.load import Loads
from dcdispatch.model.devices.source import Sources
from dcdispatch.model.devices.thermal_store import ThermalStores

# This is the order of the dispatch table.
DEVICES: tuple[type[Device[Any]], ...] = (
    Sources,
    Generators,
    Batteries,
    Converters,
    Loads,
    FlexibleLoads,
    ThermalStores,
)
