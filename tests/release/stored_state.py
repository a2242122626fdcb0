"""Write a small state with everything in it that a store can hold, and what the commands then said of it.

Run it at the commit that releases a format: `.venv/bin/python -m tests.release.stored_state FOLDER`.
"""

import gzip
import json
import shutil
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from curtaild.mqtt.embedded import free_port
from harness.broker import Broker
from harness.site import LOAD_KW, Site
from harness.timing import at
from tests.triggers.vtn import event, notification

DAY = 1440  # minutes
STOPPED_AT = DAY + 30
CUSTOMERS = """customer,strategy,expected_kw,relay,relay_device
c1,light,5,,
c1,deep,10,,
c2,deep,20,,
c3,deep,30,,
c4,deep,40,,
c5,deep,50,,
boiler,off,60,tasmota,plug-1
007,deep,15,,
"""
TABLES = """[openadr3]
topic = "vtn/events/+"
url = "{url}"
levels_kw = [0, 30, 60, 90]
report_delay_seconds = 0
poll_seconds = 0.2
"""


def enrol(site):
    site.customers = {}
    for row in CUSTOMERS.splitlines()[1:]:
        customer, strategy, kw, *_ = row.split(",")
        site.customers.setdefault(customer, {})[strategy] = float(kw)
    site.write("customers.csv", CUSTOMERS + "idle,none,0,,\n")  # heard only through its register


def play_two_days(site):
    site.import_history(days=7)
    past = f"customer,strategy,start,end,event\nc2,deep,{at(-2 * DAY)},{at(-2 * DAY + 60)},imported\n"
    assert site.cli("import", "events", site.write("past.csv", past)).code == 0
    site.start().tick(0)

    site.trigger("finished", end=60, target_kw=150)
    site.probe.send("dr/events", {"id": "never-seen", "cancelled": True})
    site.tick(0)
    site.play(150, failing={"c5"})

    for minute in range(150, 211, 10):
        site.probe.send("dr/meters/idle", {"time": at(minute), "kwh_total": 500 + minute / 4})
    asks_for_usage = event(start=180, reportDescriptors=[{"payloadType": "USAGE"}])
    site.probe.send("vtn/events/create", notification("CREATE", asks_for_usage))
    site.probe.send("vtn/events/create", notification("CREATE", event(start=DAY + 240) | {"id": "coming"}))
    site.play(DAY)

    assert site.cli("exclude", "c1").code == 0
    site.trigger("running", start=DAY, end=DAY + 120, target_kw=120, priority=2)
    site.probe.send("dr/events", {"id": "cap", "start": at(DAY + 360), "end": at(DAY + 390), "limit_kw": [1300, None]})
    site.probe.send("dr/replies/c2", {"event": "running", "reply": "opt_out"})
    site.tick(DAY)
    site.play(DAY + 15)
    site.trigger("running", start=DAY, end=DAY + 120, target_kw=170, priority=2, revision=1)
    site.tick(DAY + 15)
    site.play(STOPPED_AT)

    for minute in (0, 5, 10, 15):
        site.probe.send("dr/meters/c1", {"time": at(STOPPED_AT + minute), "kwh_total": 1000 + LOAD_KW * minute / 60})
    site.probe.send("dr/meters/007", {"time": at(STOPPED_AT + 1), "kw": 123})
    site.tick(STOPPED_AT)
    site.kill()


def said_by(site):
    """What the commands say of the state, with no daemon running."""
    events = ("finished", "running", "imported")
    return {
        "readings": site.cli("export", "readings").out,
        "status": site.cli("status", "--json").json(),
        "reports": {name: site.cli("report", name, "--json").json() for name in events},
        "customers": {name: site.cli("explain", name, "--json").json() for name in site.customers},
    }


def write(target):
    with tempfile.TemporaryDirectory() as name, Broker(Path(name)) as broker, Site(Path(name), broker) as site:
        site.configure(TABLES.format(url=f"http://127.0.0.1:{free_port()}"))  # a VTN that is down, so reports wait
        enrol(site)
        play_two_days(site)
        said = said_by(site) | {"commands": site.probe.commands()}
        database = site.folder / "state" / "curtaild.db"
        with closing(sqlite3.connect(database)) as connection:
            connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        target.mkdir(exist_ok=True)
        (target / "curtaild.db.gz").write_bytes(gzip.compress(database.read_bytes(), mtime=0))
        (target / "said.json.gz").write_bytes(gzip.compress(json.dumps(said).encode(), mtime=0))
        shutil.copy(site.folder / "customers.csv", target)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
