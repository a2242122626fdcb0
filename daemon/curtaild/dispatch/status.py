"""An event's status, and the sentences that explain decisions."""

import numpy as np

from curtaild.arrays import OFF
from curtaild.calendar import HOUR
from curtaild.dispatch.planner import Review
from curtaild.dispatch.portfolio import Portfolio
from curtaild.programme.events import Event
from curtaild.programme.messages import Status
from curtaild.settlement import delivery


def kw(value: float, unit: str = "kW") -> str:
    return f"{value:,.0f} {unit}" if abs(value) >= 100 else f"{value:.1f} {unit}"


def counted(count: int, noun: str = "customer") -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def explain_review(portfolio: Portfolio, review: Review, *, first: bool) -> str:
    before, after = review.before, review.after
    added, released = (int(((before == OFF) & (after != OFF)).sum()), int(((before != OFF) & (after == OFF)).sum()))
    switched = int((before != after).sum()) - added - released
    if first:
        return f"Called {counted(added)} for a target of {kw(review.target_kw)}."
    moves = [
        f"{verb} {counted(count)}"
        for verb, count in (("called", added), ("changed the strategy of", switched), ("released", released))
        if count
    ]
    done = ", ".join(moves[:-1]) + " and " + moves[-1] if len(moves) > 1 else moves[0]
    cause, (heading_kw, target_kw) = "", review.heading_kw
    if len(review.failing) and heading_kw < target_kw:
        more = f" and {len(review.failing) - 1:,} more are" if len(review.failing) > 1 else " is"
        cause = f" ({portfolio.fleet.ids.names[review.failing[0]]}{more} not responding)"
    return f"Delivery was heading for {kw(heading_kw)} against {kw(target_kw)}{cause}, so {done}."


def status_of(portfolio: Portfolio, event: Event) -> Status:
    result = delivery.settle(portfolio, event)
    delivered_kw = result.reduction_kw.sum(1)
    delivered_kwh = float(delivered_kw.sum() * result.hours)
    called, serving = len(np.unique(event.served["customer"])), int(event.spells["open"].sum())
    if event.is_open:
        # The newest interval's readings may still be on their way.
        silent = result.unmeasured.sum(1)
        latest = -2 if len(silent) > 1 and silent[-1] > silent[-2] + (result.share[-1] > 0).sum() / 2 else -1
        now_kw, unheard = (float(delivered_kw[latest]), int(silent[latest])) if len(silent) else (0.0, 0)
        figures = (event.needed_kw, event.expected_kw, now_kw, delivered_kwh, event.shortfall_kw)
        return Status(event.state, event.reason, *_rounded(figures), serving, called, unheard)

    hours = (event.end - event.start) / HOUR
    unheard = int(result.unmeasured.any(0).sum())
    if hours <= 0:
        return Status(event.state, event.reason, round(event.needed_kw, 3))
    slots = portfolio.calendar.slots(event.start, event.end)
    target_kwh = float(delivery.targets_kw(portfolio, event, slots).sum() * result.hours)
    reason = f"{event.reason} Delivered {kw(delivered_kwh, 'kWh')} of the {kw(target_kwh, 'kWh')} asked."
    if unheard:
        reason += f" Missing readings of {counted(unheard)} count as no reduction."
    means = (target_kwh / hours, 0, delivered_kwh / hours, delivered_kwh, max(target_kwh - delivered_kwh, 0) / hours)
    return Status(event.state, reason, *_rounded(means), called, called, unheard)


def _rounded(figures: tuple[float, float, float, float, float]) -> tuple[float, float, float, float, float]:
    a, b, c, d, e = (round(float(figure), 3) + 0.0 for figure in figures)
    return a, b, c, d, e
