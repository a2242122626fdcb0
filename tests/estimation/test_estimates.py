"""What the estimator concludes, during an event and after it."""

import numpy as np
import pytest

from curtaild.calendar import DAY, HOUR, Hours
from curtaild.dispatch.capacity import capacity
from curtaild.dispatch.observation import Observation
from curtaild.kinds import Kind
from curtaild.programme.fleet import Customer, Rules
from curtaild.settlement.accuracy import baseline_accuracy
from curtaild.simulation.customers import Behaviour
from harness.flat_load import FlatLoad
from harness.site import cli
from harness.timing import NOON

SAME = {f"c{n}": {"all": 20.0} for n in range(12)}
DAY_MINUTES = 1440


def estimated(rig, event="e1"):
    portfolio = rig.portfolio
    return Observation(portfolio, rig.event(event), portfolio.fleet.members(None), portfolio.now).estimate


def event_on(rig, day, kw):
    """Gives who was called."""
    rig.skip_to(day * DAY_MINUTES)
    rig.trigger(f"day-{day}", day * DAY_MINUTES, day * DAY_MINUTES + 120, kw)
    rig.run(day * DAY_MINUTES + 195)
    return set(rig.event(f"day-{day}").served["customer"].tolist())


def test_estimates_start_from_the_claim_and_move_to_what_is_measured():
    rig = FlatLoad(SAME)
    rig.trigger(start=30, end=45, kw=0)
    assert estimated(rig).prior.kw[:, 0] == pytest.approx([20] * 12)
    unsure = estimated(rig).prior.relative_variance
    rig.customers.strength[:, 0] = [0.4] * 6 + [1.3] * 6
    for day in (1, 2, 5, 6, 7, 8):
        event_on(rig, day, 1000)
    after = estimated(rig, "day-8").prior
    assert after.kw[:6, 0] == pytest.approx([8] * 6, abs=2)
    assert after.kw[6:, 0] == pytest.approx([26] * 6, abs=2)
    assert (after.relative_variance[6:] < unsure[6:] / 3).all()


def test_the_fleets_traits_are_learned():
    rig = FlatLoad(SAME, behaviour=Behaviour(1, 0, 0, 0, 0, 0, rebound=0.7, fade_per_hour=0.12, ramp_minutes=8))
    for day in (0, 1, 2, 5, 6, 7):
        event_on(rig, day, 1000)
    traits = rig.portfolio.experience.fleet.pools[Kind.UNKNOWN].traits
    assert traits.rebound > 0.45
    assert traits.fade_per_hour > 0.06
    assert traits.ramp_s > 350


def test_a_weak_day_lowers_what_is_expected_of_those_not_yet_called():
    rig = FlatLoad(SAME, reselect=False)
    rig.customers.strength[:] = 0.5
    rig.trigger(kw=150)
    rig.run(45)
    assert estimated(rig).fit.days[Kind.UNKNOWN].mean == pytest.approx(0.6, abs=0.12)


def test_a_baseline_that_runs_high_is_not_learned_as_a_response():
    rig = FlatLoad(SAME)
    rig.load_kw[0] = 140  # far under its baseline all day, and it never answers
    rig.customers.strength[0] = 0
    event_on(rig, 1, 1000)
    assert rig.status("day-1").delivered_kw > 11 * 20 + 10
    assert rig.portfolio.experience.records["shows"][0] < 0.2


def test_a_site_that_happened_to_close_during_one_call_is_not_counted_on_for_all_of_that():
    rig = FlatLoad(SAME)
    rig.customers.strength[0] = 8
    event_on(rig, 1, 1000)
    assert estimated(rig, "day-1").prior.kw[0, 0] < 0.6 * 8 * 20


def test_a_silent_meter_is_neither_replaced_nor_credited():
    rig = FlatLoad(SAME)
    rig.trigger(end=240, kw=100)
    rig.run(60)
    silent, called = next(iter(rig.curtailed().values())).customer, set(rig.curtailed())
    rig.load_kw[silent] = np.nan
    rig.run(150)
    assert set(rig.curtailed()) == called
    assert (rig.status().silent_meters, rig.status().delivered_kw) == (1, pytest.approx(80))


def test_customers_whose_meters_are_heard_are_called_before_their_like_who_are_not():
    rig = FlatLoad(SAME)
    rig.load_kw[:6] = np.nan
    rig.run(45)
    rig.trigger(start=45, kw=60)
    assert set(rig.curtailed()) <= {f"c{n}" for n in range(6, 12)}
    assert rig.curtailed()


