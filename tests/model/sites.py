"""Sites with no resistance, so that the best plan can be worked out by hand."""

import pytest

from tests.support import BACKENDS, frame, two_buses

both_backends = pytest.mark.parametrize("backend", BACKENDS)
IDEAL = {
    "name": "store",
    "bus": "b",
    "capacity_kwh": 100,
    "max_charge_kw": 30,
    "max_discharge_kw": 30,
    "initial_soc": 0.5,
}


def site(prices, source=None, start="2026-01-01", **changes):
    """A steady 10 kW on a busbar."""
    grid = {"name": "grid", "bus": "a", "import_price": "price", **(source or {})}
    keys = {
        "objective": "cost",
        "sources": [grid],
        "profiles": frame(start, len(prices), price=prices),
    }
    return two_buses(10, ohms=0, **keys | changes)
