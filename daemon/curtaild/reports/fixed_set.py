"""A load curve of the same customers throughout, which does not jump when one joins or its meter returns."""

from typing import NamedTuple

import numpy as np

from curtaild.arrays import Floats


class FixedSet(NamedTuple):
    customers: int
    baseline_kw: Floats
    metered_kw: Floats


def fixed_set(baseline_kw: Floats, metered_kw: Floats) -> FixedSet:
    """From intervals x customers: those who were heard whenever most were."""
    known = ~np.isnan(baseline_kw - metered_kw)
    shown = known.any(1) & (known.sum(1) >= known.sum(1).max(initial=0) / 2)
    members = known[shown].all(0)
    shown &= members.any()
    sums = (np.where(shown, kw[:, members].sum(1, dtype=float), np.nan) for kw in (baseline_kw, metered_kw))
    return FixedSet(int(members.sum()), *sums)
