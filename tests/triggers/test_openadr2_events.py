"""What OpenADR 2.0b events ask for, and how they are answered."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from curtaild.programme.messages import Cancel, SetMode
from curtaild.triggers.openadr import xml2
from curtaild.triggers.openadr.messages2 import Answer, Messages
from tests.triggers.desk import Desk
from tests.triggers.vtn2 import PER_KWH, dispatch, distribute, event, payload, signal, start_at, tags

ALL = "c1 c2 c3 c4 c5 c6"
SETTINGS = """url = "http://127.0.0.1:1"
ven_id = "ven-1"
targets = ["everyone"]
market_contexts = ["urn:a"]
groups = { "urn:north" = "north", g7 = "north" }
resources = { "meter 9" = "c3" }
price_levels = [0.3, 0.9]
"""


class Desk2(Desk):
    def send(self, *events):
        found = xml2.find_all(xml2.message_in(payload(distribute(*events))), "oadrEvent")
        answers = self.change(lambda bridge: bridge.distribute(found))
        return [(own.event_id, own.opts_in, own.code) for own in answers]


@pytest.fixture
def desk(offline):
    with Desk2(offline, "openadr2", SETTINGS) as own:
        yield own


@pytest.mark.parametrize(
    ("sent", "expected"),
    [
        (event(signals=signal() + dispatch("delta", -200)), [(0, 60, (200,))]),
        (event(signals=dispatch("delta", -200) + signal()), [(0, 60, (200,))]),
        (event(start=start_at(0, zone="")), [(0, 60, (50,))]),
        (event(signals=signal(starts=(0, 60), minutes=30), minutes=90), [(0, 90, (50, 50, 0, 0, 50, 50))]),
        (event(signals=signal(0.95, "ELECTRICITY_PRICE", "price", PER_KWH)), [(0, 60, (100,))]),
        (event(signals=signal(0.1, "ELECTRICITY_PRICE", "price", PER_KWH)), []),
    ],
    ids=["level then dispatch", "dispatch then level", "no Z", "gap", "high price", "low price"],
)
def test_what_an_event_asks(desk, sent, expected):
    assert (desk.send(sent), desk.asked()) == ([("e", True, 200)], expected)


@pytest.mark.parametrize(
    ("more", "addressed"),
    [
        ({"target": tags(ei_venID="ven-1")}, ALL),
        ({"target": tags(ei_groupID="everyone")}, ALL),
        ({"target": tags(ei_resourceID="c1")}, "c1"),
        ({"target": tags(ei_resourceID="c1") + tags(ei_resourceID="theirs", ei_venID="ven-1")}, "c1"),
        ({"target": tags(ei_groupID="g7", ei_venID="ven-1")}, "c1 c2"),
        ({"target": tags(ei_groupName="north", ei_resourceID="c2")}, "c2"),
        ({"target": tags(power_meterAsset=tags(power_mrid="meter 9"))}, "c3"),
        ({"signals": signal(target=tags(ei_resourceID="c4"))}, "c4"),
        ({"context": "urn:north"}, "c1 c2"),
        ({"target": tags(ei_venID="someone-else")}, None),
        ({"target": tags(ei_resourceID="c1", ei_venID="someone-else")}, None),
        ({"target": tags(ei_resourceID="c9", ei_venID="ven-1")}, None),
        ({"target": tags(ei_groupID="c1")}, None),
        ({"target": tags(ei_groupID="north", ei_resourceID="c5")}, None),
        ({"target": tags(ei_partyID="a party")}, None),
        ({"signals": signal(target=tags(power_endDeviceAsset=tags(power_mrid="Water_Heater")))}, None),
        ({"context": "urn:other"}, None),
    ],
)
def test_targets_narrow_and_one_that_is_not_ours_gets_462(desk, more, addressed):
    answers = desk.send(event(**more))
    desk.restart()
    assert answers == [("e", True, 200) if addressed else ("e", False, 462)]
    assert desk.addressed() == ([addressed] if addressed else [])
    assert bool(desk.refusals()) == (addressed is None)


def test_a_cap_on_one_site_calls_no_other(desk):
    desk.site.import_history()
    desk.send(event(signals=dispatch("setpoint", 160), target=tags(ei_resourceID="c1")))
    assert [each.topic for each in desk.published if "commands" in each.topic] == ["dr/commands/c1"]


def test_ids_are_text(desk):
    names = ["2026.07.15", "0042", "42", "1e3", "true", "<a&b>"]
    assert [name for name, _, _ in desk.send(*map(event, names))] == names
    assert len(desk.asked()) == len(names)


@given(st.text())
def test_whatever_we_write_is_valid_and_stays_text(name):
    sent = xml2.payload_of(Messages(name).created_events(name, [Answer(name, 0, True, why=name)]))
    assert len(xml2.find_all(xml2.message_in(sent), "eiCreatedEvent/eventResponses/eventResponse")) == 1


@pytest.mark.parametrize("data", [b"", b"<html/>", b'<!DOCTYPE a [<!ENTITY b "c">]>' + payload(distribute())])
def test_what_is_no_plain_payload_is_refused(data):
    with pytest.raises(ValueError, match="it is not"):
        xml2.message_in(data)


def test_a_stale_modification_gets_450_and_an_unknown_signal_460(desk):
    desk.send(event(number=2, signals=signal(2)))
    answers = desk.send(event(number=1), event("heat", signal(1, "LOAD_CONTROL", "x-loadControlCapacity")))
    assert (answers, desk.asked()) == ([("e", False, 450), ("heat", False, 460)], [(0, 60, (100,))])


def test_an_event_that_cannot_be_read_leaves_the_others_and_its_own_past_alone(desk):
    desk.send(event())
    assert desk.send(event(number=1, signals=signal("NaN")), event("next")) == [("e", False, 454), ("next", True, 200)]
    assert len(desk.asked()) == 2


def test_the_higher_priority_supersedes_and_the_lower_is_never_started(desk):
    desk.send(event("low", signal(2), priority=2), event("high", priority=1))
    assert (desk.asked(), list(desk.engine.portfolio.book.events)) == ([(0, 60, (50,))], ["openadr2-high"])


def test_an_operators_pause_and_cancellation_are_opts_and_stand_in_later_answers(desk):
    def opts():
        return [(own["event"], own["out"]) for own in desk.bridge.outbox.waiting.values()]

    desk.send(event())
    for order in (SetMode("paused"), SetMode("running"), Cancel("openadr2-e")):
        desk.change(lambda bridge, order=order: bridge.host.dispatcher.handle(order))
    desk.restart()
    assert (desk.send(event()), desk.asked()) == ([("e", False, 200)], [])
    assert opts() == [("e", True), ("e", False), ("e", True)]


def test_a_running_event_outlasts_a_new_registration(desk):
    desk.send(event(target=tags(ei_venID="ven-1")))
    desk.change(lambda bridge: bridge.keep(replace(bridge.registration, ven_id="ven-2")))
    desk.restart()
    desk.tick(1)
    assert desk.asked() == [(0, 60, (50,))]


def test_cancelling_the_higher_event_opts_out_of_the_one_that_it_superseded(desk):
    events = event("low", signal(2), priority=2), event("high", priority=1)
    desk.send(*events)
    desk.change(lambda bridge: bridge.host.dispatcher.handle(Cancel("openadr2-high")))
    assert desk.send(*events) == [("low", False, 200), ("high", False, 200)]


def test_an_id_that_has_left_the_list_may_be_used_again(desk):
    desk.send(event(number=3, status="cancelled"))
    desk.send()
    assert (desk.send(event()), desk.asked()) == ([("e", True, 200)], [(0, 60, (50,))])
