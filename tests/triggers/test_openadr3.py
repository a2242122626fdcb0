"""OpenADR 3: events on our own broker, and as a VEN."""

import json
import os
from contextlib import closing

import pytest
from hypothesis import given

from curtaild.triggers.openadr import report_times, v3
from curtaild.triggers.openadr.settings import OpenAdr3
from harness.engine import Driver
from harness.timing import T0, at
from tests.parsing.test_parsers import mangled
from tests.triggers.vtn import SECRET, Vtn, event, notification

SIMPLEST = '[openadr3]\ntopic = "vtn/events/+"\nlevels_kw = [0, 30, 60, 90]\n'
NOW, ENDLESS = "0001-01-01T00:00:00", "P9999Y"


class Desk(Driver):
    """The engine with the simplest set-up."""

    def __init__(self, site, extra=""):
        site.configure(SIMPLEST + extra)
        super().__init__(site)
        self.tick(0)

    def send(self, operation, body, retained=False):
        self.step((f"vtn/events/{operation.lower()}", notification(operation, body), retained))

    def asked(self):
        """The open events: start and end in minutes, and their goals."""
        triggers = (each.trigger for each in self.engine.portfolio.book.open())
        return [((t.start - T0) / 60, (t.end - T0) / 60, t.target_kw or ("limit", *t.limit_kw)) for t in triggers]


@pytest.fixture
def desk(offline):
    own = Desk(offline)
    yield own
    own.engine.close()


def own_times(*periods):
    payloads = [{"type": "SIMPLE", "values": [1]}]
    return [
        {"id": 0, "intervalPeriod": {"start": start, "duration": length}, "payloads": payloads}
        for start, length in periods
    ]


SNAKE = {
    "id": 0,
    "program_id": "0",
    "priority": None,
    "modification_date_time": "2026-07-15 11:00:00",
    "interval_period": {"start": "2026-07-15 12:15:00", "duration": "PT1H", "randomize_start": None},
    "intervals": [{"id": 0, "interval_period": None, "payloads": [{"type": "SIMPLE", "values": [2]}]}],
}


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        (event(values=([1], [3])), [(0, 60, (30, 30, 90, 90))]),
        (event(values=([0], [2], [0])), [(30, 60, (60,))]),
        (event(values=([1, 2, 3],), duration="PT45M"), [(0, 45, (30, 60, 90))]),
        (event(kind="DISPATCH_SETPOINT_RELATIVE", values=([-55.5],)), [(0, 30, (55.5,))]),
        (event(kind="DISPATCH_SETPOINT", values=([0],)), [(0, 30, ("limit", 0))]),
        (event(kind="IMPORT_CAPACITY_LIMIT", values=([840], [760]), duration="PT15M"), [(0, 30, ("limit", 840, 760))]),
        (event(intervals=own_times((at(15), "PT15M"), (at(45), "PT15M"), (NOW, "PT15M"))), [(15, 75, (30, 0, 30, 30))]),
        (event(values=([1], [2]), duration="PT15M") | {"duration": "PT45M"}, [(0, 45, (30, 60, 30))]),
        (event(values=([1], [2])) | {"duration": "PT15M"}, [(0, 15, (30,))]),
        (event(start=-45, values=([1], [2])), [(-45, 15, (30, 30, 60, 60))]),
        (event(start="0001-01-01"), [(0, 30, (30,))]),
        (event(start=-60), []),
        (SNAKE, [(15, 75, (60,))]),
    ],
)
def test_what_an_event_asks(desk, body, expected):
    desk.send("CREATE", body)
    assert (desk.asked(), desk.payloads("rejected")) == (expected, [])


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (event(kind="PRICE", values=([0.9],)), "'PRICE' is not supported"),
        (event(values=([7],)), "no entry for SIMPLE level 7"),
        (event(kind="DISPATCH_SETPOINT_RELATIVE", values=([50],)), "shed_sign"),
        (
            event(kind="DISPATCH_SETPOINT", payloadDescriptors=[{"payloadType": "DISPATCH_SETPOINT", "units": "AMPS"}]),
            "'AMPS'",
        ),
        (event(start="9999-12-31T23:59:59Z"), "after the year 2200"),
        (event(values=([1] * 300,), duration="PT1M") | {"duration": ENDLESS}, "values a day"),
        (event(duration="PT0S"), "no duration"),
        (event(duration="soon"), "not an ISO 8601 duration"),
    ],
)
def test_what_is_not_supported_is_reported_once_and_not_guessed(desk, body, words):
    desk.send("CREATE", body)
    desk.tick(1)
    (refusal,) = desk.payloads("rejected")
    assert (words in refusal["reason"], desk.asked()) == (True, [])


def test_sign_priority_and_targets(offline):
    offline.write("customers.csv", "customer,strategy,expected_kw,group\na,x,50,north\nb,x,50,south\n")
    desk = Desk(offline, 'shed_sign = "positive"\ntargets = ["f12", "all"]\ngroups = { f12 = "north" }')
    with closing(desk.engine):
        desk.send("CREATE", event("theirs", targets=["f99"]))
        desk.send(
            "POST",
            event(
                "ours",
                "DISPATCH_SETPOINT_RELATIVE",
                ([40],),
                priority=0,
                targets=[{"type": "GROUP", "values": ["f12"]}],
            ),
        )
        (only,) = desk.engine.portfolio.book.open()
        assert (only.id, only.group, only.priority, only.trigger.target_kw) == ("openadr3-ours", "north", 0, (40,))


