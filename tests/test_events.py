"""An event's life in the core."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from curtaild.dispatch.fleet import Customer, Rules
from curtaild.dispatch.messages import Cancel, Exclude, Refused, Reply, SetMode
from yard import Yard

MANY = {f"c{n}": {"light": 2.0 + n / 2, "deep": 4.0 + n} for n in range(20)}


def near(kw, share=0.06):
    return pytest.approx(kw, rel=share)


def test_an_event_is_scheduled_runs_and_completes():
    yard = Yard(MANY)
    yard.trigger(start=60, end=240)
    assert (yard.status().state, yard.curtailed()) == ("scheduled", {})
    yard.run(120)
    assert yard.status().state == "active"
    assert {command.until for command in yard.curtailed().values()} == {yard.time(240)}
    shed_kw = yard.run(240)
    assert (yard.status().state, yard.curtailed()) == ("completed", {})
    assert shed_kw.sum(1) == near([80] * 8)
    assert yard.delivered()[4:] == pytest.approx(shed_kw.sum(1), abs=1e-3)
    assert yard.status().delivered_kwh == pytest.approx(yard.delivered().sum() / 4, abs=1e-3)


def test_a_drop_out_is_replaced_and_named():
    yard = Yard(MANY)
    yard.trigger(end=240)
    largest = yard.run(60)[-1].argmax()
    yard.customers.drop_out(largest)
    shed_kw = yard.run(180).sum(1)
    assert shed_kw[0] < 70
    assert shed_kw[3:] == near([80] * 5)
    assert any(f"c{largest} is not responding" in decision.reason for decision in yard.decisions)


def test_too_much_delivery_is_cut_back_once_the_minimum_on_time_allows():
    yard = Yard(MANY, rules=Rules(min_on_s=3600))
    yard.customers.strength[:] = 1.6
    yard.trigger(end=240)
    shed_kw = yard.run(180).sum(1)
    assert (shed_kw[:4] > 120).all()
    assert shed_kw[-4:] == near([80] * 4, 0.08)


def test_a_plan_within_the_deadband_stands():
    yard = Yard(MANY, deadband=0.45)
    yard.trigger()
    yard.run(105)
    assert {time for time, _ in yard.sent} == {yard.time(0)}


def test_a_target_out_of_reach_gets_everyone_and_a_shortfall():
    yard = Yard()
    yard.trigger(kw=1000)
    yard.run(60)
    assert {command.strategy for command in yard.curtailed().values()} == {"deep"}
    assert len(yard.curtailed()) == 6
    assert yard.status().shortfall_kw == near(1000 - 210, 0.02)
    assert "cannot shed more" in yard.status().reason


def test_a_scheduled_event_warns_of_its_shortfall():
    yard = Yard()
    yard.trigger(start=60, kw=1000)
    assert yard.status().shortfall_kw > 780


def test_a_new_installation_dispatches_on_claims_and_claims_no_delivery():
    yard = Yard(days=0)
    yard.trigger()
    assert sum(command.expected_kw for command in yard.curtailed().values()) == near(90, 0.25)
    yard.advance(yard.time(120))
    assert yard.status().delivered_kwh == 0
    assert "Missing readings" in yard.status().reason


def test_revisions():
    yard = Yard(MANY)
    yard.trigger()
    yard.run(60)
    yard.trigger(kw=140, end=180, revision=2)
    assert {command.until for command in yard.curtailed().values()} == {yard.time(180)}
    sent = len(yard.sent)
    yard.trigger(kw=140, end=180, revision=2)
    yard.trigger(kw=10, revision=1)
    with pytest.raises(Refused, match="other content"):
        yard.trigger(kw=10, end=180, revision=2)
    assert len(yard.sent) == sent
    assert yard.run(180).sum(1)[-3:] == near([140] * 3)
    assert yard.status().target_kw == pytest.approx((80 + 2 * 140) / 3)


@pytest.mark.parametrize(("start", "end", "state"), [(0, 20, "completed"), (90, 150, "scheduled")])
def test_a_running_event_cut_short_or_put_off_releases_everyone(start, end, state):
    yard = Yard()
    yard.trigger()
    yard.run(30)
    yard.trigger(start=start, end=end, revision=1)
    assert (yard.status().state, yard.curtailed()) == (state, {})
    assert yard.status().delivered_kwh > 35


def test_a_cancelled_id_stays_cancelled_even_if_it_was_never_seen():
    yard = Yard()
    yard.trigger()
    for event in ("e1", "e2"):
        yard.handle(Cancel(event))
        yard.trigger(event, revision=9)
        assert (yard.status(event).state, yard.curtailed()) == ("cancelled", {})


def test_an_event_that_is_over_changes_nothing():
    yard = Yard()
    yard.trigger(start=-60, end=0)
    assert not yard.portfolio.book.events


def test_a_repeated_trigger_without_a_start_is_a_repeat():
    yard = Yard()
    yard.trigger(start=None)
    yard.run(30)
    yard.trigger(start=None)
    assert yard.event().start == yard.time(0)


@pytest.mark.parametrize("order", [lambda number: Reply(number, "e1", True), lambda number: Exclude(number, True)])
def test_an_opt_out_or_exclusion_is_honoured_at_once_and_replaced(order):
    yard = Yard()
    yard.trigger()
    first = set(yard.curtailed())
    yard.handle(order(yard.number(gone := max(first))))
    assert set(yard.curtailed()) - first
    yard.run(105)
    assert [c.strategy for _, c in yard.sent if c.customer == yard.number(gone)][1:] == [None]


def test_pause_release_and_resume():
    yard = Yard(MANY)
    yard.trigger(end=240)
    yard.handle(SetMode("paused"))
    sent = len(yard.sent)
    yard.customers.strength[:] = 0.5
    yard.run(60)
    assert len(yard.sent) == sent
    assert "paused" in yard.status().reason
    yard.handle(SetMode("released"))
    assert not yard.curtailed()
    yard.handle(SetMode("running"))
    assert yard.curtailed()


def test_targets_by_interval_and_by_energy():
    yard = Yard(MANY, rules=Rules(min_on_s=900, min_off_s=900))
    yard.trigger(kw=[40] * 4 + [120] * 4 + [0] * 2 + [60] * 2, end=180)
    assert yard.run(180).sum(1)[[3, 7, 9, 11]] == near([40, 120, 0, 60], 0.12)
    yard.trigger("e2", start=240, end=360, target_kwh=100)
    assert yard.status("e2").target_kw == 50
    with pytest.raises(Refused, match="3 values, but the event covers 4 intervals"):
        yard.trigger("e3", start=240, end=300, kw=[1, 2, 3])


def test_an_event_off_the_grid_settles_the_energy_really_shed():
    yard = Yard(MANY)
    yard.trigger(start=7, end=71)
    shed_kwh = yard.run(90, step=1).sum() / 60
    assert yard.status().delivered_kwh == pytest.approx(shed_kwh, rel=1e-4)
    assert shed_kwh == near(80 * 64 / 60, 0.12)


@pytest.mark.parametrize("evening", ["2026-03-07T23:00", "2026-10-31T23:00"])
def test_an_event_over_midnight_and_a_clock_change(evening):
    origin = int(datetime.fromisoformat(evening).replace(tzinfo=ZoneInfo("America/New_York")).timestamp())
    yard = Yard(MANY, zone="America/New_York", origin=origin)
    yard.trigger(end=300)
    shed_kw = yard.run(300).sum(1)
    assert yard.delivered() == pytest.approx(shed_kw, abs=1e-3)
    assert shed_kw[4:] == near([80] * 16)


def test_the_higher_priority_takes_customers_and_no_kwh_counts_twice():
    yard = Yard()
    yard.trigger("low", end=180, kw=200, priority=5)
    yard.trigger("high", start=67, end=128, kw=100, priority=1)
    shed_kwh = yard.run(180, step=1).sum() / 60
    assert yard.delivered("high")[1:4] == near([100] * 3, 0.2)
    assert yard.status("low").delivered_kwh + yard.status("high").delivered_kwh == pytest.approx(shed_kwh, rel=1e-4)


def test_customers_go_straight_on_to_an_event_that_follows():
    yard = Yard()
    yard.trigger("first", end=60, kw=200)
    yard.trigger("second", start=60, end=120, kw=200)
    assert min(command.until for command in yard.curtailed().values()) > yard.time(60)
    shed_kw = yard.run(120).sum(1)
    assert shed_kw[4] > 180
    assert yard.status("first").delivered_kwh == pytest.approx(shed_kw[:4].sum() / 4, rel=1e-4)
    assert yard.status("second").delivered_kwh == pytest.approx(shed_kw[4:].sum() / 4, rel=1e-4)


def test_an_event_for_a_group_calls_only_its_members():
    yard = Yard({name: Customer(own, groups=("odd",) * (int(name[1:]) % 2)) for name, own in MANY.items()})
    yard.trigger(group="odd")
    assert {int(name[1:]) % 2 for name in yard.curtailed()} == {1}
    yard.trigger("e2", group="nobody")
    assert "no customer is in group 'nobody'" in yard.status("e2").reason


def test_a_staggered_release_spreads_over_its_window():
    yard = Yard(MANY, stagger_s=1800)
    yard.trigger(kw=250, end=60)
    yard.run(45)
    late_s = np.array([command.until for command in yard.curtailed().values()]) - yard.time(60)
    assert np.histogram(late_s, 3, (0, 1800))[0].min() >= 4
    assert 0 <= late_s.min() < late_s.max() <= 1800
    yard.run(90)
    assert not yard.curtailed()


def test_a_cap_holds_the_metered_load_under_it_and_calls_nobody_without_need():
    yard = Yard(MANY)
    yard.trigger(end=180, limit_kw=(4500.0,) * 4 + (3900.0,) * 8)
    load_kw = yard.load_kw.sum() - yard.run(180).sum(1)
    assert (load_kw[:4] == 4000).all()
    assert ((load_kw[4:] > 3840) & (load_kw[4:] <= 3900)).all()


def test_portfolio_settlement_counts_those_not_called():
    delivered = {}
    for whole in (False, True):
        yard = Yard(settle_portfolio=whole, reselect=False)
        yard.trigger(end=60, kw=50)
        yard.load_kw[min(set(range(6)) - {command.customer for command in yard.curtailed().values()})] += 20
        yard.run(60)
        delivered[whole] = yard.status().delivered_kwh
    assert delivered[False] - delivered[True] == pytest.approx(20, abs=0.01)


def test_a_dead_meter_is_no_reduction():
    yard = Yard()
    yard.trigger(end=60, kw=1000)
    yard.load_kw[5] = 0
    yard.run(60)
    assert (yard.status().delivered_kwh, yard.status().silent_meters) == (pytest.approx(150, abs=0.2), 1)


def test_a_clock_that_steps_back_erases_no_service():
    yard = Yard()
    yard.trigger()
    yard.run(45)
    yard.advance(yard.time(-15))
    yard.handle(Cancel("e1"))
    assert yard.event().served["end"].max() == yard.event().end == yard.time(45)


def test_an_event_that_was_put_off_delivers_nothing_meanwhile():
    yard = Yard()
    yard.trigger()
    yard.run(15)
    yard.trigger(start=300, end=360, revision=1)
    yard.run(75)
    before_kwh = yard.status().delivered_kwh
    yard.load_kw[:] = 150
    yard.run(240)
    assert yard.status().delivered_kwh == before_kwh


def test_a_fleet_whose_noise_dwarfs_its_response_is_still_called():
    yard = Yard(MANY)
    edges = np.arange(yard.time(-7 * 1440), yard.time(0) + 1, 900)
    yard.feed(edges, np.random.default_rng(1).normal(5000, 500, (len(edges) - 1, 20)))
    yard.trigger()
    assert sum(command.expected_kw for command in yard.curtailed().values()) > 40
