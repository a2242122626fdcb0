"""A leader and a standby, as real processes on PostgreSQL and a broker."""

import json
import signal
import socket
import threading
from contextlib import ExitStack, closing, suppress

import pytest

from curtaild.config.file import load_config
from curtaild.store.lease import Lease
from curtaild.store.records import Store
from curtaild.store.sql import OutOfReach
from harness import drill
from harness.broker import NATS
from harness.postgres import POSTGRES, query
from harness.site import Site
from harness.timing import from_now, wait_for

LEASE_SESSIONS = (
    "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND application_name LIKE '% lease'"
)


class Cable:
    """Passes bytes on to the database until it is cut. Then it swallows them, as a failed network does."""

    def __init__(self, port):
        self.is_cut, self._upstream, self._server = False, port, socket.create_server(("127.0.0.1", 0))
        self.port, self.close = self._server.getsockname()[1], self._server.close
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                ends = self._server.accept()[0], socket.create_connection(("127.0.0.1", self._upstream))
                for way in (ends, ends[::-1]):
                    threading.Thread(target=self._pass_on, args=way, daemon=True).start()

    def _pass_on(self, source, target):
        with suppress(OSError), source:
            while data := source.recv(1 << 16):
                if not self.is_cut:
                    target.sendall(data)


@pytest.fixture
def pair(tmp_path, broker, mosquitto, postgres, postgres_url):
    """`first` leads, through a cable of its own, with an event running."""
    with ExitStack() as stack:
        cable, sites = stack.enter_context(closing(Cable(postgres.port))), []
        for name, url in (
            ("first", postgres_url.replace(str(postgres.port), str(cable.port))),
            ("second", postgres_url),
        ):
            (tmp_path / name).mkdir()
            sites.append(stack.enter_context(Site(tmp_path / name, broker, url)))
            sites[-1].configure("[rules]\nmin_on_minutes = 0", clock="system")
        first, second = sites
        first.start().cable = cable
        second.spawn()
        first.probe.send("dr/events", {"id": "e", "end": from_now(3600), "target_kw": 80})
        first.wait(lambda: first.probe.curtailed() and "Standing by; first leads" in second.log())
        yield first, second


def leader(site):
    return site.probe.latest.get("dr/status/leader", {}).get("leader")


@pytest.mark.parametrize("mishap", ["killed", "frozen", "cut off"])
def test_a_standby_takes_over_and_loses_nothing_and_the_old_leader_keeps_out(pair, mishap):
    first, second = pair
    probe = first.probe
    assert [site.health()["role"] for site in pair] == ["leader", "standby"]
    assert "first leads" in second.cli("pause").err
    first.cable.is_cut = mishap == "cut off"
    if mishap != "cut off":
        first.process.send_signal(signal.SIGKILL if mishap == "killed" else signal.SIGSTOP)
    probe.send("dr/events", {"id": "e", "cancelled": True})
    second.wait(lambda: leader(first) == "second" and not probe.curtailed())

    first.cable.is_cut, heard = False, len(probe.heard)
    if mishap != "killed":
        first.process.send_signal(signal.SIGCONT)
        first.wait(lambda: "Standing by; second leads" in first.log())
    assert second.health()["ok"]
    assert not [topic for topic, own in probe.heard[heard:] if "commands" in topic and own["action"] == "curtail"]
    assert (probe.latest["dr/status/daemon"], probe.status("e")["state"]) == ({"state": "online"}, "cancelled")
    assert "No connection to the broker" not in second.log()


def test_a_planned_handover_goes_both_ways(pair):
    first, second = pair
    commands = first.probe.commands()
    assert first.cli("handover").out == "second now leads.\n"
    first.wait(lambda: leader(first) == "second")
    second.process.terminate()
    assert second.process.wait() == 0
    first.wait(lambda: leader(first) == "first" and first.health()["ok"])
    assert commands.items() <= first.probe.commands().items()


def test_a_will_that_comes_late_is_put_right(pair):
    probe = pair[0].probe
    probe.send("dr/status/daemon", {"state": "offline"}, retain=True)
    assert wait_for(lambda: probe.on("dr/status/daemon")[-2:] == [{"state": "offline"}, {"state": "online"}])


def test_two_daemons_may_share_one_configuration_file(tmp_path, broker, postgres_url):
    with Site(tmp_path, broker, postgres_url) as site:
        earlier = site.start().process
        site.spawn()
        try:
            site.wait(
                lambda: (
                    query(
                        postgres_url,
                        LEASE_SESSIONS,
                    )
                    == [(2,)]
                )
            )
            assert "stop it and its standbys" in site.cli("migrate", "--to", "sqlite").err
        finally:
            earlier.terminate()
            earlier.wait()
        site.wait(lambda: site.probe.latest["dr/status/leader"]["term"] == 2)
        assert site.wait(lambda: site.health()["role"] == "leader")


def test_a_commit_after_the_lease_has_passed_on_is_fenced(tmp_path, postgres_url):
    server = load_config(Site(tmp_path, None, postgres_url).config).place()
    with Lease(server, "old") as lease, closing(Store(lease.database(wait_for(lambda: lease.epoch)))) as store:
        with store.writing():
            store.put("a", "before", 1)
        with pytest.raises(OutOfReach, match="no longer holds the lease"), store.writing():
            store.put("a", "after", 1)
            query(postgres_url, "UPDATE lease SET epoch = epoch + 1, holder = 'new'")
        wait_for(lambda: lease.epoch is None)
    assert query(postgres_url, "SELECT key FROM documents") == [("before",)]


def test_a_leader_that_froze_within_a_commit_does_not_hold_up_the_next(tmp_path, postgres_url):
    server = load_config(Site(tmp_path, None, postgres_url).config).place()
    with Lease(server, "old") as old, closing(Store(old.database(wait_for(lambda: old.epoch)))) as frozen:  # noqa: SIM117
        with pytest.raises(OutOfReach), frozen.writing():
            frozen.put("a", "old", 1)
            old.give_up(to_another=True)
            with (
                Lease(server, "new") as new,
                closing(Store(new.database(wait_for(lambda: new.epoch)))) as store,
                store.writing(),
            ):
                store.put("a", "new", 1)
    assert query(postgres_url, "SELECT key FROM documents") == [("new",)]


def test_a_database_that_does_not_exist_is_a_bad_configuration(tmp_path, postgres):
    with Site(tmp_path, None, postgres.url("nowhere")) as site:
        site.spawn()
        assert (site.process.wait(), "does not exist" in site.log()) == (78, True)


@pytest.mark.skipif(not (POSTGRES and NATS), reason="needs PostgreSQL and NATS")
def test_the_drill(tmp_path):
    figures = drill.run(tmp_path, minutes=2)
    assert [fault for fault in drill.faults_in(figures) if "takeover" not in fault] == [], json.dumps(figures)


def test_a_leader_with_no_broker_gives_way(pair):
    first, second = pair
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        second.kill()
        second.configure(clock="system", port=deaf.getsockname()[1])
        second.config.write_text(second.config.read_text().replace('name = "second"', 'name = "first"'))
        second.spawn()
        second.wait(lambda: second.log().count("Standing by; first leads") == 2)
        assert first.cli("handover").code == 0
        first.probe.send("dr/events", {"id": "e", "cancelled": True})
        assert first.wait(lambda: not first.probe.curtailed(), 90)
