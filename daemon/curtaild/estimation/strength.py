"""Step 7: each customer's strength a from now on. It is 0 for one who never came or has left."""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import Floats
from curtaild.estimation.day_factor import DayFactor
from curtaild.estimation.evidence import Evidence
from curtaild.estimation.hypotheses import STILL_ANSWERING, Hypotheses, Posterior, weigh
from curtaild.estimation.prior import Prior


@dataclass(frozen=True)
class Strength:
    answering: Floats  # by customer: the chance that it still answers or, if it has not been called, that it would
    mean: Floats  # customers x options
    variance: Floats


def expected_strength(evidence: Evidence, prior: Prior, days: list[DayFactor]) -> tuple[Floats, Floats]:
    """Customers x options: the mean and variance for one who answers, before its own meter is looked at."""
    kinds = evidence.strategies.kinds
    mean, day_variance = np.array([day.mean for day in days])[kinds], np.array([day.variance for day in days])[kinds]
    return mean, prior.strength_variance * mean**2 + day_variance


def posterior_of(evidence: Evidence, prior: Prior, hypotheses: Hypotheses, days: list[DayFactor]) -> Posterior:
    mean, variance = expected_strength(evidence, prior, days)
    return weigh(hypotheses, evidence.of_called(mean), evidence.of_called(variance))


def strength_today(evidence: Evidence, prior: Prior, posterior: Posterior, days: list[DayFactor]) -> Strength:
    """Those not called are expected to answer with their kind's factor. The rest are judged by their meters."""
    (mean, variance), answering, called = (
        expected_strength(evidence, prior, days),
        prior.shows.copy(),
        evidence.spells.called,
    )
    answering[called] = posterior.chance[STILL_ANSWERING, :, None]
    mean[called] = posterior.strength[STILL_ANSWERING, :, None]
    variance[called] = posterior.strength_variance[STILL_ANSWERING, :, None]

    # So far these are of one who answers. Mix in the chance that it does not.
    mixed_mean = answering * mean
    mixed_variance = (answering * (variance + mean**2) - mixed_mean**2).clip(0)
    return Strength(answering[np.arange(len(answering)), evidence.in_play], mixed_mean, mixed_variance)
