"""The total of many customers on their deepest strategies, and the part of it that is firm."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from curtaild.arrays import OFF
from curtaild.estimation.day_factor import DayFactor
from curtaild.estimation.forecast import Forecast

_Z_90 = NormalDist().inv_cdf(0.9)
_WEATHER = 0.4  # of each load's standard deviation, the share taken to be common to all


@dataclass(frozen=True)
class Total:
    """Means over a window."""

    expected_kw: float = 0.0
    independent_kw2: float = 0.0  # the variance that averages out between customers
    common_kw: float = 0.0  # the standard deviation that does not

    def plus(self, more: Forecast) -> "Total":
        shed_kw = np.nan_to_num(more.shed_kw[:OFF].mean(1))
        deepest = shed_kw.argmax(0), np.arange(shed_kw.shape[1])
        variance_kw2 = (more.response_variance_kw2 + more.load_variance_kw2)[:OFF].mean(1)
        load_deviation_kw = np.sqrt(more.load_variance_kw2[:OFF].mean(1)[deepest])
        return Total(
            self.expected_kw + float(shed_kw[deepest].clip(0).sum(dtype=float)),
            self.independent_kw2 + float(np.nansum(variance_kw2[deepest], dtype=float)),
            self.common_kw + _WEATHER * float(np.nansum(load_deviation_kw, dtype=float)),
        )

    def firm_kw(self, day: DayFactor) -> float:
        """Reached with 90% confidence, if the total is log-normal. The day's factor moves everyone together."""
        own_variance = (self.independent_kw2 + self.common_kw**2) / max(self.expected_kw, 1e-9) ** 2
        spread = float(np.sqrt(np.log1p(day.variance / day.mean**2 + own_variance)))
        return self.expected_kw * float(np.exp(-_Z_90 * spread - spread**2 / 2))
