"""How long before an event it helps to start each customer."""

import numpy as np

from curtaild.arrays import Bools, Floats, Ints
from curtaild.dispatch.portfolio import Portfolio
from curtaild.estimation.response import REACTION_S, time_to_full_strength_s
from curtaild.kinds import Kind


def helpful_lead_s(portfolio: Portfolio) -> Floats:
    """By customer: time to come to full strength and, where that can be measured, to be replaced if it does not."""
    fleet, interval_s = portfolio.fleet, portfolio.calendar.interval_s
    lead_s = fleet.rule("lead_s")
    allowed = np.flatnonzero(lead_s)
    if not len(allowed):
        return lead_s
    strategies = portfolio.strategies(allowed)
    rising_s = time_to_full_strength_s(portfolio.experience.fleet.traits_of(strategies.kinds))
    measuring_s = (max(interval_s, REACTION_S) + fleet.rule("notice_s")[allowed]) * _heard_promptly(portfolio, allowed)
    # What a battery gives early, it lacks later.
    needed_s = rising_s + np.where(
        np.isfinite(strategies.energy_kwh) | (strategies.kinds == Kind.BATTERY), 0, measuring_s[:, None]
    )
    needed_s = np.where(np.isnan(strategies.claims_kw), 0, needed_s).max(1)
    lead_s[allowed] = np.minimum(lead_s[allowed], np.ceil(needed_s / interval_s) * interval_s)
    return lead_s


def _heard_promptly(portfolio: Portfolio, customers: Ints) -> Bools:
    """The newest interval's readings may be on their way, so the one before it will do."""
    calendar = portfolio.calendar
    slot = calendar.slot(portfolio.now)
    slots = range(slot - calendar.count(REACTION_S) - 1, slot)
    return np.asarray(~np.isnan(portfolio.history.read(slots, customers)).all(0))
