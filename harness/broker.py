"""A real broker on loopback, and a client that watches it."""

import json
import os
import shutil
import socket
import subprocess
import sys
import threading
from pathlib import Path

import paho.mqtt.client as paho

from curtaild.mqtt.embedded import free_port
from harness.timing import wait_for

MOSQUITTO = shutil.which("mosquitto", path=os.environ["PATH"] + ":/usr/sbin")
NATS = shutil.which("nats-server", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
_EMBEDDED = """
import asyncio, sys
from curtaild.mqtt.embedded import embedded_broker
async def main():
    async with embedded_broker("127.0.0.1", int(sys.argv[1])):
        await asyncio.Future()
asyncio.run(main())
"""


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Broker:
    def __init__(self, folder, settings="allow_anonymous true\nmax_queued_messages 1000000"):
        self.folder, self.port, self.settings, self.process = folder, free_port(), settings, None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        path = self.folder / f"mosquitto-{self.port}.conf"
        stay_root = "user root\n" if os.geteuid() == 0 else ""
        path.write_text(
            f"{stay_root}set_tcp_nodelay true\nlog_dest none\nlistener {self.port} 127.0.0.1\n{self.settings}\n"
        )
        words = [MOSQUITTO, "-c", path] if MOSQUITTO else [sys.executable, "-c", _EMBEDDED, str(self.port)]
        self.process = subprocess.Popen(words, stderr=subprocess.DEVNULL)
        wait_for(lambda: listening(self.port), "the broker")

    def stop(self):
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None


class Nats(Broker):
    """NATS JetStream's MQTT listener."""

    def start(self):
        path = self.folder / f"nats-{self.port}.conf"
        path.write_text(
            f'server_name: test\nlisten: "127.0.0.1:{free_port()}"\njetstream {{store_dir: "{self.folder}/nats"}}\n'
            f'mqtt {{listen: "127.0.0.1:{self.port}"}}\n'
        )
        self.process = subprocess.Popen([NATS, "-c", path], stderr=subprocess.DEVNULL)
        wait_for(lambda: listening(self.port), "NATS")


class Probe:
    """Publishes, and keeps everything that it hears."""

    def __init__(self, port, topics=("dr/commands/+", "dr/status/#", "dr/rejected"), login=None, tls=None):
        self.heard, self.latest, subscribed = [], {}, threading.Event()
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.on_message = self._hear
        self.client.on_connect = lambda client, *_: client.subscribe([(topic, 1) for topic in topics])
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.reconnect_delay_set(0.1, 0.2)
        self.client.max_inflight_messages_set(200)
        if login:
            self.client.username_pw_set(*login)
        if tls:
            self.client.tls_set_context(tls)
        self.client.connect("127.0.0.1", port)
        self.client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.client.loop_start()
        assert subscribed.wait(20)

    def _hear(self, _client, _data, message):
        try:
            payload = json.loads(message.payload)
        except ValueError:
            payload = message.payload.decode()
        self.latest[message.topic] = payload
        self.heard.append((message.topic, payload))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def send(self, topic, payload, retain=False, qos=1):
        raw = payload if isinstance(payload, bytes) else json.dumps(payload)
        return self.client.publish(topic, raw, qos, retain)

    def on(self, topic):
        return [payload for heard, payload in list(self.heard) if heard == topic]

    def commands(self):
        return {t.rpartition("/")[2]: c for t, c in dict(self.latest).items() if t.startswith("dr/commands/")}

    def curtailed(self):
        return {name: command for name, command in self.commands().items() if command["action"] == "curtail"}

    def status(self, event):
        return self.latest.get(f"dr/status/events/{event}") or {}
