"""Real processes, killed, starved and cut off."""

import json
import os
import random
import resource
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import pytest

from curtaild.calendar import DAY
from curtaild.config.checks import read_setup
from curtaild.mqtt.links import Message, Ready
from curtaild.service.engine import Engine
from curtaild.store import database
from harness.broker import Broker, Probe
from harness.site import CURTAILD, Site
from harness.timing import NOON, T0, at, from_now

pytestmark = pytest.mark.usefixtures("mosquitto")


def running_event(site):
    site.run_half_an_hour(end=180)
    return site.probe.commands()


def run_once(site):
    return subprocess.run([*CURTAILD, "run", "--config", site.config], capture_output=True, text=True, timeout=60)


def test_kills_at_any_moment_change_no_command_and_lose_no_reading(tmp_path):
    results, rng = [], random.Random(1)
    for name in ("calm", "killed"):
        (folder := tmp_path / name).mkdir()
        with Broker(folder) as broker, Site(folder, broker) as site:
            failing = {max(running_event(site))}
            for minute in range(45, 181, 15):
                site.meter(minute, failing)
                if name == "killed" and minute % 30:
                    site.probe.send("dr/clock", {"time": at(minute)})
                    time.sleep(rng.uniform(0, 0.04))
                    site.kill()
                    site.spawn()
                site.tick(minute)
            commands = {
                (topic, json.dumps(body)) for topic, body in site.probe.heard if topic.startswith("dr/commands")
            }
            results.append((commands, site.probe.status("e1"), site.exported()))
    assert results[0] == results[1]


def test_what_is_sent_while_the_daemon_is_down_or_dying_arrives(site):
    site.configure(clock="system")
    site.start()
    now = int(time.time()) // 900 * 900
    for number in range(3000):
        stamp = at((now - T0) / 60 - 15 * (number // 6))
        site.probe.send(f"dr/meters/c{number % 6 + 1}", {"time": stamp, "seconds": 900, "kw": 3000 - number})
    time.sleep(0.1)
    site.kill()
    site.probe.send("dr/events", {"id": "queued", "end": from_now(600), "target_kw": 50})
    site.start().wait(lambda: site.probe.status("queued"))
    site.wait(lambda: len(site.exported()) == 3000)
    assert sorted(site.exported().values()) == list(range(1, 3001))


def test_after_a_long_stop_nobody_is_curtailed_for_an_event_that_is_over(site):
    site.configure(clock="system")
    site.start().probe.send("dr/events", {"id": "running", "end": from_now(3), "target_kw": 50})
    site.probe.send("dr/events", {"id": "missed", "start": from_now(3.5), "end": from_now(4.9), "target_kw": 50})
    site.wait(lambda: site.probe.curtailed() and site.probe.status("missed"))
    site.kill()
    time.sleep(5)
    heard = len(site.probe.heard)
    site.start()
    assert {body["action"] for topic, body in site.probe.heard[heard:] if "commands" in topic} == {"release"}
    assert site.probe.status("missed")["reason"].startswith("Over before")


def test_what_waited_at_the_broker_is_read_before_anything_is_decided(site):
    site.configure(clock="system")
    site.start().probe.send("dr/events", {"id": "e1", "start": from_now(2), "end": from_now(600), "target_kw": 50})
    site.wait(lambda: site.probe.status("e1"))
    site.kill()
    site.probe.send("dr/events", {"id": "e1", "cancelled": True})
    time.sleep(2)
    site.start()
    assert (site.probe.status("e1")["state"], site.probe.commands()) == ("cancelled", {})


def test_a_broker_that_is_down_at_the_start_or_loses_its_retained_messages(site):
    commands = running_event(site)
    site.kill()
    site.broker.stop()
    site.spawn()
    site.wait(lambda: "connection was refused (is it running?). Trying again in 0.5 s" in site.log())
    for _ in range(2):
        site.broker.start()
        with Probe(site.broker.port) as fresh:
            site.wait(lambda: fresh.latest.get("dr/status/daemon") == {"state": "online"})
            assert (fresh.commands(), fresh.status("e1")["state"]) == (commands, "active")
        site.broker.stop()
    site.wait(lambda: "it closed the connection" in site.log())


def test_a_broker_that_hangs_is_noticed(site):
    site.configure(mqtt="keepalive_seconds = 1")
    running_event(site)
    site.broker.process.send_signal(signal.SIGSTOP)
    site.wait(lambda: "does not answer" in site.log())
    site.broker.process.send_signal(signal.SIGCONT)
    site.play(45)
    assert site.probe.status("e1")["state"] == "active"


def test_when_the_disk_fills_nothing_uncommitted_goes_out(site):
    site.start().tick(0)
    resource.prlimit(site.process.pid, resource.RLIMIT_FSIZE, (8192, 8192))
    site.trigger()
    assert site.process.wait(30) == 74
    assert "is the disk full" in site.log()
    assert not site.probe.commands()
    site.start().tick(0)
    assert site.probe.curtailed(), "the trigger was not acknowledged, so it comes again"


def test_a_full_database_is_named_as_a_full_disk(tmp_path):
    with closing(database.connect(tmp_path / "db", create=True)) as connection:
        connection.execute("PRAGMA max_page_count = 1")
        with pytest.raises(database.StoreError, match="the disk is full"), database.reported(tmp_path):
            connection.execute("INSERT INTO journal (data) VALUES (zeroblob(99999))")


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda data: os.urandom(len(data)), lambda data: data[:8192] + b"\xff" * 40960 + data[49152:]],
)
def test_a_damaged_database_is_named_and_left_alone(offline, damage):
    offline.import_history()
    path = offline.folder / "state" / database.FILE_NAME
    path.write_bytes(broken := damage(path.read_bytes()))
    ran = run_once(offline)
    assert (ran.returncode, "the database is damaged" in ran.stderr) == (74, True)
    assert path.read_bytes() == broken