def test_a_randomised_start_is_within_its_bound_either_way_and_survives_a_restart(desk):
    for number in range(30):
        desk.send(
            "CREATE",
            event(str(number), intervalPeriod={"start": at(60), "duration": "PT1H", "randomizeStart": "PT10M"}),
        )
    before = desk.asked()
    desk.restart()
    desk.tick(1)
    assert desk.asked() == before
    assert 50 <= before[0][0] < 58 < 62 < before[-1][0] <= 70
    assert {round(end - start, 6) for start, end, _ in before} == {60}


@pytest.mark.parametrize("start", [0, 60])
@pytest.mark.parametrize(
    "ending", [("DELETE", event()), ("UPDATE", event(start="0001-01-01", duration="PT0S", modified=9))]
)
def test_modification_and_both_cancellations_before_and_during(desk, start, ending):
    desk.send("CREATE", event(start=start))
    desk.tick(5)
    desk.send("UPDATE", event(start=start, values=([3],), modified=1))
    desk.send("UPDATE", event(start=start, values=([2],), modified=0.5))
    assert desk.asked() == [(start, start + 30, (90,))]
    desk.send(*ending)
    desk.restart()
    desk.send("CREATE", event(start=start), retained=True)
    desk.tick(6)
    assert (desk.asked(), desk.engine.portfolio.book.events["openadr3-ev"].state) == ([], "cancelled")


def test_retained_notifications_of_a_deleted_event_curtail_nobody(desk):
    for operation in ("CREATE", "UPDATE", "DELETE"):
        desk.send(operation, event(start=NOW, duration=ENDLESS), retained=True)
        desk.tick(0)
    desk.send("CREATE", event("alive", start=30), retained=True)
    desk.tick(1)
    assert (desk.asked(), desk.payloads("commands")) == ([(30, 60, (30,))], [])


def test_an_endless_event_goes_on_day_by_day_with_no_gap(desk):
    desk.send("CREATE", event(start=NOW, duration=ENDLESS))
    for day in range(1, 10):
        desk.tick(1440 * day)
        assert desk.asked()[0] == (1440 * day, 1440 * (day + 1), (30,))
        assert desk.engine.portfolio.book.open()[0].spells["open"].any()
    desk.send("DELETE", event())
    assert desk.asked() == []


def test_an_event_extended_after_its_end_runs_again_and_an_operators_cancellation_stands(desk):
    desk.send("CREATE", event())
    desk.tick(45)
    desk.send("UPDATE", event(duration="PT2H", modified=50))
    assert desk.asked() == [(45, 120, (30,))]
    desk.step(("dr/events", {"id": "openadr3-ev.2", "cancelled": True}))
    desk.tick(60)
    assert desk.asked() == []


@pytest.mark.parametrize("rubbish", [event(values=([],)), event(values=([7],)), event(duration="-PT30M"), {"id": "ev"}])
def test_an_update_that_cannot_be_used_leaves_a_running_event_alone(desk, rubbish):
    desk.send("CREATE", event())
    desk.send("UPDATE", rubbish | {"modificationDateTime": at(0)})
    assert (desk.asked(), len(desk.payloads("rejected"))) == ([(0, 30, (30,))], 1)


def test_now_means_now_again_once_the_event_has_ended(desk):
    desk.send("CREATE", event(start=NOW))
    desk.tick(60)
    desk.send("UPDATE", event(start=NOW, values=([3],), modified=70))
    assert desk.asked() == [(60, 90, (90,))]


def test_an_event_that_the_vtn_mislaid_comes_back_with_it(desk):
    with desk.engine.changing():
        desk.engine.bridges["openadr3"].take(event())
        desk.engine.bridges["openadr3"].delete("ev")
        desk.engine.bridges["openadr3"].take(event())
    assert desk.asked() == [(0, 30, (30,))]


RICH = event(values=([1, 2], [3]), priority=1, targets=["a"], reportDescriptors=[{"payloadType": "USAGE"}]) | {
    "duration": "P2D"
}


@given(mangled(json.dumps(notification("UPDATE", RICH))))
def test_a_mangled_notification_stops_nothing(desk, payload):
    desk.step(("vtn/events/update", payload))
    desk.tick(0)
    assert desk.published[-1].topic == "dr/status/clock"


