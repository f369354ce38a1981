"""One file for each kind of device. docs/architecture.md says how to add one."""

from dcdispatch.model.devices.battery import Batteries
from dcdispatch.model.devices.converter import Converters
from dcdispatch.model.devices.flexible_load import FlexibleLoads
from dcdispatch.model.devices.generator import Generators
from dcdispatch.model.devices.load import Loads
from dcdispatch.model.devices.source import Sources

# In the order of the dispatch table.
DEVICES = (Sources, Generators, Batteries, Converters, Loads, FlexibleLoads)
