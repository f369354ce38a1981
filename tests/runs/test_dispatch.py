import csv
import json
from pathlib import Path

import pandas as pd
import pytest

from tests.support import BATTERY, assert_same_tables, frame, priced, small, snapshot, write_case


def issued(day, revision=1, out="out"):
    return pd.read_parquet(f"{out}/issued/{day}/r{revision:04}.parquet")


@pytest.fixture
def dispatch(cli):
    return lambda case, day, *more: cli("dispatch", case, "--date", day, "--out", "out", *more)


@pytest.mark.parametrize(
    ("day", "hours"), [("2026-03-28", 24), ("2026-03-29", 23), ("2026-10-25", 25)]
)
def test_a_day_is_a_local_day(dispatch, day, hours):
    case = write_case(small(timezone="Europe/Berlin", profiles=frame(steps=8000)))
    assert dispatch(case, day).code == 0
    table, text = issued(day), pd.read_csv(f"out/latest/{day}.csv")
    assert len(table) == 2 * hours
    assert [stamp.isoformat() for stamp in table.time] == list(text.time)
    assert text.time[0].startswith(f"{day}T00:00:00+0")
    assert text.power_kw.to_numpy() == pytest.approx(table.power_kw.to_numpy(), abs=1e-6)


def test_a_changed_forecast_makes_a_revision_and_an_unchanged_one_nothing(dispatch):
    dispatch(write_case(small()), "2026-01-01")
    before, first = snapshot("out"), snapshot("out/issued")
    assert "unchanged" in dispatch(write_case(small()), "2026-01-01").out
    assert snapshot("out") == before

    dispatch(write_case(small(profiles=frame(load=0.1))), "2026-01-01")
    assert snapshot("out/issued").items() > first.items()
    assert (
        Path("out/latest/2026-01-01.csv").read_bytes()
        == Path("out/issued/2026-01-01/r0002.csv").read_bytes()
    )


def test_a_day_starts_warm_from_the_stored_step_before(dispatch):
    for day in ("2026-01-01", "2026-01-02"):
        dispatch(write_case(small()), day)
    assert pd.read_parquet("out/convergence").warm_started[1:].all()


def test_a_case_without_profiles_gets_an_hourly_day(dispatch):
    keys = small(profiles=[], generators=[], loads=[{"name": "pump", "bus": "b", "power_kw": 5}])
    assert dispatch(write_case(keys), "2026-01-01").code == 0
    assert len(issued("2026-01-01")) == 24


def test_names_stay_text_in_a_spreadsheet(dispatch):
    names = ["=1+1", "@sum", "-2", "007", "1-2", "1e5", "Mar-1", "true", "a;=b", "Süd", "12"]
    dispatch(
        write_case(small(generators=[{"name": name, "bus": "b", "max_kw": 1} for name in names])),
        "2026-01-01",
    )
    with Path("out/latest/2026-01-01.csv").open(encoding="utf-8-sig") as file:
        written = [row["unit"] for row in csv.DictReader(file)][1 : len(names) + 1]
    assert written == [*(f"'{name}" for name in names[:8]), "a;'=b", "Süd", "12"]
    assert list(issued("2026-01-01").unit[1 : len(names) + 1]) == names


def test_day_by_day_equals_all_at_once(cli, dispatch):
    battery = BATTERY | {"final_soc": 0.2}
    case = write_case(
        priced(
            batteries=[battery], profiles=frame("2026-01-28", 24 * 7), solver={"look_ahead_h": 6}
        )
    )
    cli("run", case, "--out", "whole")
    for day in pd.date_range("2026-01-28", periods=7):
        dispatch(case, day.date())
    assert_same_tables("out", "whole")


def test_a_measured_charge_starts_the_day_and_redoes_the_days_that_it_changes(dispatch):
    slow = BATTERY | {"max_discharge_kw": 1, "discharge_efficiency": 1, "final_soc": 0.5}
    case = write_case(priced(batteries=[slow], profiles=frame(steps=120, price=0.2, pv=0.0)))
    for day in range(1, 6):
        dispatch(case, f"2026-01-0{day}")
    assert dispatch(case, "2026-01-01", "--soc", "store=1").code == 0

    soc = pd.read_parquet("out/dispatch").dropna(subset="soc").soc
    assert soc[23::24].tolist() == pytest.approx([0.76, 0.52, 0.5, 0.5, 0.5], abs=1e-6)
    assert sorted(file.parent.name[-1] for file in Path("out/issued").glob("*/r0002.csv")) == [
        "1",
        "2",
        "3",
    ]
    assert "unchanged" in dispatch(case, "2026-01-01").out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["2026-01-01", "--soc", "stor=0.5"], "Did you mean 'store'"),
        (["2026-01-01", "--soc", "store=50"], "40% is 0.4"),
        (["2026-01-01", "--soc", "0.5"], "is not NAME=X"),
        (["01.01.2026"], "'01.01.2026' is not a date"),
        (["2027-01-01"], "the profiles cover 2026-01-01 00:00 to 2026-01-03 00:00"),
    ],
)
def test_bad_arguments_write_nothing(dispatch, arguments, words):
    finished = dispatch(write_case(priced(batteries=[BATTERY])), *arguments)
    assert (finished.code, words in finished.err, Path("out").exists()) == (2, True, False)


