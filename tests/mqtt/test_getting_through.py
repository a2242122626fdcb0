"""The daemon is healthy only while messages get through."""

import re
import sys
import time

import pytest

from curtaild.mqtt.embedded import free_port
from curtaild.mqtt.links import CaughtUp, Connected, Disconnected, Link, Message, Ready
from harness.broker import NATS, Broker, Nats
from harness.engine import Driver
from harness.proxy import PUBACK, SUBACK, HangUp, Proxy, filters_of, topic_of
from harness.site import Site
from harness.timing import T0, at

pytestmark = pytest.mark.usefixtures("mosquitto")


@pytest.fixture
def proxy(site):
    with Proxy(site.broker) as own:
        site.configure(port=own.port)
        yield own


def once(kind):
    """Drops the next packet of this kind."""
    left = [kind]
    return lambda packet: left.clear() if packet[0] >> 4 in left else packet


def test_a_lost_acknowledgement_holds_up_nothing(site, proxy):
    site.start().tick(0)
    proxy.to_client = once(PUBACK)
    site.trigger()
    site.wait(site.probe.curtailed)
    site.probe.send("dr/events", {"id": "e1", "cancelled": True})
    site.wait(lambda: not site.probe.curtailed())
    site.wait(lambda: site.health()["ok"])


def test_a_discarded_command_is_counted_and_sent_again_but_never_after_its_successor(site, proxy):
    site.start().tick(0)
    proxy.to_broker = lambda packet: None if topic_of(packet) == "dr/commands/c6" else packet
    site.trigger(target_kw=500)
    health = site.wait(lambda: (own := site.health())["unconfirmed_publishes"] == 1 and own)
    assert (health["ok"], len(site.probe.curtailed())) == (False, 5)
    site.probe.send("dr/events", {"id": "e1", "cancelled": True})
    site.wait(lambda: not site.probe.curtailed())
    proxy.to_broker = lambda packet: packet
    site.wait(lambda: site.probe.on("dr/commands/c6") and site.health()["ok"])
    assert [command["action"] for command in site.probe.on("dr/commands/c6")] == ["release"]


def test_pacing_and_subscriptions_in_groups_of_eight(site, proxy):
    sources = "".join(f'[[sources]]\ntopic = "m{n}/{{device}}"\npower = "."\npower_unit = "W"\n' for n in range(12))
    site.configure(sources, mqtt="publishes_per_second = 20", port=proxy.port)
    sent, groups = [], []

    def watch(packet):
        sent.extend([time.monotonic()] if "commands" in (topic_of(packet) or "") else [])
        groups.append(len(filters_of(packet)))
        return packet

    proxy.to_broker = watch
    site.start().tick(0)
    site.trigger(target_kw=500)
    site.wait(lambda: len(site.probe.curtailed()) == 6)
    assert sent[-1] - sent[0] > 4 / 20
    assert (max(groups), sum(groups) >= 16) == (8, True)


def test_a_topic_that_the_broker_hangs_up_on_stops_nothing_else(site, proxy):
    def hang_up(packet):
        if topic_of(packet) == "dr/commands/c1":
            raise HangUp
        return packet

    proxy.to_broker = hang_up
    site.start().tick(0)
    site.trigger(target_kw=500)
    site.wait(lambda: "hangs up on what is published to dr/commands/c1" in str(site.health()["problems"]))
    site.tick(15)
    assert len(site.probe.curtailed()) == 5
    proxy.to_broker = lambda packet: packet
    site.wait(lambda: len(site.probe.curtailed()) == 6 and site.health()["ok"], 45)


def test_a_broker_that_confirms_nothing_is_still_sent_every_release_and_health_fails(site, proxy):
    site.write("customers.csv", "customer,strategy,expected_kw\n" + "".join(f"c{n},off,1\n" for n in range(150)))
    site.start().tick(0)
    site.trigger(target_kw=500)
    site.wait(lambda: len(site.probe.curtailed()) == 150)
    proxy.to_client = lambda packet: None if packet[0] >> 4 == PUBACK else packet
    site.probe.send("dr/events", {"id": "e1", "cancelled": True})
    site.wait(lambda: not site.probe.curtailed(), 45)
    assert (site.health()["ok"], site.health()["unconfirmed_publishes"] >= 100) == (False, True)


def test_on_nats_an_id_with_a_space_never_drops_the_connection(tmp_path):
    if not NATS:
        pytest.skip("needs nats-server")
    with Nats(tmp_path) as broker, Site(tmp_path, broker) as site:
        site.start().tick(0)
        site.trigger("Peak 1")
        site.tick(0)
        assert site.wait(lambda: site.probe.status("Peak%201"))["id"] == "Peak 1"
        assert site.probe.curtailed()
        assert not re.search("No connection|library", site.log())
        assert "%20" in site.health()["warnings"][0]


