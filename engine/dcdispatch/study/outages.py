"""A case with a line out of service. What that cuts off from every held voltage goes dark."""

from dataclasses import dataclass

from dcdispatch.case.checks import held_buses
from dcdispatch.case.schema import UNIT_LISTS, CaseData
from dcdispatch.case.wiring import Wiring
from dcdispatch.study.edits import Keys, keys_of


@dataclass(frozen=True)
class Outage:
    keys: Keys  # of the part that stays live
    dark_buses: frozenset[str]


def take_out(case: CaseData, line: int) -> Outage:
    wiring, keys = Wiring(case.lines), keys_of(case)
    island = wiring.groups(index for index in wiring.in_service if index != line)
    fed = {island[wiring.number[bus]] for bus in held_buses(case)}
    dark = frozenset(bus for bus in wiring.buses if island[wiring.number[bus]] not in fed)
    keys["lines"][line]["in_service"] = False

    kept = [one for one in keys["lines"] if not {one["from_bus"], one["to_bus"]} & dark]
    named = {one[end] for one in kept for end in ("from_bus", "to_bus")}
    for bus in wiring.buses:
        if bus not in dark and bus not in named:  # a bus exists only while a line names it
            kept.append({"from_bus": bus, "to_bus": f"{bus[:180]} (open end)", "resistance_ohm": 0})
    keys["lines"] = kept
    for kind in UNIT_LISTS:
        keys[kind] = [unit for unit in keys[kind] if unit["bus"] not in dark]
    return Outage(keys, dark)
