"""An event's life in the core."""

from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from curtaild.programme.fleet import Customer, Rules
from curtaild.programme.messages import Cancel, Exclude, Refused, Reply, SetMode
from curtaild.simulation.customers import OBEDIENT
from harness.flat_load import FlatLoad

MANY = {f"c{n}": {"light": 2.0 + n / 2, "deep": 4.0 + n} for n in range(20)}


def near(kw, share=0.06):
    return pytest.approx(kw, rel=share)


def test_an_event_is_scheduled_runs_and_completes():
    rig = FlatLoad(MANY)
    rig.trigger(start=60, end=240)
    assert (rig.status().state, rig.curtailed()) == ("scheduled", {})
    rig.run(120)
    assert rig.status().state == "active"
    assert {command.call.until for command in rig.curtailed().values()} == {rig.time(240)}
    shed_kw = rig.run(240)
    assert (rig.status().state, rig.curtailed()) == ("completed", {})
    assert shed_kw.sum(1) == near([80] * 8)
    assert rig.delivered()[4:] == pytest.approx(shed_kw.sum(1), abs=1e-3)
    assert rig.status().delivered_kwh == pytest.approx(rig.delivered().sum() / 4, abs=1e-3)


def test_a_drop_out_is_replaced_and_named():
    rig = FlatLoad(MANY)
    rig.trigger(end=240)
    largest = rig.run(60)[-1].argmax()
    rig.customers.drop_out(largest)
    shed_kw = rig.run(180).sum(1)
    assert shed_kw[0] < 70
    assert shed_kw[3:] == near([80] * 5)
    assert any(f"c{largest} is not responding" in decision.reason for decision in rig.decisions)


def test_too_much_delivery_is_cut_back_once_the_minimum_on_time_allows():
    rig = FlatLoad(MANY, rules=Rules(min_on_s=3600))
    rig.customers.strength[:] = 1.6
    rig.trigger(end=240)
    shed_kw = rig.run(180).sum(1)
    assert (shed_kw[:4] > 120).all()
    assert shed_kw[-4:] == near([80] * 4, 0.08)


def test_a_plan_within_the_deadband_stands():
    rig = FlatLoad(MANY, deadband=0.45)
    rig.trigger()
    rig.run(105)
    assert {time for time, _ in rig.sent} == {rig.time(0)}


def test_a_target_out_of_reach_gets_everyone_and_a_shortfall():
    rig = FlatLoad()
    rig.trigger(kw=1000)
    rig.run(60)
    assert {command.call.strategy for command in rig.curtailed().values()} == {"deep"}
    assert len(rig.curtailed()) == 6
    assert rig.status().shortfall_kw == near(1000 - 210, 0.02)
    assert "cannot shed more" in rig.status().reason


def test_a_scheduled_event_warns_of_its_shortfall():
    rig = FlatLoad()
    rig.trigger(start=60, kw=1000)
    assert rig.status().shortfall_kw > 780


def test_a_new_installation_dispatches_on_claims_and_claims_no_delivery():
    rig = FlatLoad(days=0)
    rig.trigger()
    assert sum(command.call.expected_kw for command in rig.curtailed().values()) == near(90, 0.25)
    rig.advance(rig.time(120))
    assert rig.status().delivered_kwh == 0
    assert "Missing readings" in rig.status().reason


def test_revisions():
    rig = FlatLoad(MANY)
    rig.trigger()
    rig.run(60)
    rig.trigger(kw=140, end=180, revision=2)
    assert {command.call.until for command in rig.curtailed().values()} == {rig.time(180)}
    sent = len(rig.sent)
    rig.trigger(kw=140, end=180, revision=2)
    rig.trigger(kw=10, revision=1)
    with pytest.raises(Refused, match="other content"):
        rig.trigger(kw=10, end=180, revision=2)
    assert len(rig.sent) == sent
    assert rig.run(180).sum(1)[-3:] == near([140] * 3)
    assert rig.status().target_kw == pytest.approx((80 + 2 * 140) / 3)


@pytest.mark.parametrize(("start", "end", "state"), [(0, 20, "completed"), (90, 150, "scheduled")])
def test_a_running_event_cut_short_or_put_off_releases_everyone(start, end, state):
    rig = FlatLoad()
    rig.trigger()
    rig.run(30)
    rig.trigger(start=start, end=end, revision=1)
    assert (rig.status().state, rig.curtailed()) == (state, {})
    assert rig.status().delivered_kwh > 35


def test_a_cancelled_id_stays_cancelled_even_if_it_was_never_seen():
    rig = FlatLoad()
    rig.trigger()
    for event in ("e1", "e2"):
        rig.handle(Cancel(event))
        with pytest.raises(Refused, match="cancelled"):
            rig.trigger(event, revision=9)
        assert (rig.status(event).state, rig.curtailed()) == ("cancelled", {})


