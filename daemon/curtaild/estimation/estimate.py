"""Steps 2 to 7 in order: what the meters say of today's loads and responses."""

from dataclasses import dataclass, replace

import numpy as np

from curtaild.arrays import OFF, Bools, Floats, Ints
from curtaild.estimation.day_factor import DayFactor, fit_day_factor
from curtaild.estimation.evidence import Evidence, Readings, Spells
from curtaild.estimation.hypotheses import Hypotheses, Posterior, fit_hypotheses
from curtaild.estimation.prior import Prior, prior_of
from curtaild.estimation.residuals import ResidualFilter, Residuals, Scales, scales_of
from curtaild.estimation.response import REACTION_S, Calls, Shape
from curtaild.estimation.strength import Strength, strength_today
from curtaild.estimation.traits import Traits
from curtaild.metering.series import middles

_TRANSIENT_DOUBT = 0.4  # of a ramp or a rebound
_STEADY_DOUBT = 0.02  # of a response, from one step to the next


@dataclass(frozen=True)
class Estimate:
    evidence: Evidence
    traits: Traits
    prior: Prior
    calls: Calls
    used: Bools  # the readings that were taken into account
    residual_filter: ResidualFilter
    residuals: Residuals  # at the last step, with the responses taken out
    variance_inflation: Floats  # by customer
    hypotheses: Hypotheses
    posterior: Posterior
    day: DayFactor
    strength: Strength
    rebound_kw: Floats  # by called customer: what those who left are expected to draw extra, now

    def log_likelihood(self) -> float:
        """Of the called customers' readings, under these traits."""
        return self.day.log_evidence + float(self.hypotheses.no_show_log_likelihood.sum(dtype=float))


def estimate(evidence: Evidence, trial: Traits | None = None) -> Estimate:
    """Under the fleet's traits or, to see how well others fit, under those on `trial`."""
    traits, readings, called = trial or evidence.fleet.traits, evidence.readings, evidence.spells.called

    prior = prior_of(evidence.claims_kw, evidence.reference, evidence.record, evidence.fleet.factor, traits)

    calls = _calls(evidence.spells, prior)
    shape = _shape_as_metered(calls, traits, readings, called)
    if trial:  # a trait must earn its place by fitting, not by adding to the noise
        shape = replace(shape, transient_kw=calls.shape(evidence.fleet.traits, readings.edges).transient_kw)
    level = evidence.reference[called].level(traits, evidence.usual.load_kw[:, called])

    below_usual_kw = evidence.usual.load_kw - readings.kw
    used = _usable(below_usual_kw, calls, readings, called)
    scales = _scales_as_metered(evidence, traits, shape, level)
    times = middles(readings.edges)
    residual_filter = ResidualFilter(times, scales, used)
    residuals, innovations_kw = residual_filter.run(np.nan_to_num(below_usual_kw))

    filter_of_called = ResidualFilter(times, scales.of(called), used[:, called])
    hypotheses = fit_hypotheses(
        filter_of_called,
        readings.edges,
        innovations_kw[:, called],
        shape.kw * level,
        calls.on(readings.edges),
        prior.shows[called],
        traits,
    )
    inflation = residual_filter.variance_inflation(residual_filter.chi_square(innovations_kw))
    inflation[called] = hypotheses.variance_inflation

    relative_variance = prior.strength_variance(traits)
    day = fit_day_factor(hypotheses, evidence.fleet.day_spread(traits), relative_variance[called])

    strength, posterior = strength_today(hypotheses, called, day, prior.shows, relative_variance)

    # The filter took part of each response for a residual. Now that the responses are known, give that back.
    expected = posterior.chance * posterior.strength
    residuals.drift[called] -= (expected * hypotheses.absorbed.drift).sum(0)
    residuals.swing[called] -= (expected * hypotheses.absorbed.swing).sum(0)
    return Estimate(
        evidence=evidence,
        traits=traits,
        prior=prior,
        calls=calls,
        used=used,
        residual_filter=residual_filter,
        residuals=residuals,
        variance_inflation=inflation,
        hypotheses=hypotheses,
        posterior=posterior,
        day=day,
        strength=strength,
        rebound_kw=(expected * hypotheses.rebound_kw).sum(0),
    )


def _calls(spells: Spells, prior: Prior) -> Calls:
    """A strategy that has left the customers file still shed what it shed, and must not pass for a low load."""
    kw = np.where(spells.option == OFF, spells.expected_kw, prior.kw[spells.called[spells.caller], spells.option])
    return Calls(spells.caller, spells.start, spells.end, kw)


def _shape_as_metered(calls: Calls, traits: Traits, readings: Readings, called: Ints) -> Shape:
    """A slow meter shows only the mean of the interval that fast ones split into minutes."""
    shape, slow = calls.shape(traits, readings.edges), readings.slow[called]
    if slow.any():
        shape.kw[readings.last_interval, slow] = shape.kw[readings.last_interval, slow].mean(0)
    return shape


def _usable(below_usual_kw: Floats, calls: Calls, readings: Readings, called: Ints) -> Bools:
    """Some answer at once and some after minutes, so a fast meter proves nothing just after a command."""
    too_soon = (np.diff(readings.edges) < REACTION_S)[:, None] & calls.just_told(readings.edges)
    too_soon[readings.last_interval, readings.slow[called]] = False
    usable: Bools = ~np.isnan(below_usual_kw)
    usable[:, called] &= ~too_soon
    return usable


def _scales_as_metered(evidence: Evidence, traits: Traits, shape: Shape, level: Floats) -> Scales:
    """Short steps are noisier, shedding hides some of the residuals, and a response adds doubt of its own."""
    readings, called, usual = evidence.readings, evidence.spells.called, scales_of(evidence.usual)
    noise_factor = readings.noise_factor
    noise = np.maximum(usual.noise * noise_factor, readings.minute_noise_kw * (noise_factor > 1))
    drift, swing = usual.drift.copy(), usual.swing.copy()

    visible = evidence.reference[called].visible(traits, shape.kw)
    drift[:, called] *= visible
    swing[:, called] *= visible
    doubt_kw = _TRANSIENT_DOUBT * shape.transient_kw * level * noise_factor + _STEADY_DOUBT * np.abs(shape.kw * level)
    noise[:, called] = np.hypot(noise[:, called] * visible, doubt_kw)
    return Scales(drift, swing, noise)
