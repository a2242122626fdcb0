"""Relays, through a real broker."""

import pytest

from harness.broker import Probe

CUSTOMERS = """customer,strategy,expected_kw,relay,relay_device,relay_channel
boiler,off,30,tasmota,plug-1,
pool,both,30,shelly-gen2,site/pro2,0|1
"""


@pytest.fixture
def devices(site):
    site.write("customers.csv", CUSTOMERS)
    with Probe(site.broker.port, ["cmnd/#", "site/#"]) as probe:
        site.start().tick(0)
        site.trigger(end=30, target_kw=500)
        site.wait(lambda: len(probe.heard) == 3)
        yield probe


def test_the_lease_is_renewed_never_outlasts_the_event_and_is_not_retained(site, devices):
    assert devices.on("site/pro2/rpc")[1]["params"] == {"id": 1, "on": False, "toggle_after": 600}
    for minute in (1, 4, 26):
        site.tick(minute)
    with Probe(site.broker.port, ["cmnd/#", "site/#"]) as late:
        site.tick(30)
        site.wait(lambda: len(late.heard) >= 4 and len(devices.on("cmnd/plug-1/TimedPower1")) == 4)
        assert [payload for topic, payload in late.heard if "POWER1" in topic] == ["ON"]
    assert devices.on("cmnd/plug-1/TimedPower1") == ["600000,OFF", "600000,OFF", "240000,OFF", ""]


def test_a_restart_renews_the_lease_and_a_relay_taken_out_of_the_file_is_still_restored(site, devices):
    site.kill()
    site.write("customers.csv", CUSTOMERS.replace("tasmota,plug-1", ","))
    site.start().tick(0)
    site.wait(lambda: devices.on("cmnd/plug-1/POWER1") and len(devices.on("site/pro2/rpc")) >= 4)
    assert not any(message["params"]["on"] for message in devices.on("site/pro2/rpc"))


def test_check_warns_of_a_relay_with_no_timer_and_refuses_one_that_escapes_its_topic(offline):
    offline.configure('[relays.own]\ntopic = "r/{device}"\nshed = "0"\nrestore = "1"')
    offline.write("customers.csv", CUSTOMERS + "fan,off,1,own,,\n")
    ran = offline.cli("check")
    assert (ran.code, ran.err.count("has no timer"), "'fan'" in ran.err) == (0, 1, True)
    offline.write("customers.csv", CUSTOMERS + "a,off,1,own,x/#,\nb,off,1,sonof,,\nc,off,1,tasmota,plug-1,\n")
    assert [line.split(": ")[1][-6:] for line in offline.cli("check").err.splitlines()] == [
        "line 4",
        "line 5",
        "line 6",
    ]


def test_a_restore_is_repeated_through_a_real_broker_until_the_relay_reports_it(site, devices):
    site.probe.send("stat/plug-1/RESULT", {"POWER": "OFF"})
    for minute in (30, 31, 32):
        site.tick(minute)
    site.wait(lambda: devices.on("cmnd/plug-1/POWER1").count("ON") == 3)
    assert "NOT RESTORED" in site.cli("status").out
    assert "did not confirm a restore" in site.health()["warnings"][0]
    site.probe.send("stat/plug-1/POWER", b"ON")
    site.tick(60)
    assert "NOT RESTORED" not in site.cli("status").out
    assert devices.on("cmnd/plug-1/POWER1").count("ON") == 3


@pytest.mark.parametrize("cells", ["tasmota,p,0", "zigbee2mqtt,p,2", "shelly-gen1,p,l1", "own,p,1"])
def test_a_channel_that_cannot_be_honoured_is_refused(offline, cells):
    offline.configure('[relays.own]\ntopic = "r/{device}"\nshed = "0"\nrestore = "1"')
    offline.write("customers.csv", f"{CUSTOMERS}fan,off,1,{cells}\n")
    ran = offline.cli("check")
    assert (ran.code, "line 4: relay_channel" in ran.err) == (78, True)
