"""What draws or gives active power at the AC buses of a pandapower network."""

from collections.abc import Iterator
from typing import Any

from dcdispatch.case.pandapower.tables import Keys, Row, rows_of

Unit = tuple[str, Keys]  # the case's list that it belongs in, and its keys


def units_of(net: Any, buses: dict[int, Row]) -> Iterator[Unit]:
    for table, read in _READERS.items():
        for index, row in rows_of(net, table).items():
            if row["bus"] in buses:
                unit = {"name": f"{table} {index}", "bus": row["bus"]}
                yield from read(unit, row | {"bus_kv": buses[row["bus"]]["vn_kv"]})
    for index, row in rows_of(net, "dcline").items():
        if row["from_bus"] in buses and row["to_bus"] in buses:
            yield from _dc_line(f"dcline {index}", row)


def _kw(row: Row) -> float:
    mw = sum(row.get(key, 0) for key in ("p_mw", "p_a_mw", "p_b_mw", "p_c_mw"))
    return float(1000 * mw * row.get("scaling", 1))


def _source(unit: Keys, row: Row) -> Iterator[Unit]:
    yield "sources", unit | {"voltage_pu": row["vm_pu"]}


def _drawing(unit: Keys, **kw_by_model: float) -> Iterator[Unit]:
    """One load for each model that has a part of the power."""
    parts = {model: kw for model, kw in kw_by_model.items() if kw}
    for model, kw in parts.items():
        name = unit["name"] if len(parts) == 1 else f"{unit['name']} ({model})"
        yield "loads", unit | {"name": name, "model": model, "power_kw": kw}


def _load(unit: Keys, row: Row) -> Iterator[Unit]:
    current, resistance = (
        (row.get(f"const_{letter}_p_percent") or row.get(f"const_{letter}_percent") or 0) / 100
        for letter in "iz"
    )
    if kw := _kw(row):
        power = 1 - (current + resistance)
        yield from _drawing(
            unit, current=current * kw, resistance=resistance * kw, power=power * kw
        )
    else:
        yield "loads", unit | {"power_kw": 0}


def _generator(unit: Keys, row: Row) -> Iterator[Unit]:
    if row.get("slack"):
        yield from _source(unit, row)
    elif row.get("controllable") and "max_p_mw" in row:
        least = max(row.get("min_p_mw", 0), 0)
        yield "generators", unit | {"min_kw": 1000 * least, "max_kw": 1000 * row["max_p_mw"]}
    elif _kw(row) >= 0:
        yield "generators", unit | {"max_kw": _kw(row), "curtailable": False}
    else:
        yield from _drawing(unit, power=-_kw(row))


def _motor(unit: Keys, row: Row) -> Iterator[Unit]:
    mw = row["pn_mech_mw"] * row.get("loading_percent", 100) / row.get("efficiency_percent", 100)
    yield from _drawing(unit, power=_kw(row | {"p_mw": mw}))


def _ward(unit: Keys, row: Row) -> Iterator[Unit]:
    yield from _drawing(unit, power=1000 * row["ps_mw"], resistance=1000 * row["pz_mw"])


def _shunt(unit: Keys, row: Row) -> Iterator[Unit]:
    at_nominal = (row["bus_kv"] / row.get("vn_kv", row["bus_kv"])) ** 2
    yield from _drawing(
        unit, resistance=1000 * row.get("p_mw", 0) * row.get("step", 1) * at_nominal
    )


def _dc_line(name: str, row: Row) -> Iterator[Unit]:
    sent = abs(row["p_mw"])
    arrives = sent * (1 - row.get("loss_percent", 0) / 100) - row.get("loss_mw", 0)
    sending, receiving = ("from", "to") if row["p_mw"] > 0 else ("to", "from")
    for end, mw in ((sending, sent), (receiving, -arrives)):
        yield from _drawing({"name": f"{name} ({end})", "bus": row[f"{end}_bus"]}, power=1000 * mw)


_READERS = {
    "ext_grid": _source,
    **dict.fromkeys(("load", "asymmetric_load", "storage"), _load),
    **dict.fromkeys(("sgen", "gen", "asymmetric_sgen"), _generator),
    "motor": _motor,
    **dict.fromkeys(("ward", "xward"), _ward),
    "shunt": _shunt,
}