def test_elsewhere_it_keeps_its_topic(site):
    site.start().tick(0)
    site.trigger("Peak 1")
    site.tick(0)
    assert site.probe.status("Peak 1")["state"] == "active"


def test_a_subscription_refused_on_reload_is_reported(site, proxy):
    site.start()
    proxy.to_client = lambda packet: packet[:4] + b"\x80" * len(packet[4:]) if packet[0] >> 4 == SUBACK else packet
    site.configure('[[sources]]\npreset = "tasmota"', port=proxy.port)
    assert "refused the subscription to tele/+/SENSOR." in site.cli("reload").err
    assert not site.health()["ok"]


def test_a_refused_subscription_to_a_devices_state_is_only_a_warning(site, proxy):
    site.start()
    proxy.to_client = lambda packet: packet[:-1] + b"\x80" if packet[0] >> 4 == SUBACK else packet
    site.configure('[[sources]]\npreset = "esphome"', port=proxy.port)
    assert "subscribe to +/status" in site.cli("reload").err
    assert site.health()["ok"]


def test_a_lost_session_is_reported(site):
    site.configure(clock="system")
    site.start()
    assert site.health()["warnings"] == []
    site.broker.stop()
    site.broker.start()
    site.wait(lambda: len([words for words in site.health()["warnings"] if "lost our session" in words]) == 2)


def test_websockets(tmp_path):
    port = free_port()
    settings = f"allow_anonymous true\nlistener {port} 127.0.0.1\nprotocol websockets\nsocket_domain ipv4"
    with Broker(tmp_path, settings) as broker, Site(tmp_path, broker) as site:
        site.configure(mqtt=f'host = "ws://127.0.0.1:{port}/mqtt"', port=port)
        site.run_half_an_hour()
        assert site.probe.status("e1")["delivered_kwh"] > 30
        assert site.health()["ok"]


@pytest.mark.parametrize(
    ("mqtt", "tables", "words"),
    [
        ('host = "https://broker"', "", "should start with mqtt://"),
        ('host = "broker:1883"', "", "a port goes in port"),
        ('host = "wss://me:pw@broker"', "", "credentials stay out"),
        ('host = "ws://broker"\ntls = true', "", "use mqtts:// or wss://"),
        ('prefix = "$share/g/dr"', "", "shared subscription"),
        ("", '[[sources]]\npreset = "tasmota"\ntopic = "$share/g/tele/{device}/SENSOR"', "shared subscription"),
        ("", '[[sources]]\npreset = "tasmota"\ntopic = "dr/meters/{device}"', "never as a source"),
    ],
)
def test_check_refuses_what_cannot_work(offline, mqtt, tables, words):
    offline.configure(tables, mqtt=mqtt)
    ran = offline.cli("check")
    assert (ran.code, words in ran.err) == (78, True), ran.err


LATER = """
import time
from curtaild.__main__ import main
real = time.time
time.time = lambda: real() + 600
main()
"""


def test_untimed_readings_that_waited_for_minutes_are_never_taken_for_now(site):
    site.configure(clock="system")
    site.start().kill()
    for _ in range(20_000):
        sent = site.probe.send("dr/meters/c1", {"kw": 1})
    sent.wait_for_publish()
    site.start([sys.executable, "-c", LATER])
    site.wait(lambda: site.probe.send("dr/meters/c2", {"kw": 2}) and site.exported())
    assert {name for name, _ in site.exported()} == {"c2"}


def test_how_far_behind_the_daemon_is_outlasts_a_restart(offline):
    offline.configure(clock="system")
    reading = Message("dr/meters/c1", b'{"kw": 1}', link=Link.METERS)
    with Driver(offline) as driver:
        driver.step(Connected(Link.METERS, T0))
        driver.wall_s += 600
        for _ in range(2):
            driver.step(Connected(Link.METERS, driver.wall_s), reading)
            driver.restart()
        assert (offline.exported(), len(driver.payloads("rejected"))) == ({}, 2)
        driver.step(CaughtUp(Link.METERS, driver.wall_s), reading)
    assert offline.exported() == {("c1", at(0)): 1}


def test_a_connection_that_came_and_went_during_a_step_decides_nothing(offline):
    offline.configure(clock="system")
    with Driver(offline) as driver:
        trigger = ("dr/events", {"id": "e1", "end": at(60), "target_kw": 80})
        driver.step(Disconnected(Link.CONTROL), trigger, Ready(2), Disconnected(Link.CONTROL))
        assert driver.payloads("commands") == []
        driver.step(Ready(3))
        assert driver.payloads("commands")
