"""One case, given as tables, DataFrames, saved YAML and pandapower nets."""

import pickle
from pathlib import Path

import pandas as pd
import pytest
from pydantic import ValidationError

import dcdispatch
from dcdispatch import Case, InputError
from tests.support import BATTERY, priced, small, solve, two_buses

LINES = pd.DataFrame(
    {"from_bus": ["Süd", "007"], "to_bus": ["007", "7"], "resistance_ohm": [0.05, 1250.5]}
)
SAVERS = {
    "plain.csv": lambda file: LINES.to_csv(file, index=False),
    "indexed.csv": LINES.to_csv,
    "german.csv": lambda file: LINES.to_csv(
        file, index=False, sep=";", decimal=",", encoding="cp1252"
    ),
    "unicode.txt": lambda file: LINES.to_csv(file, index=False, sep="\t", encoding="utf-16"),
    "titled.csv": lambda file: file.write_text(
        "Cable list\n\nFrom bus,To bus,Resistance "
        '(ohm),Notes\nSüd,007,0.05,old\n\n007,7,"1,250.5",\nTotal,,1250.55,\n',
        "utf-8-sig",
    ),
    "book.xlsx": lambda file: LINES.to_excel(file, index=False, startrow=2),
    "table.parquet": LINES.to_parquet,
}


def with_lines(lines):
    return Case(**two_buses(0, lines=lines, loads=[], sources=[{"name": "grid", "bus": "Süd"}]))


@pytest.mark.parametrize("name", SAVERS)
def test_a_table_reads_alike_however_it_was_saved(name):
    SAVERS[name](Path(name))
    assert with_lines(name) == with_lines(LINES) == with_lines(LINES.to_dict("records"))


def test_a_fault_in_a_table_names_its_row():
    Path("lines.csv").write_text("from_bus,to_bus,resistance_ohm\nSüd,2,0.1\n2,3,thick\n", "utf-8")
    with pytest.raises(InputError, match=r"lines\.csv, row 3.*'thick'"):
        with_lines("lines.csv")


@pytest.mark.parametrize(
    ("rows", "encoding", "words"),
    [
        ("Süd,2,0.1,#REF!", "utf-8", "'#REF!' is not a number"),
        ("Юг,Север,0.1,9", "cp1251", "line 3.*neither UTF-8"),
    ],
)
def test_what_would_be_misread_in_silence_is_refused(rows, encoding, words):
    Path("lines.csv").write_text(
        f"from_bus,to_bus,resistance_ohm,max_current_a\n-,-,ohm,A\n{rows}", encoding
    )
    with pytest.raises(InputError, match=f"(?s)^(?!.*row 2).*{words}"):
        with_lines("lines.csv")


@pytest.mark.parametrize("cell", ["#REF!", "#N/A", "=2*10"])
def test_a_broken_formula_is_not_a_limit_that_does_not_exist(cell):
    LINES.assign(max_current_a=[None, cell]).to_excel("book.xlsx", index=False)
    with pytest.raises(InputError, match="row 3: max_current_a holds an error"):
        with_lines("book.xlsx")


def test_a_cable_counts_both_conductors():
    cable = {"from_bus": "a", "to_bus": "b", "length_m": 250, "conductor_ohm_per_km": 2}
    assert solve(two_buses(90, lines=[cable])).losses.loss_kw[0] == pytest.approx(10)


def test_a_case_is_frozen_and_can_be_pickled():
    case = Case(**two_buses(1))
    with pytest.raises(ValidationError):
        case.name = "other"
    assert pickle.loads(pickle.dumps(case)) == case


def test_a_saved_case_gives_the_same_results_from_another_folder():
    keys = priced(
        name="no", batteries=[BATTERY | {"name": "007"}], schedule={"at": ["02:30", "14:00"]}
    )
    Path("here").mkdir()
    Case(**keys).save("here/case.yaml")
    Path("here").rename("there")
    loaded = dcdispatch.load_case("there/case.yaml")
    pd.testing.assert_frame_equal(dcdispatch.solve(loaded).dispatch, solve(keys).dispatch)
    assert loaded.schedule == Case(**keys).schedule


@pytest.mark.parametrize("name", ["../../up", "/root", "a/b", ".", "a\\b:c"])
def test_a_name_cannot_steer_the_results_out_of_their_folder(name):
    dcdispatch.run(Case(**small(name=name)))
    assert [marker.parent.parent for marker in Path().glob("**/dcdispatch.json")] == [
        Path("results")
    ]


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
        shunt=[{"bus": 1}],
    )
    with pytest.warns(UserWarning, match="reactance.*reactive power; 1 shunt"):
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
