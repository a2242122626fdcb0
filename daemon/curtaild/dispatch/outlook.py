"""What the meters say of today's responses, and what each option would deliver from here on."""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.calendar import HOUR
from curtaild.dispatch.evidence import Evidence, Usual
from curtaild.estimation import response, stories
from curtaild.estimation.drift import DriftFilter, Scales, Strays
from curtaild.estimation.response import REBOUND_S, Traits

_UNSETTLED_DOUBT = 0.4  # of a ramp or a rebound
_STEADY_DOUBT = 0.02  # of a response, from one step to the next
_HIDDEN = 0.85  # of the strays in a share that is shed: not all, since the customer may not be answering


def _part(scales: Scales, among: Ints) -> Scales:
    return Scales(scales.drift[:, among], scales.swing[:, among], scales.noise[:, among])


@dataclass(frozen=True)
class Forecast:
    """Arrays are options x steps x customers, with "off" as the last option, or steps x customers."""

    load_kw: Floats  # with no command; NaN where nothing is known
    shed_kw: Floats
    response_variance_kw2: Floats  # from not knowing today's strength
    load_variance_kw2: Floats
    fresh_variance_kw2: Floats  # the part of the load's that no earlier reading could remove
    promised_kw: Floats  # customers x options: what a customer that answers is expected to shed


