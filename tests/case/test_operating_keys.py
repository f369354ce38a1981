import pytest

import dcdispatch
from tests.support import priced, small, write_case

DIESEL = {"name": "diesel", "bus": "b", "max_kw": 10, "switchable": True}
VAN = {"name": "van", "bus": "b", "energy_kwh": 5, "max_kw": 10, "start": "18:00", "end": "06:00"}
ONCE = VAN | {"start": "2026-01-07 05:00", "end": "2026-01-07 09:00"}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"generators": [DIESEL]}, "switchable, but has no min_kw"),
        ({"generators": [DIESEL | {"min_kw": 2, "voltage_pu": 1}]}, "cannot hold a voltage"),
        ({"flexible_loads": [VAN, VAN | {"start": "05:00", "end": "07:00"}]}, "overlaps"),
        ({"flexible_loads": [VAN, ONCE]}, "on 2026-01-07 05:00 overlaps"),
        ({"flexible_loads": [ONCE | {"end": "2026-01-06 09:00"}]}, "does not end after it starts"),
        ({"flexible_loads": [ONCE | {"end": "09:00"}]}, "one a time of day"),
        ({"flexible_loads": [VAN | {"days": "mo-fr"}]}, "not a list of days"),
        ({"flexible_loads": [VAN | {"name": "roof"}]}, "roof"),
        ({"flexible_loads": [VAN | {"days": "mon"}, ONCE | {"bus": "a"}]}, "its bus differs"),
        (
            {"profiles": [{"name": "load", "by_time": [{"value": 1, "end": "22:00"}]}]},
            "22:00 on mon",
        ),
        ({"sources": [{"name": "grid", "bus": "grid", "peak_price_per_kw": 9}]}, "objective: cost"),
    ],
)
def test_bad_input_is_refused_by_name(keys, words):
    with pytest.raises(dcdispatch.InputError, match=words):
        dcdispatch.Case(**small(**keys))


def test_keys_that_would_be_ignored_get_a_warning(cli):
    diesel = DIESEL | {"switchable": False, "start_cost": 3}
    said = cli("check", write_case(priced(generators=[diesel]))).err
    assert "without `switchable`, start_cost will be ignored" in said
