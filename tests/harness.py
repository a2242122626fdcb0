"""Real parts for tests and benchmarks: a broker, the daemon's process, and a client that watches."""

import contextlib
import io
import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from unittest import mock

import paho.mqtt.client as paho

from curtaild.service.broker import free_port

ROOT = Path(__file__).parent.parent
MOSQUITTO = shutil.which("mosquitto", path=os.environ["PATH"] + ":/usr/sbin")
CURTAILD = [sys.executable, "-m", "curtaild"]
NOON = datetime(2026, 7, 15, 12, tzinfo=UTC)  # a Wednesday
CUSTOMERS = {f"c{n}": {"light": 5.0 * n, "deep": 10.0 * n} for n in range(1, 7)}
LOAD_KW = 200.0

_EMBEDDED = """
import asyncio, sys
from curtaild.service.broker import embedded_broker
async def main():
    async with embedded_broker("127.0.0.1", int(sys.argv[1])):
        await asyncio.Future()
asyncio.run(main())
"""


def at(minutes, origin=NOON):
    return (origin + timedelta(minutes=minutes)).isoformat()


def from_now(seconds):
    return (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()


def wait_for(condition, what="the condition", seconds=40):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what() if callable(what) else what}")
        time.sleep(0.005)
    return result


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


@dataclass
class Ran:
    code: int
    out: str
    err: str

    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


def cli(*words):
    """The command, in this process, which is far quicker to start."""
    from curtaild.cli.app import run

    out, err, code = io.StringIO(), io.StringIO(), 0
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        mock.patch("sys.argv", ["curtaild", *map(str, words)]),
    ):
        try:
            run()
        except SystemExit as end:
            code = end.code or 0
    return Ran(code, out.getvalue(), err.getvalue())


class Site:
    """One installation: its files, and its daemon once started."""

    def __init__(self, folder, broker):
        self.folder, self.broker, self.process, self._probe = folder, broker, None, None
        self.config, self.ticks, self.minute = folder / "curtaild.toml", 0, None
        self.configure()
        self.enrol(CUSTOMERS)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        if self._probe:
            self._probe.__exit__()

    def configure(self, tables="", clock="external", mqtt="", zone="UTC", top=""):
        port = self.broker.port if self.broker else 1
        head = f'timezone = "{zone}"\ncustomers = "customers.csv"\nstate_dir = "state"\nclock = "{clock}"\n{top}\n'
        self.config.write_text(f"{head}[mqtt]\nport = {port}\n{mqtt}\n{tables}\n")

    def enrol(self, customers):
        self.customers = customers
        rows = (f"{name},{strategy},{kw}\n" for name, own in customers.items() for strategy, kw in own.items())
        self.write("customers.csv", "customer,strategy,expected_kw\n" + "".join(rows))

    def write(self, name, content):
        path = self.folder / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def cli(self, *words):
        return cli(*words, "--config", self.config)

    def import_history(self, days=5, until=NOON):
        rows = (f"{name},{at(-15 * n, until)},{LOAD_KW}\n" for name in self.customers for n in range(96 * days, 0, -1))
        assert (
            self.cli("import", "readings", self.write("history.csv", "customer,timestamp,kw\n" + "".join(rows))).code
            == 0
        )

    def exported(self):
        ran = self.cli("export", "readings")
        assert ran.code == 0, ran.err
        return {
            (name, stamp): float(kw) for name, stamp, kw in (line.rsplit(",", 2) for line in ran.out.splitlines()[1:])
        }

    @property
    def probe(self):
        self._probe = self._probe or Probe(self.broker.port)
        return self._probe

    def spawn(self, command=CURTAILD, **options):
        with (self.folder / "daemon.log").open("ab") as log:
            self.process = subprocess.Popen(
                [*command, "run", "--config", self.config], stdout=log, stderr=log, **options
            )

    def start(self, command=CURTAILD, **options):
        probe = self.probe
        before = probe.on("dr/status/daemon").count({"state": "online"})
        self.spawn(command, **options)
        self.wait(lambda: probe.on("dr/status/daemon").count({"state": "online"}) > before)
        return self

    def wait(self, condition, seconds=40):
        return wait_for(condition, lambda: f"the daemon, which logged:\n{self.log()[-3000:]}", seconds)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def log(self):
        path = self.folder / "daemon.log"
        return path.read_text() if path.exists() else ""

    def tick(self, minute):
        self.ticks, self.minute = self.ticks + 1, minute
        self.probe.send("dr/clock", {"time": at(minute), "tick": self.ticks})
        self.wait(lambda: self.probe.latest.get("dr/status/clock", {}).get("tick") == self.ticks)

    def trigger(self, event="e1", start=0, end=120, **fields):
        self.probe.send("dr/events", {"id": event, "start": at(start), "end": at(end), "target_kw": 80} | fields)

    def meter(self, until, failing=()):
        """Customers shed what they claim for one interval, and their readings go out."""
        curtailed = self.probe.curtailed()
        for name, claims in self.customers.items():
            shed_kw = claims[curtailed[name]["strategy"]] if name in curtailed and name not in failing else 0
            self.probe.send(f"dr/meters/{name}", {"time": at(until), "seconds": 900, "kw": LOAD_KW - shed_kw})

    def run_half_an_hour(self, **event):
        """Start with history, and play the first 30 minutes of an event."""
        self.import_history()
        self.start().tick(0)
        self.trigger(**event)
        self.tick(0)
        self.play(30)

    def play(self, until, failing=()):
        for minute in range(self.minute + 15, until + 1, 15):
            self.meter(minute, failing)
            self.tick(minute)
