"""A vehicle says in the state file when it leaves."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.model.sites import site
from tests.support import write_case

VAN = {"name": "van", "bus": "b", "energy_kwh": 70, "max_kw": 22, "start": "18:00", "end": "23:00"}
FALLING = np.linspace(0.5, 0.1, 96)  # So a plan charges as late as it can.


class Depot:
    """A site whose first day is issued."""

    def __init__(self, cli, prices=FALLING, **van):
        self._cli = cli
        schedule = {"at": "14:00", "state_file": "state.csv"}
        write_case(site(prices, flexible_loads=[VAN | van], schedule=schedule))
        Path("state.csv").write_text("time,unit,needed_kwh,leaves_at\n")
        self.dispatch("2026-01-01")

    def dispatch(self, day, *more):
        said = self._cli("dispatch", "case.yaml", "--out", "out", "--date", day, *more)
        assert said.code == 0, said
        return " ".join(said.out.split())

    def report(self, clock, cells, replan_at):
        with Path("state.csv").open("a") as file:
            file.write(f"2026-01-01 {clock},van,{cells}\n")
        return self.dispatch("2026-01-01", "--from", f"2026-01-01 {replan_at}")

    def drawn(self, day="2026-01-01"):
        """The van's latest set-points that are not 0, by hour."""
        rows = pd.read_csv(max(Path("out/issued", day).glob("r*.csv"))).query("unit == 'van'")
        return {hour: -kw for hour, kw in enumerate(rows.power_kw.round(3)) if kw}


EVENING = {19: 4, 20: 22, 21: 22, 22: 22}


def test_a_need_without_a_visit_is_cured_by_the_column_that_the_warning_names(cli):
    depot = Depot(cli)
    assert "in the column leaves_at" in depot.report("09:57", "40,", "10:00")
    assert depot.drawn() == EVENING
    assert "ignored" not in depot.report("09:58", "40,2026-01-01 13:30", "10:00")
    assert depot.drawn() == {11: 7, 12: 22, 13: 11} | EVENING


def test_later_plans_keep_the_visit_and_later_rows_change_it(cli):
    depot = Depot(cli)
    depot.report("09:57", "40,2026-01-01 14:00", "10:00")
    Path("state.csv").write_text("time,unit,needed_kwh,leaves_at\n")
    depot.dispatch("2026-01-01", "--from", "2026-01-01 10:00")
    depot.dispatch("2026-01-01", "--from", "2026-01-01 11:00")
    assert depot.drawn() == {12: 18, 13: 22} | EVENING
    depot.report("11:55", "30,", "12:00")
    assert depot.drawn() == {12: 8, 13: 22} | EVENING
    depot.report("13:00", "22,2026-01-01 16:00", "13:00")
    assert depot.drawn() == {12: 8, 15: 22} | EVENING


def test_an_earlier_departure_replaces_the_visit_for_good(cli):
    depot = Depot(cli)
    depot.report("18:00", "10,2026-01-01 20:00", "18:00")
    depot.dispatch("2026-01-01", "--from", "2026-01-01 21:00")
    assert depot.drawn() == {19: 10}
    depot.dispatch("2026-01-02")
    assert depot.drawn("2026-01-02") == EVENING


def test_a_departure_tomorrow_lengthens_the_plan_and_revises_the_next_day(cli):
    depot = Depot(cli)
    depot.dispatch("2026-01-02")
    depot.report("18:00", "30,2026-01-02T06:00Z", "18:00")
    assert depot.drawn() == {}
    assert depot.drawn("2026-01-02") == {4: 8, 5: 22} | EVENING
    record = json.loads(max(Path("out/issued/2026-01-02").glob("r*.json")).read_text())
    leaves_at = pd.Timestamp(record["start_leaves_at_h"]["van"], unit="h")
    assert leaves_at == pd.Timestamp("2026-01-02 06:00")


def test_a_listed_visit_that_is_just_reached_into_waits_for_the_charger(cli):
    depot = Depot(cli, prices=FALLING[::-1])
    depot.report("10:00", "5,2026-01-01 18:15", "10:00")
    depot.report("18:05", "0,2026-01-01 18:15", "19:00")
    assert depot.drawn() == {10: 5, 19: 22, 20: 22, 21: 22, 22: 4}


def test_a_van_gives_only_its_spare_energy_however_often_it_reports(cli):
    depot = Depot(cli, max_discharge_kw=4, spare_kwh=6)
    depot.report("10:00", "10,2026-01-01 15:00", "10:00")
    depot.report("11:00", "14,2026-01-01 15:00", "11:00")
    depot.report("12:00", "16,", "12:00")
    morning = {hour: kw for hour, kw in depot.drawn().items() if hour < 18}
    assert morning == {10: -4, 11: -2, 14: 16}


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (",2026-01-01 13:00", "it has a leaves_at, but no needed_kwh"),
        ("40,2026-01-01 08:00", "its leaves_at, '2026-01-01 08:00', is in the past"),
        ("40,2027-01-01 13:00", "is 365 days after the row's time"),
        ("40,13:00", "its leaves_at, '13:00', is not a date with a time"),
    ],
)
def test_a_bad_departure_is_named_and_holds_no_plan_up(cli, cells, words):
    depot = Depot(cli)
    assert words in depot.report("09:57", cells, "10:00")
    assert depot.drawn() == EVENING
