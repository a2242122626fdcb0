"""Step 5: weigh what each called customer did: never came, left at some step, or still answers (equations 5, 6).

Under one hypothesis the meter shows the usual load, less today's residuals, less an unknown strength times a
known shape. The filter takes the residuals out of both readings and shape, which leaves a regression with one
unknown. So each hypothesis's strength and likelihood have a closed form.
"""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.calendar import HOUR
from curtaild.estimation.residuals import ResidualFilter, Residuals
from curtaild.estimation.response import FOREVER, REBOUND_S, decay
from curtaild.estimation.traits import Traits

# The first axis of the arrays here: a no-show, then leaving before each step, then still answering.
NO_SHOW, STILL_ANSWERING = 0, -1
LEFT, CAME = slice(1, -1), slice(1, None)
_MOST_HAZARD = 0.5  # the chance of leaving within one step


@dataclass(frozen=True)
class Hypotheses:
    """Hypotheses x called customers."""

    chance: Floats  # before the meter is looked at
    information: Floats  # I: the filtered shape, squared and weighted by precision
    score: Floats  # S: the filtered shape times the innovations, weighted by precision
    absorbed: Residuals  # what the filter mistakes each shape for, at strength 1
    rebound_kw: Floats  # of one who left, at the last step's end and strength 1
    variance_inflation: Floats  # by customer
    no_show_log_likelihood: Floats  # by customer


def fit_hypotheses(
    residual_filter: ResidualFilter,
    edges: Ints,
    innovations_kw: Floats,
    shape_kw: Floats,
    on: Floats,
    shows: Floats,
    traits: Traits,
) -> Hypotheses:
    """`on` is the share of each step under a command, and `shows` each customer's chance of answering."""
    steps = len(shape_kw)
    first_called = int(on.any(1).argmax()) if on.any() else steps
    chance = _prior_chances(np.diff(edges)[first_called:], on[first_called:], shows, traits)
    gone_from = np.concatenate([[0], np.arange(first_called, steps + 1)])  # by hypothesis: the first step without it

    step_before_kw = np.vstack([np.zeros_like(shows, np.float32), shape_kw])[gone_from]
    peak_rebound_kw = step_before_kw.clip(0) * np.asarray(traits.rebound, np.float32)
    peak_rebound_kw[[NO_SHOW, STILL_ANSWERING]] = 0
    rebound_left = decay(edges, edges[gone_from], FOREVER, REBOUND_S)

    absorbed = Residuals.zeros(*chance.shape)
    information, score = np.zeros(chance.shape, np.float32), np.zeros(chance.shape, np.float32)
    for step in range(steps):
        if step < first_called and not shape_kw[step].any() and not absorbed.drift.any():
            continue  # nothing has happened yet, under any hypothesis
        present = (gone_from > step)[:, None]
        supposed_kw = np.where(present, shape_kw[step], -rebound_left[step, :, None] * peak_rebound_kw)
        absorbed, filtered_kw = residual_filter.update(step, absorbed, supposed_kw)
        weighted = filtered_kw * residual_filter.precision[step]
        information += weighted * filtered_kw
        score += weighted * innovations_kw[step]
    rebound_kw = peak_rebound_kw * np.exp((edges[gone_from] - edges[-1]) / REBOUND_S)[:, None]

    # Real load has heavy tails. What no hypothesis explains inflates today's variance, and weakens all of them.
    chi_square = residual_filter.chi_square(innovations_kw)
    inflation = residual_filter.variance_inflation((chi_square - _most_explained(information, score, chance)).clip(0))
    precision = residual_filter.precision
    log_precisions = np.log(np.where(precision > 0, precision / inflation, 1)).sum(0)
    log_likelihood = (log_precisions - chi_square / inflation) / 2
    return Hypotheses(
        chance, information / inflation, score / inflation, absorbed, rebound_kw, inflation, log_likelihood
    )


def _prior_chances(step_s: Ints, on: Floats, shows: Floats, traits: Traits) -> Floats:
    """One who leaves during a step, or as it ends, counts as gone for all of it."""
    hazard = np.minimum(on * (step_s[:, None] / HOUR * traits.drop_out_per_hour), _MOST_HAZARD)
    survival = np.cumprod(1 - hazard, axis=0)
    chance = np.zeros((len(on) + 2, len(shows)))
    chance[NO_SHOW] = 1 - shows
    chance[LEFT] = shows * hazard * survival / (1 - hazard)
    chance[STILL_ANSWERING] = shows * (survival[-1] if len(survival) else 1)
    return chance


def _most_explained(information: Floats, score: Floats, chance: Floats) -> Floats:
    """How much of the chi-square the best hypothesis takes away, for a strength of 1 give or take 1."""
    explained = (score**2 + 2 * score - information) / (1 + information) + 2 * np.log(chance + 1e-30)
    return np.asarray(explained.max(0).clip(0))


@dataclass(frozen=True)
class Posterior:
    """Hypotheses x customers, once the meter has been looked at."""

    chance: Floats
    strength: Floats
    strength_variance: Floats
    log_evidence: Floats  # by customer, relative to the no-show


def weigh(hypotheses: Hypotheses, mean: Floats, variance: Floats, among: Ints | slice = slice(None)) -> Posterior:
    """Bayes' rule, for strengths that were expected to be `mean` with this `variance` (equation 6).

    Those two may have leading axes, to weigh under several expectations at once.
    """
    information, score = hypotheses.information[:, among], hypotheses.score[:, among]
    mean, variance = mean.astype(np.float32), variance[..., among].astype(np.float32)
    shrinkage = 1 + variance * information
    log_odds = ((variance * score**2 + 2 * mean * score - mean**2 * information) / shrinkage - np.log(shrinkage)) / 2
    log_odds += np.log(hypotheses.chance[:, among] + 1e-300).astype(np.float32)
    highest = log_odds.max(-2, keepdims=True)
    odds = np.exp(np.maximum(log_odds - highest, -60))
    total = odds.sum(-2, keepdims=True)
    return Posterior(odds / total, (mean + variance * score) / shrinkage, variance / shrinkage, highest + np.log(total))
