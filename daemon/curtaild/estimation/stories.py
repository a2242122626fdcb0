"""Weigh the stories of what each called customer did: never came, left at some step, or still answers.

Under one story the meter shows the usual load, plus today's strays, less an unknown strength times a
known shape. The drift filter removes the strays, which leaves a regression with one unknown, so each
story's strength and likelihood have a closed form.
"""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.calendar import HOUR
from curtaild.estimation.drift import DriftFilter, Strays
from curtaild.estimation.response import REBOUND_S, Traits, decay

_DAY_FACTORS = np.linspace(-4, 4, 17)  # in standard deviations
_DAY_SAMPLE = 500


@dataclass(frozen=True)
class Stories:
    """Stories x customers. The first story is the no-show, the last is "still answering"."""

    chance: Floats  # before the meter is looked at
    shape_kw2: Floats  # the regression's sums, weighted by precision
    fit_kw2: Floats
    absorbed: Strays  # what the filter makes of each story's shape at strength 1
    owed_kw: Floats  # the rebound at the last step's end, at strength 1, of one who left
    unrest: Floats  # by customer: how many times its usual variance the meter has shown
    log_likelihood: Floats  # by customer, of the no-show


def tell(
    drift: DriftFilter, edges: Ints, surprises: Floats, shape_kw: Floats, on: Floats, traits: Traits, shows: Floats
) -> Stories:
    """`surprises` are the filter's, for usual less metered load; `shape_kw` is the reduction at strength 1."""
    steps = len(shape_kw)
    first = int(on.any(1).argmax()) if on.any() else steps
    leaves = np.arange(first, steps + 1)  # the first step without the customer
    # One who leaves during a step, or as it ends, is told as gone from the next.
    hazard = np.minimum(on[first:] * (np.diff(edges)[first:, None] / HOUR * traits.drop_out_per_hour), 0.5)
    stays = np.cumprod(1 - hazard, axis=0)
    chance = np.zeros((len(leaves) + 1, len(shows)))
    chance[0] = 1 - shows
    chance[1:-1] = shows * hazard * stays / (1 - hazard)
    chance[-1] = shows * (stays[-1] if len(stays) else 1)

    leaves = np.concatenate([[0], leaves])
    last_kw = np.vstack([np.zeros_like(shows, np.float32), shape_kw])[leaves].clip(0) * np.float32(traits.rebound)
    last_kw[[0, -1]] = 0
    rebound = decay(edges, edges[leaves], np.array(np.inf), REBOUND_S)
    absorbed = Strays(*np.zeros((2, *chance.shape), np.float32))
    shape_kw2, fit_kw2 = np.zeros((2, *chance.shape), np.float32)
    for step in range(steps):
        if step < first and not shape_kw[step].any() and not absorbed.drift.any():
            continue
        told_kw = np.where((leaves > step)[:, None], shape_kw[step], -rebound[step, :, None] * last_kw)
        absorbed, left = drift.step(step, absorbed, told_kw)
        weighted = left * drift.precision[step]
        shape_kw2 += weighted * left
        fit_kw2 += weighted * surprises[step]
    owed_kw = last_kw * np.exp((edges[leaves] - edges[-1]) / REBOUND_S)[:, None]

    # Real load has heavy tails. What no story explains shows a restless day, and weakens all of them.
    squares = (surprises**2 * drift.precision).sum(0)
    explained = (fit_kw2**2 + 2 * fit_kw2 - shape_kw2) / (1 + shape_kw2) + 2 * np.log(chance + 1e-30)
    unrest = drift.unrest((squares - explained.max(0).clip(0)).clip(0))
    scaled = np.log(np.where(drift.precision > 0, drift.precision / unrest, 1)).sum(0)
    return Stories(
        chance, shape_kw2 / unrest, fit_kw2 / unrest, absorbed, owed_kw, unrest, (scaled - squares / unrest) / 2
    )


@dataclass(frozen=True)
class Verdict:
    """Stories x customers."""

    chance: Floats
    strength: Floats
    strength_variance: Floats
    log_evidence: Floats  # by customer, relative to the no-show


def weigh(stories: Stories, mean: Floats, variance: Floats, among: Ints | slice = slice(None)) -> Verdict:
    """The stories' chances, when strengths were expected to be `mean` with this `variance`.

    Those two may have leading axes, to weigh under several expectations at once.
    """
    shape, fit = stories.shape_kw2[:, among], stories.fit_kw2[:, among]
    mean, variance = mean.astype(np.float32), variance[..., among].astype(np.float32)
    shrink = 1 + variance * shape
    odds = ((variance * fit**2 + 2 * mean * fit - mean**2 * shape) / shrink - np.log(shrink)) / 2
    odds += np.log(stories.chance[:, among] + 1e-300).astype(np.float32)
    top = odds.max(-2, keepdims=True)
    chance = np.exp(np.maximum(odds - top, -60))
    total = chance.sum(-2, keepdims=True)
    return Verdict(chance / total, (mean + variance * fit) / shrink, variance / shrink, top + np.log(total))


@dataclass(frozen=True)
class DayFactor:
    mean: float
    variance: float
    log_evidence: float


def day_factor(stories: Stories, spread: float, relative_variance: Floats) -> DayFactor:
    """How strongly the whole fleet answers today, relative to what was expected of it."""
    informed = np.flatnonzero(stories.shape_kw2[-1] > 0)
    among = informed[:: 1 + len(informed) // _DAY_SAMPLE]
    steps = _DAY_FACTORS
    for _ in range(2):
        factors = np.exp(spread * steps - spread**2 / 2)
        each = factors[:, None, None]
        odds = weigh(stories, each, relative_variance * each**2, among).log_evidence.sum((1, 2), dtype=float)
        odds += np.log(steps[1] - steps[0]) - steps**2 / 2
        chance = np.exp(odds - odds.max())
        if chance.max() < 0.4 * chance.sum():
            break
        steps = steps[chance.argmax()] + _DAY_FACTORS / 4  # a large fleet pins it down between two steps
    mean = float(factors @ chance / chance.sum())
    variance = float((factors - mean) ** 2 @ chance / chance.sum())
    return DayFactor(mean, variance, float(odds.max() + np.log(chance.sum())))