def test_formats_are_migrated_forward_and_a_newer_one_is_refused(offline, monkeypatch):
    offline.import_history(days=1)
    before = offline.exported()
    with monkeypatch.context() as patched:
        patched.setattr(database, "MIGRATIONS", (*database.MIGRATIONS, ("CREATE TABLE later (x)",)))
        assert offline.exported() == before
    with closing(sqlite3.connect(offline.folder / "state" / database.FILE_NAME)) as connection:
        assert connection.execute("SELECT * FROM later").fetchall() == []
    assert "written by a newer curtaild" in offline.cli("export", "readings").err


def test_a_second_daemon_is_refused_and_disturbs_nothing(site):
    site.start()
    ran = run_once(site)
    assert (ran.returncode, "already running" in ran.stderr) == (75, True)
    site.tick(0)
    assert site.probe.on("dr/status/daemon") == [{"state": "online"}]


def test_a_restored_backup_outbids_every_command_sent_since(site):
    running_event(site)
    backup = site.folder / "backup.db"
    assert site.cli("backup", backup).code == 0
    assert "never overwritten" in site.cli("backup", backup).err
    readings, curtailed = site.exported(), set(site.probe.curtailed())
    site.trigger(end=180, target_kw=500, revision=1)
    site.play(90)
    assert "already running" in site.cli("restore", backup).err
    site.kill()
    later = site.probe.commands()
    assert "never overwritten" in site.cli("restore", backup).err
    (site.folder / "state").rename(site.folder / "old")
    assert site.cli("restore", backup).code == 0
    assert site.exported() == readings
    site.start()
    assert all(site.probe.commands()[name]["seq"] > command["seq"] for name, command in later.items())
    assert set(site.probe.curtailed()) == curtailed


def test_an_import_beside_the_daemon_is_used_and_loses_nothing(site):
    site.start().tick(0)
    site.probe.send("dr/meters/c1", {"time": at(-15), "seconds": 900, "kw": 200})
    site.probe.send("dr/meters/c1", {"time": at(600), "seconds": 900, "kw": 7})
    site.trigger()
    site.tick(0)
    site.import_history(until=NOON.replace(hour=6))
    site.play(30)
    assert site.probe.status("e1")["delivered_kw"] == pytest.approx(80, rel=0.3)
    assert site.exported()["c1", at(585)] == 7
    assert len(site.exported()) == 6 * 96 * 5 + 2 + 12


