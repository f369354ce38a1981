"""The real bridge under a thousand messages a second. `make endure` runs it."""

import contextlib
import os
import threading
import time
from pathlib import Path

import numpy as np

from dcdispatch.schedule.bridge_health import read_bridge_health
from tests.bridge.benches import GRID, POWER, SOC, bridging, command_of, issued, shop
from tests.bridge.broker import Broker, Device

SECONDS = 300
METERS = 100  # Each sends ten times a second.
SET_POINTS = "dcdispatch/shop/setpoints"


def _send_meters(device, stop, sent):
    rng = np.random.default_rng(0)
    next_burst = time.monotonic()
    while not stop.wait(max(next_burst - time.monotonic(), 0)):
        next_burst += 0.1
        for meter, watts in enumerate(rng.uniform(0, 9000, METERS).tolist()):
            device.send(f"site/meter/{meter}", {"watts": watts, "volts": 750.1, "state": "ok"})
        sent.append(METERS)


def _seconds_to_answer(device, battery_kw):
    """Step the demand, which the battery has just covered, and wait for its new command."""
    demand_kw = 25 if battery_kw < 20 else 15
    began = time.monotonic()
    device.send("site/battery", {"kw": battery_kw, "soc": 0.5})
    device.send("site/grid", demand_kw - battery_kw)
    device.next_json(SET_POINTS, lambda message: command_of(message) == demand_kw)
    seconds = time.monotonic() - began
    device.send("site/battery", {"kw": demand_kw, "soc": 0.5})
    device.send("site/grid", 0)
    return seconds, demand_kw


def _megabytes(process):
    pages = int(Path(f"/proc/{process.pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 2**20


def flood(folder, _):
    meters = [
        {"topic": f"site/meter/{meter}", "path": "watts", "profile": f"meter {meter}"}
        for meter in range(METERS)
    ]
    stop = threading.Event()
    sent, delays, memory = [], [], []
    with contextlib.chdir(folder), Broker() as broker, Device(broker, SET_POINTS) as device:
        keys = shop(broker.url, [GRID, POWER, SOC, *meters], history="meters", response_time="1s")
        with bridging(issued(keys)) as bridge, Device(broker) as senders:
            device.next_json(SET_POINTS, lambda message: "fresh reading" in message["rule_reason"])
            sender = threading.Thread(target=_send_meters, args=[senders, stop, sent], daemon=True)
            sender.start()
            battery_kw = 20
            end = time.monotonic() + SECONDS
            while time.monotonic() < end:
                seconds, battery_kw = _seconds_to_answer(device, battery_kw)
                delays.append(seconds)
                memory.append(_megabytes(bridge))
                time.sleep(2)
            stop.set()
            sender.join()
            time.sleep(2)
        readings = read_bridge_health(Path("out")).readings

    assert sum(sent) >= 1000 * SECONDS
    assert readings == sum(sent) + 6 * len(delays)
    assert max(delays) < 1
    early, late = memory[len(memory) // 5], memory[-1]
    assert late < 1.02 * early, np.round(memory[::5], 1)
    return (
        f"{sum(sent):,} messages, none lost; "
        f"{early:.1f} MB after a minute, and {late:.1f} MB at the end; "
        f"{len(delays)} commands took {np.median(delays):.2f} s, and at most {max(delays):.2f} s"
    )
