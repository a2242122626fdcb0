"""The installed daemon, through a real broker."""

import json
import os
import shutil
import signal
import socket
import subprocess
import time

import pytest

from curtaild import __version__
from curtaild.mqtt.embedded import free_port
from harness.broker import Probe, listening
from harness.site import CURTAILD, ROOT, Site, cli
from harness.timing import at, from_now, wait_for


def test_an_event_from_end_to_end(site):
    site.import_history()
    site.start().tick(0)
    site.trigger(start=15, end=195)
    site.tick(0)
    assert site.probe.status("e1")["state"] == "scheduled"
    site.play(60)
    first = site.probe.curtailed()
    assert {(command["until"], command["event"]) for command in first.values()} == {(at(195), "e1")}
    site.play(180, failing={max(first)})
    assert site.probe.status("e1")["delivered_kw"] == pytest.approx(80, abs=6)
    site.play(195, failing={max(first)})

    status = site.probe.status("e1")
    metered = [kw for (_, stamp), kw in site.exported().items() if at(15) <= stamp < at(195)]
    assert (status["state"], site.probe.curtailed()) == ("completed", {})
    assert status["delivered_kwh"] == pytest.approx(sum(200 - kw for kw in metered) / 4)
    assert (
        site.probe.latest["dr/status/capacity"]["expected_kw"] > site.probe.latest["dr/status/capacity"]["firm_kw"] > 0
    )
    lines = [json.loads(line) for line in site.log().splitlines()]
    assert any(line.get("decision") == "reselected" and "not responding" in line["message"] for line in lines)


def test_on_the_system_clock_an_event_starts_now_and_ends_by_itself(site):
    site.configure(clock="system")
    site.start().probe.send("dr/events", {"id": "now", "end": from_now(4), "target_kw": 50})
    site.wait(lambda: site.probe.status("now").get("state") == "completed")
    assert [command["action"] for command in site.probe.on(f"dr/commands/{max(site.probe.commands())}")] == [
        "curtail",
        "release",
    ]
    site.process.terminate()
    assert site.process.wait(20) == 0
    site.wait(lambda: site.probe.latest["dr/status/daemon"] == {"state": "offline"})


def test_an_opt_out_and_a_cancellation_need_no_tick(site):
    site.start().tick(0)
    site.trigger()
    gone = max(site.wait(site.probe.curtailed))
    site.probe.send(f"dr/replies/{gone}", {"event": "e1", "reply": "opt_out"})
    site.wait(lambda: gone not in site.probe.curtailed())
    site.probe.send("dr/events", {"id": "e1", "cancelled": True})
    site.wait(lambda: site.probe.status("e1")["state"] == "cancelled" and not site.probe.curtailed())


def test_every_form_of_reading_is_stored(site):
    site.start().tick(0)
    send = site.probe.send
    send("dr/meters/c1", {"kw": 5})
    send("dr/meters", [{"customer": "c2", "time": at(m), "kwh_total": kwh} for m, kwh in ((15, 12), (0, 10), (15, 12))])
    send("dr/meters/c3", {"time": "2026-07-15T14:15:00+02:00", "seconds": 900, "kw": -1.25})
    site.tick(0)
    assert site.exported() == {("c1", at(0)): 5, ("c2", at(0)): 8, ("c3", at(0)): -1.25}


BAD = [
    ("dr/meters/c1", b"not json", "Invalid JSON"),
    ("dr/meters/c1", b'{"kw": NaN}', "finite"),
    ("dr/meters/c1", {"kw": "twelve"}, "kw"),
    ("dr/meters/c1", {"kw": 1, "time": "2026-07-15T12:00:00"}, "timezone"),
    ("dr/meters/c1", {"kw": 1, "time": "1970-01-01T00:00:07Z"}, "before 2000"),
    ("dr/meters/c1", {"kw": 1e30}, "max_kw"),
    ("dr/meters/c1", {}, "kw or kwh_total"),
    ("dr/meters/c1", b" " * 300_000, "limit"),
    ("dr/meters/stranger", {"kw": 1}, "not in the customers file"),
    ("dr/meters", {"kw": 1}, "array"),
    ("dr/meters", b"[" * 5000, "Invalid JSON"),
    ("dr/meters", [{"customer": 7, "kw": 1}, {"customer": "c6", "kw": 3}], "1 of 2 readings"),
    ("dr/events", {"id": "a/b", "end": at(60), "target_kw": 1}, "topic"),
    ("dr/events", {"id": 7.5, "end": at(60), "target_kw": 1}, "id"),
    ("dr/events", {"id": "x", "end": at(60), "target_kw": -1}, "target_kw"),
    ("dr/events", {"id": "x", "end": at(60), "target_kw": 1e300}, "target_kw"),
    ("dr/events", {"id": "x", "end": at(60)}, "exactly one"),
    ("dr/events", {"id": "x", "start": at(60), "end": at(30), "target_kw": 1}, "after start"),
    ("dr/events", {"id": "x", "end": at(60 * 24 * 30), "target_kw": 1}, "at most 7 days"),
    ("dr/replies/c1", {"event": "none", "reply": "opt_out"}, "no event"),
    ("dr/clock", {"time": "9999-01-01T00:00:00Z"}, "years"),
]


