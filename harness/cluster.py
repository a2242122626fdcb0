"""Three NATS nodes on loopback under the shipped configuration, and a client that moves between them."""

import json
import os
import subprocess
import threading
import time
from collections import deque
from contextlib import suppress

import paho.mqtt.client as paho

from curtaild.mqtt.embedded import free_port
from harness.broker import NATS, listening
from harness.site import ROOT
from harness.timing import wait_for

PASSWORD = "only-on-loopback"


class Cluster:
    def __init__(self, folder):
        self.folder, self.processes = folder, {}
        self.ports, self._routes, self._clients = ([free_port() for _ in range(3)] for _ in range(3))

    def __enter__(self):
        for node in range(3):
            self.start(node)
        return self

    def __exit__(self, *_):
        for node in list(self.processes):
            self.kill(node)

    def start(self, node):
        values = {
            "NODE_NAME": f"node{node}",
            "CLIENT_ADDRESS": f"127.0.0.1:{self._clients[node]}",
            "CLUSTER_ADDRESS": f"127.0.0.1:{self._routes[node]}",
            "MQTT_ADDRESS": f"127.0.0.1:{self.ports[node]}",
            "STORE_DIR": self.folder / f"node{node}",
            **{f"ROUTE_{n + 1}": f"nats://127.0.0.1:{port}" for n, port in enumerate(self._routes)},
            **{f"{user}_PASSWORD": PASSWORD for user in ("CURTAILD", "PARENT", "UTILITY", "HEAD_END")},
        }
        with (self.folder / f"node{node}.log").open("ab") as log:
            environment = os.environ | {name: f'"{value}"' for name, value in values.items()}
            self.processes[node] = subprocess.Popen(
                [NATS, "-c", ROOT / "config/nats.conf"], env=environment, stderr=log
            )
        wait_for(lambda: listening(self.ports[node]), "a NATS node")

    def kill(self, node):
        process = self.processes.pop(node)
        process.kill()
        process.wait()


class Roamer:
    """It sends each message until the broker has confirmed it, and keeps the latest that it hears on each topic."""

    def __init__(self, ports, user, topics, on_message=None):
        self.latest, self.is_in = {}, False
        self._ports, self._user, self._topics, self._on_message = ports, user, topics, on_message
        self._unconfirmed, self._stopping = deque(), False
        self._thread = threading.Thread(target=self._roam, daemon=True)

    def __enter__(self):
        self._thread.start()
        wait_for(lambda: self.is_in, f"the cluster to let {self._user} in", 60)
        return self

    def __exit__(self, *_):
        self._stopping = True
        self._thread.join()

    def send(self, topic, payload):
        self._unconfirmed.append((topic, json.dumps(payload)))

    def _roam(self):
        turn = 0
        while not self._stopping:
            with suppress(OSError):
                self._visit(self._ports[turn % len(self._ports)])
            self.is_in, turn = False, turn + 1
            time.sleep(0.2)

    def _visit(self, port):
        client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.username_pw_set(self._user, PASSWORD)
        client.on_connect = lambda *_: client.subscribe([(topic, 1) for topic in self._topics])
        client.on_subscribe = lambda _client, _data, _mid, codes, _more: setattr(
            self, "is_in", not any(code.is_failure for code in codes)
        )
        client.on_message = self._hear
        client.connect("127.0.0.1", port, keepalive=5)
        under_way, answered_at = None, time.monotonic()
        while not self._stopping and client.loop(0.02) == paho.MQTT_ERR_SUCCESS and time.monotonic() < answered_at + 6:
            if under_way and under_way.is_published():
                self._unconfirmed.popleft()
                under_way = None
            if self.is_in and not under_way:
                answered_at = time.monotonic()
                under_way = client.publish(*self._unconfirmed[0], 1) if self._unconfirmed else None
        client.disconnect()

    def _hear(self, _client, _data, message):
        if message.payload:
            self.latest[message.topic] = payload = json.loads(message.payload)
            if self._on_message:
                self._on_message(message.topic, payload)
