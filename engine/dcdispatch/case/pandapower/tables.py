"""pandapower's tables as plain rows, and what its AC and DC networks have in common.

Buses keep their index as their name; other elements are named by table and index.
"""

import math
from collections.abc import Collection, Hashable, Iterable, Iterator
from typing import Any

from dcdispatch.errors import InputError, counted, listing, refuse

Keys = dict[str, Any]
Row = dict[str, Any]
Tie = tuple[Hashable, Hashable, float]  # the second's voltage per unit is the first's times this

# pandapower's stand-in for a current limit that does not exist.
_NO_LIMIT_KA = 9999


def cannot_convert(fault: str, remedy: str) -> InputError:
    return refuse("from_pandapower", fault, remedy)


def rows_of(net: Any, table: str, even_out_of_service: bool = False) -> dict[int, Row]:
    """Without their empty cells."""
    rows = {} if net.get(table) is None else net[table].to_dict("index")
    filled = {
        index: {k: v for k, v in row.items() if str(v) not in ("nan", "None", "<NA>", "")}
        for index, row in rows.items()
    }
    return {
        i: row for i, row in filled.items() if even_out_of_service or row.get("in_service", True)
    }


def counts(net: Any, tables: str) -> Iterator[str]:
    for table in tables.split():
        if rows := rows_of(net, table):
            yield f"{len(rows)} {table}"


def lines_of(net: Any, suffix: str, amperes_per_ka: float) -> Iterator[Keys]:
    for index, row in rows_of(net, f"line{suffix}", even_out_of_service=True).items():
        parallel = row.get("parallel", 1)
        limit = row.get("max_i_ka", math.inf) * row.get("df", 1) * parallel
        share = row.get("max_loading_percent", 0) / 100 or 1
        yield {
            "name": f"line{suffix} {index}",
            **{end: row[f"{end}{suffix}"] for end in ("from_bus", "to_bus")},
            "resistance_ohm": row["r_ohm_per_km"] * row["length_km"] / parallel,
            "max_current_a": limit * share * amperes_per_ka if 0 < limit < _NO_LIMIT_KA else None,
            "in_service": bool(row.get("in_service", True)),
        }


def ends(line: Keys) -> set[Any]:
    return {line["from_bus"], line["to_bus"]}


def ties_of(lines: Iterable[Keys]) -> list[Tie]:
    return [(line["from_bus"], line["to_bus"], 1.0) for line in lines if line["in_service"]]


class Ties:
    """What is joined to what, and by which ratio of voltages."""

    def __init__(self, ties: Iterable[Tie]) -> None:
        self.around: dict[Hashable, list[tuple[Hashable, float]]] = {}
        for a, b, ratio in ties:
            self.around.setdefault(a, []).append((b, ratio))
            self.around.setdefault(b, []).append((a, 1 / ratio))

    def reached_from(self, starts: Iterable[Hashable]) -> dict[Any, float]:
        """Each with its voltage, were the starts at 1."""
        voltages = dict.fromkeys(starts, 1.0)
        queue = list(voltages)
        for near in queue:
            for far, ratio in self.around.get(near, ()):
                if far not in voltages:
                    voltages[far] = voltages[near] * ratio
                    queue.append(far)
        return voltages


def one_level(buses: Iterable[Row]) -> float:
    """Their nominal voltage, in V."""
    levels = sorted({row["vn_kv"] for row in buses})
    if len(levels) != 1:
        fault = f"its lines are on {len(levels)} voltage levels: {listing(levels)} kV."
        remedy = "Choose one level with pandapower's select_subnet, and give that an ext_grid."
        raise cannot_convert(fault, remedy)
    return float(1000 * levels[0])


def tightest_band(buses: Collection[Row]) -> Keys:
    least = max(row.get("min_vm_pu", 0) for row in buses)
    most = min(row.get("max_vm_pu", 2) for row in buses)
    if least > most:
        fault = f"its buses share no voltage: one needs {least:g} pu, and one allows {most:g}."
        raise cannot_convert(fault, "Widen min_vm_pu and max_vm_pu, or drop those columns.")
    return {"min_voltage_pu": least or None, "max_voltage_pu": most if most < 2 else None}


def dead_parts(buses: Collection[int], units: Collection[Keys]) -> Iterator[str]:
    if buses:
        yield f"{counted(len(buses), 'bus', 'buses')} that no source reaches ({listing(buses)})"
    if units:
        yield f"{listing(unit['name'] for unit in units)}, which no line in service feeds"
