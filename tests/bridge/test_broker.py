"""The real command, against a real Mosquitto."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import trustme

from dcdispatch.clock.timeline import MINUTE, now
from dcdispatch.schedule.metrics import write_metrics
from dcdispatch.schedule.status import read_status
from tests.bridge.benches import STORE, bridging, command_of, issued, shop
from tests.bridge.broker import PASSWORD, USER, Broker, Device, needs_mosquitto, wait_for
from tests.support import write_case

pytestmark = [needs_mosquitto, pytest.mark.slow]
SET_POINTS = "dcdispatch/shop/setpoints"
STATUS = "dcdispatch/shop/status"


def secured(broker, **changes):
    keys = {"username": USER, "password_env": "MQTT_PASSWORD", "ca_file": str(broker.ca_file)}
    return shop(**{"url": broker.url, "response_time": "1s"} | keys | changes)


def wait_for_status(device, wanted):
    while device.next(STATUS).payload.decode() != wanted:
        pass


def answers(device, grid_kw, soc):
    """Send readings, each twice, until the bridge gives the command that holds the grid at 0."""

    def is_answered(message):
        for _ in range(2):
            device.send("site/battery", {"kw": 20, "soc": soc}, qos=1)
            device.send("site/grid", grid_kw, qos=1)
        return command_of(message) == 20 + grid_kw

    is_answered({"setpoints": []})
    return device.next_json(SET_POINTS, is_answered)["rule_reason"] is None


def written_charges():
    return pd.read_csv("state.csv").soc.dropna().tolist() if Path("state.csv").exists() else []


def test_it_lives_through_bad_messages_a_broker_restart_and_a_kill(cli):
    with Broker(is_secure=True) as broker:
        path = issued(secured(broker))
        with Device(broker) as device:
            device.send("site/battery", {"kw": 0, "soc": 0.9}, qos=1, retain=True)
        with bridging(path) as bridge:
            with Device(broker, STATUS, SET_POINTS) as device:
                wait_for_status(device, "online")
                device.send("site/grid", b"1" * 8_000_000, qos=1)
                device.send("site/grid", "unavailable", qos=1)
                assert answers(device, grid_kw=6, soc=0.5)

            broker.stop()
            wait_for(lambda: not read_status(Path("out"), now()).ok)
            assert "Bridge error" in cli("status", "out").out
            broker.start()
            with Device(broker, STATUS, SET_POINTS) as device:
                wait_for_status(device, "online")
                assert answers(device, grid_kw=-9, soc=0.6)
                wait_for(lambda: 0.6 in written_charges())
                wait_for(lambda: read_status(Path("out"), now()).bridge.is_connected)
                status = cli("status", "out").out
                assert "1 message at site/grid: it has more than 256 KiB" in status
                bridge.kill()
                wait_for_status(device, "offline")

        assert "has not run since" in read_status(Path("out"), now() + 4 * MINUTE).bridge.faults[0]
        write_metrics(Path("out"), now() + 4 * MINUTE)
        metrics = Path("out/metrics.prom").read_text()
        assert 'dcdispatch_bridge_up{case="shop"} 0.0' in metrics
        assert 'passed_over{case="shop",cause="unavailable",topic="site/grid"} 1.0' in metrics

        with Device(broker, STATUS, SET_POINTS) as device:
            assert device.next(STATUS).payload == b"offline"
            assert device.messages[SET_POINTS].empty()
            with bridging(path) as bridge:
                wait_for_status(device, "online")
                assert answers(device, grid_kw=3, soc=0.7)
            wait_for_status(device, "offline")
    assert bridge.returncode == 0
    assert list(dict.fromkeys(written_charges())) == [0.5, 0.6, 0.7]
    assert "Warning" not in cli("check", path).err
    assert PASSWORD not in Path("bridge.log").read_text()


def test_once_publishes_what_setpoints_prints_and_loads_no_solver(cli):
    keys = shop(inputs=[]) | {"batteries": [STORE | {"name": "Büro/+#"}]}
    unit_topic = "dcdispatch/shop/units/Büro%2F%2B%23"
    with Broker() as broker, Device(broker, SET_POINTS, unit_topic) as device:
        keys["mqtt"]["url"] = broker.url
        command = [sys.executable, "-X", "importtime", "-m", "dcdispatch", "bridge", "--once"]
        finished = subprocess.run(
            [*command, issued(keys)], capture_output=True, text=True, check=True
        )
        message = device.next_json(SET_POINTS)
        entry = device.next_json(unit_topic)
    assert finished.stdout == "Published the set-points.\n"
    assert "dcdispatch.bridge.link" in finished.stderr
    assert not any(name in finished.stderr for name in ("numba", "cvxpy", "highspy"))

    printed = json.loads(cli("setpoints", "out", "--json", "--at", message["at"]).out)
    for row in printed["setpoints"]:
        row |= {"command_kw": round(row["power_kw"], 3), "command_cap_kw": None}
    assert list(message) == [*printed, "rule_reason"]
    assert message["setpoints"] == printed["setpoints"]
    assert entry == printed["setpoints"][1] | {"until": printed["until"], "reason": None}
    assert read_status(Path("out"), now() + 60 * MINUTE).bridge.faults == []


def test_a_wrong_password_or_certificate_is_named(cli, monkeypatch):
    trustme.CA().cert_pem.write_to_path("stranger.pem")
    with Broker(is_secure=True) as broker, Broker(Path("plain")) as plain:
        for password, changes, code, words in [
            ("wrong", {}, 1, "refused the username or the password"),
            (PASSWORD, {"ca_file": "stranger.pem"}, 1, "its certificate is not trusted"),
            (PASSWORD, {"ca_file": None}, 1, "its certificate is not trusted"),
            (PASSWORD, {"url": f"mqtts://localhost:{broker.port}"}, 1, "Hostname mismatch"),
            (
                PASSWORD,
                {"url": f"mqtts://127.0.0.1:{plain.port}"},
                1,
                "Check that this port has TLS",
            ),
            (PASSWORD, {"url": f"mqtt://127.0.0.1:{broker.port}", "ca_file": None}, 1, "scheme"),
            (PASSWORD, {"ca_file": "absent.pem"}, 2, "the ca_file cannot be read"),
            (PASSWORD, {"password_env": "UNSET_PASSWORD"}, 2, "is not set"),
            (PASSWORD, {}, 0, "connected"),
        ]:
            monkeypatch.setenv("MQTT_PASSWORD", password)
            finished = cli("bridge", write_case(secured(broker, **changes)), "--once")
            assert (finished.code, words in finished.err) == (code, True), finished.err
    assert "there are no set-points: nothing has been issued" in finished.out


def test_a_second_bridge_is_refused(cli):
    with Broker() as broker, Device(broker, STATUS) as device:
        path = write_case(shop(broker.url))
        with bridging(path):
            wait_for_status(device, "online")
            finished = cli("bridge", path, "--once")
    assert finished.code == 1
    assert "Another bridge is running" in finished.err
