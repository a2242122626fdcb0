"""One look at an event: is delivery on course and, if not, who should do what instead?"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from curtaild.arrays import OFF, Floats, Ints
from curtaild.calendar import HOUR
from curtaild.dispatch import rules, tradeoff
from curtaild.dispatch.causes import cause_of, spare_kw, unconfirmed
from curtaild.dispatch.portfolio import Portfolio
from curtaild.dispatch.situation import Situation, shortlist
from curtaild.programme.events import Event
from curtaild.settlement import delivery

_SETTLING_DEADBAND = 0.04  # for an interval after each change, so that fast meters cause no stream of small ones
_SHORTFALL = 0.02  # of the target,
_SHORTFALL_WITH_SPARE = 0.15  # or this while more could be called: a smaller miss is only the grain of the fleet
_FORGIVEN = 0.02  # of the event's energy: a smaller debt is not worth the tracking that it would cost
_FAILING = 0.3  # the chance of answering, below which a customer is named


class CapOutlook(NamedTuple):
    load_kw: float
    limit_kw: float


@dataclass(frozen=True)
class Review:
    """Arrays have an entry for each of `customers`."""

    customers: Ints
    before: Ints  # options, or OFF
    after: Ints
    promised_kw: Floats  # under `after`
    ineligibility: Ints
    target_kw: float
    expected_kw: float  # under `after`
    heading_kw: float  # delivery under `before`, in whichever of the next two steps it was further off,
    heading_target_kw: float  # and the target then
    shortfall_kw: float = 0  # under a cap: the load expected above it
    cause: str = ""  # why it is off its target, or cannot be known to be on it
    doubt: str = ""  # the part of `cause` that holds whatever is decided
    cap: CapOutlook | None = None
    spare_kw: float = 0  # how much more could be shed
    failing: tuple[int, ...] = ()  # customers under a command that seem not to answer, the largest loss first


def review(portfolio: Portfolio, event: Event, access: rules.Access, *, preview: bool = False) -> Review:
    """Before the start, only those are called whose notice or lead is due. A `preview` has the whole plan."""
    candidates = shortlist(portfolio, event, access)
    found = _review(Situation(portfolio, event, access, candidates), preview)
    if candidates is not None and found.shortfall_kw:
        return _review(Situation(portfolio, event, access), preview)
    return found


def _review(view: Situation, preview: bool) -> Review:
    portfolio, event, now = view.portfolio, view.event, view.portfolio.now
    before, target_kw = view.option, float(view.target_kw[0])
    if not len(before):
        reason = f"no customer is in group {event.group!r}" if event.group else "no customer is enrolled"
        if event.named_customers is not None:
            reason = "no customer is enrolled of those that it names"
        nobody = np.empty(0, int)
        return Review(nobody, nobody, nobody, np.empty(0), nobody, target_kw, 0, 0, target_kw, target_kw, reason)

    before_kw = view.expected_kw(before)
    paused = (portfolio.controls.mode != "running" or bool(event.trigger and event.trigger.parent_mode)) and not preview
    band_kw = portfolio.policy.make_up * view.target_kw
    aim_kw = view.target_kw + np.clip(_owed_kw(view), -band_kw, band_kw)
    after, chosen = (before, False) if paused else _next_plan(view, before_kw, aim_kw)
    if now < event.begins and not preview:
        next_chance = portfolio.calendar.start(portfolio.calendar.slot(now) + 1)
        notice_s = view.notice_s
        after = np.where(
            ((notice_s > 0) | (view.start < event.begins)) & (next_chance + notice_s > view.start) | (before != OFF),
            after,
            before,
        )

    after_kw, rows, promised_kw = view.expected_kw(after), np.arange(len(before)), view.forecast.promised_kw
    worst = view.first_step + int(np.abs(before_kw - view.target_kw)[view.near].argmax())
    lost_kw = np.where((before != OFF) & (view.estimate.strength.answering < _FAILING), promised_kw[rows, before], 0)
    failing = view.customers[np.argsort(-lost_kw, kind="stable")[: np.count_nonzero(lost_kw > 0)]]
    shortfall_kw = (
        _shortfall_kw(view, after, after_kw) if (preview or now >= event.begins) and not event.is_test else 0.0
    )
    cause = cause_of(view, after, aim_kw, short=shortfall_kw > 0, paused=paused, chosen=chosen)
    cap = CapOutlook(float(view.load_kw[0] - after_kw[0]), float(view.goal_kw[0])) if event.is_cap else None
    return Review(
        customers=view.customers,
        before=before,
        after=after,
        promised_kw=promised_kw[rows, after],
        ineligibility=view.ineligibility_with_turns(),
        target_kw=target_kw,
        expected_kw=float(after_kw[0]),
        heading_kw=float(before_kw[worst]),
        heading_target_kw=float(view.target_kw[worst]),
        shortfall_kw=shortfall_kw,
        cause=cause,
        doubt="".join(unconfirmed(view)),
        cap=cap,
        spare_kw=0 if paused else float(spare_kw(view, after).sum()) + _left_off_shortlist_kw(view),
        failing=tuple(failing.tolist()),
    )


def _left_off_shortlist_kw(view: Situation) -> float:
    """Only a parent asks, and for a large fleet it takes a moment."""
    if not (view.event.trigger and view.event.trigger.itemised and len(view.unlisted)):
        return 0.0
    return float(view.portfolio.deepest_kw(view.unlisted).sum())


def _next_plan(view: Situation, before_kw: Floats, aim_kw: Floats) -> tuple[Ints, bool]:
    """Also says whether the selection was run."""
    event, policy, now, near = view.event, view.portfolio.policy, view.portfolio.now, view.near
    if event.trigger and event.trigger.call_all is not None:
        return _everyone(view, event.trigger.call_all), True
    needed = aim_kw[view.first_step] > 0
    leaving = (view.option != OFF) & ~view.locked & (view.outside | (not needed))
    running, weights = np.where(leaving, OFF, view.option), tradeoff.step_weights(view)[near]
    replanned_at, deadband = event.progress.replanned_at, policy.deadband
    if replanned_at is not None and replanned_at > now - view.step_s:
        deadband = max(deadband, _SETTLING_DEADBAND)
    off_course = np.abs(before_kw - aim_kw * tradeoff.hedge(view))[near] @ weights > deadband * aim_kw[near] @ weights
    may_select = policy.reselect or not len(event.spells) or now <= event.begins
    if needed and may_select and (off_course or leaving.any()):
        return tradeoff.replan(view, aim_kw, running, leaving), True
    return running, False


def _everyone(view: Situation, strategy: str) -> Ints:
    """A test is to show what each does, so nobody is added for another or released for doing well."""
    fleet = view.portfolio.fleet
    options = np.nan_to_num(fleet.claims_kw[view.customers], nan=-1).argmax(1)
    if strategy:
        options = fleet.option_of(view.customers, np.full(len(options), fleet.strategies.numbers.get(strategy, OFF)))
    return np.asarray(np.where(view.eligible & (view.option == OFF), options, view.option))


def _owed_kw(view: Situation) -> float:
    """What would make up, by the end, the energy missed or overshot while the event had customers."""
    portfolio, event = view.portfolio, view.event
    if event.is_cap or not portfolio.policy.make_up:
        return 0.0
    result = delivery.settle(portfolio, event)
    # Scaling by the meters heard keeps a lost reading from counting as a debt.
    sizes = np.nan_to_num(np.abs(result.baselines.kw)) * result.share
    heard = (sizes * ~result.unmeasured).sum(1) / np.maximum(sizes.sum(1), 1e-9)
    missed_kw = delivery.targets_kw(portfolio, event, result.slots) * heard - result.reduction_kw.sum(1)
    owed_kwh = missed_kw.sum() * result.hours
    forgiven_kwh = _FORGIVEN * view.target_kw[0] * (event.end - event.start) / HOUR
    return float((owed_kwh - np.clip(owed_kwh, -forgiven_kwh, forgiven_kwh)) * HOUR / max(event.end - portfolio.now, 1))


def _shortfall_kw(view: Situation, after: Ints, after_kw: Floats) -> float:
    """What is missing now, and will still be in the next step. The first may only be ramping."""
    steps = [0, 0 if view.first_step else view.steady_step]
    if view.event.is_cap:
        return max(float((view.load_kw - after_kw - view.goal_kw)[steps].min()), 0.0)
    missing_kw = float((view.target_kw - after_kw)[steps].min())
    least = _SHORTFALL_WITH_SPARE if spare_kw(view, after).sum() >= missing_kw else _SHORTFALL
    return missing_kw if view.target_kw[0] and missing_kw > least * view.target_kw[0] else 0.0
