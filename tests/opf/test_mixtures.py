"""A few random sites that mix all devices, tariffs and events. `make stress` runs many more."""

import pytest

from tests.benchmarks.mixed_stress import check_mixture


@pytest.mark.slow
def test_a_mixed_site_passes_every_check():
    assert check_mixture(20)["backends compared"] == 1