@pytest.mark.parametrize(
    ("asked", "expected"),
    [
        ({}, [(180, [0, 1, 2, 3, 4, 5])]),
        (
            {"startInterval": 1, "numIntervals": 2, "frequency": 2, "repeat": 3},
            [(60, [0, 1]), (120, [2, 3]), (180, [4, 5])],
        ),
        ({"numIntervals": 4, "frequency": 4, "repeat": -1}, [(120, [0, 1, 2, 3]), (180, [4, 5])]),
        ({"historical": False}, [(0, [0, 1, 2, 3, 4, 5])]),
    ],
)
def test_when_reports_fall_due(asked, expected):
    own = v3.Event.model_validate(event(values=[[1]] * 6, reportDescriptors=[{"payloadType": "BASELINE"} | asked]))
    when = v3.schedule(own, OpenAdr3(topic="t"), T0, "")
    found = filter(None, (report_times.nth_report(own, when, own.report_descriptors[0], number) for number in range(9)))
    assert [((due - T0) / 60, [span.interval.id - 10 for span in spans]) for due, spans, _ in found] == expected


def as_ven(site, vtn, poll_seconds=0.1, more=""):
    login = 'client_id = "ven"\nclient_secret_env = "SECRET"'
    site.configure(
        f'[openadr3]\nurl = "{vtn.url}"\n{login}\nlevels_kw = [0, 80]\npoll_seconds = {poll_seconds}\n{more}'
    )
    return site.start(env=os.environ | {"SECRET": SECRET})


def state(site, name="ev"):
    return site.probe.status(f"openadr3-{name}").get("state")


def test_the_simplest_set_up_through_the_broker(site):
    site.configure(SIMPLEST)
    site.start().tick(0)
    site.probe.send("vtn/events/create", notification("CREATE", event()))
    assert site.wait(site.probe.curtailed)


def test_a_ven_pages_renews_its_token_and_rides_out_a_bad_vtn(site):
    with Vtn() as vtn:
        vtn.events = {f"old-{n}": event(f"old-{n}", start=-600) for n in range(120)}
        vtn.events["ev"] = event(duration="PT3H", targets=["ours"])
        as_ven(site, vtn, more='targets = ["ours"]').tick(0)
        commands = site.wait(lambda: state(site) == "active" and site.probe.commands())
        vtn.unlisted.add("ev")
        for trouble in (
            None,
            "drop",
            (500, {}),
            (404, {}),
            (200, b"<html>"),
            (200, {"a": 1}),
            (200, []),
            (200, [{"id": "ev", "intervals": 7}]),
            None,
        ):
            vtn.tokens.clear()
            vtn.trouble, seen = trouble, len(vtn.requests)
            site.wait(lambda seen=seen: len(vtn.requests) > seen + 5)
        site.tick(0)
        assert (state(site), site.probe.commands()) == ("active", commands)
        site.kill()
        del vtn.events["ev"]
        as_ven(site, vtn, more='targets = ["ours"]').wait(lambda: state(site) == "cancelled")
    assert not site.probe.curtailed()
    assert SECRET not in site.log()


def test_a_ven_discovers_the_notifier_and_reads_again_after_each_connection(mosquitto, site, tmp_path):
    from harness.broker import Broker, Probe

    with Broker(tmp_path) as theirs, Vtn(theirs.port) as vtn:
        with Probe(theirs.port) as utility:
            utility.send("odd/create", notification("CREATE", event("stale")), retain=True).wait_for_publish()
            as_ven(site, vtn, poll_seconds=3600).tick(0)
            site.wait(lambda: "Listening to the VTN's broker" in site.log())
            vtn.events["ev"] = event()
            utility.send("odd/create", notification("CREATE", event()))
            site.wait(lambda: state(site) == "active")
            site.wait(lambda: vtn.requests.count("/v3/events") >= 3)
        theirs.stop()
        del vtn.events["ev"]
        theirs.start()
        site.wait(lambda: state(site) == "cancelled")
    assert state(site, "stale") is None


def test_reports_are_retried_and_survive_a_restart(site):
    asked = [{"payloadType": kind, "aggregate": kind != "USAGE"} for kind in ("DEMAND", "USAGE", "BASELINE")]
    site.import_history()
    with Vtn() as vtn:
        vtn.events["ev"], vtn.takes_reports = event(values=([1], [1]), reportDescriptors=asked), False
        as_ven(site, vtn).tick(0)
        site.wait(lambda: state(site) == "active")
        site.play(75)
        site.wait(lambda: vtn.requests.count("/v3/reports") > 1)
        site.kill()
        vtn.takes_reports = True
        as_ven(site, vtn).wait(lambda: site.log().count("Sent the OpenADR report") == 3)
        demand, usage, baseline = (
            {
                own["resourceName"]: {each["id"]: each["payloads"][0]["values"][0] for each in own["intervals"]}
                for own in report["resources"]
            }
            for report in vtn.reports
        )
    metered_kwh = sum(kw for (_, stamp), kw in site.exported().items() if at(30) <= stamp < at(60)) / 4
    assert baseline == {"AGGREGATED_REPORT": {10: 1200, 11: 1200}}
    assert demand["AGGREGATED_REPORT"][11] == pytest.approx(2 * metered_kwh) != 1200
    assert sum(own[11] for own in usage.values()) == pytest.approx(metered_kwh)


def test_a_vtn_without_tls_is_refused_beyond_loopback(offline):
    offline.configure('[openadr3]\nurl = "http://vtn.example/v3"')
    assert "is not encrypted" in offline.cli("check").err
