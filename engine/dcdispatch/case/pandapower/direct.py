"""The DC buses and lines of a pandapower network, as they are."""

from collections.abc import Iterator
from typing import Any

from dcdispatch.case.pandapower import tables
from dcdispatch.case.pandapower.tables import Keys, Row, Ties, cannot_convert, rows_of


class DirectCurrent:
    def __init__(self, net: Any) -> None:
        self._net, self._buses = net, rows_of(net, "bus_dc")
        self._units = [(kind, u) for kind, u in self._read_units() if u["bus"] in self._buses]
        lines = [k for k in tables.lines_of(net, "_dc", 1000) if tables.ends(k) <= set(self._buses)]
        held = (unit["bus"] for kind, unit in self._units if kind == "sources")
        self._live = Ties(tables.ties_of(lines)).reached_from(held).keys()
        self._lines = [line for line in lines if tables.ends(line) <= self._live]
        if not self._live:
            remedy = "Add a source_dc, or let a vsc control the DC voltage."
            raise cannot_convert("nothing holds the voltage of its DC lines.", remedy)

    def _read_units(self) -> Iterator[tuple[str, Keys]]:
        for table in ("source_dc", "load_dc", "vsc"):
            for index, row in rows_of(self._net, table).items():
                unit = {"name": f"{table} {index}", "bus": row["bus_dc"]}
                if table == "source_dc":
                    yield "sources", unit | {"voltage_pu": row["vm_pu"]}
                elif table == "load_dc":
                    power = 1000 * row["p_dc_mw"] * row.get("scaling", 1)
                    yield "loads", unit | {"power_kw": power}
                else:
                    yield _converter(unit, row)

    def keys(self) -> Keys:
        keys: Keys = {"lines": self._lines}
        for kind, unit in self._units:
            if unit["bus"] in self._live:
                keys.setdefault(kind, []).append(unit)
        live = {bus: row for bus, row in self._buses.items() if bus in self._live}
        keys |= tables.voltages(live, keys["sources"])
        named = {entry["name"] for entry in keys["buses"]}.union(*map(tables.ends, self._lines))
        keys["buses"] += [{"name": bus} for bus in live if bus not in named]
        return keys

    def dropped(self) -> Iterator[str]:
        if ac_buses := rows_of(self._net, "bus"):
            yield f"the AC side, with {len(ac_buses)} buses"
        if rows_of(self._net, "vsc"):
            yield "the losses inside each vsc"
        yield from tables.counts(self._net, "b2b_vsc bi_vsc vsc_stacked vsc_bipolar")
        yield from tables.dead_parts(
            sorted(self._buses.keys() - self._live),
            [unit for _, unit in self._units if unit["bus"] not in self._live],
        )


def _converter(unit: Keys, row: Row) -> tuple[str, Keys]:
    mode, value = row["control_mode_dc"], row["control_value_dc"]
    if row.get("control_mode_ac") == "slack":
        fault = f"{unit['name']} is the slack of its AC side, which therefore sets its power."
        remedy = "Take it out of service, and put the power that it draws there as a load_dc."
        raise cannot_convert(fault, remedy)
    if mode == "vm_pu":
        return "sources", unit | {"voltage_pu": value}
    if mode == "p_mw":
        return "loads", unit | {"power_kw": 1000 * value}
    fault = f"{unit['name']} has the control_mode_dc {mode}, which has no counterpart."
    raise cannot_convert(fault, "Use vm_pu or p_mw.")
