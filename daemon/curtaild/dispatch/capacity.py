"""How many kW the fleet can offer for a window."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from curtaild.arrays import OFF
from curtaild.dispatch import rules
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
    expected_kw: float
    firm_kw: float  # reached with 90% confidence
    customers: int


def capacity(
    portfolio: Portfolio, start: int, end: int, group: str | None = None, event: Event | None = None
) -> Capacity:
    """Customers serving an event other than `event` are not on offer."""
    return list(capacity_in_steps(portfolio, start, end, group, event))[-1]


def capacity_in_steps(
    portfolio: Portfolio, start: int, end: int, group: str | None = None, event: Event | None = None
) -> Iterator[Capacity]:
    """The total so far, after each part of the fleet."""
    event = event or Event.supposed(start, end, group)
    access = rules.access(portfolio, event, foresee=True)
    available = np.flatnonzero((access.eligible) | (access.option != OFF))
    edges = np.unique(np.linspace(max(start, portfolio.now), end, _STEPS + 1).astype(int))
    yield Capacity(start, end, 0, 0, 0)
    if len(edges) < 2:  # the window is over
        return
    parts = []
    for first in range(0, len(available), _AT_ONCE):
        observed = Observation(portfolio, event, available[first : first + _AT_ONCE], portfolio.now)
        parts.append(Deepest.of(observed.estimate, observed.forecast(edges, access)))
    total = Deepest.joined(parts)
    yield Capacity(start, end, float(total.expected_kw.sum()), total.firm_kw(np.ones(len(available))), len(available))
