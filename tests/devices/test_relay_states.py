"""The desired state against the reported one, with the engine and a mock of each make."""

import json
import random

import pytest
from paho.mqtt.client import topic_matches_sub

from curtaild.mqtt.links import AllConfirmed
from harness.engine import Driver
from harness.timing import T0, at

MAKES = ("tasmota", "shelly-gen1", "shelly-gen2", "zigbee2mqtt")


class Plug:
    """It misses what is sent while it is away. A Shelly Gen2 reports only changes."""

    def __init__(self, site, make, readable=True):
        channel = "l2" if make == "zigbee2mqtt" else ""
        site.write(
            "customers.csv",
            f"customer,strategy,expected_kw,relay,relay_device,relay_channel\nc1,off,2,{make},a/b,{channel}\n",
        )
        self.driver, self.make, self.readable = Driver(site), make, readable
        self.on, self.online, self.timer, self.minute, self.heard = True, True, None, 0, []
        self.run(0)

    def _say(self, topic, payload):
        subscribed = [each for own in self.driver.engine.subscriptions().values() for each in own]
        assert any(topic_matches_sub(each, topic) for each in subscribed), topic
        if self.online and self.readable:
            self.driver.step((topic, payload))

    def report(self):
        word = "ON" if self.on else "OFF"
        self._say(*{
            "tasmota": ("stat/a/b/RESULT", {"POWER": word}),
            "shelly-gen1": ("shellies/a/b/relay/0", word.lower().encode()),
            "shelly-gen2": ("a/b/events/rpc", {"params": {"switch:0": {"output": self.on}}}),
            "zigbee2mqtt": ("zigbee2mqtt/a/b", {"state_l1": "ON", "state_l2": word}),
        }[self.make])  # fmt: skip

    def switch(self, on):
        changed, self.on = on != self.on, on
        if changed or self.make != "shelly-gen2":
            self.report()

    def _obey(self, topic, text):
        self.heard.append(text)
        if "GetStatus" in text:
            self._say(json.loads(text)["src"] + "/rpc", {"result": {"output": self.on}})
        elif self.make == "shelly-gen2":
            params = json.loads(text)["params"]
            self.timer = self.minute + params["toggle_after"] / 60 if "toggle_after" in params else None
            self.switch(params["on"])
        else:
            if "TimedPower" in topic:
                self.timer = self.minute + int(text.split(",")[0]) / 60_000 if text else None
            assert self.make != "zigbee2mqtt" or "state_l2" in text
            self.switch("off" not in text.lower() if text else self.on)

    def run(self, until):
        for self.minute in range(self.minute, until + 1):  # noqa: B020
            if self.timer is not None and self.timer <= self.minute:
                self.timer = None
                self.switch(True)
            self.driver.tick(self.minute)
            while self.driver.published:
                sent = self.driver.published.pop(0)
                if self.online and not sent.topic.startswith("dr/"):
                    self._obey(sent.topic, sent.payload.decode())
            self.driver.step(AllConfirmed())

    def event(self, end=30):
        self.driver.step(("dr/events", {"id": "e", "start": at(self.minute), "end": at(end), "target_kw": 2}))

    @property
    def vitals(self):
        return self.driver.engine.vitals()


@pytest.fixture(params=MAKES)
def plug(offline, request):
    own = Plug(offline, request.param)
    with own.driver:
        yield own


def test_a_relay_that_was_away_and_lost_its_timer_is_restored_across_a_restart(plug):
    plug.event()
    plug.run(25)
    assert not plug.on
    plug.online, plug.timer = False, None
    plug.run(35)
    plug.driver.restart()
    plug.run(150)
    assert (plug.vitals.unconfirmed_restores, "'a/b'" in plug.vitals.warnings[0]) == (1, True)
    plug.online = True
    plug.run(156)
    assert (plug.on, plug.vitals.unconfirmed_restores, plug.vitals.warnings) == (True, 0, ())


