"""Baselines, against values worked out by hand. Each past day's load is its day of the month."""

from datetime import UTC, date, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from curtaild.calendar import DAY, HOUR, Calendar
from curtaild.dispatch.portfolio import Policy
from curtaild.programme.events import Event, Progress
from curtaild.programme.fleet import Customer, Fleet
from curtaild.programme.spells import SPELL
from curtaild.programme.terms import Terms
from curtaild.settlement import delivery
from curtaild.settlement.baseline import BaselineRule
from curtaild.simulation.rig import mean_readings, memory_dispatcher
from harness.timing import T0

TEN_DAYS = [14, 13, 10, 9, 8, 7, 6, 3, 2, 1]  # the working days before Wednesday 15 July 2026


def called(start, end, told=None):
    spells = np.array([(0, 0, told or start, start, end, 0, False)], SPELL)
    return Event(str(start), Terms(start, start, end), Progress("completed", spells))


def baseline(load=lambda when: when.day, start=T0, days=40, holidays=(), others=(), told=None, zone="UTC", **rule):
    calendar = Calendar(ZoneInfo(zone), holidays=holidays)
    rule = BaselineRule(**{"adjustment": "none"} | rule)
    dispatcher = memory_dispatcher(Fleet({"a": Customer({"s": 1})}), Policy(baseline=rule), calendar)
    edges = np.arange(start - int(days * DAY), start + 1, 900)
    kw = np.array([[load(calendar.local(moment))] for moment in edges[:-1].tolist()], float)
    dispatcher.take_readings(mean_readings(edges, kw))
    portfolio, event = dispatcher.portfolio, called(start, start + HOUR, told)
    portfolio.book.events |= {each.id: each for each in (event, *others)}
    portfolio.set_time(start)
    return delivery.baselines(portfolio, event, calendar.slots(start, start + HOUR), np.array([0])).kw[:, 0]


def test_ten_in_ten_is_the_mean_of_the_last_ten_working_days():
    assert baseline() == pytest.approx([np.mean(TEN_DAYS)] * 4)


def test_holidays_and_days_with_a_call_are_left_out():
    result = baseline(holidays={date(2026, 7, 3)}, others=[called(T0 - DAY, T0 - DAY + 900)])
    assert result == pytest.approx([np.mean([13, 10, 9, 8, 7, 6, 2, 1, 30, 29])] * 4)


def test_weekends_and_holidays_use_the_last_four_like_days():
    assert baseline(start=T0 + 3 * DAY) == pytest.approx([np.mean([12, 11, 5, 4])] * 4)
    assert baseline(holidays={date(2026, 7, 15)}) == pytest.approx([np.mean([12, 11, 5, 4])] * 4)


def test_days_beyond_the_lookback_are_not_used():
    assert baseline(lookback_days=5) == pytest.approx([np.mean([14, 13, 10])] * 4)


def test_high_x_of_y_ranks_days_by_the_events_hours():
    def load(when):
        return {14: 5, 13: 9, 10: 1, 9: 7, 8: 3}.get(when.day, 20) if when.hour == 12 else 30 - when.day

    assert baseline(load, keep=2, of=5) == pytest.approx([8] * 4)


@pytest.mark.parametrize(
    ("today_kw", "adjustment", "expected"),
    [(110, "ratio", 55), (150, "ratio", 60), (10, "ratio", 40), (150, "additive", 100), (150, "none", 50)],
)
def test_the_adjustment_looks_from_four_hours_to_one_hour_before(today_kw, adjustment, expected):
    def load(when):
        if 8 <= when.hour < 11:
            return today_kw if when.date() == date(2026, 7, 15) else 100
        return 300 if when.date() == date(2026, 7, 15) else 50

    assert baseline(load, adjustment=adjustment) == pytest.approx([expected] * 4)


def test_load_raised_after_being_told_does_not_raise_the_baseline():
    def load(when):
        return 120 if when >= datetime(2026, 7, 15, 9, tzinfo=UTC) else 100

    assert baseline(load, adjustment="ratio", told=T0 - 3 * HOUR) == pytest.approx([100] * 4)


def test_an_earlier_call_on_the_day_does_not_lower_the_baseline():
    def load(when):
        return 60 if (when.month, when.day, when.hour) == (7, 15, 9) else 100

    assert baseline(load, adjustment="ratio", others=[called(T0 - 3 * HOUR, T0 - 2 * HOUR)]) == pytest.approx([100] * 4)


def test_a_short_gap_is_bridged_and_a_long_one_takes_an_older_day():
    def load(hours):
        return lambda when: np.nan if (when.month, when.day) == (7, 14) and when.hour in hours else when.day

    assert baseline(load({12})) == pytest.approx([np.mean(TEN_DAYS)] * 4)
    assert baseline(load({11, 12, 13})) == pytest.approx([np.mean([*TEN_DAYS[1:], 30])] * 4)


def test_a_spike_does_not_spoil_the_baseline():
    assert baseline(lambda when: 32000 if (when.day, when.hour, when.minute) == (14, 12, 15) else 100) == pytest.approx(
        [100] * 4
    )


def test_fallbacks_for_little_history():
    assert baseline(days=2.5) == pytest.approx([13.5] * 4)
    assert baseline(start=T0 - 2 * DAY, days=2.5) == pytest.approx([11.5] * 4)  # a Monday, with only the weekend
    assert baseline(lambda when: when.hour, days=0.25) == pytest.approx([11] * 4)  # the hour before
    assert np.isnan(baseline(lambda _: np.nan)).all()


def test_days_line_up_by_the_wall_clock_across_a_clock_change():
    start = int(datetime(2026, 3, 10, 12, tzinfo=ZoneInfo("America/New_York")).timestamp())
    assert baseline(lambda when: when.hour, start, zone="America/New_York") == pytest.approx([12] * 4)


def test_hourly_intervals_start_on_the_local_hour():
    calendar = Calendar(ZoneInfo("Asia/Kolkata"), 3600)
    assert calendar.local(calendar.start(calendar.slot(T0))).minute == 0
