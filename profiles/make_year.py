"""Make year.parquet: a synthetic year of hourly profiles for a site at 52 degrees north.

Run `python profiles/make_year.py`. The seed is fixed, so the values are the same every time.
Loads and generation are per unit of their rating, and prices are per kWh.
"""

from pathlib import Path

import numpy as np
import pandas as pd

SEED, YEAR, ZONE = 2026, 2026, "Europe/Berlin"
LATITUDE, LONGITUDE = 52.0, 10.0


def drifting(rng, count, memory_hours):
    """Noise of unit size that forgets itself slowly, as weather does."""
    keep = np.exp(-1 / memory_hours)
    values = rng.normal(size=count)
    for t in range(1, count):
        values[t] = keep * values[t - 1] + np.sqrt(1 - keep**2) * values[t]
    return values


def bump(hour, centre, width):
    return np.exp(-0.5 * ((hour - centre) / width) ** 2)


def open_between(hour, opens, closes):
    return 1 / (1 + np.exp(2 * (opens - hour))) / (1 + np.exp(2 * (hour - closes)))


def sun_height(stamps):
    """The sine of the sun's elevation in the middle of each hour; zero at night."""
    utc = stamps.tz_convert("UTC")
    declination = np.radians(23.44) * np.sin(2 * np.pi * (utc.day_of_year.to_numpy() - 81) / 365)
    hour_angle = np.radians(15 * (utc.hour.to_numpy() + 0.5 - 12) + LONGITUDE)
    latitude = np.radians(LATITUDE)
    daily = np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
    return np.maximum(np.sin(latitude) * np.sin(declination) + daily, 0)


def make_year():
    rng = np.random.default_rng(SEED)
    stamps = pd.date_range(f"{YEAR}", f"{YEAR + 1}", freq="h", tz=ZONE, inclusive="left")
    count, hour, weekday = len(stamps), stamps.hour.to_numpy() + 0.5, stamps.day_of_week.to_numpy()
    winter = np.cos(2 * np.pi * (stamps.day_of_year.to_numpy() - 15) / 365)
    is_weekend = weekday >= 5
    cold_spell = drifting(rng, count, 96)

    def load(shape, seasonal):
        values = shape * (
            1 + seasonal * (winter + 0.3 * cold_spell) + 0.04 * drifting(rng, count, 3)
        )
        return values / values.max()

    morning = bump(hour, np.where(is_weekend, 10, 7.5), np.where(is_weekend, 2.2, 1.2))
    homes = load(0.3 + 0.3 * morning + 0.15 * bump(hour, 13, 2) + 0.6 * bump(hour, 19.5, 2.2), 0.2)
    shops = load(0.25 + 0.7 * open_between(hour, 8, 20) * np.where(weekday == 6, 0.15, 1), 0.06)
    works = load(0.4 + 0.55 * open_between(hour, 6, 17) * np.where(is_weekend, 0.2, 1), 0.04)

    clouds = drifting(rng, count, 40) + 0.4 * drifting(rng, count, 2) + 0.5 * winter
    pv = np.minimum(sun_height(stamps) ** 1.1 * (0.15 + 0.9 / (1 + np.exp(1.8 * clouds))), 1)
    speed = np.hypot(drifting(rng, count, 30), drifting(rng, count, 30)) * (5 + 0.8 * winter)
    wind = np.clip((speed**3 - 3**3) / (12**3 - 3**3), 0, 1)

    demand = (homes + shops + works) / 3
    spot = 0.03 + 0.2 * demand - 0.13 * pv - 0.07 * wind + 0.012 * drifting(rng, count, 12)
    columns = {"homes": homes, "shops": shops, "works": works, "pv": pv, "wind": wind}
    columns |= {"spot": spot, "retail": spot + 0.09}
    return pd.DataFrame(columns).round(4).assign(time=stamps)[["time", *columns]]


if __name__ == "__main__":
    make_year().to_parquet(
        Path(__file__).with_name("year.parquet"), index=False, compression="zstd"
    )
