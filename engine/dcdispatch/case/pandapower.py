"""A case from a pandapower network. Only its tables are read, so pandapower is never imported.

An AC feeder becomes the DC network that has the same voltages, powers and losses as the feeder
would have with no reactance and no reactive power. docs/python.md gives the rules.
"""

import math
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

from dcdispatch.case.case import Case
from dcdispatch.errors import listing, refuse

Keys = dict[str, Any]
Row = dict[str, Any]

_PLACE = "from_pandapower"
_NOT_CARRIED = (
    "trafo trafo3w shunt impedance ward xward storage motor dcline asymmetric_load asymmetric_sgen "
    "svc tcsc ssc vsc b2b_vsc bi_vsc vsc_stacked vsc_bipolar poly_cost pwl_cost controller"
)
# pandapower's stand-in for a current limit that does not exist.
_NO_LIMIT_KA = 9999


def from_pandapower(net: Any) -> Case:
    """The net's DC buses and lines if it has any, and otherwise its AC feeder taken as DC.

    What has no counterpart is dropped, and listed in one `UserWarning`.
    """
    converter = _DirectCurrent(net) if _rows(net, "line_dc") else _Feeder(net)
    case = Case(name=str(net.get("name") or "pandapower"), **converter.keys())
    if dropped := list(converter.dropped()):
        warnings.warn(f"Dropped from the pandapower network: {'; '.join(dropped)}.", stacklevel=2)
    return case


def _rows(net: Any, table: str) -> dict[int, Row]:
    """The rows in service, without their empty cells."""
    rows = {} if net.get(table) is None else net[table].to_dict("index")
    return {index: row for index, row in _filled(rows).items() if row.get("in_service", True)}


def _filled(rows: dict[int, Row]) -> dict[int, Row]:
    def is_given(value: object) -> bool:
        return str(value) not in ("nan", "None", "<NA>", "")

    return {index: {k: v for k, v in row.items() if is_given(v)} for index, row in rows.items()}


class _Converter:
    """Buses keep their index as their name; other elements are named by table and index."""

    suffix = ""
    amperes_per_ka = 1000.0

    def __init__(self, net: Any) -> None:
        self.net, self.buses = net, _rows(net, f"bus{self.suffix}")
        self.lines = list(self._lines())
        self.live = {line[end] for line in self.lines for end in ("from_bus", "to_bus")}

    def _lines(self) -> Iterator[Keys]:
        for index, row in _filled(self.net[f"line{self.suffix}"].to_dict("index")).items():
            ends = {end: row[f"{end}{self.suffix}"] for end in ("from_bus", "to_bus")}
            if set(ends.values()) <= set(self.buses):
                parallel = row.get("parallel", 1)
                limit = row.get("max_i_ka", math.inf) * row.get("df", 1) * parallel
                share = row.get("max_loading_percent", 0) / 100 or 1
                yield ends | {
                    "name": f"line{self.suffix} {index}",
                    "resistance_ohm": row["r_ohm_per_km"] * row["length_km"] / parallel,
                    "max_current_a": limit * share * self.amperes_per_ka
                    if 0 < limit < _NO_LIMIT_KA
                    else None,
                    "in_service": bool(row.get("in_service", True)),
                }

    def units(self, table: str, bus_key: str = "") -> Iterator[tuple[Keys, Row]]:
        for index, row in _rows(self.net, table).items():
            if (bus := row[bus_key or f"bus{self.suffix}"]) in self.live:
                yield {"name": f"{table} {index}", "bus": bus}, row

    def network(self) -> Keys:
        buses = [row for index, row in self.buses.items() if index in self.live]
        levels = sorted({row["vn_kv"] for row in buses})
        if len(levels) != 1:
            fault = f"its lines are on {len(levels)} voltage levels: {listing(levels)} kV."
            raise refuse(_PLACE, fault, "Choose one level with pandapower's select_subnet.")
        least = max(row.get("min_vm_pu", 0) for row in buses if not row.get("is_held"))
        most = min(row.get("max_vm_pu", 2) for row in buses if not row.get("is_held"))
        return {
            "nominal_voltage_v": 1000 * levels[0],
            "min_voltage_pu": least or None,
            "max_voltage_pu": most if most < 2 else None,
        }

    def assemble(self, **lists: list[Keys]) -> Keys:
        held = {source["bus"] for source in lists["sources"]}
        for bus in held if held < self.live else ():
            self.buses[bus]["is_held"] = True
        return {"network": self.network(), "lines": self.lines, **lists}

    def count(self, tables: str) -> Iterator[str]:
        for table in tables.split():
            if rows := _rows(self.net, table):
                yield f"{len(rows)} {table}"


