"""How many kW the fleet can offer for a window."""

from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from curtaild.arrays import OFF
from curtaild.dispatch import rules
from curtaild.dispatch.evidence import Evidence
from curtaild.dispatch.outlook import Outlook
from curtaild.dispatch.portfolio import Portfolio
from curtaild.metering.history import BLOCK
from curtaild.programme.events import Event
from curtaild.programme.messages import Trigger

_Z_90 = NormalDist().inv_cdf(0.9)
_WEATHER = 0.4  # of each load's standard deviation, the share taken to be common to all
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
    event = event or Event("", "scheduled", start, end, start, Trigger("", start, end, group=group))
    access, traits = rules.access(portfolio, event, foresee=True), portfolio.experience.fleet.traits
    available = np.flatnonzero((access.bar == OFF) | (access.option != OFF))
    edges = np.unique(np.linspace(max(start, portfolio.now), end, _STEPS + 1).astype(int))
    expected_kw = own_kw2 = shared_kw = 0.0
    yield Capacity(start, end, 0, 0, 0)
    for first in range(0, len(available) if len(edges) > 1 else 0, _AT_ONCE):
        customers = available[first : first + _AT_ONCE]
        outlook = Outlook(Evidence(portfolio, event, customers, portfolio.now), traits)
        forecast = outlook.forecast(edges, access.start[customers], access.until[customers], access.option[customers])
        shed_kw = np.nan_to_num(forecast.shed_kw[:-1].mean(1))
        deepest = shed_kw.argmax(0), np.arange(len(customers))
        expected_kw += float(shed_kw[deepest].clip(0).sum(dtype=float))
        variance_kw2 = (forecast.response_variance_kw2 + forecast.load_variance_kw2)[:-1].mean(1)
        own_kw2 += float(np.nansum(variance_kw2[deepest], dtype=float))
        shared_kw += _WEATHER * float(np.nansum(np.sqrt(forecast.load_variance_kw2[:-1].mean(1)[deepest]), dtype=float))
        day_variance = outlook.day.variance / outlook.day.mean**2
        # The day's factor and the weather move everyone together. The total is taken as log-normal.
        spread = float(np.sqrt(np.log1p(day_variance + (own_kw2 + shared_kw**2) / max(expected_kw, 1e-9) ** 2)))
        firm_kw = expected_kw * float(np.exp(-_Z_90 * spread - spread**2 / 2))
        yield Capacity(start, end, expected_kw, firm_kw, first + len(customers))
