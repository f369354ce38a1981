"""The columns of a state file, which follow from the states that the devices declare."""

import math
from dataclasses import dataclass
from typing import Any

from dcdispatch.common.errors import InputError, did_you_mean, quoted, refuse
from dcdispatch.model.devices import DEVICES
from dcdispatch.model.devices.declarations import StateVariable
from dcdispatch.model.devices.device import Device
from dcdispatch.model.site import Site

VALUE_COLUMNS = list(dict.fromkeys(state.column for device in DEVICES for state in device.STATES))
_LARGEST = 1e12
_ON_OFF = dict.fromkeys(("true", "on", "yes", "1", "1.0"), "1")
_ON_OFF |= dict.fromkeys(("false", "off", "no", "0", "0.0"), "0")


@dataclass(frozen=True)
class MeasuredUnit:
    """A unit that has a state."""

    device: Device[Any]
    index: int  # among the device's `state_names`

    @property
    def driving_unit(self) -> str:
        """The unit whose power moves its state. For a demand charge, that is the source."""
        return self.device.driving_unit(self.index)

    @property
    def variables(self) -> dict[str, StateVariable]:
        """Its states, by their columns."""
        return {variable.column: variable for variable in self.device.STATES}


def measured_units(site: Site) -> dict[str, MeasuredUnit]:
    """Return the site's units that can be measured, by name."""
    return {
        device.state_names[index]: MeasuredUnit(device, index)
        for device in site.stateful
        for index in device.stateful.tolist()
    }


def no_such_unit(units: dict[str, MeasuredUnit], name: str, column: str, place: str) -> InputError:
    """Return the error for a value of this column, given for a name that has no such state."""
    devices = [d for d in DEVICES if any(state.column == column for state in d.STATES)]
    present = {type(unit.device) for unit in units.values()}
    nouns = [d.measured_unit_noun() for d in devices if d is devices[0] or d in present]
    names = [known for known, unit in units.items() if column in unit.variables]
    known = f"It has {', '.join(map(quoted, names))}." if names else "It has none."
    fault = f"the case has no {' or '.join(nouns)} {quoted(name)}."
    charges = [other for other in names if units[other].driving_unit == name]
    if charges:
        fault = f"the {column} of {quoted(name)} is kept for each of its demand charges."
        known = f"Write the charge's name as the unit: {', '.join(map(quoted, charges))}."
    return refuse(place, fault, did_you_mean(name, names) + known)


def read_value(variable: StateVariable, written: str, place: str) -> float:
    """Return a written value of this state, or refuse it."""
    try:
        value = float(_ON_OFF.get(written.casefold(), "") if variable.is_on_off else written)
    except ValueError:
        value = math.nan
    if abs(value) <= _LARGEST and variable.least <= value <= variable.most:
        return value
    if variable.is_on_off:
        raise refuse(place, f"{quoted(written)} is not on or off.", "Write true or false.")
    meaning = f"{'an' if variable.noun[0] in 'aeiou' else 'a'} {variable.noun}"
    if math.isfinite(variable.most):
        meaning += f" from {variable.least:g} to {variable.most:g}"
    is_share = variable.unit == "%"
    remedy = "Write a share: 40% is 0.4." if is_share else f"Write it in {variable.unit}."
    raise refuse(place, f"{quoted(written)} is not {meaning}.", remedy)
