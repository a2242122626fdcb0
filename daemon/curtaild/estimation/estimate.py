"""Steps 2 to 7 in order: what the meters say of today's loads and responses."""

from dataclasses import dataclass, replace

import numpy as np

from curtaild.arrays import OFF, Bools, Floats, Ints
from curtaild.estimation.candidates import Strategies
from curtaild.estimation.day_factor import DayFactor, fit_day_factors
from curtaild.estimation.evidence import Evidence, Readings
from curtaild.estimation.experience import FleetExperience
from curtaild.estimation.hypotheses import Hypotheses, Posterior, fit_hypotheses
from curtaild.estimation.prior import Prior, prior_of
from curtaild.estimation.residuals import ResidualFilter, Residuals, Scales, scales_of
from curtaild.estimation.response import REACTION_S, Calls, Shape
from curtaild.estimation.strength import Strength, posterior_of, strength_today
from curtaild.estimation.traits import Traits
from curtaild.kinds import Kind
from curtaild.metering.series import middles

_TRANSIENT_DOUBT = 0.4  # of a ramp or a rebound


@dataclass(frozen=True)
class Expected:
    """Steps 2 and 3: what the commands sent should have done."""

    prior: Prior
    calls: Calls
    traits: Traits  # by called customer, of the option in play
    shape: Shape
    level: Floats  # steps x called customers


@dataclass(frozen=True)
class Filtered:
    """Step 4, for the called customers."""

    residual_filter: ResidualFilter
    innovations_kw: Floats


@dataclass(frozen=True)
class Fit:
    """Steps 5 and 6: how the called customers' meters bear out what was expected."""

    kinds: Ints  # by called customer
    hypotheses: Hypotheses
    days: list[DayFactor]  # by kind
    posterior: Posterior

    def log_likelihood_by_kind(self) -> Floats:
        as_no_shows = np.bincount(self.kinds, self.hypotheses.no_show_log_likelihood, len(Kind))
        return np.asarray(as_no_shows + [day.log_evidence for day in self.days])

    def log_likelihood_by_customer(self) -> Floats:
        return np.asarray(self.hypotheses.no_show_log_likelihood + self.posterior.log_evidence[0])


@dataclass(frozen=True)
class Estimate:
    evidence: Evidence
    expected: Expected
    used: Bools  # the readings that were taken into account
    residual_filter: ResidualFilter
    filtered: Filtered
    residuals: Residuals  # at the last step, with the responses taken out
    variance_inflation: Floats  # by customer
    fit: Fit
    strength: Strength
    rebound_kw: Floats  # by called customer: what those who left are expected to draw extra, now

    @property
    def prior(self) -> Prior:
        return self.expected.prior


def estimate(evidence: Evidence) -> Estimate:
    readings, called, expected = evidence.readings, evidence.spells.called, _expect(evidence)

    below_usual_kw = evidence.usual.load_kw - readings.kw
    used = _usable(below_usual_kw, expected.calls, readings, called)
    scales, times = _scales_as_metered(evidence, expected), middles(readings.edges)
    residual_filter = ResidualFilter(times, scales, used)
    residuals, innovations_kw = residual_filter.run(np.nan_to_num(below_usual_kw))
    filtered = Filtered(residual_filter.of(called), innovations_kw[:, called])

    fit = _fit(evidence, expected, filtered)
    inflation = residual_filter.variance_inflation(residual_filter.chi_square(innovations_kw))
    inflation[called] = fit.hypotheses.variance_inflation

    # The filter took part of each response for a residual. Now that the responses are known, give that back.
    strengths = fit.posterior.chance * fit.posterior.strength
    residuals.drift[called] -= (strengths * fit.hypotheses.absorbed.drift).sum(0)
    residuals.swing[called] -= (strengths * fit.hypotheses.absorbed.swing).sum(0)
    return Estimate(
        evidence=evidence,
        expected=expected,
        used=used,
        residual_filter=residual_filter,
        filtered=filtered,
        residuals=residuals,
        variance_inflation=inflation,
        fit=fit,
        strength=strength_today(evidence, expected.prior, fit.posterior, fit.days),
        rebound_kw=(strengths * fit.hypotheses.rebound_kw).sum(0),
    )


def refit(today: Estimate, *, fleet: FleetExperience | None = None, strategies: Strategies | None = None) -> Fit:
    """Under other traits or other kinds. The filter stays, so they must fit better, and not just add to the noise."""
    evidence = today.evidence
    trial = replace(evidence, fleet=fleet or evidence.fleet, strategies=strategies or evidence.strategies)
    return _fit(trial, _expect(trial), today.filtered)


def _expect(evidence: Evidence) -> Expected:
    called = evidence.spells.called
    prior = prior_of(evidence.strategies, evidence.reference, evidence.record, evidence.fleet)
    calls, traits = _calls(evidence, prior), evidence.fleet.traits_of(evidence.kinds_called)
    level = evidence.reference[called].level(traits, evidence.usual.load_kw[:, called])
    return Expected(prior, calls, traits, _shape_as_metered(calls, evidence.readings, called), level)


def _fit(evidence: Evidence, expected: Expected, filtered: Filtered) -> Fit:
    edges, prior, kinds = evidence.readings.edges, expected.prior, evidence.kinds_called
    hypotheses = fit_hypotheses(
        filtered.residual_filter,
        edges,
        filtered.innovations_kw,
        expected.shape.kw * expected.level,
        expected.calls.on(edges),
        evidence.of_called(prior.shows),
        expected.traits,
    )
    days = fit_day_factors(hypotheses, kinds, evidence.fleet, evidence.of_called(prior.strength_variance))
    return Fit(kinds, hypotheses, days, posterior_of(evidence, prior, hypotheses, days))


def _calls(evidence: Evidence, prior: Prior) -> Calls:
    """A strategy that has left the customers file still shed what it shed, and must not pass for a low load."""
    spells, strategies = evidence.spells, evidence.strategies
    customers, gone = spells.called[spells.caller], spells.option == OFF
    cells = customers, np.where(gone, evidence.in_play[customers], spells.option)
    kw, left_kwh = np.where(gone, spells.expected_kw, prior.kw[cells]), strategies.energy_kwh[cells] - spells.drawn_kwh
    return Calls(
        spells.caller, spells.start, spells.end, kw, left_kwh, evidence.fleet.traits_of(strategies.kinds[cells])
    )


def _shape_as_metered(calls: Calls, readings: Readings, called: Ints) -> Shape:
    """A slow meter shows only the mean of the interval that fast ones split into minutes."""
    shape, slow = calls.shape(readings.edges), readings.slow[called]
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


def _scales_as_metered(evidence: Evidence, expected: Expected) -> Scales:
    """Short steps are noisier, shedding hides some of the residuals, and a response adds doubt of its own."""
    readings, called, usual = evidence.readings, evidence.spells.called, scales_of(evidence.usual)
    noise_factor = readings.noise_factor
    noise = np.maximum(usual.noise * noise_factor, readings.minute_noise_kw * (noise_factor > 1))
    drift, swing = usual.drift.copy(), usual.swing.copy()

    shape, level = expected.shape, expected.level
    visible = evidence.reference[called].visible(expected.traits, shape.kw)
    drift[:, called] *= visible
    swing[:, called] *= visible
    doubt_kw = _TRANSIENT_DOUBT * shape.transient_kw * level * noise_factor
    noise[:, called] = np.hypot(noise[:, called] * visible, doubt_kw)
    return Scales(drift, swing, noise)
