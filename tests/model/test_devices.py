"""Every device goes through a run, a broken limit, a measurement, a report and an outage."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest

import dcdispatch
from dcdispatch.clock.timeline import Window
from dcdispatch.model import site as site_module
from dcdispatch.model.devices import DEVICES
from dcdispatch.model.devices.battery import Batteries
from dcdispatch.model.player import Player
from dcdispatch.opf.problem import Switching
from dcdispatch.planning.options import options_of
from dcdispatch.runs.job import prepare
from tests.model.sites import IDEAL, site
from tests.support import CASES, comparison, of_unit, solve, write_case, write_study


@dataclass
class Sample:
    """A unit named `it` at the far bus, which is cut off when the line named `spur` is out."""

    keys: dict
    in_check: str
    breaking: dict = field(default_factory=dict)  # keys with which a power flow breaks a limit
    breach: str = ""  # the summary's words for that
    reading: tuple[str, float] | None = None  # a column of the state file, and a value
    demand_kwh: float = 0  # over the two days
    beside: dict = field(default_factory=dict)  # other lists that it needs
    states: int | None = None  # how many of the device's states it has, if not all


SAMPLES = {
    "sources": Sample(
        {"import_price": 0.5, "peak_price_per_kw": 1},
        "Sources 2",
        {"max_kw": -1},
        "it at 0.0 kW, over -1.0 (max_kw)",
        ("peak_kw", 40),
        states=1,  # The others are those of a charge on several days, or with a ratchet.
    ),
    "generators": Sample(
        {"max_kw": 8, "min_kw": 2, "switchable": True, "min_up": "3h", "cost_per_kwh": 1},
        "Generators 1, 8 kW",
        {"switchable": False, "min_up": None, "voltage_pu": 1},
        "it at 0.0 kW, under 2.0 (min_kw)",
        ("is_on", 1),
    ),
    "batteries": Sample(
        IDEAL,
        "Batteries 1, 100 kWh",
        {"min_soc": 0.6},
        "battery it at 0.500 of its capacity, under 0.600 (min_soc)",
        ("soc", 0.25),
    ),
    "converters": Sample(
        {"from_bus": "far", "to_bus": "low", "max_kw": 5, "voltage_pu": 1, "efficiency": 0.9},
        "Converters 1 DC/DC",
        {"min_kw": 1},
        "it at 0.0 kW, under 1.0 (min_kw)",
        beside={"buses": [{"name": "low", "nominal_voltage_v": 48}]},
    ),
    "loads": Sample(
        {"power_kw": 3, "shed_cost_per_kwh": 9}, "Loads 2, 13 kW rated", demand_kwh=144
    ),
    "flexible_loads": Sample(
        {"energy_kwh": 20, "max_kw": 5, "start": "00:00", "end": "08:00"},
        "Flexible loads 1, in 1 row",
        {"max_kw": 1},
        "it at 8.0 kWh, under 20.0 (energy_kwh)",
        ("needed_kwh", 7),
        demand_kwh=40,
    ),
    "thermal_stores": Sample(
        {"max_kw": 5, "cop": 3, "capacity_kwh": 30, "demand_kw": 6, "initial_soc": 0.5},
        "Thermal stores 1, 30 kWh thermal",
        {"max_kw": 1},
        "thermal store it at 3.0 kW, under 6.0 (demand_kw)",
        ("soc", 0.25),
        demand_kwh=96,
    ),
}


@pytest.fixture(params=DEVICES, ids=lambda device: device.LIST)
def device(request):
    return request.param


def case_with(device, **changes):
    sample = SAMPLES[device.LIST]
    keys = site([0.2] * 48, output="out") | sample.beside
    keys["lines"].append({"name": "spur", "from_bus": "b", "to_bus": "far", "resistance_ohm": 0.1})
    at_the_far_bus = {"name": "it"} if "to_bus" in sample.keys else {"name": "it", "bus": "far"}
    keys[device.LIST] = [*keys.get(device.LIST, []), sample.keys | at_the_far_bus | changes]
    return keys


def states_of(device):
    return device.STATES[: SAMPLES[device.LIST].states]


def words(text):
    return " ".join(text.split())


def test_it_is_checked_run_and_reported(cli, device):
    case = write_case(case_with(device))
    assert SAMPLES[device.LIST].in_check in words(cli("check", case).out)
    assert cli("run", case).code == 0
    results = dcdispatch.open_results("out")
    assert len(of_unit(results, "it")) == 48
    states = results.states.query("unit == 'it'").dropna()
    assert states.quantity.value_counts().to_dict() == {
        state.column: 48 for state in states_of(device)
    }

    assert cli("report", "out", "--end", "2026-01-02").code == 0
    page = Path("out/report.html").read_text()
    assert "it (kW)" in page
    for state in device.STATES:
        assert (f"{state.noun.capitalize()} at the step" in page) == state.is_headline


def test_a_broken_limit_is_told_in_its_own_words(cli, device):
    sample = SAMPLES[device.LIST]
    assert bool(sample.breaking) == bool(device.LIMITS)
    finished = cli("run", write_case(case_with(device, **sample.breaking)), "--power-flow")
    assert finished.code == (3 if device.LIMITS else 0)
    assert sample.breach in finished.out
    broken = set(dcdispatch.open_results("out").violations.limit)
    assert broken <= {limit.key for limit in device.LIMITS}


def test_a_plan_starts_from_its_measurement(cli, device):
    reading = SAMPLES[device.LIST].reading
    assert bool(reading) == bool(device.STATES)
    column, value = reading or ("soc", 0.5)
    Path("state.csv").write_text(f"time,unit,{column}\n2026-01-01 04:00,it,{value}\n")
    case = write_case(case_with(device) | {"schedule": {"at": "14:00", "state_file": "state.csv"}})
    assert cli("dispatch", case, "--from", "2026-01-01 04:00").code == 0
    record = json.loads(Path("out/issued/2026-01-01/r0001.json").read_text())
    started = {state.column: record[f"start_{state.name}"]["it"] for state in states_of(device)}
    assert started == dict([reading] if reading else [])


def test_an_outage_counts_its_demand(cli, device):
    study = write_study(case_with(device), [{"name": "out", "each_line_out": ["spur"]}])
    cli("study", study, "--workers", 1)
    assert comparison().cut_off_kwh.max() == pytest.approx(SAMPLES[device.LIST].demand_kwh)


class SwitchedBatteries(Batteries):
    """Batteries that give nothing or at least 25 kW, as a second kind with on/off variables."""

    def formulate(self, model, start):
        super().formulate(model, start)
        zero, none = np.zeros(1), np.zeros(0, dtype=np.int64)
        steps = np.zeros(1, dtype=np.int64)
        columns = model.index.blocks[self.kind, "discharge"].variable.columns
        least = np.full((model.steps, 1), 25.0)
        model.add_switches(
            Switching(columns, least, zero, zero, steps, steps, zero > 0, steps, none, none)
        )


def test_two_kinds_of_device_can_be_switched_in_one_plan(monkeypatch):
    devices = [SwitchedBatteries if device is Batteries else device for device in DEVICES]
    monkeypatch.setattr(site_module, "DEVICES", devices)
    genset = {"name": "genset", "bus": "b", "switchable": True, "min_kw": 12, "max_kw": 15}
    keys = site([1, 1, 1, 1], batteries=[IDEAL | {"initial_soc": 0.25, "final_soc": 0}])
    keys["batteries"][0]["max_charge_kw"] = 0
    results = solve(keys | {"generators": [genset | {"cost_per_kwh": 0.5}]})
    # The battery can serve just one hour, and the genset must make 12 kW for each of the others.
    assert sorted(of_unit(results, "store")) == pytest.approx([0, 0, 0, 25], abs=1e-4)
    assert sorted(of_unit(results, "genset")) == pytest.approx([0, 12, 12, 12], abs=1e-4)


@pytest.mark.parametrize("name", ["depot", "gensets", "island", "bipolar-site"])
def test_playing_a_plans_set_points_gives_that_plan(name):
    case = dcdispatch.load_case(CASES / name / "case.yaml")
    job = prepare(case, Window(), options_of(case))
    plan = next(job.solve_in_turn(job.grid, job.site.completed({}))).plan
    set_points = plan.power_kw.copy()
    for device in job.site.devices:
        set_points[:, job.site.columns.of_powers[device.kind]][:, device.regulators] = np.nan
    played = Player(job.site, "native").play(plan.inputs, set_points, job.site.state_row({}), None)
    scale = np.abs(plan.power_kw).max()
    assert plan.solution.converged.all()
    assert played.power_kw == pytest.approx(plan.power_kw, abs=1e-5 * scale)
