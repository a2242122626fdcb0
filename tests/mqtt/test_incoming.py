"""Payloads as senders really write them."""

import json
import re

import pytest

from curtaild.mqtt.incoming import read_event
from curtaild.programme.messages import Cancel, Refused, Trigger
from harness.engine import Driver
from harness.timing import T0, at

EVENT = {"id": "e1", "start": at(60), "end": at(120), "target_kw": 200}
TRIGGER = Trigger("e1", T0 + 3600, T0 + 7200, (200.0,))
LIKE_START = ("startTime", "Start", "begins_at", "strat", "dtstart", "scheduled_start", "start_ms", "notBefore")


def without(key, **more):
    return {name: value for name, value in EVENT.items() if name != key} | more


@pytest.mark.parametrize(
    "payload",
    [
        b"\xef\xbb\xbf" + json.dumps(EVENT).encode(),
        json.dumps(EVENT).encode("utf-16"),
        EVENT | {"target_kw": "200", "revision": "0"},
        EVENT | {"start": T0 + 3600, "end": str(1000 * (T0 + 7200))},
        EVENT | {"cancelled": None, "revision": None, "group": None, "limit_kw": None, "unit": None},
        EVENT
        | {"unit": "kW", "test": False, "status": "active", "duration": 60, "event_id": "x", "start_local": "13:00"},
        EVENT | {"test": "no", "customers": [], "provision": "x", "unit": "Apt 4B", "active": True},
        EVENT | {"sender": "ops", "note": "hot", "program": "summer", "region": "north", "created": at(0)},
    ],
)
def test_the_same_event_in_any_spelling(payload):
    assert read_event(payload if isinstance(payload, bytes) else json.dumps(payload).encode()).order() == TRIGGER


def test_a_number_as_an_id_is_text_and_a_cancellation_minds_no_other_field():
    assert read_event(b'{"id": 7, "canceled": "true", "unit": "MW", "end": "soon"}').order() == Cancel("7")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        *((without("start", **{name: at(60)}), "did you mean start?") for name in LIKE_START),
        (without("end", endTime=at(120)), "did you mean end?"),
        (without("target_kw", target_mw=2), "did you mean target_kw?"),
        (EVENT | {"targetKw": 5}, "disagree"),
        (EVENT | {"target_kw": 2, "unit": "MW"}, "always in kW"),
        (EVENT | {"Units": "kWh"}, "always in kW"),
        (EVENT | {"multiplier": 1000}, "always in kW"),
        (EVENT | {"rev": 2}, "did you mean revision?"),
        (EVENT | {"customers": ["c1"]}, "did you mean group?"),
        (EVENT | {"status": "CANCELLED"}, "to cancel"),
        (without("start", window={"start": at(60)}), "did you mean start?"),
        (EVENT | {"target_kw_unit": "MW"}, "always in kW"),
        (EVENT | {"mode": "test"}, "real customers"),
        (EVENT | {"active": False}, "real customers"),
        (EVENT | {"cancel": True}, "to cancel"),
        (EVENT | {"testEvent": True}, "real customers"),
        (without("start", duration="PT1H"), "give start and end"),
        (EVENT | {"target_kw": "lots"}, "target_kw: should be a number or a list"),
        (EVENT | {"target_kw": True}, "target_kw: should be a number or a list"),
        (EVENT | {"target_kw": [1, -1]}, "target_kw[1]: should be greater than or equal to 0"),
        (EVENT | {"id": 1.10}, "id: should be text"),
        (EVENT | {"end": 90}, "end: 90 is not epoch seconds"),
        ([EVENT], "should be a JSON object"),
    ],
)  # fmt: skip
def test_a_field_that_would_change_the_meaning_is_refused_in_plain_words(content, words):
    with pytest.raises(Refused) as refusal:
        read_event(json.dumps(content).encode())
    assert words in str(refusal.value)
    assert not re.search(r"constrained|function-|Input |Value error", str(refusal.value))


def test_readings_in_any_spelling_and_those_that_would_be_misread(offline):
    with Driver(offline) as driver:
        driver.tick(60)
        driver.step(
            ("dr/meters/c1", b"\xef\xbb\xbf" + json.dumps({"time": T0 + 900, "seconds": "900", "kw": "12.5"}).encode()),
            ("dr/meters", [{"customer": "c2", "time": 1000 * (T0 + 900), "seconds": 900, "kw": 3, "kwh_total": None}]),
            ("dr/meters/c3", {"kw": 4, "ts": at(60), "unit": "kW", "voltage": 230, "t": 21.5}),
            ("dr/meters/c4", {"kw": 4, "reading_time": at(0)}),
            ("dr/meters/c4", {"kw": 4000, "kw_unit": "W"}),
            ("dr/meters", [{"customer": "c4", "kw": 4, "time": at(15), "interval_minutes": 15}]),
        )
        refusals = [each["reason"] for each in driver.payloads("rejected")]
    assert offline.exported() == {("c1", at(0)): 12.5, ("c2", at(0)): 3, ("c3", at(60)): 4}
    for reason, words in zip(refusals, ("did you mean time?", "always in kW", "did you mean seconds?"), strict=True):
        assert words in reason


def test_a_trigger_that_can_change_nothing_says_so(offline):
    offline.cli("import", "events", offline.write("past.csv", f"event,start,end\nold,{at(-120)},{at(-60)}\n"))
    with Driver(offline) as driver:
        driver.tick(0)
        driver.step(
            ("dr/events", EVENT | {"revision": 1}), ("dr/events", {"id": "e1", "cancelled": True, "revision": 0})
        )
        driver.tick(120)
        driver.step(*(("dr/events", EVENT | more) for more in ({"revision": 1}, {"revision": 2}, {"id": "old"})))
        refusals = [each["reason"] for each in driver.payloads("rejected")]
    for reason, words in zip(refusals, ("does not cancel it", "is completed", "imported event"), strict=True):
        assert words in reason