def test_a_lost_reading_is_bridged_once_the_next_one_comes():
    rig = FlatLoad(SAME, reselect=False)
    rig.trigger(kw=1000)
    rig.run(30)
    rig.load_kw[0] = np.nan
    rig.run(45)
    assert rig.delivered()[2] == pytest.approx(220)
    rig.load_kw[0] = 200
    rig.run(60)
    assert rig.delivered()[2] == pytest.approx(240)


def test_a_repeated_non_responder_is_rested_and_then_tried_again():
    rig = FlatLoad(SAME, rest_after_misses=2, rest_for_s=4 * DAY)
    rig.customers.strength[0] = 0
    assert [0 in event_on(rig, day, kw) for day, kw in ((0, 400), (1, 400), (2, 150), (6, 150))] == [
        True,
        True,
        False,
        True,
    ]


def test_a_later_tier_is_called_only_when_the_first_cannot_cope():
    rig = FlatLoad({"large": Customer({"all": 100.0}, Rules(tier=2))} | SAME)
    assert [0 in event_on(rig, day, kw) for day, kw in ((0, 100), (1, 300))] == [False, True]


def test_the_fair_option_spreads_calls():
    reached = {}
    for fair in (False, True):
        rig = FlatLoad({f"c{n}": {"all": 20.0 + n} for n in range(12)}, fair=fair)
        reached[fair] = len(set.union(*(event_on(rig, day, 70) for day in (0, 1, 2, 5))))
    assert reached[True] >= 10 > reached[False]


def test_fast_meters_correct_within_minutes_and_noise_is_not_chased():
    rig, rng = (
        FlatLoad({f"c{n}": {"light": 5.0 + n, "deep": 10.0 + 2 * n} for n in range(20)}),
        np.random.default_rng(1),
    )
    rig.trigger(end=180, kw=200)

    def run(until):
        edges = np.arange(rig.portfolio.now, rig.time(until) + 1, 30)
        return rig.play(edges, rig.load_kw + rng.normal(0, 3, (len(edges) - 1, 20)))

    run(45)
    sent = len(rig.sent)
    largest = run(92)[-1].argmax()
    assert len(rig.sent) - sent <= 2
    rig.customers.drop_out(largest)
    shed_kw = run(97).sum(1)
    assert shed_kw[0] < 180
    assert 0.95 * 200 < shed_kw[-1] < 1.1 * 200


def test_fast_meters_do_not_mistake_a_slow_start_for_a_weak_response():
    rig = FlatLoad(SAME, behaviour=Behaviour(1, 0, 0, 0, 0, 0, 0, 0, ramp_minutes=3))
    rig.trigger(kw=100)
    assert rig.run(29, step=1).sum(1).max() < 145


def test_capacity_follows_the_load_and_the_rules():
    rig = FlatLoad({"day": Customer({"all": 50.0}, Rules(available_from_s=8 * HOUR, available_to_s=14 * HOUR))} | SAME)

    def offer(start_minute):
        return capacity(rig.portfolio, rig.time(start_minute), rig.time(start_minute + 60))

    assert (offer(60).customers, offer(180).customers) == (13, 12)
    assert 0.3 * offer(180).expected_kw < offer(180).firm_kw < offer(180).expected_kw < 240
    usual_kw = offer(180).expected_kw
    rig.load_kw[:] = 100
    rig.skip_to(120)
    assert offer(180).expected_kw < 0.75 * usual_kw


def test_baseline_error_and_bias():
    rig = FlatLoad(SAME, days=14)
    rig.skip_to(DAY_MINUTES + 60)
    rig.load_kw[0] = 160
    rig.skip_to(2 * DAY_MINUTES)
    found = baseline_accuracy(rig.portfolio, np.array([0, 1]), Hours(13 * HOUR, 17 * HOUR), 1)
    assert found.rrmse == pytest.approx([0.25, 0])
    assert found.bias == pytest.approx([0.25, 0])


def test_the_capacity_baselines_and_backtest_commands(offline):
    offline.import_history(days=21)
    offer = offline.cli("capacity", "--at", "2pm", "--for", "1h30", "--json").json()
    assert (offer["start"], offer["end"]) == (
        NOON.replace(hour=14).isoformat(),
        NOON.replace(hour=15, minute=30).isoformat(),
    )
    assert 50 < offer["firm_kw"] < offer["expected_kw"] < 210
    assert offline.cli("baselines", "--json").json()[0] == {
        "customer": "c1",
        "days": 10,
        "load_kw": 200,
        "rrmse_percent": 0,
        "bias_percent": 0,
    }
    result = offline.cli("backtest", "--json").json()
    assert result["with_reselection"]["tracking_error"] < result["without_reselection"]["tracking_error"]
    assert "simulated" in cli("backtest", offline.folder / "history.csv", "--timezone", "UTC", "--events", 1).out