class Outlook:
    def __init__(self, evidence: Evidence, traits: Traits, usual: Usual | None = None) -> None:
        self.evidence, self.traits = evidence, traits
        edges, called = evidence.edges, evidence.called
        self.estimates = estimates = evidence.estimates(traits)
        self.calls = evidence.calls(estimates)
        usual = usual or evidence.usual(edges, as_measured=True)
        deviation_kw = usual.load_kw - evidence.metered_kw
        self.seen = ~np.isnan(deviation_kw)
        # Some answer at once and some after minutes, so a fast meter proves nothing just after a command.
        brevity = np.sqrt(evidence.portfolio.calendar.interval_s / np.diff(edges)).astype(np.float32)[:, None]
        reacting = (brevity > 1) & self.calls.just_told(edges)
        reacting[evidence.last_interval, evidence.coarse[called]] = False
        self.seen[:, called] &= ~reacting

        share_kw, unsettled_kw = self.calls.shape(traits, edges)
        if traits is not evidence.portfolio.experience.fleet.traits:
            # A trait on trial must earn its place by fitting, not by adding to the noise.
            unsettled_kw = self.calls.shape(evidence.portfolio.experience.fleet.traits, edges)[1]
        slow = evidence.coarse[called]
        if slow.any():
            share_kw[evidence.last_interval, slow] = share_kw[evidence.last_interval, slow].mean(0)
        level = evidence.level(traits, usual.load_kw[:, called], called)
        shape_kw = share_kw * level
        # Where a share of the load is shed, the meter shows that much less of the load's strays.
        visible = self._visible(share_kw, called)
        scales = Scales(usual.scales.drift.copy(), usual.scales.swing.copy(), usual.scales.noise.copy())
        scales.drift[:, called] *= visible
        scales.swing[:, called] *= visible
        unsure_kw = _UNSETTLED_DOUBT * unsettled_kw * level * brevity + _STEADY_DOUBT * np.abs(shape_kw)
        scales.noise[:, called] = np.hypot(scales.noise[:, called] * visible, unsure_kw)

        middles = (edges[1:] + edges[:-1]) / 2
        self.filtered_at = middles[-1]
        self.filter = DriftFilter(middles, scales, self.seen)
        self.strays, surprises = self.filter.run(np.nan_to_num(deviation_kw))
        own = DriftFilter(middles, _part(scales, called), self.seen[:, called])
        self.on = self.calls.on(edges)
        self.stories = stories.tell(
            own, edges, surprises[:, called], shape_kw, self.on, traits, estimates.shows[called]
        )

        self.unrest = self.filter.unrest((surprises**2 * self.filter.precision).sum(0))
        self.unrest[called] = self.stories.unrest

        spread = estimates.relative_variance + traits.event_spread**2 * (1 + estimates.relative_variance)
        day_spread = evidence.portfolio.experience.fleet.day_spread(traits)
        self.day = day = stories.day_factor(self.stories, day_spread, spread[called])
        variance = spread * day.mean**2 + day.variance
        self.verdict = verdict = stories.weigh(self.stories, np.array(day.mean), variance[called])

        # Today's strength: 0 for one who never came or has left, and the day's factor for the uncalled.
        self.answering = estimates.shows.copy()
        self.answering[called] = verdict.chance[-1]
        strength = np.full(len(variance), day.mean)
        strength[called], variance[called] = verdict.strength[-1], verdict.strength_variance[-1]
        self.strength = self.answering * strength
        self.strength_variance = (self.answering * (variance + strength**2) - self.strength**2).clip(0)
        weight = verdict.chance * verdict.strength
        self.strays.drift[called] -= (weight * self.stories.absorbed.drift).sum(0)
        self.strays.swing[called] -= (weight * self.stories.absorbed.swing).sum(0)
        self.owed_kw = (weight * self.stories.owed_kw).sum(0)

    def _visible(self, share_kw: Floats, among: Ints | slice) -> Floats:
        following = self.evidence.load_following(self.traits)[among]
        visible: Floats = (1 - _HIDDEN * following * share_kw).clip(0.3, 1.5)
        return visible

    def log_likelihood(self) -> float:
        return self.day.log_evidence + float(self.stories.log_likelihood.sum(dtype=float))

    def forecast(self, edges: Ints, start: Ints, until: Ints, current: Ints) -> Forecast:
        """For each option, commanded from `start` to `until`. The `current` option changes nothing."""
        evidence, traits, called = self.evidence, self.traits, self.evidence.called
        middles = (edges[1:] + edges[:-1]) / 2
        ahead_s, usual = middles - self.filtered_at, evidence.usual(edges)
        load_kw = usual.load_kw - self.strays.kw(usual.scales, ahead_s)
        level = evidence.level(traits, load_kw)

        moment = np.array([evidence.moment - 1, evidence.moment])
        served_s, reached_kw = np.zeros((2, len(start)), np.float32)
        served_s[called] = self.calls.served_s(moment[1:])[0]
        reached_kw[called] = self.calls.shape(traits, moment)[0][0].clip(0) / response.faded(traits, served_s[called])
        kw = np.vstack([self.estimates.kw.T, np.zeros(len(start), np.float32)])[:, None]
        times, which = np.unique(start + 1j * until, return_inverse=True)
        on = response.overlap(edges, times.real, times.imag)[:, which]
        ramping = response.decay(edges, times.real, times.imag, traits.ramp_s)[:, which] * np.float32(traits.ramp_share)
        after = response.decay(edges, times.imag, np.array(np.inf), REBOUND_S)[:, which] * np.float32(traits.rebound)
        serving_s = (np.clip(middles[:, None], times.real, times.imag) - times.real).astype(np.float32)[:, which]
        share_kw = (kw * (on - after) - (kw - reached_kw).clip(0) * ramping) * response.faded(
            traits, served_s + serving_s
        )
        released = response.decay(edges, moment[1:], np.array(np.inf), REBOUND_S) * np.float32(traits.rebound)
        share_kw[-1] = -reached_kw * released * response.faded(traits, served_s)
        share_kw[current[called], :, called] = self.calls.shape(traits, edges)[0].T

        shape_kw = share_kw * level
        leaving = traits.drop_out_per_hour / HOUR * serving_s
        shed_kw = shape_kw * (self.strength.clip(0).astype(np.float32) * np.exp(-leaving))
        owed_kw = self.owed_kw * response.decay(edges, evidence.edges[-1:], np.array(np.inf), REBOUND_S)
        load_kw[:, called] += owed_kw

        # An error in a strength went into the strays with the other sign, so they partly cancel.
        absorbed = Strays(self.stories.absorbed.drift[-1], self.stories.absorbed.swing[-1])
        visible = self._visible(share_kw, slice(None))
        exposed_kw = shape_kw.copy()
        exposed_kw[:, :, called] -= absorbed.kw(_part(usual.scales, called), ahead_s) * visible[:, :, called]
        soon_s = np.minimum(ahead_s, evidence.portfolio.calendar.interval_s)
        leaving_kw2 = shed_kw**2 * np.minimum(leaving, traits.drop_out_per_hour / 4)
        return Forecast(
            load_kw,
            shed_kw,
            exposed_kw**2 * self.strength_variance.astype(np.float32),
            visible**2 * self.unrest * self.filter.variance_kw2(usual.scales, ahead_s),
            visible**2 * self.unrest * self.filter.variance_kw2(usual.scales, soon_s) + leaving_kw2,
            self.estimates.kw * level.mean(0)[:, None],
        )
