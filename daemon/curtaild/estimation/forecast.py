"""Step 8: what each option of each customer would deliver from here on, and how sure that is."""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import OFF, Floats, Ints
from curtaild.calendar import HOUR
from curtaild.estimation.estimate import Estimate
from curtaild.estimation.hypotheses import STILL_ANSWERING
from curtaild.estimation.residuals import Residuals, scales_of
from curtaild.estimation.response import FOREVER, REBOUND_S, Response, decay, faded
from curtaild.estimation.usual_load import UsualLoad
from curtaild.metering.series import middles


@dataclass(frozen=True)
class Offer:
    """By customer: the command that it would get."""

    start: Ints
    until: Ints
    current: Ints  # the option that it follows now, or OFF. Choosing that one changes nothing.
    drawn_kwh: Floats  # from its battery in this event, until now


@dataclass(frozen=True)
class Forecast:
    """Options x steps x customers, with "off" as the last option, unless they say otherwise."""

    load_kw: Floats  # steps x customers, with no command; NaN where nothing is known
    shed_kw: Floats
    response_variance_kw2: Floats  # from not knowing today's strength
    load_variance_kw2: Floats
    fresh_variance_kw2: Floats  # the part of the load's that no earlier reading could remove
    promised_kw: Floats  # customers x options: what a customer that answers is expected to shed


def forecast(today: Estimate, edges: Ints, usual: UsualLoad, offer: Offer) -> Forecast:
    """For the steps between `edges`, which `usual` is for."""
    evidence, called = today.evidence, today.evidence.spells.called
    readings, scales = evidence.readings, scales_of(usual)
    ahead_s = middles(edges) - middles(readings.edges)[-1]

    load_kw = usual.load_kw - today.residuals.kw(scales, ahead_s)
    # "Off" is the end of the option in play, and has its traits.
    kinds = evidence.strategies.kinds
    in_play = np.arange(len(kinds)), evidence.in_play
    traits = evidence.fleet.traits_of(np.vstack([kinds.T, kinds[in_play]])[:, None])
    level = np.broadcast_to(evidence.reference.level(traits, load_kw), (kinds.shape[1] + 1, *load_kw.shape))
    load_kw[:, called] += today.rebound_kw * decay(edges, readings.edges[-1:], FOREVER, REBOUND_S)

    def with_off(by_option: Floats) -> Floats:
        return np.vstack([by_option.T, by_option[in_play]]).astype(np.float32)[:, None]

    serving_s = (np.minimum(middles(edges)[:, None], offer.until) - offer.start).clip(0).astype(np.float32)
    at_reference_kw = _option_shapes(today, edges, offer, serving_s)
    shape_kw = at_reference_kw * level
    drop_out_risk = traits.drop_out_per_hour / HOUR * serving_s
    shed_kw = shape_kw * (with_off(today.strength.mean).clip(0) * np.exp(-drop_out_risk))

    # An error in a strength went into the residuals with the other sign, so at the meter they partly cancel.
    visible, absorbed = evidence.reference.visible(traits, at_reference_kw), today.fit.hypotheses.absorbed
    if_answering = Residuals(absorbed.drift[STILL_ANSWERING], absorbed.swing[STILL_ANSWERING])
    exposed_kw = shape_kw.copy()
    exposed_kw[:, :, called] -= if_answering.kw(scales.of(called), ahead_s) * visible[:, :, called]

    variance_factor = visible**2 * today.variance_inflation
    one_interval_s = np.minimum(ahead_s, readings.interval_s)
    return Forecast(
        load_kw=load_kw,
        shed_kw=shed_kw,
        response_variance_kw2=exposed_kw**2 * with_off(today.strength.variance),
        load_variance_kw2=variance_factor * today.residual_filter.variance_kw2(scales, ahead_s),
        fresh_variance_kw2=variance_factor * today.residual_filter.variance_kw2(scales, one_interval_s),
        promised_kw=today.prior.kw * level[:OFF].mean(1).T,
    )


def _option_shapes(today: Estimate, edges: Ints, offer: Offer, serving_s: Floats) -> Floats:
    """Equation 3 for every option, at the reference load. A customer that serves already ramps only by the step up."""
    evidence, calls, option_kw = today.evidence, today.expected.calls, today.prior.kw
    strategies, called, rows = evidence.strategies, evidence.spells.called, np.arange(len(option_kw))
    served_s = np.zeros(len(rows), np.float32)
    (served_s[called],) = calls.served_s(np.array([evidence.now]))
    goes_straight_on = (offer.current != OFF) & (offer.start <= evidence.now)
    current_kw = np.where(goes_straight_on, option_kw[rows, offer.current], 0)

    shape_kw = np.zeros((option_kw.shape[1] + 1, *serving_s.shape), np.float32)
    for option, kw in enumerate(option_kw.T):
        traits = evidence.fleet.traits_of(strategies.kinds[:, option])
        left_kwh = strategies.energy_kwh[:, option] - offer.drawn_kwh
        response = Response(offer.start, offer.until, FOREVER, kw, (kw - current_kw).clip(0), left_kwh, traits)
        shape_kw[option] = response.unfaded(edges).kw * faded(traits, served_s + serving_s)

    # What earlier commands leave behind: a delay, and a rebound.
    ended = calls.ended_at(evidence.now)
    shape_kw[:OFF, :, called] += ended.shape(edges, then_start=offer.start[called]).kw
    shape_kw[OFF][:, called] = ended.shape(edges).kw
    shape_kw[offer.current[called], :, called] = calls.shape(edges).kw.T
    return shape_kw
