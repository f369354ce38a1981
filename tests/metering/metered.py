"""A busbar with a steady 10 kW, whose days are issued and whose meters the tests write."""

import json
import re
from html import unescape
from pathlib import Path

import pandas as pd

from tests.model.sites import site
from tests.support import write_case

DAY = "2026-01-01"
BRIDGE_HEADER = "time,unit,soc,is_on,peak_kw,needed_kwh,power_kw,command_kw,until"


def metered_case(prices=(0.2,) * 72, source=None, schedule=None, **changes):
    schedule = {"at": "00:00", "days_ahead": 0, "state_file": "state.csv"} | (schedule or {})
    return write_case(site(list(prices), source, schedule=schedule, output="out", **changes))


def write_state(*rows, header="time,unit,power_kw"):
    Path("state.csv").write_text("\n".join([header, *rows]) + "\n", encoding="utf-8")


def write_hourly(start=DAY, **columns_by_unit):
    """Each unit has its powers, or a dictionary of columns, with a value for each hour."""
    frames = []
    for unit, columns in columns_by_unit.items():
        frame = pd.DataFrame(columns if isinstance(columns, dict) else {"power_kw": columns})
        frame.insert(0, "unit", unit)
        frame.insert(0, "time", pd.date_range(start, periods=len(frame), freq="h", tz="UTC"))
        frames.append(frame.dropna(subset="power_kw"))
    pd.concat(frames).sort_values("time", kind="stable").to_csv("state.csv", index=False)


def revision(day):
    return json.loads(max(Path("out/issued", day).glob("r*.json")).read_text())


def words_of(page):
    text = re.sub(r"<style>.*?</style>|<svg.*?</svg>", "", Path(page).read_text(), flags=re.DOTALL)
    return " ".join(unescape(re.sub(r"<[^>]+>", " ", text)).split())
