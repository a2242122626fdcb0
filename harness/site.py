"""One installation: its files, its commands and its daemon's process."""

import contextlib
import io
import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

from harness.broker import Probe
from harness.timing import NOON, at, wait_for

ROOT = Path(__file__).parent.parent
CURTAILD = [sys.executable, "-m", "curtaild"]
CUSTOMERS = {f"c{n}": {"light": 5.0 * n, "deep": 10.0 * n} for n in range(1, 7)}
LOAD_KW = 200.0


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

    def __init__(self, folder, broker, store_url=None):
        self.store_url = store_url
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

    def configure(self, tables="", clock="external", mqtt="", zone="UTC", top="", port=None):
        port = port or (self.broker.port if self.broker else 1)
        head = f'timezone = "{zone}"\ncustomers = "customers.csv"\nstate_dir = "state"\nclock = "{clock}"\n{top}\n'
        store = f'[store]\nurl = "{self.store_url}"\nname = "{self.folder.name}"\n' if self.store_url else ""
        self.config.write_text(f"{head}[mqtt]\nport = {port}\n{mqtt}\n{tables}\n{store}")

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

    def health(self):
        return self.cli("status", "--json").json()["daemon"]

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
        def met():
            assert not self.process or self.process.poll() != 1, f"the daemon crashed:\n{self.log()[-1500:]}"
            return condition()

        return wait_for(met, lambda: f"the daemon, which logged:\n{self.log()[-3000:]}", seconds)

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
