"""What systemd and an administrator need of the daemon."""

import os
import shutil
import signal
import socket

from curtaild.parsing.settings import Secret
from harness.broker import listening
from harness.timing import at


def test_reload_fails_on_a_bad_file_and_leaves_the_daemon_as_it_was(site):
    site.start().tick(0)
    site.write("customers.csv", "customer,strategy,expected_kw\nc1,all,lots\n")
    ran = site.cli("reload")
    assert (ran.code, "Not reloaded" in ran.err, "line 2" in ran.err) == (78, True, True)
    assert site.cli("status", "--json").json()["customers"] == 6
    assert "Not reloaded" in site.health()["warnings"][0]
    site.enrol({"c1": {"all": 5}})
    assert (site.cli("reload").out, site.health()["warnings"]) == ("The daemon now has 1 customer.\n", [])


def test_check_refuses_an_interval_that_run_would(offline):
    offline.import_history(days=1)
    offline.configure(top="interval_minutes = 5")
    ran = offline.cli("check")
    assert (ran.code, "15-minute intervals" in ran.err) == (78, True)


def test_dispatch_goes_on_while_the_console_waits_for_its_port(site):
    with socket.create_server(("127.0.0.1", 0)) as squatter:
        port = squatter.getsockname()[1]
        site.configure(f"[http]\nport = {port}")
        site.start().tick(0)
        site.trigger()
        site.wait(site.probe.curtailed)
        assert "cannot listen" in site.health()["warnings"][0]
    site.wait(lambda: listening(port) and not site.health()["warnings"])


def test_the_journal_is_told_each_line_s_priority(site):
    stream = site.write("daemon.log", "").stat()
    site.start(env=os.environ | {"JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino}"})
    site.write("customers.csv", "")
    site.process.send_signal(signal.SIGHUP)
    site.wait(lambda: "Not reloaded" in site.log())
    assert [line[:4] for line in site.log().splitlines() if "started" in line or "Not reloaded" in line] == [
        "<6>{",
        "<3>{",
    ]


def test_what_root_restores_belongs_to_the_owner_of_the_folder(offline):
    offline.import_history(days=1)
    assert offline.cli("backup", offline.folder / "backup.db").code == 0
    state = offline.folder / "state"
    shutil.rmtree(state)
    state.mkdir()
    owner = os.geteuid() or 4242
    os.chown(state, owner, -1)
    assert offline.cli("restore", offline.folder / "backup.db").code == 0
    assert {path.stat().st_uid for path in state.iterdir()} == {owner}


def test_a_command_beside_the_service_finds_its_credential(tmp_path, monkeypatch):
    (tmp_path / "mqtt-password").write_text("secret\n")
    monkeypatch.delenv("CREDENTIALS_DIRECTORY", raising=False)
    monkeypatch.setattr("curtaild.parsing.settings._SERVICE_CREDENTIALS", str(tmp_path))
    assert Secret("password", None, None, "mqtt-password").read() == "secret"


def test_an_operators_revision_leaves_the_utilitys_next_number_free(site):
    site.run_half_an_hour(end=240)
    for kw in (100, 60):
        assert site.cli("dispatch", "--id", "e1", "--kw", kw).code == 0
    site.trigger(end=240)
    site.tick(30)
    assert [site.probe.status("e1")[key] for key in ("revision", "operator_revision", "target_kw")] == [0, 2, 60]
    site.trigger(end=120, revision=1)
    site.tick(30)
    assert [site.probe.status("e1")[key] for key in ("revision", "end", "target_kw")] == [1, at(120), 80]
    assert site.probe.on("dr/rejected") == []
