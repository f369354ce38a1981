"""The message by which Home Assistant finds the site, as one device with a few sensors."""

from typing import Any

from dcdispatch.bridge.payloads import as_payload
from dcdispatch.bridge.publications import Publication
from dcdispatch.bridge.topics import Topics, short_hash
from dcdispatch.model.site import Site
from dcdispatch.model.unit_group import Service
from dcdispatch.version import __version__

# Home Assistant sends "online" here when it starts, and then needs everything again.
HOME_ASSISTANT_STATUS = "homeassistant/status"
# A sensor becomes unavailable if its state has not been repeated for so long.
EXPIRES_AFTER_S = 60


def _field(name: str, shown: str = "value") -> str:
    """Return the template that shows a field of a payload. To Home Assistant, None is unknown."""
    return (
        f"{{% set value = value_json.get('{name}') %}}{{{{ None if value is none else {shown} }}}}"
    )


_SET_POINT = {
    "device_class": "power",
    "state_class": "measurement",
    "unit_of_measurement": "kW",
    "value_template": _field("command_kw"),
}
_MODE = {"value_template": _field("mode")}
_CHARGE = {
    "device_class": "battery",
    "state_class": "measurement",
    "unit_of_measurement": "%",
    "value_template": _field("soc", "(100 * value) | round(1)"),
}
_COST = {"value_template": _field("cost", "value | round(2)"), "icon": "mdi:cash"}


def announcement(site: Site) -> Publication:
    """Return the retained message that describes the site's sensors."""
    topics = Topics(site.case)
    components = {}

    def add(name: str, identity: str, topic: str, kind: dict[str, Any]) -> None:
        unique_id = f"{topics.site_id}_{identity}"
        components[unique_id] = {
            "platform": "sensor",
            "name": name,
            "unique_id": unique_id,
            "state_topic": topic,
            "expire_after": EXPIRES_AFTER_S,
            **kind,
        }

    with_charge = {site.listed_names[column] for column in site.charge_columns[0]}
    for name, service in zip(site.listed_names, site.columns.services, strict=True):
        identity = short_hash(name)
        add(f"{name} set-point", f"{identity}_power", topics.unit(name), _SET_POINT)
        if service == Service.STORAGE:
            add(f"{name} mode", f"{identity}_mode", topics.unit(name), _MODE)
        if name in with_charge:
            add(f"{name} planned charge", f"{identity}_soc", topics.unit(name), _CHARGE)
    add("Planned cost today", "cost", topics.day, _COST)
    description = {
        "device": {
            "identifiers": [topics.site_id],
            "name": site.case.name,
            "model": "dcdispatch",
            "sw_version": __version__,
        },
        "origin": {"name": "dcdispatch", "sw_version": __version__},
        "availability_topic": topics.status,
        "components": components,
    }
    topic = f"homeassistant/device/{topics.site_id}/config"
    return Publication(topic, as_payload(description), is_retained=True)
