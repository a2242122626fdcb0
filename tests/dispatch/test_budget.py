"""Capacity beside other events, and how many more events the rules leave."""

import pytest

from curtaild.calendar import HOUR
from curtaild.dispatch.capacity import capacity
from curtaild.files.rule_settings import blackouts_of
from curtaild.kinds import Kind
from curtaild.programme.fleet import Customer, Equipment, Rules
from harness.engine import Driver
from harness.flat_load import FlatLoad
from harness.site import Site
from harness.timing import at

SAME = {f"c{n}": {"all": 20.0} for n in range(12)}
DAY_MINUTES = 1440


def offer(rig, start, event_kw=None):
    return capacity(rig.portfolio, rig.time(start), rig.time(start + 120), None, event_kw)


def test_a_scheduled_event_is_taken_off_while_it_runs_and_no_longer():
    rig = FlatLoad(SAME)
    whole = offer(rig, 120)
    rig.trigger(start=120, end=240, kw=60)
    beside = offer(rig, 120)
    assert (beside.expected_kw, beside.committed_kw) == pytest.approx((whole.expected_kw - 60, 60), abs=1)
    assert beside.firm_kw == pytest.approx(whole.firm_kw - 60, abs=1)
    assert offer(rig, 180).committed_kw == pytest.approx(30, abs=2)
    assert offer(rig, 300).committed_kw == 0


def test_an_event_that_will_use_up_a_limit_is_taken_off_too():
    rig = FlatLoad(SAME, rules=Rules(max_events_per_day=1))
    whole = offer(rig, 360)
    rig.trigger(start=120, end=240, kw=80)
    assert 80 <= whole.expected_kw - offer(rig, 360).expected_kw <= 140
    assert offer(rig, 360 + DAY_MINUTES).committed_kw == 0


def test_a_scheduled_event_says_when_an_earlier_one_leaves_too_little():
    rig = FlatLoad(SAME, rules=Rules(max_events_per_month=1))
    rig.trigger("first", 120, 240, 120)
    rig.trigger("second", 120 + DAY_MINUTES, 240 + DAY_MINUTES, 120)
    assert rig.status("first").shortfall_kw == 0
    assert rig.status("second").shortfall_kw > 60
    assert "for other events" in rig.status("second").reason


def test_with_no_limits_there_is_no_count():
    budget = offer(FlatLoad(SAME), 60, 80).budget
    assert (budget.this_month, budget.this_year) == (None, None)


@pytest.mark.parametrize(
    "rules", [Rules(max_events_per_month=2), Rules(max_per_year_s=4 * HOUR)], ids=["month", "year"]
)
def test_the_count_is_a_little_short_of_the_events_that_can_really_be_served(rules):
    rig, served = FlatLoad({f"c{n}": {"all": 4.0} for n in range(60)}, rules=rules), 0
    counts = []
    for day in range(11):
        start = day * DAY_MINUTES
        rig.skip_to(start)
        counts.append(offer(rig, start, 50).budget.this_month)
        rig.trigger(f"day-{day}", start, start + 120, 50)
        rig.run(start + 195)
        served += rig.delivered(f"day-{day}").mean() > 0.9 * 50
    assert 5 < served < 11
    assert counts[0] <= served
    assert counts[3] in (served - 5, served - 4, served - 3)
    assert counts[-1] == 0


def test_the_status_and_health_warn_before_the_fleet_runs_dry(tmp_path):
    site = Site(tmp_path, None)
    site.configure("[rules]\nmax_events_per_month = 4\n[capacity]\nevent_kw = 120")
    site.import_history()
    with Driver(site) as driver:
        driver.tick(0)
        assert driver.payloads("status/capacity")[-1]["events_left_this_month"] == 4
        assert not driver.engine.vitals().warnings
        for day in (1, 2):
            times = {"start": at(day * DAY_MINUTES), "end": at(day * DAY_MINUTES + 120)}
            driver.step(("dr/events", {"id": f"day-{day}", "target_kw": 120} | times))
        driver.tick(15)
        assert driver.payloads("status/capacity")[-1]["events_left_this_month"] == 2
        assert driver.engine.vitals().warnings == ("The customers' limits leave 2 more events of 120 kW this month.",)
    assert site.cli("capacity", "--kw", "1 MW", "--json").json()["events_left_this_month"] == 0
    assert "above 0" in site.cli("capacity", "--kw", "0").err


@pytest.mark.parametrize(
    ("limit", "count"),
    [
        ({"max_call_s": HOUR / 2}, 0),
        ({"available_from_s": 8 * HOUR, "available_to_s": 10 * HOUR}, 0),
        ({"blackouts": blackouts_of("2026-07-16..2026-12-31")}, 1),
    ],
)
def test_no_event_is_promised_that_the_other_rules_forbid(limit, count):
    budget = offer(FlatLoad(SAME, rules=Rules(max_events_per_month=4, **limit)), 60, 80).budget
    assert (budget.this_month, budget.this_year) == (count, count)


def test_no_event_is_promised_beyond_the_fleets_size_or_its_batteries():
    assert offer(FlatLoad(SAME), 60, 5000).budget.this_month == 0
    battery = Customer({"all": 100.0}, equipment={"all": Equipment(Kind.BATTERY, 100)})
    assert [offer(FlatLoad({"b": battery}), 60, kw).budget.this_month for kw in (40, 70)] == [None, 0]
