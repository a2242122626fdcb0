"""OpenADR 3: whom an event is for, which event wins, programmes, prices and reports."""

import pytest

from curtaild.programme.messages import Cancel
from harness.site import Site
from harness.timing import at
from tests.triggers.desk import Desk
from tests.triggers.vtn import event, notification

ALL = "c1 c2 c3 c4 c5 c6"
TOPIC, URL = 'topic = "vtn/+"\n', 'url = "http://127.0.0.1:1"\nreport_delay_seconds = 0\n'
AS_VEN_A = 'version = "3.0"\ntargets = ["a"]\ntarget_type = "VEN_NAME"'
PRICES = 'price_levels = [0.3, 0.9]\nprice_currency = "EUR"\nalert_levels = { ALERT_GRID_EMERGENCY = 3 }'


class Desk3(Desk):
    def __init__(self, site, settings=""):
        super().__init__(site, "openadr3", TOPIC + settings)

    def send(self, *events, operation="UPDATE"):
        self.step(*(("vtn/events", notification(operation, own)) for own in events))

    def programme(self, *descriptors):
        body = {"id": "p", "payloadDescriptors": descriptors}
        self.step(("vtn/programs", notification("CREATE", body) | {"objectType": "PROGRAM"}))

    def reports(self):
        """Each one's values and qualities, by resource."""
        return [
            {
                own["resourceName"]: [
                    tuple(payload["values"][0] for payload in each["payloads"]) for each in own["intervals"]
                ]
                for own in report["resources"]
            }
            for report in self.bridge.outbox.waiting.values()
        ]

    def meter(self, until, **kw):
        readings = {f"c{n}": 200 for n in range(1, 7)} | kw
        self.step(
            *((f"dr/meters/{name}", {"time": at(until), "seconds": 900, "kw": own}) for name, own in readings.items())
        )
        self.tick(until)


@pytest.fixture
def desk(offline):
    with Desk3(offline) as own:
        yield own


def typed(**targets):
    return [{"type": kind, "values": names.split()} for kind, names in targets.items()]


def level(name, value, **more):
    return event(name, values=([value],), **{"duration": "PT1H"} | more)


@pytest.mark.parametrize(
    ("settings", "targets", "addressed", "said"),
    [
        ("", ["c1"], "c1", False),
        ("", ["north", "c5", "theirs"], "c1 c2 c5", False),
        ("", ["theirs"], None, True),
        ('targets = ["ours"]', ["ours"], ALL, False),
        ('targets = ["ours"]', ["ours", "north"], "c1 c2", False),
        ('targets = ["ours"]', ["theirs"], None, False),
        ('targets = ["ours"]', ["ours", "c9"], None, True),
        ('groups = { f12 = "empty" }', ["f12"], None, True),
        ('resources = { m7 = "c4" }', ["m7"], "c4", False),
        (AS_VEN_A, typed(VEN_NAME="a"), ALL, False),
        (AS_VEN_A, typed(VEN_NAME="a", GROUP="north"), "c1 c2", False),
        (AS_VEN_A, typed(VEN_NAME="a", RESOURCE_NAME="c1"), "c1", False),
        (AS_VEN_A, typed(VEN_NAME="b", RESOURCE_NAME="c1"), None, False),
        (AS_VEN_A, typed(VEN_NAME="a", RESOURCE_NAME="c9"), None, True),
        (AS_VEN_A, typed(VEN_NAME="a", SERVICE_AREA="west"), None, True),
    ],
)
def test_targets_narrow_and_are_never_widened(offline, settings, targets, addressed, said):
    with Desk3(offline, settings) as desk:
        desk.send(event(kind="IMPORT_CAPACITY_LIMIT", values=([160],), targets=targets))
        assert (desk.addressed(), bool(desk.refusals())) == ([addressed] if addressed else [], said)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("high", "expected"),
    [
        (level("high", 1), [(0, 60, (50,))]),
        (level("high", 0), []),
        (level("high", 1, start=15, duration="PT30M"), [(15, 45, (50,)), (0, 60, (100, 0, 0, 100))]),
        (level("high", 1, targets=["north"]), [(0, 60, (50,)), (0, 60, (100,))]),
        (event("high", "PRICE", ([0.01],)), [(0, 60, (100,))]),
    ],
    ids=["less", "normal", "cuts in", "other customers", "a low price"],
)
def test_the_higher_priority_supersedes(offline, high, expected, order):
    with Desk3(offline, PRICES) as desk:
        desk.send(*[level("low", 2, priority=5), high | {"priority": 0}][::order])
        desk.restart()
        desk.tick(1)
        assert desk.asked() == expected


def test_a_superseded_event_resumes_when_the_other_goes_unless_an_operator_cancelled_it(desk):
    desk.send(level("low", 2), level("high", 1, priority=0))
    desk.tick(15)
    desk.send(level("high", 1), operation="DELETE")
    assert desk.asked() == [(15, 60, (100,))]
    desk.change(lambda bridge: bridge.host.dispatcher.handle(Cancel("openadr3-low.2")))
    desk.send(level("brief", 0, priority=0, start=30, duration="PT15M"))
    assert desk.asked() == []


