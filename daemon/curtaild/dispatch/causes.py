"""Why a plan is not on its target, or cannot be known to be."""

from collections import Counter

import numpy as np

from curtaild.arrays import OFF, Floats, Ints
from curtaild.calendar import MINUTE
from curtaild.dispatch.situation import ON_TARGET, Situation
from curtaild.programme.ineligibility import Ineligibility
from curtaild.programme.words import counted

_SOON_S = 30 * MINUTE
_RECENT_S = 30 * MINUTE  # or two intervals: a meter with no reading for so long is silent
_MOSTLY = 0.5


def cause_of(view: Situation, plan: Ints, aim_kw: Floats, *, short: bool, paused: bool, chosen: bool) -> str:
    """Empty if there is nothing to explain. `chosen`: the selection has just looked for a better plan."""
    if paused:
        return "an operator has paused dispatch"
    if view.event.is_test:
        return "this is a test, so those named are called and no others" + _held_back(view, plan)
    gap_kw = view.expected_kw(plan) - view.target_kw
    causes = []
    if short or gap_kw[0] < -view.allowed_under_kw:
        causes.append(_under(view, plan, gap_kw, aim_kw, chosen) + _held_back(view, plan))
    elif gap_kw[0] > ON_TARGET * view.target_kw[0] and not view.event.is_cap:
        causes.append(_over(view, plan, aim_kw, chosen))
    return ", and ".join(causes + unconfirmed(view))


def spare_kw(view: Situation, plan: Ints) -> Floats:
    """By customer: how much more it could shed, once it has ramped up."""
    shed_kw = view.forecast.shed_kw[:, view.steady_step]
    more_kw = np.nan_to_num(np.fmax.reduce(shed_kw, 0) - shed_kw[plan, np.arange(len(plan))])
    return np.where(view.eligible, more_kw, 0)


def _under(view: Situation, plan: Ints, gap_kw: Floats, aim_kw: Floats, chosen: bool) -> str:
    missing_kw, moment = -gap_kw[0], view.edges[0]
    if passing := _passing_cause(view, plan, missing_kw):
        return passing
    spare = spare_kw(view, plan)
    if spare.sum() < missing_kw:
        return "the available customers cannot shed more"
    if not view.portfolio.policy.reselect:
        return "re-selection is turned off"
    if spare[~view.locked].sum() < missing_kw:
        return "customers that could shed more are within their minimum on time"
    if spare[~view.locked & (view.start <= moment)].sum() < missing_kw:
        return "customers that could shed more must first be given notice"
    if view.target_kw[0] - aim_kw[0] >= _MOSTLY * missing_kw:
        return "the aim is lowered to even out energy delivered earlier"
    if not chosen:
        return "that is within the deadband, taken over the coming intervals"
    extra_kw = view.settled_kw[:, view.steady_step] - view.settled_kw[plan, view.steady_step, np.arange(len(plan))]
    helps = (extra_kw > 0) & (extra_kw < 2 * missing_kw) & (view.eligible & ~view.locked)
    if helps.any():
        return "calling more is not expected to be worth its cost and its uncertainty"
    return "no other choice of customers is expected to come closer"


def _passing_cause(view: Situation, plan: Ints, missing_kw: float) -> str:
    """Where the plan as it stands will soon close most of the gap."""
    serving, moment, rows = plan != OFF, view.edges[0], np.arange(len(plan))
    soon = view.edges[:-1] < view.start[serving].max(initial=moment) + _SOON_S
    expected_kw = view.expected_kw(plan)
    best = int(expected_kw[soon].argmax())
    if expected_kw[best] - expected_kw[0] < _MOSTLY * missing_kw:
        return ""
    shed_kw = np.nan_to_num(view.forecast.shed_kw[plan, :, rows])
    gain_kw, waiting = shed_kw[:, best] - shed_kw[:, 0], serving & (view.start > moment)
    last_start = view.portfolio.calendar.local(view.start[waiting].max(initial=moment))
    gains_kw = {
        f"{counted(int(waiting.sum()))} called must be given notice, until {last_start:%H:%M}": gain_kw[waiting].sum(),
        "the customers called are still ramping up": gain_kw[serving & ~waiting].sum(),
        "customers that were released are rebounding": gain_kw[~serving & view.counts].sum(),
    }
    gains_kw["loads that count stand above their baselines for now"] = (
        expected_kw[best] - expected_kw[0] - sum(gains_kw.values())
    )
    return max(gains_kw, key=lambda cause: gains_kw[cause])


def _over(view: Situation, plan: Ints, aim_kw: Floats, chosen: bool) -> str:
    serving, excess_kw = plan != OFF, view.expected_kw(plan)[0] - view.target_kw[0]
    caused_kw = np.nan_to_num(view.forecast.shed_kw[plan, 0, np.arange(len(plan))])
    if caused_kw[serving].sum() < _MOSTLY * excess_kw:
        return "the loads that count are under their baselines by themselves"
    if caused_kw[serving & ~view.locked].sum() < _MOSTLY * excess_kw:
        return "customers that could be released are within their minimum on time"
    if not view.portfolio.policy.reselect:
        return "re-selection is turned off"
    if aim_kw[0] - view.target_kw[0] >= _MOSTLY * excess_kw:
        return "the aim is raised to make up energy missed earlier"
    if not chosen:
        return "that is within the deadband, taken over the coming intervals"
    return "releasing anyone is not expected to track the coming intervals better"


def _held_back(view: Situation, plan: Ints) -> str:
    barred = Counter(view.ineligibility[(plan == OFF) & ~view.eligible & ~view.outside].tolist())
    counts = ", ".join(f"{count:,} {Ineligibility(why).words}" for why, count in barred.most_common(3))
    return f" ({counts})" if counts else ""


def unconfirmed(view: Situation) -> list[str]:
    """What the expected figure rests on, where that is mostly not measurement."""
    evidence, calendar = view.estimate.evidence, view.portfolio.calendar
    watched = view.counts if view.event.is_cap else view.option != OFF
    recent = evidence.readings.edges[1:] > evidence.now - max(_RECENT_S, 2 * calendar.interval_s)
    silent = watched & np.isnan(evidence.readings.kw[recent]).all(0)
    unknown = watched & ~silent & np.isnan(view.forecast.load_kw[0])
    if (silent | unknown).sum() <= _MOSTLY * watched.sum():
        return []
    of = f"of {counted(int(watched.sum()))}"
    if silent.sum() >= unknown.sum():
        return [f"that is unconfirmed, with no recent reading from {silent.sum():,} {of}"]
    return [f"that is unconfirmed, with no baseline for {unknown.sum():,} {of}"]