def test_an_event_that_is_over_changes_nothing():
    rig = FlatLoad()
    rig.trigger(start=-60, end=0)
    assert not rig.portfolio.book.events


def test_a_repeated_trigger_without_a_start_is_a_repeat():
    rig = FlatLoad()
    rig.trigger(start=None)
    rig.run(30)
    rig.trigger(start=None)
    assert rig.event().start == rig.time(0)


@pytest.mark.parametrize("order", [lambda number: Reply(number, "e1", True), lambda number: Exclude(number, True)])
def test_an_opt_out_or_exclusion_is_honoured_at_once_and_replaced(order):
    rig = FlatLoad()
    rig.trigger()
    first = set(rig.curtailed())
    rig.handle(order(rig.number(gone := max(first))))
    assert set(rig.curtailed()) - first
    rig.run(105)
    assert [c.call for _, c in rig.sent if c.customer == rig.number(gone)][1:] == [None]


def test_pause_release_and_resume():
    rig = FlatLoad(MANY)
    rig.trigger(end=240)
    rig.handle(SetMode("paused"))
    sent = len(rig.sent)
    rig.customers.strength[:] = 0.5
    rig.run(60)
    assert len(rig.sent) == sent
    assert "paused" in rig.status().reason
    rig.handle(SetMode("released"))
    assert not rig.curtailed()
    rig.handle(SetMode("running"))
    assert rig.curtailed()


def test_targets_by_interval_and_by_energy():
    rig = FlatLoad(MANY, rules=Rules(min_on_s=900, min_off_s=900))
    rig.trigger(kw=[40] * 4 + [120] * 4 + [0] * 2 + [60] * 2, end=180)
    assert rig.run(180).sum(1)[[3, 7, 9, 11]] == near([40, 120, 0, 60], 0.12)
    rig.trigger("e2", start=240, end=360, target_kwh=100)
    assert rig.status("e2").target_kw == 50
    with pytest.raises(Refused, match="3 values, but the event covers 4 intervals"):
        rig.trigger("e3", start=240, end=300, kw=[1, 2, 3])


def test_an_event_off_the_grid_settles_the_energy_really_shed():
    rig = FlatLoad(MANY)
    rig.trigger(start=7, end=71)
    shed_kwh = rig.run(90, step=1).sum() / 60
    assert rig.status().delivered_kwh == pytest.approx(shed_kwh, rel=1e-4)
    assert shed_kwh == near(80 * 64 / 60, 0.12)


@pytest.mark.parametrize("evening", ["2026-03-07T23:00", "2026-10-31T23:00"])
def test_an_event_over_midnight_and_a_clock_change(evening):
    origin = int(datetime.fromisoformat(evening).replace(tzinfo=ZoneInfo("America/New_York")).timestamp())
    rig = FlatLoad(MANY, zone="America/New_York", origin=origin)
    rig.trigger(end=300)
    shed_kw = rig.run(300).sum(1)
    assert rig.delivered() == pytest.approx(shed_kw, abs=1e-3)
    assert shed_kw[4:] == near([80] * 16, 0.08)  # four customers are enough, so the grain is coarse


def test_the_higher_priority_takes_customers_and_no_kwh_counts_twice():
    rig = FlatLoad()
    rig.trigger("low", end=180, kw=200, priority=5)
    rig.trigger("high", start=67, end=128, kw=100, priority=1)
    shed_kwh = rig.run(180, step=1).sum() / 60
    assert rig.delivered("high")[1:4] == near([100] * 3, 0.2)
    assert rig.status("low").delivered_kwh + rig.status("high").delivered_kwh == pytest.approx(shed_kwh, rel=1e-4)


def test_customers_go_straight_on_to_an_event_that_follows():
    rig = FlatLoad()
    rig.trigger("first", end=60, kw=200)
    rig.trigger("second", start=60, end=120, kw=200)
    assert min(command.call.until for command in rig.curtailed().values()) > rig.time(60)
    shed_kw = rig.run(120).sum(1)
    assert shed_kw[4] > 180
    assert rig.status("first").delivered_kwh == pytest.approx(shed_kw[:4].sum() / 4, rel=1e-4)
    assert rig.status("second").delivered_kwh == pytest.approx(shed_kw[4:].sum() / 4, rel=1e-4)


def test_an_event_for_a_group_calls_only_its_members():
    rig = FlatLoad({name: Customer(own, groups=("odd",) * (int(name[1:]) % 2)) for name, own in MANY.items()})
    rig.trigger(group="odd")
    assert {int(name[1:]) % 2 for name in rig.curtailed()} == {1}
    rig.trigger("e2", group="nobody")
    assert "no customer is in group 'nobody'" in rig.status("e2").reason


def test_a_staggered_release_spreads_over_its_window():
    rig = FlatLoad(MANY, stagger_s=1800)
    rig.trigger(kw=250, end=60)
    rig.run(45)
    late_s = np.array([command.call.until for command in rig.curtailed().values()]) - rig.time(60)
    assert np.histogram(late_s, 3, (0, 1800))[0].min() >= 4
    assert 0 <= late_s.min() < late_s.max() <= 1800
    rig.run(90)
    assert not rig.curtailed()


