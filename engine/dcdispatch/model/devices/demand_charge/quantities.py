"""The names in a demand charge's state. Stored records have them, so they never change.

A name that ends in `_until_h` is the end of the time that some others hold for, in hours since
1970. Once that has passed, they count as 0.
"""

from dcdispatch.model.devices.declarations import StateVariable

# One charge's state, by quantity.
ChargeState = dict[str, float]

# A ratchet looks back over this many periods.
PERIODS_BEFORE = 11

PEAK = StateVariable("peak_kw", "peak", "kW", is_headline=False)
# These are the period's highest daily peaks that a state file can give, from the highest down.
DAILY_PEAKS = (
    PEAK,
    *(StateVariable(f"peak_{rank}_kw", "peak", "kW", is_headline=False) for rank in range(2, 6)),
)
EARLIER_PEAK = StateVariable(
    "earlier_peak_kw", "peak", "kW", is_headline=False, outlasts_period=True
)

# `costed_kw` is the billed power that the steps' costs have carried. After a measurement it differs
# from the billed power, until the next step carries the difference.
COSTED = ("costed_kw", "costed_until_h")
# This is the mean over the window under way, as if nothing more were bought in it.
WINDOW = ("window_kw", "window_until_h")
DAY_PEAK = ("day_peak_kw", "day_until_h")
# These are the peaks of the period that has the `period_number`, and of those before it.
PERIOD_PEAKS = tuple(f"period_peak_{age}_kw" for age in range(PERIODS_BEFORE + 1))
RATCHET = ("period_number", *PERIOD_PEAKS)


def daily_peak_names(count: int) -> list[str]:
    """Return the names of the period's highest daily peaks, which include today's."""
    return [PEAK.name, *(f"peak_{rank}_kw" for rank in range(2, count + 1))]


def reached(name: str) -> str:
    """Return the name under which a daily peak is tracked even in its period's last step."""
    return f"reached_{name}"
