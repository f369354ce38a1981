"""A listed demand charge's bill, worked out from the words of its tariff."""

import numpy as np
import pandas as pd


def calendar_of(plain, charge):
    """By step: its period, day and window, and its weight in that window's mean."""
    step = pd.Timedelta(hours=plain.hours)
    window = pd.Timedelta(charge.get("window", step))
    spare = 2 * int(pd.Timedelta(days=1) / step)  # The first and the last window may be cut.
    time = pd.date_range(
        plain.profiles.index[0] - spare * step, periods=len(plain.profiles) + 2 * spare, freq=step
    ).tz_convert(plain.keys.get("timezone", "UTC"))
    day = time.tz_localize(None).to_period("D")
    period = day.asfreq(charge.get("period", "month")[0].upper())
    steps = pd.DataFrame(
        {"period": period.asi8, "day": day.asi8, "window": (time - time.normalize()) // window}
    )
    steps["weight"] = 1 / steps.groupby(["day", "window"]).period.transform("size")
    steps = steps[spare:-spare].reset_index(drop=True)
    steps["weight"] *= plain.series(charge.get("profile"), 1) != 0
    return steps


def bills_of(plain, charge, bought_kw):
    """The bill of each period, and by step the number of its period."""
    steps = calendar_of(plain, charge)
    means = (steps.weight * bought_kw).groupby([steps.period, steps.day, steps.window]).sum()
    daily = means.groupby(["period", "day"]).max()
    peaks = daily.groupby("period").max()
    count = charge.get("highest_days", 1)
    bills = {}
    for period in peaks.index:
        earlier_kw = np.max(peaks.loc[period - 11 : period - 1].to_numpy(), initial=0)
        mean_kw = daily[period].nlargest(count).sum() / count
        kw = max(mean_kw, charge.get("min_billed_kw", 0), charge.get("ratchet", 0) * earlier_kw)
        if "tiers" in charge:
            bills[period] = min(fee for bound, fee in charge["tiers"].items() if kw <= bound + 1e-6)
        else:
            bills[period] = kw * charge["price_per_kw"]
    return pd.Series(bills), steps.period
