"""How many kW the fleet can offer for a window, beside the events that it has already taken on."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from curtaild.arrays import OFF, Floats, Ints
from curtaild.calendar import Period
from curtaild.dispatch import rules
from curtaild.dispatch.budget import Budget, Rota, finished_events, mean_target_kw, uncovered_kw
from curtaild.dispatch.observation import Observation
from curtaild.dispatch.portfolio import Portfolio
from curtaild.estimation.capacity import Deepest
from curtaild.metering.history import BLOCK
from curtaild.programme.events import Event

_STEPS = 8
_AT_ONCE = 5 * BLOCK  # customers


@dataclass(frozen=True)
class Capacity:
    """Means over the window, with every available customer on its deepest strategy."""

    start: int
    end: int
    expected_kw: float = 0.0
    firm_kw: float = 0.0  # reached with 90% confidence
    customers: int = 0
    committed_kw: float = 0.0  # taken off, for other events
    budget: Budget | None = None
    by_customer_kw: Floats | None = field(default=None, compare=False, repr=False)  # `expected_kw`, over the fleet


def capacity(
    portfolio: Portfolio, start: int, end: int, group: str | None = None, event_kw: float | None = None
) -> Capacity:
    """The budget is for events of `event_kw` or, without that, of the last one's size."""
    return next(offer for offer in capacity_in_steps(portfolio, start, end, group, event_kw) if offer)


def capacity_in_steps(
    portfolio: Portfolio,
    start: int,
    end: int,
    group: str | None = None,
    event_kw: float | None = None,
    *,
    at_usual_hours: bool = False,
) -> Iterator[Capacity | None]:
    """None after each part of the work, and last the result. The budget may be for the last event's hours."""
    if portfolio.children is not None:
        yield _of_children(portfolio, start, end, group)
        return
    others = portfolio.book.open()
    for offer in _offer(portfolio, Event.supposed(start, end, group), others):
        if offer is None:
            yield None
            continue
        window, past, budget = Period(start, end), finished_events(portfolio), None
        if event_kw is None and past:
            event_kw = mean_target_kw(portfolio, past[-1], past[-1].start, past[-1].end)
        if at_usual_hours and past:
            window = _next_at_its_hours(portfolio, past[-1])
        if event_kw:
            yield None
            budget = _rota(portfolio, others).spend(window, event_kw, portfolio.fleet.members(group))
        yield replace(offer, budget=budget)


def _of_children(portfolio: Portfolio, start: int, end: int, group: str | None) -> Capacity:
    """The sum of what those online last offered, each for its own coming window. Their bad days may come together."""
    members = portfolio.fleet.members(group).tolist()
    children = {n: own for n, own in (portfolio.children or {}).items() if n in members and own.online}
    by_customer_kw = np.zeros(len(portfolio.fleet))
    by_customer_kw[list(children)] = [own.expected_kw for own in children.values()]
    return Capacity(
        start,
        end,
        expected_kw=float(by_customer_kw.sum()),
        firm_kw=sum(own.firm_kw or 0 for own in children.values()),
        customers=sum(own.customers for own in children.values()),
        committed_kw=sum(own.committed_kw for own in children.values()),
        by_customer_kw=by_customer_kw,
    )


def _next_at_its_hours(portfolio: Portfolio, event: Event) -> Period:
    calendar, today = portfolio.calendar, portfolio.calendar.day(portfolio.now)
    wall_s = int(calendar.wall(np.array([event.start]))[1][0])
    start = calendar.at(today + (calendar.at(today, wall_s) < portfolio.now), wall_s)
    return Period(start, start + event.end - event.start)


def capacity_for(portfolio: Portfolio, event: Event) -> Capacity:
    """What a scheduled event can count on, after those that come before it or outrank it."""
    others = [
        other
        for other in portfolio.book.open()
        if other is not event and (other.end <= event.begins or (other.begins < event.end and other.rank < event.rank))
    ]
    return next(offer for offer in _offer(portfolio, event, others) if offer)


def available_kw(portfolio: Portfolio, supposed: Event) -> Floats:
    """By customer: what it is expected to give such an event, beside the others."""
    if portfolio.children is not None:
        offer = _of_children(portfolio, supposed.start, supposed.end, supposed.group)
    else:
        offer = next(offer for offer in _offer(portfolio, supposed, portfolio.book.open()) if offer)
    return np.zeros(len(portfolio.fleet)) if offer.by_customer_kw is None else offer.by_customer_kw


def _offer(portfolio: Portfolio, event: Event, others: list[Event]) -> Iterator[Capacity | None]:
    start, end = event.begins, event.end
    access = rules.access(portfolio, event, foresee=True)
    available = np.flatnonzero(access.eligible | (access.option != OFF))
    edges = np.unique(np.linspace(max(start, portfolio.now), end, _STEPS + 1).astype(int))
    if len(edges) < 2 or end <= portfolio.now:  # the window is over
        yield Capacity(start, end)
        return
    parts = []
    for first in range(0, len(available), _AT_ONCE):
        observed = Observation(portfolio, event, available[first : first + _AT_ONCE], portfolio.now)
        parts.append(Deepest.of(observed.estimate, observed.forecast(edges, access)))
        yield None
    deepest, window = Deepest.joined(parts), Period(int(edges[0]), end)

    overlapping = [other for other in others if other.begins < end and other.end > window.start]
    shares = _shares_beside(portfolio, overlapping, window, available, deepest.expected_kw)
    apart = [other for other in others if other not in overlapping]
    if apart and Rota.matters(portfolio):
        # The forecast has the limits as they stand, so take off only what those events use besides.
        before, after = (_rota(portfolio, events).shares_left(window)[available] for events in ([], apart))
        shares *= np.divide(after, before, out=np.ones(len(before)), where=before > 0)
    expected_kw = float(shares @ deepest.expected_kw)
    committed_kw = float(deepest.expected_kw.sum()) - expected_kw
    # The other events keep their kW on a bad day too, so all of the fleet's doubt falls on what is left.
    free = (shares > 0).astype(float)
    firm_kw = deepest.firm_kw(free) - float((free - shares) @ deepest.expected_kw)
    by_customer_kw = np.bincount(available, shares * deepest.expected_kw, len(portfolio.fleet)).astype(float)
    yield Capacity(
        start, end, expected_kw, max(firm_kw, 0), int(free.sum()), max(committed_kw, 0), None, by_customer_kw
    )


def _rota(portfolio: Portfolio, events: list[Event]) -> Rota:
    rota = Rota(portfolio)
    for event in sorted(events, key=lambda event: (event.begins, event.rank)):
        rota.book_event(event)
    return rota


def _shares_beside(
    portfolio: Portfolio, overlapping: list[Event], window: Period, available: Ints, expected_kw: Floats
) -> Floats:
    """By available customer: the share of its kW that these events leave. Each takes evenly from its group."""
    shares = np.ones(len(portfolio.fleet))
    if overlapping:
        size_kw = portfolio.deepest_kw(np.arange(len(shares)))
        size_kw[available] = expected_kw
    for other in overlapping:
        members = np.setdiff1d(other.addressed(portfolio.fleet), other.spells["customer"][other.spells["open"]])
        shared_time = (min(other.end, window.end) - max(other.begins, window.start)) / (window.end - window.start)
        needed_kw, free_kw = uncovered_kw(portfolio, other, *window), float(size_kw[members].sum())
        shares[members] -= min(needed_kw / max(free_kw, 1e-9), 1) * shared_time
    return shares[available].clip(0)