def test_the_system_clock_steps_either_way(offline):
    offline.configure("[retention]\nreadings_days = 1", clock="system")
    offline.import_history()
    clock = [T0]
    with closing(Engine(*read_setup(offline.config), lambda: clock[0])) as engine:

        def step(seconds, *messages):
            clock[0] += seconds
            engine.step([Message(topic, json.dumps(body).encode()) for topic, body in messages])
            engine.step([])
            while engine.do_chore():
                pass
            out = engine.take_output().urgent
            return {topic: json.loads(body) for topic, body, *_ in out if "commands" in topic}

        engine.step([Ready(1)])
        first = step(0, ("dr/events", {"id": "a", "start": at(0), "end": at(60), "target_kw": 80}))
        assert step(-3600) == {}
        released = step(400 * DAY)
        assert {body["action"] for body in released.values()} == {"release"}
        again = step(3600 - 400 * DAY + 7200, ("dr/events", {"id": "b", "end": at(240), "target_kw": 500}))
        assert all(first[topic]["seq"] < released[topic]["seq"] < again[topic]["seq"] for topic in first)
    assert len(offline.exported()) == 6 * 96 * 5


def test_a_cancellation_overtakes_a_flood_of_readings(site):
    site.configure(clock="system")
    site.start().probe.send("dr/events", {"id": "e1", "end": from_now(3600), "target_kw": 50})
    site.wait(site.probe.curtailed)
    batch = json.dumps([{"customer": "c1", "time": from_now(-9000), "seconds": 900, "kw": 1}] * 2000).encode()
    site.process.send_signal(signal.SIGSTOP)
    for _ in range(300):
        site.probe.send("dr/meters", batch)
    site.probe.send("dr/meters/last", {"kw": 1})
    site.probe.send("dr/events", {"id": "e1", "cancelled": True}).wait_for_publish()
    site.process.send_signal(signal.SIGCONT)
    site.wait(lambda: site.probe.on("dr/rejected"))
    order = [body.get("state") or body.get("topic") for _, body in site.probe.heard]
    assert order.index("cancelled") < order.index("dr/meters/last")


STUCK = """
import time
from curtaild.__main__ import main
from curtaild.dispatch.dispatcher import Dispatcher
Dispatcher.handle = lambda *_: (print("stuck", flush=True), time.sleep(60))
main()
"""


def test_a_stuck_control_loop_starves_the_watchdog_but_not_the_keepalive(site):
    site.configure(clock="system", mqtt="keepalive_seconds = 1")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0stuck-{os.getpid()}")
        site.start([sys.executable, "-c", STUCK], env=os.environ | {"NOTIFY_SOCKET": f"@stuck-{os.getpid()}"})
        site.probe.send("dr/events", {"id": "e1", "cancelled": True})
        site.wait(lambda: "stuck" in site.log())
        manager.settimeout(3)
        with pytest.raises(TimeoutError):
            for _ in range(12):
                manager.recv(99)
    assert site.probe.latest["dr/status/daemon"] == {"state": "online"}


def test_old_readings_and_statuses_go_but_a_settlement_stays(site):
    site.configure("[retention]\nreadings_days = 1\nstatus_days = 2\n[baseline]\nlookback_days = 3")
    site.import_history(days=12)
    site.start().tick(0)
    site.trigger(end=30)
    site.tick(0)
    site.play(30)
    assert site.probe.status("e1")["delivered_kwh"] > 0
    site.import_history(days=12, until=NOON.replace(day=30))
    site.tick(15 * 1440)
    assert site.probe.latest["dr/status/events/e1"] == ""
    days = {int(stamp[8:10]) for _, stamp in site.exported()}
    assert days == {*range(9, 16), *range(24, 31)}


def test_a_large_fleets_commands_are_all_published_again_after_it_is_online(site):
    site.enrol({f"c{n}": {"all": 1} for n in range(4500)})
    site.configure(clock="system")
    site.start().probe.send("dr/events", {"id": "e", "end": from_now(3600), "target_kw": 9000})
    site.wait(lambda: len(site.probe.commands()) == 4500)
    site.kill()
    site.broker.stop()
    site.broker.start()
    with Probe(site.broker.port) as fresh:
        site.spawn()
        assert site.wait(lambda: len(fresh.curtailed()) == 4500)