def test_bad_messages_are_refused_with_their_cause_and_stop_nothing(site):
    site.start().tick(0)
    for topic, payload, *_ in BAD:
        site.probe.send(topic, payload)
    site.tick(15)
    refused = site.probe.on("dr/rejected")
    assert [each["topic"] for each in refused] == [topic for topic, _, _ in BAD]
    for each, (_, _, words) in zip(refused, BAD, strict=True):
        assert words in each["reason"]
    assert site.log().count("Refused a message") == len(BAD)
    assert site.exported() == {("c6", at(0)): 3}


def test_refusals_are_rate_limited(site):
    site.start()
    began = time.monotonic()
    for number in range(600):
        site.probe.send(f"dr/meters/stranger-{number}", {"kw": 1})
    site.tick(0)
    assert 100 <= len(site.probe.on("dr/rejected")) <= 101 + 5 * (time.monotonic() - began)


def test_a_restart_mid_event_carries_on(site):
    site.import_history()
    site.start().tick(0)
    site.trigger()
    site.tick(0)
    site.play(45)
    before = site.probe.commands(), site.probe.status("e1")
    site.kill()
    site.wait(lambda: site.probe.latest["dr/status/daemon"] == {"state": "offline"})
    site.start().tick(45)
    assert (site.probe.commands(), site.probe.status("e1")) == before
    site.play(120)
    assert site.probe.status("e1")["delivered_kwh"] == pytest.approx(160, rel=0.12)


def test_sighup_reloads_and_a_bad_file_changes_nothing(site):
    site.start().tick(0)
    site.trigger()
    gone = max(site.wait(site.probe.curtailed))
    site.write("customers.csv", "customer,strategy,expected_kw\nc1,deep,lots\n")
    site.process.send_signal(signal.SIGHUP)
    site.wait(lambda: "line 2: expected_kw" in site.log())
    site.tick(1)
    assert gone in site.probe.curtailed()
    site.enrol({"newcomer": {"all": 90}})
    site.process.send_signal(signal.SIGHUP)
    site.wait(lambda: list(site.probe.curtailed()) == ["newcomer"])


def test_systemd_hears_ready_the_watchdog_and_stopping(site):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0curtaild-test-{os.getpid()}")
        manager.settimeout(30)
        site.spawn(env=os.environ | {"NOTIFY_SOCKET": f"@curtaild-test-{os.getpid()}"})
        assert manager.recv(99) == b"READY=1"
        assert [manager.recv(99) for _ in range(4)].count(b"WATCHDOG=1") >= 3
        site.process.terminate()
        assert b"STOPPING=1" in iter(lambda: manager.recv(99), None)


def test_the_example_configuration_runs_on_its_embedded_broker(tmp_path):
    site, port = Site(tmp_path, None), free_port()
    shutil.copytree(ROOT / "config", tmp_path, dirs_exist_ok=True)
    assert site.cli("check").code == 0
    site.config.write_text(site.config.read_text().replace("1883", str(port)).replace("8484", str(free_port())))
    with site:
        site.spawn()
        site.wait(lambda: listening(port))
        with Probe(port) as probe:
            wait_for(lambda: probe.latest.get("dr/status/daemon") == {"state": "online"})
            probe.send("dr/events", {"id": "trial", "end": from_now(3600), "target_kw": 500})
            assert wait_for(probe.curtailed)
        site.process.terminate()
        assert site.process.wait(20) == 0


def test_a_bad_configuration_exits_with_78(offline):
    offline.configure("[rules]\nmin_on_minute = 5")
    ran = subprocess.run([*CURTAILD, "run", "--config", offline.config], capture_output=True, text=True)
    assert ran.returncode == 78
    assert "rules.min_on_minute: unknown key; did you mean min_on_minutes?" in ran.stderr


def test_the_demo_shows_that_reselection_helps():
    ran = subprocess.run([*CURTAILD, "demo", "--json"], capture_output=True, text=True, check=True)
    result = json.loads(ran.stdout)
    assert ran.stderr == ""
    assert result["dropped_out"]
    assert result["with_reselection"]["tracking_error"] < 0.5 * result["without_reselection"]["tracking_error"]


def test_version_and_help():
    assert cli("--version").out == f"curtaild {__version__}\n"
    assert "demo" in cli("--help").out


def test_an_echo_that_waited_for_the_connection_still_follows_its_commands(mosquitto, site):
    site.start().kill()
    site.trigger()
    site.probe.send("dr/clock", {"time": at(0), "tick": "queued"}).wait_for_publish()
    site.start().wait(lambda: site.probe.on("dr/status/clock"))
    topics = [topic for topic, _ in site.probe.heard]
    assert topics.index("dr/status/events/e1") < topics.index("dr/status/clock")


def test_a_reload_does_not_take_retained_messages_again(mosquitto, site):
    site.configure(clock="system")
    site.probe.send("dr/events", b"nonsense", retain=True).wait_for_publish()
    site.start().process.send_signal(signal.SIGHUP)
    site.wait(lambda: "Reloaded" in site.log())
    site.probe.send("dr/replies/c1", b"marker")
    site.wait(lambda: len(site.probe.on("dr/rejected")) > 1)
    assert [refusal["topic"] for refusal in site.probe.on("dr/rejected")] == ["dr/events", "dr/replies/c1"]
