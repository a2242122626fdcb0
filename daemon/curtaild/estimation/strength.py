"""Step 7: each customer's strength a from now on. It is 0 for one who never came or has left."""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.estimation.day_factor import DayFactor
from curtaild.estimation.hypotheses import STILL_ANSWERING, Hypotheses, Posterior, weigh


@dataclass(frozen=True)
class Strength:
    """By customer."""

    answering: Floats  # the chance that it still answers or, if it has not been called, that it would
    mean: Floats
    variance: Floats


def strength_today(
    hypotheses: Hypotheses, called: Ints, day: DayFactor, shows: Floats, relative_variance: Floats
) -> tuple[Strength, Posterior]:
    """Those not `called` are expected to answer with the day's factor. The rest are judged by their meters."""
    mean = np.full(len(shows), day.mean)
    variance = relative_variance * day.mean**2 + day.variance
    answering = shows.copy()

    posterior = weigh(hypotheses, np.array(day.mean), variance[called])
    answering[called] = posterior.chance[STILL_ANSWERING]
    mean[called] = posterior.strength[STILL_ANSWERING]
    variance[called] = posterior.strength_variance[STILL_ANSWERING]

    # So far these are of one who answers. Mix in the chance that it does not.
    mixed_mean = answering * mean
    mixed_variance = (answering * (variance + mean**2) - mixed_mean**2).clip(0)
    return Strength(answering, mixed_mean, mixed_variance), posterior
