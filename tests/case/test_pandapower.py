"""Nets as pandapower keeps them. `make convert` holds the bundled ones against pandapower."""

import pandas as pd
import pytest

import dcdispatch
from dcdispatch import InputError


def net(**tables):
    return {name: pd.DataFrame(rows) for name, rows in tables.items()}


def test_an_ac_feeder_keeps_its_resistances_and_says_what_it_dropped():
    line = {
        "from_bus": 0,
        "to_bus": 1,
        "r_ohm_per_km": 1.0,
        "x_ohm_per_km": 0.3,
        "length_km": 2.0,
        "parallel": 2,
        "max_i_ka": 0.05,
    }
    feeder = net(
        bus=[{"vn_kv": 1.0}] * 3,
        line=[line, line],
        switch=[
            {"bus": 0, "element": 1, "et": "l", "closed": False},
            {"bus": 1, "element": 2, "et": "b", "closed": True},
        ],
        ext_grid=[{"bus": 0, "vm_pu": 1.0}],
        load=[{"bus": 2, "p_mw": 0.2, "q_mvar": 0.1, "scaling": 0.5}],
        sgen=[{"bus": 1, "p_mw": 0.01}],
        svc=[{"bus": 1}],
    )
    with pytest.warns(UserWarning, match="reactance.*reactive power; 1 svc"):
        results = dcdispatch.solve(dcdispatch.from_pandapower(feeder))
    assert results.losses.loss_kw[0] == pytest.approx(10)
    assert results.lines.loading_pu[0] == pytest.approx(
        1 / 3**0.5
    )  # 57.7 A in each phase, of 100 A


def test_dc_lines_are_taken_as_they_are():
    direct = net(
        bus_dc=[{"vn_kv": 1.0}] * 2,
        line_dc=[
            {
                "from_bus_dc": 0,
                "to_bus_dc": 1,
                "r_ohm_per_km": 0.5,
                "length_km": 2.0,
                "max_i_ka": 0.2,
            }
        ],
        source_dc=[{"bus_dc": 0, "vm_pu": 1.0}],
        load_dc=[{"bus_dc": 1, "p_dc_mw": 0.09}],
    )
    lines = dcdispatch.solve(dcdispatch.from_pandapower(direct)).lines
    assert (lines.loss_kw[0], lines.loading_pu[0]) == pytest.approx((10, 0.5))


# One ohm at 1,000 V delivers 90 kW at 0.9 pu, and loses 10 kW.
CABLE = {"from_bus": 1, "to_bus": 2, "r_ohm_per_km": 1.0, "length_km": 1.0}
TRANSFORMER = {"hv_bus": 0, "lv_bus": 1, "vn_hv_kv": 20.0, "vn_lv_kv": 1.0}
TAP = {"tap_pos": 3, "tap_neutral": 1, "tap_step_percent": 2.5, "tap_changer_type": "Ratio"}


def substation(**changes):
    """Bus 0 at 20 kV feeds bus 1, and that the load at bus 2. Buses 3 and 4 are spare."""
    tables = {
        "bus": [{"vn_kv": kv} for kv in (20.0, 1.0, 1.0, 20.0, 1.0)],
        "ext_grid": [{"bus": 0, "vm_pu": 1.0}],
        "trafo": [TRANSFORMER],
        "line": [CABLE],
        "load": [{"bus": 2, "p_mw": 0.09}],
    }
    return net(**tables | changes)


def converted(tables, dropped=""):
    with pytest.warns(UserWarning, match=dropped or "Dropped"):
        return dcdispatch.from_pandapower(tables)


def loss_kw(tables, dropped=""):
    return dcdispatch.solve(converted(tables, dropped)).losses.loss_kw[0]


@pytest.mark.parametrize(
    "changes",
    [
        {"switch": [{"bus": 0, "element": 1, "et": "t", "closed": False}]},
        {"switch": [{"bus": 2, "element": 1, "et": "t", "closed": False}]},
        {"trafo": [TRANSFORMER, TRANSFORMER | {"hv_bus": 3, "lv_bus": 2}]},
    ],
    ids=["open above", "open below", "dead above"],
)
def test_a_transformer_that_feeds_nothing_is_no_source(changes):
    both = {"trafo": [TRANSFORMER, TRANSFORMER | {"lv_bus": 2}]}
    assert loss_kw(substation(**both | changes)) == pytest.approx(10)


