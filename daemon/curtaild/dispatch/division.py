"""How a parent divides kW among its portfolios."""

import numpy as np

from curtaild.arrays import Floats


def _poured(total_kw: float, weights: Floats, room_kw: Floats) -> Floats:
    """By weight, until one is full; the others then share the rest. What finds no room is left over."""
    given_kw = np.zeros(len(weights))
    while (taking := (given_kw < room_kw) & (weights > 0)).any() and total_kw - given_kw.sum() > 1e-9 * total_kw:
        offered_kw = (total_kw - given_kw.sum()) * weights * taking / weights[taking].sum()
        given_kw = np.minimum(given_kw + offered_kw, room_kw)
    return given_kw


def shares_of(total_kw: float, firm_kw: Floats, ceilings_kw: Floats, most_kw: Floats) -> Floats:
    """They add up to 1. One that fell short stays at its ceiling while the others can make up for it.

    Beyond the most that all can do, the rest is asked of all, so that each does what it can.
    """
    weights = firm_kw + 1e-6 * (firm_kw.max(initial=0) or 1)
    if total_kw <= 0 or not len(weights):
        return np.asarray(weights / max(weights.sum(), 1e-300))
    given_kw = np.zeros(len(weights))
    for limits_kw in (np.minimum(ceilings_kw, most_kw), most_kw, np.full(len(weights), np.inf)):
        given_kw += _poured(total_kw - given_kw.sum(), weights, (limits_kw - given_kw).clip(0))
    return np.asarray(given_kw / given_kw.sum())
