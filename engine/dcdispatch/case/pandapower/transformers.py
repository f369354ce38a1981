"""pandapower's transformers, taken as ideal: each winding ties its bus to the core by its turns."""

import cmath
import math
from collections.abc import Collection, Iterator
from typing import Any

from dcdispatch.case.pandapower.tables import Row, Tie, cannot_convert, rows_of

_KINDS = {"trafo": ("t", ("hv", "lv")), "trafo3w": ("t3", ("hv", "mv", "lv"))}


def windings(net: Any, buses: dict[int, Row], switches: Collection[Row]) -> Iterator[Tie]:
    """From the transformer's name to each bus whose switch is not open."""
    opened = {(row["et"], row["element"], row["bus"]) for row in switches if not row["closed"]}
    for table, (code, sides) in _KINDS.items():
        for index, row in rows_of(net, table).items():
            for side in sides:
                name, bus = f"{table} {index}", row[f"{side}_bus"]
                if bus in buses and (code, index, bus) not in opened:
                    nominal = buses[bus]["vn_kv"]
                    rated = row.get(f"vn_{side}_kv", nominal) / nominal
                    yield name, bus, rated * _tapped(net, name, row, side)


def _tapped(net: Any, name: str, row: Row, side: str) -> float:
    """The winding's turns as a share of those at the neutral position."""
    share = 1.0
    for tap in ("tap", "tap2"):
        if row.get(f"{tap}_side") != side or f"{tap}_pos" not in row:
            continue
        if row.get(f"{tap}_dependency_table"):
            share *= _tabled_ratio(net, name, row["id_characteristic_table"], row[f"{tap}_pos"])
        elif _changes_ratio(net[name.split(maxsplit=1)[0]], row, tap):
            steps = row[f"{tap}_pos"] - row.get(f"{tap}_neutral", row[f"{tap}_pos"])
            angle = math.radians(row.get(f"{tap}_step_degree", 0))
            share *= abs(1 + cmath.rect(steps * row.get(f"{tap}_step_percent", 0) / 100, angle))
    return share


def _changes_ratio(table: Any, row: Row, tap: str) -> bool:
    if f"{tap}_changer_type" in table:  # from pandapower 3 on; a changer without a type is ignored
        return row.get(f"{tap}_changer_type") in ("Ratio", "Symmetrical")
    return not row.get(f"{tap}_phase_shifter")


def _tabled_ratio(net: Any, name: str, characteristic: int, position: int) -> float:
    for row in rows_of(net, "trafo_characteristic_table").values():
        if (row["id_characteristic"], row["step"]) == (characteristic, position):
            return float(row["voltage_ratio"])
    fault = f"trafo_characteristic_table has no row for the tap position of {name}."
    raise cannot_convert(fault, "Add one, or set tap_dependency_table to False.")