class _DirectCurrent(_Converter):
    suffix = "_dc"

    def keys(self) -> Keys:
        sources = [unit | {"voltage_pu": row["vm_pu"]} for unit, row in self.units("source_dc")]
        loads = [
            unit | {"power_kw": 1000 * row["p_dc_mw"] * row.get("scaling", 1)}
            for unit, row in self.units("load_dc")
        ]
        for unit, row in self.units("vsc"):
            if row["control_mode_dc"] == "vm_pu":
                sources.append(unit | {"voltage_pu": row["control_value_dc"]})
            else:
                loads.append(unit | {"power_kw": 1000 * row["control_value_dc"]})
        return self.assemble(sources=sources, loads=loads)

    def dropped(self) -> Iterator[str]:
        if _rows(self.net, "bus"):
            yield f"the AC side, with {len(_rows(self.net, 'bus'))} buses"
        if _rows(self.net, "vsc"):
            yield "the losses inside each vsc"
        yield from self.count("b2b_vsc bi_vsc vsc_stacked vsc_bipolar")


class _Feeder(_Converter):
    amperes_per_ka = 1000 * math.sqrt(3)  # one DC circuit carries the power of three phases

    def _lines(self) -> Iterator[Keys]:
        switches = _rows(self.net, "switch")
        opened = {
            f"line {row['element']}"
            for row in switches.values()
            if row["et"] == "l" and not row["closed"]
        }
        for line in super()._lines():
            yield line | {"in_service": line["in_service"] and line["name"] not in opened}
        for index, row in switches.items():
            if (
                row["et"] == "b"
                and row["closed"]
                and {row["bus"], row["element"]} <= set(self.buses)
            ):
                ends = {"from_bus": row["bus"], "to_bus": row["element"]}
                yield ends | {"name": f"switch {index}", "resistance_ohm": row.get("z_ohm", 0)}

    def keys(self) -> Keys:
        sources = [unit | {"voltage_pu": row["vm_pu"]} for unit, row in self.units("ext_grid")]
        # The transformer of a low-voltage feeder gives way to a source on its low side.
        sources += [
            unit for unit, row in self.units("trafo", "lv_bus") if row["hv_bus"] not in self.live
        ]
        loads = [load for unit, row in self.units("load") for load in _by_model(unit, row)]
        generators = []
        for unit, row in (*self.units("sgen"), *self.units("gen")):
            power = 1000 * row["p_mw"] * row.get("scaling", 1)
            if row.get("slack"):
                sources.append(unit | {"voltage_pu": row["vm_pu"]})
            elif row.get("controllable") and "max_p_mw" in row:
                generators.append(
                    unit
                    | {
                        "min_kw": 1000 * max(row.get("min_p_mw", 0), 0),
                        "max_kw": 1000 * row["max_p_mw"],
                    }
                )
            elif power >= 0:
                generators.append(unit | {"max_kw": power, "curtailable": False})
            else:
                loads.append(unit | {"power_kw": -power})
        return self.assemble(sources=sources, loads=loads, generators=generators)

    def dropped(self) -> Iterator[str]:
        lines = _rows(self.net, "line").values()
        if any(
            row.get(key) for row in lines for key in ("x_ohm_per_km", "c_nf_per_km", "g_us_per_km")
        ):
            yield "the lines' reactance, capacitance and leakage"
        if any(
            row.get("q_mvar")
            for table in ("load", "sgen")
            for row in _rows(self.net, table).values()
        ):
            yield "reactive power"
        if any(not row.get("slack") for row in _rows(self.net, "gen").values()):
            yield "the voltage control of each gen"
        if any(
            row.get(key)
            for row in _rows(self.net, "ext_grid").values()
            for key in ("min_p_mw", "max_p_mw")
        ):
            yield "the power limits of each ext_grid"
        yield from self.count(_NOT_CARRIED)
        rows = (
            (table, row)
            for table in ("load", "sgen", "gen")
            for row in _rows(self.net, table).values()
        )
        for table, count in Counter(
            table for table, row in rows if row["bus"] not in self.live
        ).items():
            yield f"{count} {table} on buses that no line reaches"


def _by_model(unit: Keys, row: Row) -> Iterator[Keys]:
    """A load that is part constant current or resistance becomes one load for each part."""
    shares = {
        model: (row.get(f"const_{letter}_p_percent") or row.get(f"const_{letter}_percent") or 0)
        / 100
        for model, letter in (("current", "i"), ("resistance", "z"))
    }
    shares["power"] = 1 - sum(shares.values())
    for model, share in shares.items():
        if share:
            name = unit["name"] if share == 1 else f"{unit['name']} ({model})"
            yield unit | {
                "name": name,
                "model": model,
                "power_kw": 1000 * share * row["p_mw"] * row.get("scaling", 1),
            }
