"""What must hold, judged only by what was published and by the customers' truth."""

import re
from datetime import timedelta
from itertools import pairwise

import numpy as np
import pytest

from harness.timing import NOON
from tests.service.simulated.draw import BASE_KW, ZONE
from tests.service.simulated.truth import FIRST_MINUTE, minute_of


def check_rules(day, name):
    rules, spells = day.setup.customers[name].rules, day.premises[name].spells()

    def limit(rule):
        return np.inf if rules[rule] == "" else rules[rule]

    assert not day.commands[name] or day.commands[name][-1][1]["action"] == "release", "never released"
    run_start, by_event, by_day = None, {}, {}
    for before, (start, end, _, event, told) in pairwise([None, *spells]):
        assert start - told >= rules["notice_minutes"]
        past_an_end = any(start <= minute <= end and end - minute <= 30 for minute in day.excused)
        assert end - start >= rules["min_on_minutes"] or past_an_end
        gap = start - before[1] if before else np.inf
        assert gap == 0 or gap >= rules["min_off_minutes"]
        assert not before or before[3] == event or gap >= 60 * rules["rest_hours"]
        run_start = run_start if gap == 0 else start
        by_event[event] = by_event.get(event, 0) + end - start
        assert max(end - run_start, by_event[event]) <= limit("max_call_minutes") + 1e-6
        for minute in np.arange(start, end, 0.5):
            local = (NOON + timedelta(minutes=minute)).astimezone(ZONE)
            opens, closes = rules["available_hours"].split("-")
            clock = f"{local:%H:%M}"
            assert opens <= clock < closes if opens < closes else not closes <= clock < opens
            assert {"mon-sun": True, "wed": local.weekday() == 2, "thu-sun": local.weekday() > 2}[
                rules["available_days"]
            ]
            by_day.setdefault(local.date(), set()).add(event)
    assert max(map(len, by_day.values()), default=0) <= limit("max_events_per_day")
    assert len(by_event) <= limit("max_events_per_month")
    assert sum(by_event.values()) <= 60 * limit("max_hours_per_year") + 1e-6


def figure_in(reason, pattern):
    return float(re.search(pattern.replace("#", r"(-?[\d,.]+)") + " kW", reason)[1].replace(",", ""))


def as_said(kw):
    return pytest.approx(kw, abs=0.51)


def check_status(day, status):
    """A reason must agree with the figures beside it, and with what is so."""
    reason, target_kw, expected_kw = status["reason"], status["target_kw"], status["expected_kw"]
    if status["state"] != "active":
        return
    is_cap, serving = "limit_kw" in status, _serving(day, status["id"])
    assert status["customers"] == len(serving)
    assert ("paused dispatch" in reason) == day.paused or "no customer is" in reason
    if "no change is needed" in reason:
        assert not status["shortfall_kw"]
        assert not serving or any(day.setup.customers[name].meter != "none" for name in serving) or is_cap
        assert is_cap or abs(expected_kw - target_kw) <= 0.05 * target_kw + 0.01
    if reason.startswith("Short by"):
        assert figure_in(reason, "Short by #") == as_said(status["shortfall_kw"])
        assert 0 < status["shortfall_kw"] <= target_kw - expected_kw + 0.01
    if reason.startswith("Expecting") and not is_cap:
        assert figure_in(reason, "Expecting #") == as_said(expected_kw)
        assert figure_in(reason, "against #") == as_said(target_kw)
    if "over the limit" in reason.lower() and is_cap:
        assert figure_in(reason, "(?:was|limit by) #") == as_said(status["shortfall_kw"])
    if "ramping" in reason:
        assert any(minute_of(command["start"]) > day.minute - 45 for command in serving.values())
    if "re-selection is turned off" in reason:
        assert "reselect = false" in day.setup.tables
    if day.setup.plain and len(day.terms) == 1 and not is_cap:
        on = [name for name, command in serving.items() if minute_of(command["start"]) <= day.minute]
        commanded_kw = sum(day.setup.customers[name].claims_kw[serving[name]["strategy"]] for name in on)
        assert expected_kw <= 1.25 * commanded_kw + 15, "it counts on kW that nobody is shedding"
        assert status["silent_meters"] <= sum(bool(own.unheard) for own in day.premises.values())


def _serving(day, event):
    latest = {name: commands[-1][1] for name, commands in day.commands.items() if commands}
    return {name: own for name, own in latest.items() if own["action"] == "curtail" and own["event"] == event}


def _is_exact(day, name, start, end):
    """Whether the daemon has been given all that it takes to know an interval's mean."""
    premises = day.premises[name]
    heard = not any(since < end and until > start for since, until in premises.unheard)
    return heard and premises.drawn.meter != "none" and day.setup.interval_s % premises.drawn.cadence_s == 0


