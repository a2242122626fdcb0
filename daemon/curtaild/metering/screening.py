"""Which stored means can be believed, by the customer's own past."""

from typing import NamedTuple

import numpy as np

from curtaild.arrays import Floats

_SPIKE_TIMES, _SPIKE_KW = 10, 20.0
_UNUSUAL_TIMES, _UNUSUAL_KW = 4, 8.0


class Limits(NamedTuple):
    """By customer. Beyond the first two, a load is a meter's fault."""

    lowest_kw: Floats
    highest_kw: Floats
    highest_usual_kw: Floats  # stricter, for baselines: a false high there would be paid for as a reduction


def believable(days_kw: Floats) -> Limits:
    highs, lows = np.fmax.reduce(days_kw, 1), np.fmin.reduce(days_kw, 1)
    days, columns = (~np.isnan(highs)).sum(0), np.arange(highs.shape[1])
    # The second most extreme day, so that one spike does not vouch for itself.
    peak = -np.sort(-np.maximum(highs, -lows), 0)[np.minimum(1 + days // 4, len(highs) - 1), columns]
    export = np.sort(lows, 0)[min(1, len(lows) - 1)].clip(None, 0)
    return Limits(
        np.where(days >= 3, 3 * export - peak - _SPIKE_KW, -np.inf),
        np.where(days >= 3, _SPIKE_TIMES * peak + _SPIKE_KW, np.inf),
        np.where(days >= 3, _UNUSUAL_TIMES * peak + _UNUSUAL_KW, np.inf),
    )
