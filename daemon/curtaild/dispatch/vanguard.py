"""The first calls of a very large event, which need not wait for the estimator."""

import numpy as np

from curtaild.arrays import Ints
from curtaild.dispatch.portfolio import Portfolio
from curtaild.dispatch.rules import Access
from curtaild.programme.events import Event

SIZE = 10_000  # customers: publishing so many takes a good part of the time that the whole plan does
_MOST_OF_TARGET = 0.25


def vanguard(portfolio: Portfolio, event: Event, access: Access) -> Ints | None:
    """The largest of the first tier, where any plan would have far more customers than these. None otherwise."""
    policy, now, idle = portfolio.policy, portfolio.now, np.flatnonzero(access.eligible)
    if len(idle) < SIZE / _MOST_OF_TARGET or len(event.spells) or now < event.begins or event.is_cap or event.is_test:
        return None
    held = portfolio.controls.mode != "running" or (event.trigger and event.trigger.parent_mode)
    if held or policy.fair or not (policy.in_stages and policy.reselect):
        return None
    tiers = portfolio.fleet.rule("tier")[idle]
    idle = idle[(tiers == tiers.min()) & (portfolio.experience.records["misses_in_a_row"][idle] == 0)]
    size_kw = portfolio.deepest_kw(idle)
    largest = np.argsort(-size_kw, kind="stable")[:SIZE]
    edges = portfolio.calendar.edges(portfolio.calendar.slots(now, event.end)).clip(now, event.end)
    if len(largest) < SIZE or size_kw[largest].sum() > _MOST_OF_TARGET * event.terms.goal_kw(edges).min():
        return None
    return np.sort(idle[largest])
