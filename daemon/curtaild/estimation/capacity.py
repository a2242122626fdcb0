"""The total of many customers on their deepest strategies, and the part of it that is firm."""

from dataclasses import dataclass, fields
from statistics import NormalDist

import numpy as np

from curtaild.arrays import OFF, Floats
from curtaild.estimation.estimate import Estimate
from curtaild.estimation.forecast import Forecast

_Z_90 = NormalDist().inv_cdf(0.9)
_UNPROVEN = 0.75  # claims err on the high side: of the doubt about a kind's factor, so much is taken off
_WEATHER = 0.4  # of each load's standard deviation, the share taken to be common to all


@dataclass(frozen=True)
class Deepest:
    """By customer: means over a window, on its deepest strategy."""

    expected_kw: Floats
    independent_kw2: Floats  # the variance that averages out between customers
    weather_kw: Floats  # standard deviations that do not: of the load,
    day_kw: Floats  # and of the day's factor, with all kinds taken to have their bad days together
    unproven_kw: Floats  # what may rest on claims alone

    @classmethod
    def of(cls, today: Estimate, ahead: Forecast) -> "Deepest":
        shed_kw = np.nan_to_num(ahead.shed_kw[:OFF].mean(1))
        deepest = shed_kw.argmax(0), np.arange(shed_kw.shape[1])
        expected_kw, load_kw2 = shed_kw[deepest].clip(0), np.nan_to_num(ahead.load_variance_kw2[:OFF].mean(1)[deepest])
        response_kw2 = np.nan_to_num(ahead.response_variance_kw2[:OFF].mean(1)[deepest])
        day_spreads = np.array([np.sqrt(day.variance) / day.mean for day in today.fit.days])
        kinds = today.evidence.strategies.kinds.T[deepest]
        day_kw = expected_kw * day_spreads[kinds]
        unproven_kw = -expected_kw * np.expm1(-_UNPROVEN * np.sqrt(today.evidence.fleet.factor_variance_of(kinds)))
        return cls(expected_kw, response_kw2 + load_kw2, _WEATHER * np.sqrt(load_kw2), day_kw, unproven_kw)

    @classmethod
    def joined(cls, parts: list["Deepest"]) -> "Deepest":
        columns = np.hstack([np.empty((len(fields(cls)), 0)), *(np.array(list(vars(part).values())) for part in parts)])
        return cls(*columns)

    def firm_kw(self, shares: Floats) -> float:
        """What these `shares` of the customers reach with 90% confidence, if their total is log-normal."""
        expected_kw = float(shares @ self.expected_kw)
        variance_kw2 = shares @ self.independent_kw2 + (shares @ self.weather_kw) ** 2 + (shares @ self.day_kw) ** 2
        spread = float(np.sqrt(np.log1p(variance_kw2 / max(expected_kw, 1e-9) ** 2)))
        return (expected_kw - float(shares @ self.unproven_kw)) * float(np.exp(-_Z_90 * spread - spread**2 / 2))
