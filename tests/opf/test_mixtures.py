"""A few random sites that mix all devices, tariffs and events. `make stress` runs many more."""

import pytest

from tests.benchmarks.mixed_stress import check_mixture
from tests.benchmarks.replay_stress import replayed_under_each_control
from tests.reference.random_mixtures import random_mixture


@pytest.mark.slow
def test_a_mixed_site_passes_every_check():
    assert check_mixture(20)["backends compared"] == 1


@pytest.mark.slow
def test_a_slowed_vehicle_is_filled_in_the_step_in_which_the_next_one_arrives():
    control, _, results = next(replayed_under_each_control(random_mixture(48), 48))
    assert control == "plan"
    assert "energy_kwh" not in set(results.violations.limit)
