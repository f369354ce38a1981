"""What the devices declare, looked up by those that know only a kind's name from a table."""

from typing import Any

from dcdispatch.case.schema import UNIT_LISTS
from dcdispatch.model.devices import DEVICES
from dcdispatch.model.devices.device import Device
from dcdispatch.model.violations import NETWORK_LIMITS
from dcdispatch.results.limits import OF_THE_NETWORK, LimitCatalogue

DEVICE_OF_KIND: dict[str, type[Device[Any]]] = {
    UNIT_LISTS[device.LIST].KIND: device for device in DEVICES
}
LIMITS: LimitCatalogue = {
    **{(OF_THE_NETWORK, limit.key): limit for limit in NETWORK_LIMITS},
    **{
        (kind, limit.key): limit
        for kind, device in DEVICE_OF_KIND.items()
        for limit in device.LIMITS
    },
}


def has_charge(kind: str) -> bool:
    """Return whether units of this kind have a state of charge, as a battery has."""
    return any(variable.name == "soc" for variable in DEVICE_OF_KIND[kind].STATES)