@pytest.mark.parametrize(
    ("changes", "voltage"),
    [
        ({}, 1.03),
        ({"vn_lv_kv": 1.05}, 1.03 * 1.05),
        (TAP | {"tap_side": "hv"}, 1.03 / 1.05),
        (TAP | {"tap_side": "lv"}, 1.03 * 1.05),
        (TAP | {"tap_side": "lv", "tap_changer_type": "Ideal"}, 1.03),
    ],
)
def test_a_source_has_the_grids_voltage_through_the_turns(changes, voltage):
    tables = substation(ext_grid=[{"bus": 0, "vm_pu": 1.03}], trafo=[TRANSFORMER | changes])
    assert converted(tables).sources[0].voltage_pu == pytest.approx(voltage)


def test_switches_on_the_high_side_are_no_second_level():
    closed = [{"bus": 3, "element": 0, "et": "b", "closed": True}]
    tables = substation(ext_grid=[{"bus": 3, "vm_pu": 1.0}], switch=closed)
    assert loss_kw(tables) == pytest.approx(10)


def test_a_dead_spur_is_dropped_by_name():
    tables = substation(
        line=[CABLE, CABLE | {"to_bus": 4}],
        switch=[{"bus": 1, "element": 1, "et": "l", "closed": False}],
        load=[{"bus": 2, "p_mw": 0.09}, {"bus": 4, "p_mw": 0.5}],
    )
    assert loss_kw(tables, "'3', '4'.*'load 1'") == pytest.approx(10)


def test_what_lies_behind_a_transformer_still_draws_its_power():
    tables = substation(
        trafo=[TRANSFORMER, TRANSFORMER | {"hv_bus": 3, "lv_bus": 2}],
        load=[{"bus": 3, "p_mw": 0.05}],
        storage=[{"bus": 2, "p_mw": 0.01}],
        asymmetric_load=[{"bus": 2, "p_a_mw": 0.02, "p_c_mw": 0.01}],
    )
    assert loss_kw(tables) == pytest.approx(10)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"trafo": [TRANSFORMER, TRANSFORMER | {"vn_lv_kv": 1.1}]}, "'trafo 0', 'trafo 1' join"),
        ({"ext_grid": [{"bus": 3, "vm_pu": 1.0}]}, "no ext_grid or slack gen reaches"),
    ],
)
def test_what_has_no_dc_twin_is_refused_with_its_cause(changes, words):
    with pytest.raises(InputError, match=words):
        dcdispatch.from_pandapower(substation(**changes))


def test_a_converter_that_its_ac_side_governs_is_no_fixed_load():
    slack = {"control_mode_ac": "slack", "control_mode_dc": "p_mw", "control_value_dc": 0.5}
    direct = net(
        bus_dc=[{"vn_kv": 1.0}] * 2,
        line_dc=[{"from_bus_dc": 0, "to_bus_dc": 1, "r_ohm_per_km": 1.0, "length_km": 1.0}],
        source_dc=[{"bus_dc": 0, "vm_pu": 1.0}],
        vsc=[{"bus": 0, "bus_dc": 1} | slack],
    )
    with pytest.raises(InputError, match="vsc 0 is the slack of its AC side"):
        dcdispatch.from_pandapower(direct)


def test_each_dc_level_and_each_bus_keeps_its_own_voltages():
    line = {"r_ohm_per_km": 1.0, "length_km": 1.0}
    direct = net(
        bus_dc=[
            {"vn_kv": kv, "min_vm_pu": pu} for kv, pu in ((1, 0), (1, 0.85), (2, 0), (2, 0.95))
        ],
        line_dc=[line | {"from_bus_dc": bus, "to_bus_dc": bus + 1} for bus in (0, 2)],
        source_dc=[{"bus_dc": bus, "vm_pu": 1.0} for bus in (0, 2)],
        load_dc=[{"bus_dc": 1, "p_dc_mw": 0.09}, {"bus_dc": 3, "p_dc_mw": 0.36}],
    )
    results = dcdispatch.solve(dcdispatch.from_pandapower(direct))
    assert list(results.lines.loss_kw) == pytest.approx([10, 40])
    assert results.violations[["element", "bound"]].to_numpy().tolist() == [["3", 0.95]]
