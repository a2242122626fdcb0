"""From a register's counts to power.

An unchanged count says only that less than a step was used, or that the meter has not looked again. So energy runs
from the first sight of one count to the first sight of the next. A count that stood still shows an idle load only
where the steps nearby show that the meter would have moved.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from curtaild.arrays import Bools, Floats, Ints, Records
from curtaild.calendar import HOUR
from curtaild.metering.counts import Counts
from curtaild.metering.readings import REGISTER, Spans, after, before, distinct, series_of

_NEGLIGIBLE_KW = 0.05
_ALIKE = 0.75  # two rates, the lesser as a share of the greater
_MORE = 1.5  # clearly so
_ON_TIME = 0.95  # of the time between a cached meter's counts
_IDLE_SHARE = 0.25  # of the usual load: a count that has not moved yet must show that the load is under this


class _Habits(NamedTuple):
    """By step: how the meter behaves around that time."""

    usual_kw: Floats  # the most; 0 if it has not been seen to move
    refresh_s: Floats  # the soonest that it moves again
    least_kwh: Floats  # its smallest step
    repeats: Bools  # it does not move with each message: it is coarse, or cached


def register_spans(points: Records, fresh: Bools, max_gap_s: float, faults: Counter[str]) -> Spans:
    """`points` are in order of series and time."""
    counts = Counts(points, fresh, max_gap_s).without_strays(faults)
    reset = before(counts.falls) & (counts.kwh < before(counts.kwh) / 2)
    counts.count(faults, "register_reset", reset)
    counts.count(faults, "register_fell", before(counts.falls) & ~reset)
    counts.count(faults, "spike", before(counts.leaps))
    if not counts.still_s.any():
        return _spans(counts, counts.sound, counts.first_seen, after(counts.first_seen), counts.step_kwh, counts.step_s)

    is_live = _is_live(counts)
    late = _seen_late(counts, is_live)
    habits = _habits(counts, counts.sound & ~late, is_live)
    sound = counts.sound & ~_mistimed(counts, habits, late)
    moving_s = np.clip(habits.refresh_s, counts.step_s - counts.still_s, counts.step_s)
    gradual = _is_gradual(counts, habits)
    stale = sound & ~gradual & _caught_up(counts, habits, moving_s)
    counts.count(faults, "stale_value", stale)
    short = counts.step_s <= max_gap_s
    even = sound & (gradual | (short & (stale | habits.repeats)))
    return Spans.joined(
        _spans(counts, even, counts.first_seen, after(counts.first_seen), counts.step_kwh, counts.step_s),
        *_idle_then_moving(counts, habits, sound & ~even & ~stale, moving_s),
        _not_moved_yet(counts, habits, stale),
    )


def _spans(counts: Counts, which: Bools, start: Floats, end: Floats, kwh: Floats, grain_s: Floats) -> Spans:
    hours = (end[which] - start[which]).clip(1e-3) / HOUR
    kw = kwh[which] / hours
    slack_kw = counts.resolution_kwh[which] / hours
    held = np.zeros(len(kw), bool)
    return Spans(counts.source[which], start[which], end[which], kw, held, grain_s[which], kw - slack_kw, kw + slack_kw)


def _is_live(counts: Counts) -> Bools:
    """Around this step, the count has moved with two messages running."""
    quick = counts.sound & (counts.still_s == 0)
    twice = quick & after(quick) & ~after(counts.follows_silence)
    is_live = counts.nearby(np.maximum, np.ones(len(quick)), twice, 0) > 0
    return np.asarray(is_live | before(is_live & counts.sound))


def _seen_late(counts: Counts, is_live: Bools) -> Bools:
    """Counts that may have been there for a while: after a silence or, from a cache, after a longer wait than usual."""
    long_wait = (counts.still_s > 0) & (counts.step_s * _ON_TIME > before(counts.step_s))
    return np.asarray(~before(counts.sound) | counts.follows_silence | (before(long_wait) & ~is_live))


def _habits(counts: Counts, typical: Bools, is_live: Bools) -> _Habits:
    refresh_s = counts.nearby(np.minimum, counts.step_s, typical, np.inf)
    return _Habits(
        usual_kw=counts.nearby(np.maximum, np.abs(counts.step_kw), typical, 0),
        refresh_s=refresh_s,
        least_kwh=counts.nearby(np.minimum, np.abs(counts.step_kwh), typical, np.inf),
        repeats=np.isfinite(refresh_s) & ~is_live & (counts.nearby(np.maximum, counts.still_s, typical, 0) > 0),
    )


def _mistimed(counts: Counts, habits: _Habits, late: Bools) -> Bools:
    """The steps on either side of a count that was already old when it was first seen."""
    unknown_habits = np.isinf(habits.refresh_s) & ((counts.still_s > 0) | (after(counts.still_s) > 0))
    too_soon = habits.repeats & (counts.step_s < _ON_TIME * habits.refresh_s)
    too_soon &= (np.abs(counts.step_kwh) > _MORE * counts.resolution_kwh) | ~before(counts.sound)
    mistimed = late & counts.sound & (unknown_habits | too_soon)
    return np.asarray(mistimed | after(mistimed))


def _is_gradual(counts: Counts, habits: _Habits) -> Bools:
    """The meter could not have shown this energy any sooner."""
    size_kwh = np.abs(counts.step_kwh)
    as_always = (size_kwh <= _MORE * habits.least_kwh) | (counts.step_s <= _MORE * habits.refresh_s)
    return np.asarray(
        (counts.still_s == 0) | (size_kwh <= _MORE * counts.resolution_kwh) | (habits.repeats & as_always)
    )


def _caught_up(counts: Counts, habits: _Habits, moving_s: Floats) -> Bools:
    """The step makes up for the time that the count stood still: the meter had stopped, and the load had not."""
    even_kw = np.abs(counts.step_kw)
    sudden_kw = (np.abs(counts.step_kwh) - counts.resolution_kwh) / moving_s * HOUR

    def alike(other_kw: Floats) -> Bools:
        return np.asarray(np.minimum(even_kw, other_kw) > _ALIKE * np.maximum(even_kw, other_kw))

    earlier_kw, later_kw = (shift(np.where(counts.sound, even_kw, 0)) for shift in (before, after))
    steady = (alike(earlier_kw) & alike(before(earlier_kw))) | (alike(later_kw) & alike(after(later_kw)))
    return np.asarray(steady | (even_kw > _ALIKE * habits.usual_kw) | (sudden_kw > _MORE * habits.usual_kw))


def _at_most_kwh(step_kwh: Floats, seconds: Floats) -> Floats:
    """While a count stands still, nearly a step may be used. Taking that never makes up a reduction."""
    return np.where(step_kwh * HOUR <= _NEGLIGIBLE_KW * seconds, 0, step_kwh)


def _idle_then_moving(counts: Counts, habits: _Habits, which: Bools, moving_s: Floats) -> tuple[Spans, Spans]:
    end, idle_s = after(counts.first_seen), np.where(which, counts.step_s, 0) - np.where(which, moving_s, 0)
    share_kwh = counts.step_kwh * idle_s / counts.step_s
    idle_kwh = np.minimum(_at_most_kwh(counts.resolution_kwh, idle_s), share_kwh.clip(0))
    woke = counts.first_seen + idle_s
    return (
        _spans(counts, which & (idle_s > 0), counts.first_seen, woke, idle_kwh, habits.refresh_s),
        _spans(counts, which, woke, end, counts.step_kwh - idle_kwh, moving_s),
    )


def _not_moved_yet(counts: Counts, habits: _Habits, stale: Bools) -> Spans:
    """Counts that stand still, with no step after them to say why."""
    still_s = counts.still_s
    step_kwh = np.where(habits.repeats, habits.least_kwh, counts.resolution_kwh)
    kwh = _at_most_kwh(step_kwh, still_s)
    longer_than_ever = still_s > 2 * counts.nearby(np.maximum, still_s, stale, 0)
    far_under_usual = (habits.usual_kw > 0) & ((kwh == 0) | (kwh * HOUR <= _IDLE_SHARE * habits.usual_kw * still_s))
    idle = (far_under_usual & longer_than_ever) | ((kwh == 0) & (still_s >= counts.max_gap_s))
    # A register at 0 is a meter that has not started. Export that is not counted yet makes up no reduction.
    is_export = counts.source["sign"] < 0
    idle = (idle & (counts.kwh != 0) & ~before(counts.falls | counts.leaps)) | is_export
    which = idle & (still_s > 0) & (~counts.has_step | counts.falls)
    grain_s = np.where(habits.repeats, habits.refresh_s, counts.cadence_s)
    return _spans(counts, which, counts.first_seen, counts.last_seen, np.where(is_export, 0, kwh), grain_s)


class Unsettled(NamedTuple):
    """Customers, sorted, whose counts cannot be judged from a few hours of them."""

    always: Ints
    unless_known_idle: Ints


def _only_rise(points: Records) -> bool:
    """In the order that they came, which is quicker to see than to put them in order of time."""
    series = series_of(points)
    order = np.argsort(series, kind="stable")
    rises = (np.diff(points["value"][order]) > 0) & (np.diff(points["time"][order]) > 0)
    return bool((rises | (np.diff(series[order]) != 0)).all())


def unsettled(points: Records, max_gap_s: float) -> Unsettled:
    points = points[points["kind"] == REGISTER]
    if _only_rise(points):
        return Unsettled(np.empty(0, int), np.empty(0, int))
    counts = Counts(points[distinct(points)], np.zeros(len(points), bool), max_gap_s)
    long_still, customers = counts.still_s > max_gap_s / 2, counts.source["customer"]
    coarse = (counts.source["sign"] > 0) & (_at_most_kwh(counts.resolution_kwh, counts.still_s) > 0)
    always = counts.falls | (long_still & (counts.has_step | coarse))
    return Unsettled(np.unique(customers[always]), np.unique(customers[long_still]))