def test_once_they_agree_the_relay_is_its_owners(plug):
    plug.event()
    plug.run(10)
    plug.driver.step(("dr/events", {"id": "e", "cancelled": True}))
    plug.run(11)
    assert plug.on
    plug.switch(False)
    plug.driver.restart()
    plug.run(60)
    assert not plug.on


def test_a_load_that_was_off_stays_off(plug):
    plug.switch(False)
    plug.driver.restart()
    plug.event()
    plug.run(40)
    assert not plug.on


def test_a_load_that_is_switched_on_during_the_event_is_shed_then(plug):
    plug.switch(False)
    plug.event(end=70)
    plug.run(45)
    plug.switch(True)
    plug.run(46)
    assert not plug.on
    plug.run(72)
    assert (plug.on, plug.vitals.warnings) == (True, ())


def test_a_shed_that_was_missed_is_named_and_repeated(plug):
    plug.report()
    plug.online = False
    plug.event()
    plug.run(2)
    assert "stayed on when told to shed" in plug.vitals.warnings[0]
    plug.online = True
    plug.run(4)
    assert not plug.on


@pytest.mark.parametrize("make", MAKES)
def test_where_state_cannot_be_read_one_restore_is_sent_and_the_topics_are_named(offline, make):
    plug = Plug(offline, make, readable=False)
    with plug.driver:
        plug.event()
        plug.run(31)
        assert plug.on
        plug.switch(False)
        plug.run(90)
        assert not plug.on
        assert plug.vitals.unconfirmed_restores == 0
        assert "must read" in plug.vitals.warnings[0]
        assert "a/b" in plug.vitals.warnings[0].partition("must read")[2]


@pytest.mark.parametrize("seed", range(16))
def test_no_load_is_left_off(offline, seed):
    rng, plug = random.Random(seed), Plug(offline, MAKES[seed % 4])
    with plug.driver:
        plug.report()
        plug.event(end=rng.randint(15, 45))
        for minute in range(0, 60, 3):
            plug.online ^= rng.random() < 0.3
            plug.timer = None if rng.random() < 0.2 else plug.timer
            if rng.random() < 0.2:
                plug.driver.restart()
            plug.run(minute)
        plug.online = True
        plug.run(70)
        assert (plug.on, plug.timer, plug.vitals.warnings) == (True, None, ())


def test_a_timer_that_ran_out_while_the_daemon_was_away_leaves_the_relay_to_its_owner(offline):
    plug = Plug(offline, "tasmota")
    with plug.driver:
        plug.event()
        plug.run(25)
    offline.configure(clock="system")
    with Driver(offline, T0 + 18_000) as driver:
        driver.step(*(("stat/a/b/RESULT", {"POWER": word}) for word in ("ON", "OFF")))
        driver.published.clear()
        driver.wall_s += 600
        driver.step()
        assert not [each for each in driver.published if each.topic.startswith("cmnd")]


@pytest.mark.parametrize(
    ("table", "channel", "sent"),
    [
        ("""shed = '{"state":"ON"}'\nrestore = '{"state":"OFF"}'""", "", ("zigbee2mqtt/p/set", b'{"state":"ON"}')),
        ('topic = "zigbee2mqtt/{device}/{channel}/set"', "1", ("zigbee2mqtt/p/1/set", b'{"state":"OFF"}')),
    ],
)
def test_a_preset_with_templates_of_its_own_sends_just_those(offline, table, channel, sent):
    offline.configure(f'[relays.own]\npreset = "zigbee2mqtt"\n{table}')
    offline.write(
        "customers.csv", f"customer,strategy,expected_kw,relay,relay_device,relay_channel\nc1,off,2,own,p,{channel}\n"
    )
    with Driver(offline) as driver:
        driver.step(("dr/clock", {"time": at(0)}), ("zigbee2mqtt/p", {"state": "OFF"}))
        driver.step(("dr/events", {"id": "e", "end": at(30), "target_kw": 2}))
        assert sent in [(each.topic, each.payload) for each in driver.published]
