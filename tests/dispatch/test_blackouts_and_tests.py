"""Dated blackouts, and test events for named customers."""

import pytest

from curtaild.files.rule_settings import blackouts_of
from curtaild.programme.fleet import Customer, Rules
from harness.engine import Driver
from harness.flat_load import FlatLoad
from harness.timing import at


@pytest.mark.parametrize(
    ("blackouts", "served"),
    [
        ("2026-07-15", []),
        ("2026-07-01..2026-07-15", []),
        ("2026-07-14; 2026-07-16", [(0, 180)]),
        ("2026-07-15 15:00 to 2026-07-20", [(0, 60)]),
        ("2026-07-15T09:00/2026-07-15T15:30", [(90, 180)]),
    ],
)
def test_nobody_is_curtailed_in_a_blackout_by_the_local_clock(blackouts, served):
    rig = FlatLoad({"a": Customer({"all": 50}, Rules(blackouts=blackouts_of(blackouts)))}, zone="Europe/Berlin")
    rig.trigger(end=180, kw=50)
    rig.run(180)
    assert rig.event().served[["start", "end"]].tolist() == [(rig.time(start), rig.time(end)) for start, end in served]


@pytest.mark.parametrize("cell", ["7/20/2026", "2026-02-30", "2026-07-20..2026-07-10", "2026-07-20 13:00"])
def test_a_blackout_that_is_not_clear_is_refused_with_its_line(offline, cell):
    offline.write("customers.csv", f"customer,strategy,expected_kw,blackouts\na,all,5,{cell}\n")
    assert "line 2: blackouts" in offline.cli("check").err


def test_a_customers_blackouts_add_to_the_fleets(offline):
    offline.configure('[rules]\nblackouts = "2026-07-15"')
    offline.write("customers.csv", "customer,strategy,expected_kw,blackouts\na,all,5,2026-12-24\n")
    with Driver(offline) as driver:
        driver.tick(0)
        driver.step(("dr/events", {"id": "e", "end": at(60), "target_kw": 5}))
        assert not driver.payloads("commands")
        assert "1 in a blackout" in driver.payloads("events/e")[-1]["reason"]


def test_a_test_calls_just_those_named_whatever_they_do(site):
    site.import_history()
    site.start().tick(0)
    assert "has no strategy 'off'" in site.cli("test-event", "c1", "--strategy", "off").err
    assert "'c9' is not in the customers file" in site.cli("test-event", "c9").err
    event = site.cli("test-event", "c1", "c6", "--strategy", "light", "--json").json()["id"]
    site.tick(0)
    site.play(45, failing={"c6"})
    site.cli("dispatch", "--id", event, "--for", "2h")
    site.tick(45)
    assert {name: own["strategy"] for name, own in site.probe.curtailed().items()} == {"c1": "light", "c6": "light"}
    assert set(site.probe.commands()) == {"c1", "c6"}
    assert [call["delivered_kw"] for call in site.cli("explain", "c1", "--json").json()["calls"]] == [5]