def test_dispatching_one_day_leaves_the_schedules_of_others_alone(cli, dispatch):
    keys = priced(batteries=[BATTERY], profiles=frame(steps=72))
    dispatch(write_case(keys), "2026-01-02")
    keys["profiles"].iloc[24:48] = None
    cli("run", write_case(keys), "--out", "out")
    before = snapshot("out/issued/2026-01-02")
    dispatch(write_case(keys), "2026-01-01")
    assert snapshot("out/issued/2026-01-02") == before


def test_issuing_a_day_that_was_already_solved_is_a_finished_run(cli, dispatch):
    cli("run", write_case(small()), "--out", "out")
    dispatch("case.yaml", "2026-01-01")
    run = json.loads(cli("status", "out", "--json").out)["last_run"]
    assert (run["command"], run["statuses"]["solved"]) == ("dispatch", 24)


def test_energy_that_a_battery_took_from_the_grid_is_no_self_supply(dispatch):
    finished = dispatch(write_case(priced(generators=[], batteries=[BATTERY])), "2026-01-01")
    assert issued("2026-01-01").query("unit == 'store'").power_kw.max() > 20
    assert "Self-supply 0.0%" in " ".join(finished.out.split())
    assert "Starting charge 50.0% (store)" in " ".join(finished.out.split())


def with_state(*rows, name="store"):
    Path("state.csv").write_text("\n".join(["time,battery,soc", *rows]), encoding="utf-8")
    schedule = {"at": "14:00", "state_file": "state.csv"}
    return write_case(priced(batteries=[BATTERY | {"name": name}], schedule=schedule))


@pytest.mark.parametrize(
    "stamp", ["2025-12-31 23:00", "31.12.2025 23:00", "12/31/2025 11 PM", "1 Jan 2026 00:00 CET"]
)
def test_the_last_row_for_a_stamp_gives_the_charge(dispatch, stamp):
    case = with_state("2025-12-31 23:00,store,0.9", f"{stamp},store,0.3")
    assert "30.0%" in dispatch(case, "2026-01-01").out


def test_a_batterys_name_matches_however_its_accents_are_composed(dispatch):
    case = with_state("2025-12-31 23:00,Ku\u0308che,0.3", name="K\u00fcche")
    assert "30.0%" in dispatch(case, "2026-01-01").out
    assert "40.0%" in dispatch(case, "2026-01-01", "--soc", "Ku\u0308che=0.4").out


def test_a_measurement_that_comes_too_late_is_not_dropped_in_silence(dispatch):
    for soc, is_ignored in ((0.3, False), (0.3, False), (0.6, True)):
        finished = dispatch(with_state(f"2025-12-31 23:00,store,{soc}"), "2026-01-01")
        assert ("30.0%" in finished.out, "use --soc" in finished.err) == (True, is_ignored)


def test_check_warns_of_the_state_files_faults(cli):
    finished = cli("check", with_state("2025-12-31 23:00,store,62", "01/02/2025 10:00,store,0.5"))
    assert finished.code == 0
    assert "row 2: '62' is not a charge" in finished.err
    assert "row 3: '01/02/2025 10:00' is not a date" in finished.err


@pytest.mark.parametrize("stamp", ["46022.958333333", '"46022,958333333"', "1767222000"])
def test_a_measurement_may_have_a_spreadsheets_or_an_epoch_stamp(dispatch, stamp):
    assert "30.0%" in dispatch(with_state(f"{stamp},store,0.3"), "2026-01-01").out


def test_a_state_file_with_only_a_header_is_warned_of(cli, dispatch):
    for finished in (cli("check", with_state()), dispatch(with_state(), "2026-01-01")):
        assert (finished.code, "holds no measurement" in finished.err) == (0, True)


def test_a_revision_that_lost_its_record_is_not_written_over(dispatch):
    dispatch(write_case(small()), "2026-01-01")
    Path("out/issued/2026-01-01/r0001.json").unlink()
    before = snapshot("out/issued")
    assert "revision 2" in dispatch(write_case(small(profiles=frame(load=0.1))), "2026-01-01").out
    assert snapshot("out/issued").items() > before.items()
