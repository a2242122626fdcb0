"""Step 6: the day's factor g, which is how strongly all of one kind answer today (equation 4)."""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.estimation.experience import FleetExperience
from curtaild.estimation.hypotheses import STILL_ANSWERING, Hypotheses, weigh

_GRID = np.linspace(-4, 4, 17)  # in standard deviations of its logarithm
_SAMPLE = 500  # customers
_PEAKED = 0.4  # of the chance, on one point of the grid


@dataclass(frozen=True)
class DayFactor:
    mean: float
    variance: float
    log_evidence: float


def fit_day_factors(
    hypotheses: Hypotheses, kinds: Ints, fleet: FleetExperience, strength_variance: Floats
) -> list[DayFactor]:
    """By kind. `kinds` and the relative `strength_variance` are by called customer."""
    heard = hypotheses.information[STILL_ANSWERING] > 0
    return [
        _fit(hypotheses, np.flatnonzero(heard & (kinds == kind)), pool.day_spread, strength_variance)
        for kind, pool in enumerate(fleet.pools)
    ]


def _fit(hypotheses: Hypotheses, informative: Ints, spread: float, strength_variance: Floats) -> DayFactor:
    """Bayes' rule on a grid, from a log-normal prior with mean 1."""
    if not len(informative):
        return DayFactor(1.0, float(np.expm1(spread**2)), 0.0)
    sample = informative[:: 1 + len(informative) // _SAMPLE]

    def on_grid(grid: Floats) -> tuple[Floats, Floats]:
        factors = np.exp(spread * grid - spread**2 / 2)
        means = factors[:, None, None]
        posterior = weigh(hypotheses, means, strength_variance * means**2, sample)
        log_prior = np.log(grid[1] - grid[0]) - grid**2 / 2
        return factors, posterior.log_evidence.sum((1, 2), dtype=float) + log_prior

    factors, log_odds = on_grid(_GRID)
    odds = np.exp(log_odds - log_odds.max())
    if not odds.max() < _PEAKED * odds.sum():  # a large fleet pins it down between two points, so look closer
        factors, log_odds = on_grid(_GRID[odds.argmax()] + _GRID / 4)
        odds = np.exp(log_odds - log_odds.max())
    mean = float(factors @ odds / odds.sum())
    variance = float((factors - mean) ** 2 @ odds / odds.sum())
    return DayFactor(mean, variance, float(log_odds.max() + np.log(odds.sum())))
