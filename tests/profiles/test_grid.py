"""Several files on one grid."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dcdispatch import InputError
from tests.profiles.reading import read
from tests.support import frame, small, solve, write_case


def entry(values, name="p", start="2026-01-01", freq="h", zone="UTC", **keys):
    return {"data": frame(start, len(values), freq, zone, **{name: values})[[name]], **keys}


def test_the_finest_step_is_taken_and_coarser_values_hold():
    found = read(
        entry([1, 2]),
        entry(np.arange(8.0), "q", "2026-01-01 01:00", "15min", "Europe/Berlin"),
        names="pq",
    )
    assert (list(found.p), list(found.q)) == ([1] * 4 + [2] * 4, list(range(8)))


def test_a_cases_own_step_conserves_energy():
    assert list(read(entry([1, 2, 3, 4, 5, 6, 7, 8], freq="15min", unit="kWh"), step="1h").p) == [
        10,
        26,
    ]


def test_stamps_at_ten_past_are_shared_between_the_hours():
    found = read(entry([6, 12, 18], start="2026-01-01 00:10"), entry([0, 0, 0], "q"), names="pq")
    assert_allclose(found.p, [np.nan, 11, 17])


@pytest.mark.parametrize(("unit", "kw"), [("W", 0.002), ("MW", 2000), ("Wh", 0.004), ("MWh", 4000)])
def test_units(unit, kw):
    assert list(read(entry([2, 2], freq="30min", unit=unit)).p) == pytest.approx([kw, kw])


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, [1, np.nan, 3, np.nan, np.nan, 9]),
        ({"gaps": "hold"}, [1, 1, 3, 3, 3, 9]),
        ({"gaps": "interpolate"}, [1, 2, 3, 5, 7, 9]),
        ({"gaps": "interpolate", "max_gap": "1h"}, [1, 2, 3, np.nan, np.nan, 9]),
    ],
)
def test_gaps(keys, expected):
    assert_allclose(read(entry([1, np.nan, 3, np.nan, np.nan, 9], **keys)).p, expected)


def test_filled_steps_are_flagged_and_counted(cli):
    frame(steps=5).drop(frame().index[2]).to_parquet("gappy.parquet")
    finished = cli(
        "run",
        write_case(small(profiles=[{"path": "gappy.parquet", "gaps": "hold"}])),
        "--out",
        "out",
    )
    assert list(pd.read_parquet("out/convergence").filled) == [False, False, True, False, False]
    assert "Gaps filled 1 step" in " ".join(finished.out.split())


def test_in_a_folder_the_later_name_wins_except_where_it_has_no_value():
    Path("forecasts").mkdir()
    entry([1, 1, 1])["data"].to_csv("forecasts/v9.csv")
    entry([np.nan, 2, 2], start="2026-01-01 01:00")["data"].to_parquet("forecasts/v10.parquet")
    assert (
        list(read({"path": "forecasts"}).p)
        == list(read({"path": "forecasts/v*"}).p)
        == [1, 1, 2, 2]
    )


def test_one_profile_in_two_entries_is_refused():
    with pytest.raises(InputError, match="is also in"):
        read(entry([1, 2]), entry([3, 4]))


def test_a_typical_year_is_laid_over_a_leap_year():
    year = frame(steps=8760, load=np.arange(8760) // 24 / 365)
    keys = small(profiles=[{"data": year, "typical_year": True}])
    load = solve(keys, start="2028-02-28", end="2028-03-02").losses.load_kw[::24]
    assert_allclose(load / 50 * 365, [58, 58, 59])


def test_a_window_is_missing_where_it_passes_the_profiles_and_refused_beyond_them():
    assert solve(
        small(), start="2026-01-02 23:00", end="2026-01-03 01:00"
    ).losses.status.tolist() == ["solved", "missing_data"]
    with pytest.raises(InputError, match="the profiles cover"):
        solve(small(), start="2027-01-01")
    with pytest.raises(InputError, match="not after the start"):
        solve(small(), start="2026-01-02", end="2026-01-02")


def test_a_typical_year_with_extra_days_keeps_their_own_values():
    year = frame(steps=367, freq="D", load=np.arange(367) / 365)
    keys = small(profiles=[{"data": year, "typical_year": True}])
    load = solve(keys, start="2027-01-01", end="2027-01-04").losses.load_kw
    assert_allclose(load / 50 * 365, [365, 366, 2])