@pytest.mark.parametrize("order", [1, -1])
def test_a_programmes_unit_is_its_events_default(desk, order):
    steps = [
        lambda: desk.programme({"payloadType": "IMPORT_CAPACITY_LIMIT", "units": "PERCENT"}),
        lambda: desk.send(event(kind="IMPORT_CAPACITY_LIMIT", values=([0.9],))),
    ]
    for step in steps[::order]:
        step()
        desk.restart()
    assert (desk.asked(), "'PERCENT'" in desk.refusals()) == ([], True)
    own = [{"payloadType": "IMPORT_CAPACITY_LIMIT", "units": "MW"}]
    desk.send(event("own", "IMPORT_CAPACITY_LIMIT", ([0.9],), payloadDescriptors=own))
    assert desk.asked() == [(0, 30, ("limit", 900))]


def test_a_ven_waits_for_the_programme_only_where_a_unit_hangs_on_it(offline):
    with Desk3(offline, URL) as desk:
        desk.send(event("cap", "IMPORT_CAPACITY_LIMIT", ([0.9],)), event())
        assert desk.asked() == [(0, 30, (50,))]
        desk.programme({"payloadType": "IMPORT_CAPACITY_LIMIT", "units": "MW"})
        assert (0, 30, ("limit", 900)) in desk.asked()


@pytest.mark.parametrize("start", ["0001-01-01T00:00:00Z", at(0)])
@pytest.mark.parametrize("on_interval", [False, True])
def test_an_update_to_no_length_cancels(desk, start, on_interval):
    desk.send(event())
    update = event(start=start, duration="PT0S", modified=5)
    if on_interval:
        update["intervals"][0]["intervalPeriod"] = update.pop("intervalPeriod")
    desk.send(update)
    assert (desk.asked(), desk.refusals()) == ([], "")


def test_a_payload_with_no_values_does_not_spoil_the_rest(desk):
    sent = event()
    sent["intervals"][0]["payloads"].append({"type": "x-note", "values": []})
    desk.send(sent)
    assert desk.asked() == [(0, 30, (50,))]


@pytest.mark.parametrize("settings", ["", PRICES], ids=["left aside", "mapped"])
def test_a_thousand_prices_do_not_crowd_out_an_order(offline, settings):
    with Desk3(offline, settings) as desk:
        desk.send(*(event(f"p{n}", "PRICE", ([0.5],), start=60 * (n + 1)) for n in range(1100)), event())
        assert desk.asked()[0] == (0, 30, (50,))


@pytest.mark.parametrize(
    ("sent", "expected"),
    [
        (event(kind="PRICE", values=([0.1], [0.3], [2]), duration="PT15M"), [(15, 45, (50, 100))]),
        (
            event(kind="PRICE", values=([400],), payloadDescriptors=[{"payloadType": "PRICE", "units": "MWH"}]),
            [(0, 30, (50,))],
        ),
        (event(kind="PRICE", values=([40],), payloadDescriptors=[{"payloadType": "PRICE", "currency": "JPY"}]), []),
        (event(kind="ALERT_GRID_EMERGENCY", values=(["Conserve now"],)), [(0, 30, (150,))]),
        (event(kind="ALERT_WIND", values=(["Gusts"],)), []),
    ],
)
def test_prices_and_alerts_become_levels_only_as_set(offline, sent, expected):
    with Desk3(offline, PRICES) as desk:
        desk.send(sent)
        assert (desk.asked(), bool(desk.refusals())) == (expected, not expected)


def test_a_mapping_to_a_level_that_does_not_exist_is_refused(offline):
    offline.configure(f"[openadr3]\n{TOPIC}levels_kw = [0, 5]\nprice_levels = [1, 2]")
    assert "reach level 2" in offline.cli("check").err


@pytest.mark.parametrize(
    ("asked", "expected"),
    [
        ({"payloadType": "DEMAND", "readingType": "PEAK", "aggregate": True}, {"AGGREGATED_REPORT": [(1140, "OK")]}),
        ({"payloadType": "DEMAND", "targets": ["north"]}, {"c1": [(0, "OK")], "c2": [(250, "OK")]}),
        ({"payloadType": "USAGE", "targets": ["north"], "aggregate": True}, {"AGGREGATED_REPORT": [(100, "OK")]}),
        ({"payloadType": "READING", "targets": ["c1"]}, {"c1": [(40, "OK")]}),
        ({"payloadType": "READING", "units": "KWH", "targets": ["c2"]}, {"c2": [(125, "OK")]}),
        ({"payloadType": "DEMAND", "targets": ["south"]}, "means none of our customers"),
        ({"payloadType": "USAGE", "readingType": "PEAK"}, "readingType 'PEAK'"),
        ({"payloadType": "STORAGE_CHARGE_LEVEL"}, "is not supported"),
    ],
)
def test_a_report_is_as_asked_or_refused_aloud(offline, asked, expected):
    with Desk3(offline, URL) as desk:
        desk.send(event(values=([0],), reportDescriptors=[asked]))
        desk.meter(15, c1=-140, c2=200)
        desk.meter(30, c1=40, c2=300)
        if isinstance(expected, str):
            assert (desk.reports(), expected in desk.refusals()) == ([], True)
        else:
            assert (desk.reports(), desk.refusals()) == ([expected], "")


