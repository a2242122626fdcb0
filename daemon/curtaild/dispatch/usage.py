"""How much of its limits each customer has used."""

from typing import Literal

import numpy as np

from curtaild.arrays import Bools, Floats, Ints
from curtaild.calendar import PeriodLength
from curtaild.dispatch.portfolio import Portfolio
from curtaild.programme.events import Event


def events_served(portfolio: Portfolio, moment: int, length: PeriodLength, but: Event | None = None) -> Ints:
    """How many events each customer has served in the day or month of `moment`."""
    first, last = portfolio.calendar.period(moment, length)
    counts = np.zeros(len(portfolio.fleet), int)
    for other in portfolio.book.near(first, last):
        if other is not but:
            spells = other.served
            counts[spells["customer"][(spells["start"] < last) & (spells["end"] > first)]] += 1
    return counts


def at_limit(portfolio: Portfolio, event: Event, start: Ints, length: Literal["day", "month"]) -> Bools:
    """Who has served all the other events that it agreed to, in the day or month of its `start`."""
    limit, reached = portfolio.fleet.rule(f"max_events_per_{length}"), np.zeros(len(start), bool)
    for period in {portfolio.calendar.period(moment, length) for moment in np.unique(start[limit < np.inf]).tolist()}:
        counts = events_served(portfolio, period.start, length, but=event)
        reached |= (start >= period.start) & (start < period.end) & (counts >= limit)
    return reached


def served_this_year_s(portfolio: Portfolio) -> Floats:
    now = portfolio.now
    first = portfolio.calendar.period(now, "year").start
    spells = portfolio.book.spells(first, now)
    lengths = np.minimum(spells["end"], now) - np.maximum(spells["start"], first)
    return np.bincount(spells["customer"], lengths, len(portfolio.fleet)).astype(float)


def left_this_year_s(portfolio: Portfolio, start: Ints) -> Floats:
    limit: Floats = portfolio.fleet.rule("max_per_year_s")
    if np.isinf(limit).all():
        return limit
    next_year = start >= portfolio.calendar.period(portfolio.now, "year").end
    return limit - np.where(next_year, 0, served_this_year_s(portfolio))
