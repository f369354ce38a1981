"""A real Mosquitto on loopback, and a client that stands for the site's devices."""

import json
import os
import queue
import shutil
import socket
import subprocess
import threading
import time
from pathlib import Path

import pytest
import trustme
from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion

MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
needs_mosquitto = pytest.mark.skipif(not MOSQUITTO, reason="needs Mosquitto")
USER = "dispatch"
PASSWORD = "correct horse"
PATIENCE_S = 60


def wait_for(condition):
    give_up = time.monotonic() + PATIENCE_S
    while not (outcome := condition()):
        assert time.monotonic() < give_up, "the condition did not come true"
        time.sleep(0.001)
    return outcome


class Broker:
    """With `is_secure`, it wants TLS and a password. Its authority's certificate is `ca_file`."""

    def __init__(self, folder=Path("broker"), is_secure=False):
        self.folder = folder.absolute()
        self.folder.mkdir(parents=True)
        self.is_secure = is_secure
        self.ca_file = self.folder / "ca.pem"
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.url = f"{'mqtts' if is_secure else 'mqtt'}://127.0.0.1:{self.port}"
        settings = [f"listener {self.port} 127.0.0.1", "set_tcp_nodelay true", "log_dest none"]
        if os.geteuid() == 0:
            settings.append("user root")  # Otherwise it could not read this folder.
        settings += self._secure() if is_secure else ["allow_anonymous true"]
        (self.folder / "mosquitto.conf").write_text("\n".join(settings) + "\n")

    def _secure(self):
        authority = trustme.CA()
        authority.cert_pem.write_to_path(self.ca_file)
        server_file = self.folder / "server.pem"
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(server_file)
        passwords = self.folder / "passwords"
        subprocess.run(["mosquitto_passwd", "-b", "-c", passwords, USER, PASSWORD], check=True)
        return [f"certfile {server_file}", f"keyfile {server_file}", f"password_file {passwords}"]

    def start(self):
        self._process = subprocess.Popen(
            [MOSQUITTO, "-c", self.folder / "mosquitto.conf"], stderr=subprocess.DEVNULL
        )
        wait_for(self._is_listening)

    def _is_listening(self):
        assert self._process.poll() is None, "Mosquitto has ended"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def stop(self):
        self._process.kill()
        self._process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()


class Device:
    """A client that keeps the messages of some topics, each topic's in a queue of its own."""

    def __init__(self, broker, *topics):
        self.messages = {topic: queue.Queue() for topic in topics}
        client = self._client = Client(CallbackAPIVersion.VERSION2, protocol=MQTTv5)
        if broker.is_secure:
            client.tls_set(str(broker.ca_file))
            client.username_pw_set(USER, PASSWORD)
        is_subscribed = threading.Event()
        client.on_subscribe = lambda *_: is_subscribed.set()
        for topic, kept in self.messages.items():
            client.message_callback_add(topic, lambda _, __, message, kept=kept: kept.put(message))
        client.connect("127.0.0.1", broker.port)
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.loop_start()
        client.subscribe([(topic, 1) for topic in topics or ["nothing"]])
        assert is_subscribed.wait(PATIENCE_S)

    def send(self, topic, payload, qos=0, retain=False):
        payload = json.dumps(payload) if isinstance(payload, dict) else payload
        sent = self._client.publish(topic, payload, qos, retain)
        if qos:
            sent.wait_for_publish(PATIENCE_S)

    def next(self, topic):
        return self.messages[topic].get(timeout=PATIENCE_S)

    def next_json(self, topic, accepts=lambda _: True):
        """Return the next payload of a topic that is accepted."""
        give_up = time.monotonic() + PATIENCE_S
        while not accepts(payload := json.loads(self.next(topic).payload)):
            assert time.monotonic() < give_up, f"the last message was {payload}"
        return payload

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()
