"""A workshop on one bus that talks only MQTT, with physics and a meter of its own."""

from collections import defaultdict
from concurrent.futures import Executor, Future
from pathlib import Path

import numpy as np
import pandas as pd

import dcdispatch
from dcdispatch.bridge.exchange import Exchange
from dcdispatch.clock.timeline import HOUR, MINUTE, SECOND
from tests.bridge.broker import wait_for
from tests.schedule.simulation import Simulation
from tests.support import write_case

SET_POINTS = "dcdispatch/workshop/setpoints"
CAPACITY_KWH = 100
MOST_KW = 30
EFFICIENCY = 0.95
MIN_SOC = 0.1
EXPORT_PRICE = 0.04
PEAK_PRICE = 3.0
DAYS_OF_HISTORY = 21
# The site reports at these times within each hour. The first three see a new plan come in.
MOMENTS = [0, 2 * SECOND, 15 * SECOND, *range(10 * MINUTE, HOUR, 10 * MINUTE)]


def true_values(first_day, days):
    """Hourly demand and sun in kW, which no day repeats, and a price that is known in advance."""
    start = pd.Timestamp(first_day, tz="UTC") - pd.Timedelta(days=DAYS_OF_HISTORY)
    time = pd.date_range(start, periods=24 * (DAYS_OF_HISTORY + days), freq="h", name="time")
    rng = np.random.default_rng(0)
    hour = time.hour.to_numpy()
    is_open = (hour >= 7) & (hour < 19)
    clearness = np.repeat(rng.uniform(0.2, 1, len(time) // 24), 24)
    values = {
        "demand": np.where(is_open, 32, 10) * rng.uniform(0.7, 1.3, len(time)),
        "sun": 60 * clearness * np.maximum(np.cos((hour - 12) * np.pi / 13), 0) ** 2,
        "price": np.where(hour < 6, 0.14, np.where((hour >= 17) & (hour < 21), 0.38, 0.26)),
    }
    return pd.DataFrame(values, time).round(3)


def write_site(folder, url, truth, known_until, reports=()):
    """Write the case, with the meter's history up to a time."""
    (folder / "meters").mkdir(parents=True)
    history = truth[truth.index < pd.Timestamp(known_until, tz="UTC")]
    history[["demand", "sun"]].to_csv(folder / "meters" / "before.csv")
    truth[["price"]].to_csv(folder / "prices.csv")
    watts = {"quantity": "power_kw", "scale": 0.001}
    grid = {"import_price": "price", "export_price": EXPORT_PRICE, "peak_price_per_kw": PEAK_PRICE}
    store = {"capacity_kwh": CAPACITY_KWH, "max_charge_kw": MOST_KW, "max_discharge_kw": MOST_KW}
    store |= {"charge_efficiency": EFFICIENCY, "discharge_efficiency": EFFICIENCY}
    schedule = {"at": "00:00", "days_ahead": 0, "catch_up_days": 0, "replan_every": "1h"}
    keys = {
        "name": "workshop",
        "objective": "cost",
        "step": "1h",
        "network": {"nominal_voltage_v": 750},
        "sources": [{"name": "grid", "bus": "main", **grid}],
        "loads": [{"name": "hall", "bus": "main", "profile": "demand"}],
        "generators": [{"name": "roof", "bus": "main", "max_kw": 60, "profile": "sun"}],
        "batteries": [
            {"name": "store", "bus": "main", "min_soc": MIN_SOC, "initial_soc": 0.5, **store}
        ],
        "profiles": [{"path": "meters/", "unit": "kW", "measured": True}, {"path": "prices.csv"}],
        "schedule": schedule | {"state_file": "state.csv", "reports": list(reports)},
        "output": "results",
        "mqtt": {
            "url": url,
            "history": "meters/",
            "discovery": True,
            "inputs": [
                {"topic": "site/grid", "unit": "grid", **watts},
                {"topic": "site/battery", "path": "power", "unit": "store", **watts},
                {"topic": "site/battery", "path": "soc", "unit": "store"}
                | {"quantity": "soc", "scale": 0.01},
                {"topic": "site/roof", "unit": "roof", **watts},
                {"topic": "site/roof", "profile": "sun", "scale": 0.001},
                {"topic": "site/hall", "profile": "demand", "scale": 0.001},
            ],
        },
    }
    return write_case(keys, folder)


class Workshop:
    """The site's devices. `device` is their client, which must hear `SET_POINTS`."""

    TOPICS = 4

    def __init__(self, truth, device, now):
        self._truth = truth
        self._device = device
        self.now = now
        self.soc = 0.5
        self._command_kw = 0.0
        self._grid_kwh = defaultdict(float)  # by the hour's start

    def _values(self):
        return self._truth.loc[pd.Timestamp(self.now - self.now % HOUR, unit="us", tz="UTC")]

    def _battery_kw(self):
        is_at_a_limit = self.soc <= MIN_SOC if self._command_kw > 0 else self.soc >= 1
        return 0.0 if is_at_a_limit else float(np.clip(self._command_kw, -MOST_KW, MOST_KW))

    def _grid_kw(self):
        values = self._values()
        return values.demand - values.sun - self._battery_kw()

    def live_until(self, time):
        while self.now < time:
            hour = self.now - self.now % HOUR
            until = min(time, hour + HOUR)
            hours = (until - self.now) / HOUR
            self._grid_kwh[hour] += self._grid_kw() * hours
            power_kw = self._battery_kw()
            drawn_kw = power_kw / EFFICIENCY if power_kw > 0 else power_kw * EFFICIENCY
            self.soc = min(max(self.soc - drawn_kw * hours / CAPACITY_KWH, 0), 1)
            self.now = until

    def report(self):
        values = self._values()
        self._device.send("site/hall", 1000 * values.demand)
        self._device.send("site/roof", 1000 * values.sun)
        self._device.send(
            "site/battery", {"power": 1000 * self._battery_kw(), "soc": 100 * self.soc}
        )
        self._device.send("site/grid", 1000 * self._grid_kw())

    def obey(self, message):
        """Take the battery's command, and return whether it has changed. With none, it rests."""
        commands = {row["unit"]: row["command_kw"] for row in message["setpoints"]}
        before = self._command_kw
        self._command_kw = commands.get("store", 0.0)
        return self._command_kw != before

    def bill(self):
        """Return what the site's own meter says, which settles each hour's net energy."""
        grid_kwh = pd.Series(self._grid_kwh)
        price = self._truth.price[pd.to_datetime(grid_kwh.index, unit="us", utc=True)].to_numpy()
        energy = grid_kwh * np.where(grid_kwh > 0, price, EXPORT_PRICE)
        months = pd.to_datetime(grid_kwh.index, unit="us").month
        return energy.sum() + PEAK_PRICE * grid_kwh.groupby(months).max().clip(lower=0).sum()


class AtOnce(Executor):
    """Does its work in the caller's thread, so that a simulated clock cannot outrun it."""

    def submit(self, work, *arguments):
        future = Future()
        try:
            future.set_result(work(*arguments))
        except (dcdispatch.InputError, OSError) as error:
            future.set_exception(error)
        return future


class FastForward:
    """The bridge, the scheduler and the site, under one clock that waits for each of them."""

    def __init__(self, path: Path, truth, device, first_day):
        self._scheduler = Simulation(path, first_day)
        self._device = device
        self.site = Workshop(truth, device, self._scheduler.now)
        case = dcdispatch.load_case(path)
        self._bridge = Exchange(path, case, self._scheduler.clock, AtOnce(), AtOnce())
        self._bridge.link.open()
        wait_for(lambda: self._bridge.link.is_connected)

    def run_until(self, end):
        """Run whole hours, and end with the scheduler's round at `end`."""
        for hour in range(self.site.now, end, HOUR):
            for moment in MOMENTS:
                self._go_to(hour + moment)
                if moment == 0:
                    self._scheduler.keeper.run_round()
        self._go_to(end)
        self._scheduler.keeper.run_round()
        self._bridge.close()

    def _go_to(self, time):
        self.site.live_until(time)
        self._scheduler.now = time
        while self._exchange_readings():
            pass

    def _exchange_readings(self):
        self.site.report()
        wait_for(lambda: len(self._bridge.link.received) == Workshop.TOPICS)
        self._bridge.turn()
        return self.site.obey(self._device.next_json(SET_POINTS))
