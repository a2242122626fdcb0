"""Starting ahead of an event, and planning where every call needs notice."""

from dataclasses import replace

import pytest

from curtaild.calendar import HOUR, MINUTE
from curtaild.kinds import Kind
from curtaild.programme.fleet import Customer, Equipment, Rules
from curtaild.programme.messages import Cancel
from curtaild.settlement import delivery
from curtaild.simulation.customers import OBEDIENT
from harness.flat_load import FlatLoad

SAME = {f"c{n}": {"all": 20.0} for n in range(12)}
LEAD = Rules(lead_s=30 * MINUTE)
SLOW = replace(OBEDIENT, ramp_minutes=5)


def starts(rig):
    """Minutes, by customer: when its first call began."""
    served = rig.event().served[::-1]
    return {rig.fleet.ids.names[own["customer"]]: (own["start"] - rig.origin) / 60 for own in served}


def played(until=180, customers=SAME, prepare=lambda rig: None, **options):
    rig = FlatLoad(customers, **options)
    prepare(rig)
    rig.trigger(start=120, end=240, kw=100)
    rig.run(until)
    return rig


def test_with_no_lead_nobody_starts_early_and_the_ramp_shows():
    rig = played(behaviour=SLOW, reselect=False)
    assert set(starts(rig).values()) == {120}
    assert rig.delivered()[0] < 0.8 * rig.delivered()[2]


def test_with_a_lead_the_first_interval_is_on_target_and_the_time_before_is_not_delivery():
    rig = played(240, rules=LEAD, behaviour=SLOW)
    assert min(starts(rig).values()) == 90
    assert 95 < rig.delivered()[0] < 120  # customers come in steps of 20 kW
    assert len(rig.delivered()) == 8
    assert rig.status().delivered_kwh == pytest.approx(rig.delivered().sum() / 4, abs=0.01)


def test_a_no_show_is_replaced_before_the_start():
    rig = played(90, rules=LEAD)
    for command in list(rig.curtailed().values())[:2]:
        rig.customers.strength[command.customer] = 0
    rig.run(135)
    assert rig.delivered()[0] == pytest.approx(100, abs=21)


def test_a_long_lead_is_used_only_as_far_as_it_helps_and_a_battery_keeps_its_energy():
    def of(kind, *energy):
        return Customer({"all": 20.0}, Rules(lead_s=2 * HOUR), equipment={"all": Equipment(kind, *energy)})

    customers = {"lights": of(Kind.LIGHTING), "plant": of(Kind.PROCESS), "battery": of(Kind.BATTERY, 40)}
    assert starts(played(customers=customers)) == {"lights": 105, "plant": 75, "battery": 120}


@pytest.mark.parametrize(
    "rules",
    [{"max_call_s": 2 * HOUR}, {"max_per_year_s": 2 * HOUR}, {"available_from_s": 14 * HOUR}],
    ids=lambda rules: next(iter(rules)),
)
def test_no_lead_is_taken_that_a_limit_forbids_or_that_would_cut_the_call_short(rules):
    rig = played(240, rules=replace(LEAD, **rules))
    assert min(starts(rig).values()) == 120
    assert rig.delivered()[-1] == pytest.approx(100, abs=21)


def test_notice_comes_before_the_lead():
    rig = played(rules=replace(LEAD, notice_s=30 * MINUTE))
    assert min(starts(rig).values()) < 120
    assert all(command.call.start - told >= 30 * MINUTE for told, command in rig.sent if command.call)


def test_the_baselines_adjustment_never_sees_the_lead():
    rig = played(rules=Rules(lead_s=2 * HOUR, notice_s=HOUR))
    assert min(starts(rig).values()) <= 60
    slots = rig.portfolio.calendar.slots(rig.time(120), rig.time(180))
    assert delivery.baselines(rig.portfolio, rig.event(), slots, rig.event().customers_called).kw == pytest.approx(200)


def test_a_cancellation_during_the_lead_releases_everyone_and_credits_nothing():
    rig = played(105, rules=LEAD)
    assert rig.curtailed()
    rig.handle(Cancel("e1"))
    assert not rig.curtailed()
    assert (rig.status().delivered_kwh, rig.status().customers_called > 4) == (0, True)


def test_where_every_call_needs_notice_the_first_correction_is_hedged_and_the_hedge_dropped_if_unneeded():
    lights, rules = {"all": Equipment(Kind.LIGHTING)}, Rules(notice_s=30 * MINUTE)
    rig = FlatLoad({f"c{n}": Customer({"all": 20.0}, rules, equipment=lights) for n in range(90)})
    rig.trigger(start=120, end=240, kw=1000)
    rig.run(120)

    def promised_kw(minute):
        calls = [command.call for command in rig.curtailed().values()]
        return sum(call.expected_kw for call in calls if call.start <= rig.time(minute))

    assert promised_kw(135) < 1.03 * promised_kw(120)  # nobody could be released from an excess that soon
    assert 1.08 < promised_kw(150) / promised_kw(120) < 1.25
    rig.run(240)
    assert rig.delivered()[2:] == pytest.approx(1000, rel=0.06)


def test_quick_customers_are_kept_in_reserve_while_slow_ones_can_be_told():
    slow = {f"slow{n}": Customer({"all": 20.0}, Rules(notice_s=30 * MINUTE)) for n in range(10)}
    quick = {f"quick{n}": Customer({"all": 22.0}) for n in range(2)}
    rig = played(105, slow | quick)
    assert sum(name in slow for name in rig.curtailed()) >= 5


def test_a_lead_takes_nobody_from_an_earlier_event_or_from_a_call_that_is_too_short_already():
    rig = FlatLoad(SAME, rules=LEAD)
    rig.trigger("earlier", 0, 120, [40] * 7 + [140], priority=1)
    rig.trigger(start=120, end=240, kw=160, priority=5)
    rig.run(135)
    assert (min(starts(rig).values()), rig.delivered("earlier")[-1] >= 135) == (120, True)
    assert min(starts(played(rules=replace(LEAD, max_call_s=HOUR))).values()) == 120
