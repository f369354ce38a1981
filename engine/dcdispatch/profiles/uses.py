"""What a case uses each profile for, and how a profile's unit is converted."""

from dataclasses import dataclass
from typing import Literal

from dcdispatch.case.origin import KeyPath
from dcdispatch.case.schema import CaseData, Role, Unit, units

Quantity = Literal["pu", "kW", "per kWh"]

# How many of a unit make one kW or one kWh, by the unit's first letter.
_UNITS_PER_KILO = {"W": 1000.0, "k": 1.0, "M": 0.001}


@dataclass(frozen=True)
class Use:
    """One key of the case that names a profile."""

    profile: str
    role: Role
    path: KeyPath  # Where the key is in the case.
    user: Unit  # The load, source or other unit that has the key, or a demand charge's source.


def uses_of(case: CaseData) -> list[Use]:
    """Return every key of the case that names a profile."""
    uses = []
    for path, unit in units(case):
        for key, role in unit.PROFILE_ROLES.items():
            setting = getattr(unit, key)
            if isinstance(setting, str):
                uses.append(Use(setting, role, (*path, key), unit))
    sources = {source.name: source for source in case.sources}
    for index, charge in enumerate(case.demand_charges):
        if charge.profile is not None and charge.source in sources:
            path = ("demand_charges", index, "profile")
            uses.append(Use(charge.profile, "window", path, sources[charge.source]))
    # Profiles are printed in this order, and powers should come before prices.
    return sorted(uses, key=lambda use: "price" in use.user.PROFILE_ROLES.values())


def quantity_of(unit: str | None) -> Quantity:
    """Return what values in this unit are converted to. Energies become powers."""
    if unit is None or unit == "pu":
        return "pu"
    return "per kWh" if unit.startswith("per_") else "kW"


def divisor_of(unit: str | None, hours: float) -> float:
    """Return what to divide values in this unit by, to get pu, kW or a price per kWh.

    `hours` is the length of a step, which turns the step's energy into its mean power.
    """
    if unit is None or unit in ("pu", "per_kWh"):
        return 1.0
    if unit == "per_MWh":
        return 1000.0
    per_kilo = _UNITS_PER_KILO[unit[0]]
    return per_kilo * hours if unit.endswith("h") else per_kilo