def _intervals(day, report):
    """The event's own: each one's place in the report, start and end."""
    for index, interval in enumerate(report["intervals"]):
        if interval["phase"] != "rebound":
            start = minute_of(interval["start"])
            yield index, start, start + day.setup.interval_s / 60


def _put_off(day, event, start, end):
    return sum(max(min(until, end) - max(since, start), 0) for since, until in day.pauses[event]) >= end - start


def _share_after_lead(day, event, premises, start, end):
    """Of the time under a command in that interval."""

    def commanded(since, until):
        since, until = max(since, start), min(until, end, minute_of(day.statuses[event]["end"]))
        return sum(max(min(spell.end, until) - max(spell.start, since), 0) for spell in premises.spells())

    idle = [(-np.inf, minute_of(day.statuses[event]["start"])), *day.pauses[event]]
    return 1 - sum(commanded(*span) for span in idle) / (commanded(start, end) or np.inf)


def check_settlement(day, event):
    """The status, the report and the truth agree."""
    report, status = day.reports[event], day.statuses[event]
    assert status["delivered_kwh"] == pytest.approx(report["delivered_kwh"], abs=0.01)
    alone = len(day.terms) == 1 and day.setup.settlement == "called"
    for customer in report["customers"]:
        premises = day.premises[customer["customer"]]
        first_call = min((spell.start for spell in premises.spells() if spell.event == event), default=np.inf)
        for index, start, end in _intervals(day, report):
            quality, metered_kw = customer["quality"][index], customer["metered_kw"][index]
            if _put_off(day, event, start, end):
                assert quality == "not counted"
            elif alone:
                assert (quality != "not counted") == (first_call < end)
            if quality == "measured" and _is_exact(day, premises.name, start, end):
                assert metered_kw == pytest.approx(premises.load_kw([start, end])[0], abs=0.02)
            if quality in ("unmeasured", "not counted"):
                assert customer["delivered_kw"][index] == 0
            elif alone:
                assert customer["delivered_kw"][index] == pytest.approx(
                    (customer["baseline_kw"][index] - metered_kw) * _share_after_lead(day, event, premises, start, end),
                    abs=0.01,
                )
            if day.setup.plain and alone and quality == "measured":
                assert customer["baseline_kw"][index] == pytest.approx(BASE_KW, abs=0.01)
    if "cap" in report:
        _check_cap(day, report, status)
    else:
        silent = sum(
            any(
                own["quality"][index] == "unmeasured" and own["metered_kw"][index] is None
                for index, *_ in _intervals(day, report)
            )
            for own in report["customers"]
        )
        assert status["silent_meters"] == silent


def _check_cap(day, report, status):
    cap, group = report["cap"], day.terms["cap"].get("group")
    assert all(status[key] == cap[key] for key in ("peak_kw", "intervals_over", "intervals_unproven", "kwh_over"))
    assert (status["shortfall_kw"] > 0) == (cap["kwh_over"] > 0)
    members = [
        name for name in day.enrolled_at_close["cap"] if group in (None, day.setup.customers[name].rules["group"])
    ]
    members = {*members, *(own["customer"] for own in report["customers"])}
    surely_over = 0
    for index, start, end in _intervals(day, report):
        interval = report["intervals"][index]
        exact = all(_is_exact(day, name, start, end) and not day.premises[name].drawn.loses for name in members)
        if members and exact and interval["limit_kw"] is not None and start >= FIRST_MINUTE:
            true_kw = sum(day.premises[name].load_kw([start, end])[0] for name in members)
            assert interval["load_kw"] == pytest.approx(true_kw, abs=0.1)
            assert interval["excess_kw"] == pytest.approx(max(true_kw - interval["limit_kw"], 0), abs=0.1)
            surely_over += true_kw > interval["limit_kw"] + 0.1
    assert cap["intervals_over"] >= surely_over
    assert not surely_over or "stayed under" not in status["reason"]


def check_no_pile_up(day):
    """Nobody is called to start at a time that others, called before, already cover."""
    if not day.setup.plain or list(day.terms) != ["e0"] or len(set(day.targets_kw)) > 1:
        return
    spells = [(own.drawn.claims_kw[spell.strategy], spell) for own in day.premises.values() for spell in own.spells()]
    for _, late in spells:
        before_kw = sum(
            kw for kw, own in spells if own.told < late.told and own.start <= late.start and own.end >= late.end
        )
        assert before_kw <= 1.3 * day.targets_kw[0] + 5


def check_capacity(day):
    claims_kw = sum(max(own.claims_kw.values()) for own in day.setup.customers.values())
    for offer in day.capacities:
        assert 0 <= offer["firm_kw"] <= offer["expected_kw"] <= (1.15 if day.setup.plain else 1.8) * claims_kw
