"""The load of the fleet or of one customer, against its baseline."""

import numpy as np

from curtaild.arrays import OFF, Ints
from curtaild.calendar import HOUR
from curtaild.dispatch.portfolio import Portfolio
from curtaild.metering.history import split_blocks
from curtaild.metering.series import known_mean
from curtaild.parsing.numbers import figure, figures
from curtaild.parsing.times import iso
from curtaild.settlement import delivery
from curtaild.web.views.common import View

_AHEAD_S = 2 * HOUR
_MOST_EVENTS = 200


def recent(portfolio: Portfolio, customers: Ints, hours: int) -> View:
    """In each interval, both sums are over the meters that were heard. With under half of them, there is no load."""
    calendar, now = portfolio.calendar, portfolio.now
    slots = calendar.slots(now - hours * HOUR, now + _AHEAD_S)
    metered_kw, of_heard_kw, of_all_kw, heard, with_baseline = np.zeros((5, len(slots)))
    for _, place, _ in split_blocks(customers):
        kw = portfolio.profiles.metered(slots, customers[place], calendar.day(now))
        (baseline_kw,) = portfolio.profiles.curves(["baseline_kw"], slots, customers[place])
        known = ~np.isnan(kw)
        metered_kw += np.nansum(kw, 1, dtype=float)
        # One with no history has no baseline, and must not pass for load above it.
        of_heard_kw += np.where(known, np.where(np.isnan(baseline_kw), kw, baseline_kw), 0).sum(1, dtype=float)
        of_all_kw += np.nansum(baseline_kw, 1, dtype=float)
        heard += known.sum(1)
        with_baseline += (~np.isnan(baseline_kw)).sum(1)
    is_over = calendar.edges(slots)[1:] <= now
    shown = is_over & (heard > 0) & (heard >= heard.max(initial=0) / 2)
    return {
        "edges": [iso(edge, calendar.zone) for edge in calendar.edges(slots).tolist()],
        "metered_kw": figures(np.where(shown, metered_kw, np.nan)),
        "baseline_kw": figures(np.where(with_baseline > 0, np.where(shown, of_heard_kw, of_all_kw), np.nan)),
        "meters_heard": heard.astype(int).tolist(),
        "customers": len(customers),
        "events": [
            {"event": event.id, "start": iso(event.start, calendar.zone), "end": iso(event.end, calendar.zone)}
            for event in portfolio.book.near(now - hours * HOUR, now + _AHEAD_S)
            if event.end > event.start
        ],
    }


def calls_of(portfolio: Portfolio, customer: int, most: int) -> list[View]:
    """Its latest, oldest first, with the mean that it delivered in each one's whole intervals."""
    calendar, names, calls = portfolio.calendar, portfolio.fleet.strategies.names, list[View]()
    for event in reversed(portfolio.book.near(0, np.inf)[-_MOST_EVENTS:]):
        spells = event.served[event.served["customer"] == customer]
        if len(calls) >= most:
            break
        if not len(spells):
            continue
        result = delivery.settle(portfolio, event, only=np.array([customer]))
        reduction_kw, edges = (result.baselines.kw - result.metered_kw).reshape(-1), calendar.edges(result.slots)
        for strategy, start, end, asked_kw in spells[::-1][["strategy", "start", "end", "expected_kw"]].tolist():
            during_kw = reduction_kw[(edges[:-1] >= start) & (edges[1:] <= end)]
            calls.append(
                {
                    "event": event.id,
                    "strategy": names[strategy] if strategy != OFF else "",
                    "start": iso(start, calendar.zone),
                    "end": iso(end, calendar.zone),
                    "asked_kw": figure(asked_kw) if event.trigger else None,
                    "delivered_kw": figure(known_mean(during_kw[:, None])[0]),
                }
            )
    return calls[:most][::-1]
