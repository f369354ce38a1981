"""A small issued site with its bridge: as a process, or turn by turn without a broker."""

import json
import os
import subprocess
from collections import deque
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

import dcdispatch
from dcdispatch.bridge import exchange
from dcdispatch.bridge.intake import Message
from dcdispatch.clock.timeline import SECOND
from tests.bridge.broker import PASSWORD
from tests.bridge.simulated_site import AtOnce
from tests.schedule.simulation import instant
from tests.support import COMMAND, write_case

NOON = instant("2026-06-01 12:00")
GRID = {"topic": "site/grid", "unit": "grid", "quantity": "power_kw"}
POWER = {"topic": "site/battery", "path": "kw", "unit": "store", "quantity": "power_kw"}
SOC = {"topic": "site/battery", "path": "soc", "unit": "store", "quantity": "soc"}
STORE = {"name": "store", "bus": "main", "capacity_kwh": 2000, "initial_soc": 0.5}
STORE |= {"max_charge_kw": 30, "max_discharge_kw": 30, "stored_value_per_kwh": 0.1}


def shop(url="mqtt://127.0.0.1", inputs=(GRID, POWER, SOC), **mqtt):
    """A stored kWh is worth less than buying and more than selling, so the rule holds the grid at
    0.

    The plan covers the load of 20 kW from the battery, in every step of any day.
    """
    return {
        "name": "shop",
        "objective": "cost",
        "step": "1h",
        "network": {"nominal_voltage_v": 750},
        "sources": [{"name": "grid", "bus": "main", "import_price": 0.3, "export_price": 0.02}],
        "loads": [{"name": "hall", "bus": "main", "power_kw": 20}],
        "batteries": [STORE],
        "schedule": {"at": "00:00", "state_file": "state.csv"},
        "output": "out",
        "mqtt": {"url": url, "inputs": list(inputs), **mqtt},
    }


def issued(keys, *days):
    """Write the case, and issue these days. By default they are today and tomorrow."""
    path = write_case(keys)
    today = pd.Timestamp.now("UTC").date()
    for day in days or (today, today + pd.Timedelta(days=1)):
        dcdispatch.issue(dcdispatch.load_case(path), date=day)
    return path


def command_of(message, unit="store"):
    return next((row["command_kw"] for row in message["setpoints"] if row["unit"] == unit), None)


@contextmanager
def bridging(path, log=Path("bridge.log")):
    with log.open("a") as log_file:
        environment = os.environ | {"MQTT_PASSWORD": PASSWORD}
        process = subprocess.Popen([*COMMAND, "bridge", path], stderr=log_file, env=environment)
        try:
            yield process
        finally:
            process.terminate()
            process.wait()


class _LinkInMemory:
    def __init__(self, *_):
        self.received = deque()
        self.is_connected = True
        self.connections = 1
        self.sent = []
        self.publish = self.sent.append

    def close(self):
        self.is_connected = False


class Bench:
    """The bridge's exchange under a clock of our own, with a list in place of the broker."""

    def __init__(self, monkeypatch, path, now=NOON):
        monkeypatch.setattr(exchange, "Link", _LinkInMemory)
        self.now = now
        case = dcdispatch.load_case(path)
        self.exchange = exchange.Exchange(path, case, lambda: self.now, AtOnce(), AtOnce())
        self.link = self.exchange.link
        self.latest = {}  # the last payload of each topic

    def turn(self, seconds=1.0, **payloads):
        """Let time pass, deliver a payload to each site/NAME, and return the set-points."""
        self.now += round(seconds * SECOND)
        for name, payload in payloads.items():
            text = json.dumps(payload) if isinstance(payload, dict) else str(payload)
            self.link.received.append(Message(self.now, f"site/{name}", text.encode()))
        self.link.sent.clear()
        self.exchange.turn()
        self.latest |= {message.topic: message.payload for message in self.link.sent}
        return json.loads(
            next(p for topic, p in self.latest.items() if topic.endswith("/setpoints"))
        )