def test_a_cap_holds_the_metered_load_under_it_and_calls_nobody_without_need():
    rig = FlatLoad(MANY)
    rig.trigger(end=180, limit_kw=(4500.0,) * 4 + (3900.0,) * 8)
    load_kw = rig.load_kw.sum() - rig.run(180).sum(1)
    assert (load_kw[:4] == 4000).all()
    assert ((load_kw[4:] > 3840) & (load_kw[4:] <= 3900)).all()


def test_portfolio_settlement_counts_those_not_called():
    delivered = {}
    for whole in (False, True):
        rig = FlatLoad(settle_portfolio=whole, reselect=False)
        rig.trigger(end=60, kw=50)
        rig.load_kw[min(set(range(6)) - {command.customer for command in rig.curtailed().values()})] += 20
        rig.run(60)
        delivered[whole] = rig.status().delivered_kwh
    assert delivered[False] - delivered[True] == pytest.approx(20, abs=0.01)


def test_a_dead_meter_is_no_reduction():
    rig = FlatLoad()
    rig.trigger(end=60, kw=1000)
    rig.load_kw[5] = 0
    rig.run(60)
    assert (rig.status().delivered_kwh, rig.status().silent_meters) == (pytest.approx(150, abs=0.2), 1)


def test_a_clock_that_steps_back_erases_no_service():
    rig = FlatLoad()
    rig.trigger()
    rig.run(45)
    rig.advance(rig.time(-15))
    rig.handle(Cancel("e1"))
    assert rig.event().served["end"].max() == rig.event().end == rig.time(45)


def test_an_event_that_was_put_off_is_not_settled_on_the_gap():
    rig = FlatLoad(behaviour=replace(OBEDIENT, rebound=0.8))
    rig.trigger()
    shed_kwh = rig.run(15).sum() / 4
    rig.trigger(start=300, end=360, revision=1)
    assert rig.run(60).sum() < 0
    rig.load_kw[:] = 150
    rig.run(240)
    assert rig.status().delivered_kwh == pytest.approx(shed_kwh, abs=0.01)
    rig.load_kw[:] = 200
    rig.run(360)
    assert rig.status().target_kw == 80


@pytest.mark.parametrize("revised_at", [0, 15, 45])
def test_an_event_brought_forward_under_notice_calls_nobody_who_would_start_too_late(revised_at):
    rig = FlatLoad({f"c{n}": {"deep": 30.0 + n} for n in range(20)}, rules=Rules(notice_s=7200))
    rig.trigger(start=180 - 15, end=300, kw=200)
    rig.run(45 + revised_at)
    rig.trigger(start=120 - 15, end=300, kw=200, revision=1)
    assert 190 < rig.run(300).sum(1).max() < 250
    assert all(command.call.start >= told + 7200 for told, command in rig.sent if command.call)


def test_those_who_wait_for_their_start_come_sooner_when_the_event_does():
    rig = FlatLoad(MANY, rules=Rules(notice_s=1200))
    rig.trigger(start=30)
    rig.advance(rig.time(1))
    called = set(rig.curtailed())
    rig.trigger(start=15, revision=1)
    assert called and {rig.curtailed()[name].call.start for name in called} == {rig.time(21)}


def test_a_fleet_whose_noise_dwarfs_its_response_is_still_called():
    rig = FlatLoad(MANY)
    edges = np.arange(rig.time(-7 * 1440), rig.time(0) + 1, 900)
    rig.feed(edges, np.random.default_rng(1).normal(5000, 500, (len(edges) - 1, 20)))
    rig.trigger()
    assert sum(command.call.expected_kw for command in rig.curtailed().values()) > 40


def test_an_excess_is_not_trimmed_by_swapping_customers_in_every_interval():
    rig = FlatLoad({f"c{n}": {"deep": 10.0 + n} for n in range(20)})
    rig.trigger(end=240, kw=230)
    assert rig.run(240).sum(1)[4:] == near([230] * 12)
    assert sum(decision.kind == "reselected" for decision in rig.decisions) <= 6


def test_the_largest_of_a_very_large_plan_are_called_first_and_the_next_step_completes_it(monkeypatch):
    monkeypatch.setattr("curtaild.dispatch.vanguard.SIZE", 3)
    rig = FlatLoad({f"c{n}": {"light": 1.0, "deep": 2 + n / 50} for n in range(80)}, in_stages=True)
    rig.trigger(kw=100)
    assert {name: own.call.strategy for name, own in rig.curtailed().items()} == dict.fromkeys(
        ("c77", "c78", "c79"), "deep"
    )
    rig.advance(rig.time(0) + 1)
    assert rig.status().expected_kw == near(100, 0.3)
    assert rig.run(120).sum(1)[3:] == near([100] * 4)