def test_what_could_be_shed_is_foretold(offline):
    with Desk3(offline, URL) as desk:
        offline.import_history()
        asked = [{"payloadType": "LOAD_SHED_DELTA_AVAILABLE", "aggregate": True, "historical": False}]
        desk.send(event(values=([0], [0]), duration="PT1H", reportDescriptors=asked))
        ((_, (kw, quality)),) = desk.reports()[0].values()
    offer = offline.cli("capacity", "--at", at(60), "--for", "1h", "--json").json()
    assert (kw, quality) == (pytest.approx(offer["expected_kw"], abs=0.01), "ESTIMATED")
    assert 200 < kw < 300


@pytest.mark.parametrize(
    "sent",
    [
        event(values=([0],), duration="P9999Y", reportDescriptors=[{"frequency": 0, "repeat": -1}]),
        event(values=([0],), duration="P9999Y", reportDescriptors=[{}]),
        event(values=([0],), duration="PT1H", reportDescriptors=[{"frequency": 0, "repeat": -1}]),
        {"id": "ev", "reportDescriptors": [{}]},
    ],
    ids=["ad hoc and endless", "endless", "ad hoc", "no intervals"],
)
def test_where_no_time_is_set_reports_come_each_quarter_hour(offline, sent):
    asked = [sent["reportDescriptors"][0] | {"payloadType": "DEMAND", "aggregate": True}]
    with Desk3(offline, URL) as desk:
        desk.send(sent | {"reportDescriptors": asked})
        desk.meter(15)
        desk.restart()
        desk.meter(30, c1=100)
        assert desk.reports() == [{"AGGREGATED_REPORT": [(kw, "OK")]} for kw in (1200, 1100)]


def test_two_vens_give_their_reports_different_names(tmp_path):
    names = set()
    for name in ("a", "b"):
        (tmp_path / name).mkdir()
        with Desk3(Site(tmp_path / name, None), f'{URL}ven_name = "{name * 128}"') as desk:
            desk.send(event("e" * 128, values=([0],), duration="PT15M", reportDescriptors=[{"payloadType": "USAGE"}]))
            desk.meter(15)
            names |= {own["reportName"] for own in desk.bridge.outbox.waiting.values()}
    assert len(names) == 2
    assert max(map(len, names)) <= 128


def test_stamps_with_no_date_do_not_lose_an_event_or_its_update(desk):
    for value, stamp in ((1, "23:59:58"), (2, "00:00:03")):
        desk.send(event(values=([value],), createdDateTime="23:59:58", modificationDateTime=stamp))
    assert desk.asked() == [(0, 30, (100,))]


def test_an_event_for_a_site_that_leaves_is_not_widened(offline):
    with Desk3(offline, 'targets = ["ours"]') as desk:
        desk.send(event(targets=["ours", "c6"]))
        offline.enrol({"c1": {"all": 50}})
        desk.restart()
        desk.tick(1)
        assert (desk.asked(), "'c6'" in desk.refusals()) == ([], True)


def test_a_programme_that_is_no_longer_shown_keeps_its_units(offline):
    with Desk3(offline, URL) as desk:
        desk.programme({"payloadType": "IMPORT_CAPACITY_LIMIT", "units": "MW"})
        desk.send(event(kind="IMPORT_CAPACITY_LIMIT", values=([1.5],)))
        desk.change(lambda bridge: bridge.do_without_programme("p"))
        assert desk.asked() == [(0, 30, ("limit", 1500))]


def test_a_price_that_falls_releases_whatever_else_the_event_tells(offline):
    with Desk3(offline, PRICES) as desk:
        for modified, price in enumerate((1.0, 0.05)):
            sent = event(kind="PRICE", values=([price],), modified=modified)
            sent["intervals"][0]["payloads"].append({"type": "GHG", "values": [400]})
            desk.send(sent)
            assert len(desk.asked()) == 1 - modified


def test_a_long_report_goes_in_parts_and_one_on_no_interval_is_refused(offline):
    with Desk3(offline, URL) as desk:
        asked = [
            {"payloadType": "USAGE", "aggregate": True},
            {"payloadType": "DEMAND", "startInterval": 30, "numIntervals": 1},
        ]
        desk.send(event(values=[[0]] * 10, duration="P1D", reportDescriptors=asked))
        desk.tick(10 * 1440)
        assert [len(own["AGGREGATED_REPORT"]) for own in desk.reports()] == [7, 3]
        assert "covers none of the intervals" in desk.refusals()
