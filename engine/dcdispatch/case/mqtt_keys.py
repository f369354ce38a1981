"""The keys of `mqtt`: the broker, the readings that come from it, and the commands that go out."""

from datetime import timedelta
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, Field

from dcdispatch.case.values import AnyCase, Duration, Name, Section, Signed


def _as_text(value: object) -> object:
    """Return a whole number as text. Text stays exactly as it is, since a broker takes it so."""
    return str(value) if type(value) is int else value


Verbatim = Annotated[str, BeforeValidator(_as_text)]
Text = Annotated[str, Field(min_length=1), BeforeValidator(_as_text)]


class MqttInput(Section):
    """Where one quantity of a unit, or one profile, is read."""

    topic: Text
    path: Text | None = None
    unit: Name | None = None
    quantity: Annotated[Name, AnyCase] | None = None
    profile: Name | None = None
    scale: Signed = 1.0


class MqttOutput(Section):
    """A topic of a device, which is sent one field of a unit's set-points, or a fixed payload."""

    topic: Text
    path: Text | None = None
    unit: Name | None = None
    field: Annotated[Name, AnyCase] = "command_kw"
    scale: Signed = 1.0
    payload: Verbatim | None = None


class Mqtt(Section):
    """The site's MQTT broker, and what the bridge reads and publishes there."""

    url: Text
    username: Text | None = None
    password_env: Text | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    prefix: Text | None = None
    discovery: bool = False
    history: Path | None = None
    inputs: tuple[MqttInput, ...] = ()
    outputs: tuple[MqttOutput, ...] = ()
    fresh_for: Duration = timedelta(seconds=30)
    response_time: Duration = timedelta(seconds=10)
