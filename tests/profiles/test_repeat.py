import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.support import solve, two_buses


def loads(values, start, end, **entry):
    time = pd.date_range(
        "2026-03-26", periods=len(values), freq="h", tz="Europe/Berlin", name="time"
    )
    pd.DataFrame({"load": values}, time).to_csv("load.csv")
    keys = two_buses(
        0, 0, timezone="Europe/Berlin", loads=[{"name": "load", "bus": "b", "profile": "load"}]
    )
    keys["profiles"] = [{"path": "load.csv", "unit": "kW", "gaps": "repeat", **entry}]
    results = solve(keys, start=start, end=end)
    return results.losses.load_kw.to_numpy(), results.convergence.filled.to_numpy()


def test_a_gap_takes_the_last_day_that_has_that_hour():
    values = np.arange(72.0)
    values[[3, 30, 54, 55]] = np.nan
    found, filled = loads(values, "2026-03-26", "2026-03-29")
    assert_array_equal(found[[3, 30, 54, 55]], [np.nan, 6, 6, 31])
    assert list(np.flatnonzero(filled)) == [30, 54, 55]


def test_past_the_end_it_follows_the_local_clock():
    found, filled = loads(np.arange(48.0), "2026-03-29", "2026-03-31")
    assert_array_equal(found, [24, 25, *range(27, 48), *range(24, 48)])
    assert filled.all()


@pytest.mark.parametrize(("max_gap", "hours"), [("1d", 24), ("3h", 3)])
def test_it_goes_on_for_max_gap(max_gap, hours):
    found, _ = loads(np.arange(48.0), "2026-03-28", "2026-03-30", max_gap=max_gap)
    assert list(np.flatnonzero(~np.isnan(found))) == list(range(hours))


def test_hours_that_no_day_has_stay_missing():
    found, _ = loads(np.arange(6.0), "2026-03-27", "2026-03-28")
    assert_array_equal(found, [*range(6), *[np.nan] * 18])
