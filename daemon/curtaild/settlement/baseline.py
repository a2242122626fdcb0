"""The settlement baseline: which days count, their mean, and the adjustment on the day."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from curtaild.arrays import Bools, Floats
from curtaild.calendar import HOUR
from curtaild.metering.series import known_mean

ADJUSTMENT_S = 3 * HOUR
ADJUSTMENT_LEAD_S = HOUR


@dataclass(frozen=True)
class BaselineRule:
    """The highest `keep` of the last `of` like days; 10-in-10 keeps them all."""

    keep: int = 10
    of: int = 10
    weekend_keep: int = 4
    weekend_of: int = 4
    lookback_days: int = 45
    adjustment: Literal["ratio", "additive", "none"] = "ratio"
    ratio_limit: float = 0.2

    @property
    def ranks_days(self) -> bool:
        return self.keep < self.of or self.weekend_keep < self.weekend_of

    def days(self, working: bool) -> tuple[int, int]:
        return (self.keep, self.of) if working else (self.weekend_keep, self.weekend_of)


def average_days(days_kw: Floats, keep: int, of: int, ranked_by: tuple[int, ...]) -> tuple[Floats, Bools]:
    """The baseline by position, and which days it used. `days_kw` is days x positions x customers, newest first."""
    usable = ~np.isnan(days_kw)
    if keep < of:
        level = known_mean(days_kw[:, list(ranked_by)] if ranked_by else days_kw, 1)
        recent = ~np.isnan(level) & (np.cumsum(~np.isnan(level), 0) <= of)
        rank = np.argsort(np.argsort(np.where(recent, -level, np.inf), 0, kind="stable"), 0)
        usable &= (recent & (rank < keep))[:, None]
    total, count = np.zeros(days_kw.shape[1:]), np.zeros(days_kw.shape[1:], np.int8)
    for kw, counts in zip(days_kw, usable, strict=True):
        counts &= count < keep
        count += counts
        total += np.where(counts, kw, 0)
    return (total / np.where(count > 0, count, np.nan)).astype(np.float32), np.asarray(usable.any(1))


def adjustment(rule: BaselineRule, baseline_kw: Floats, metered_kw: Floats) -> tuple[Floats, Floats]:
    """Each customer's factor and offset in kW, from the adjustment window's intervals."""
    both = ~np.isnan(baseline_kw) & ~np.isnan(metered_kw)
    expected, seen = (np.where(both, kw, 0).sum(0, dtype=float) for kw in (baseline_kw, metered_kw))
    factor, offset_kw = np.ones(len(seen)), np.zeros(len(seen))
    if rule.adjustment == "ratio":
        # A ratio means nothing for a site that exports on balance.
        np.divide(seen, expected, out=factor, where=expected > 0)
        factor = factor.clip(1 - rule.ratio_limit, 1 + rule.ratio_limit)
    elif rule.adjustment == "additive":
        offset_kw = (seen - expected) / np.maximum(both.sum(0), 1)
    return factor, offset_kw
