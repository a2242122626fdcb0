"""An event's status, and the sentences that explain decisions."""

from curtaild.arrays import OFF
from curtaild.calendar import HOUR
from curtaild.dispatch.planner import Review
from curtaild.dispatch.portfolio import Portfolio
from curtaild.programme.events import Event
from curtaild.programme.messages import Status
from curtaild.programme.words import counted, kw
from curtaild.settlement import delivery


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
    cause, heading_kw, target_kw = "", review.heading_kw, review.heading_target_kw
    if len(review.failing) and heading_kw < target_kw:
        more = f" and {len(review.failing) - 1:,} more are" if len(review.failing) > 1 else " is"
        cause = f" ({portfolio.fleet.ids.names[review.failing[0]]}{more} not responding)"
    return f"Delivery was heading for {kw(heading_kw)} against {kw(target_kw)}{cause}, so {done}."


def status_of(portfolio: Portfolio, event: Event) -> Status:
    result = delivery.settle(portfolio, event)
    return _while_open(event, result) if event.is_open else _once_over(portfolio, event, result)


def _while_open(event: Event, result: delivery.Settlement) -> Status:
    delivered_kw, silent = result.reduction_kw.sum(1), result.unmeasured.sum(1)
    latest = -1
    if len(silent) > 1 and silent[-1] > silent[-2] + (result.share[-1] > 0).sum() / 2:
        latest = -2  # the newest interval's readings are still on their way
    return Status(
        state=event.state,
        reason=event.cached.reason,
        target_kw=_rounded(event.cached.needed_kw),
        expected_kw=_rounded(event.cached.expected_kw),
        delivered_kw=_rounded(delivered_kw[latest]) if len(silent) else 0.0,
        delivered_kwh=_rounded(delivered_kw.sum() * result.hours),
        shortfall_kw=_rounded(event.cached.shortfall_kw),
        customers=int(event.spells["open"].sum()),
        customers_called=len(event.customers_called),
        silent_meters=int(silent[latest]) if len(silent) else 0,
    )


def _once_over(portfolio: Portfolio, event: Event, result: delivery.Settlement) -> Status:
    hours = (event.end - event.start) / HOUR
    if hours <= 0:
        return Status(event.state, event.cached.reason, _rounded(event.cached.needed_kw))
    slots = portfolio.calendar.slots(event.start, event.end)
    target_kwh = float(delivery.targets_kw(portfolio, event, slots).sum() * result.hours)
    delivered_kwh = float(result.reduction_kw.sum(1).sum() * result.hours)
    called, unheard = len(event.customers_called), int(result.unmeasured.any(0).sum())
    reason = f"{event.cached.reason} Delivered {kw(delivered_kwh, 'kWh')} of the {kw(target_kwh, 'kWh')} asked."
    if unheard:
        reason += f" Missing readings of {counted(unheard)} count as no reduction."
    return Status(
        state=event.state,
        reason=reason,
        target_kw=_rounded(target_kwh / hours),
        delivered_kw=_rounded(delivered_kwh / hours),
        delivered_kwh=_rounded(delivered_kwh),
        shortfall_kw=_rounded(max(target_kwh - delivered_kwh, 0) / hours),
        customers=called,
        customers_called=called,
        silent_meters=unheard,
    )


def _rounded(figure: float) -> float:
    return round(float(figure), 3) or 0.0  # never -0.0
