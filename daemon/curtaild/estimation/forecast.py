"""Step 8: what each option of each customer would deliver from here on, and how sure that is."""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import OFF, Floats, Ints
from curtaild.calendar import HOUR
from curtaild.estimation.estimate import Estimate
from curtaild.estimation.hypotheses import STILL_ANSWERING
from curtaild.estimation.residuals import Residuals, scales_of
from curtaild.estimation.response import FOREVER, REBOUND_S, decay, faded
from curtaild.estimation.traits import Traits
from curtaild.estimation.usual_load import UsualLoad
from curtaild.metering.series import middles, overlap

_LEAVING_HOURS = 0.25  # a drop-out is replaced, so only about this long of it is a risk


@dataclass(frozen=True)
class Offer:
    """By customer: the command that it would get."""

    start: Ints
    until: Ints
    current: Ints  # the option that it follows now, or OFF. Choosing that one changes nothing.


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
    evidence, traits, called = today.evidence, today.traits, today.evidence.spells.called
    readings, scales = evidence.readings, scales_of(usual)
    ahead_s = middles(edges) - middles(readings.edges)[-1]

    load_kw = usual.load_kw - today.residuals.kw(scales, ahead_s)
    level = evidence.reference.level(traits, load_kw)
    load_kw[:, called] += today.rebound_kw * decay(edges, readings.edges[-1:], FOREVER, REBOUND_S)

    timing = _timing(traits, edges, offer)
    at_reference_kw = _option_shapes(today, edges, timing, offer.current)
    shape_kw = at_reference_kw * level
    drop_out_risk = traits.drop_out_per_hour / HOUR * timing.serving_s
    shed_kw = shape_kw * (today.strength.mean.clip(0).astype(np.float32) * np.exp(-drop_out_risk))

    # An error in a strength went into the residuals with the other sign, so at the meter they partly cancel.
    visible, absorbed = evidence.reference.visible(traits, at_reference_kw), today.hypotheses.absorbed
    if_answering = Residuals(absorbed.drift[STILL_ANSWERING], absorbed.swing[STILL_ANSWERING])
    exposed_kw = shape_kw.copy()
    exposed_kw[:, :, called] -= if_answering.kw(scales.of(called), ahead_s) * visible[:, :, called]

    variance_factor = visible**2 * today.variance_inflation
    one_interval_s = np.minimum(ahead_s, readings.interval_s)
    drop_out_kw2 = shed_kw**2 * np.minimum(drop_out_risk, traits.drop_out_per_hour * _LEAVING_HOURS)
    return Forecast(
        load_kw=load_kw,
        shed_kw=shed_kw,
        response_variance_kw2=exposed_kw**2 * today.strength.variance.astype(np.float32),
        load_variance_kw2=variance_factor * today.residual_filter.variance_kw2(scales, ahead_s),
        fresh_variance_kw2=variance_factor * today.residual_filter.variance_kw2(scales, one_interval_s) + drop_out_kw2,
        promised_kw=today.prior.kw * level.mean(0)[:, None],
    )


@dataclass(frozen=True)
class _Timing:
    """Steps x customers, for a new command."""

    on: Floats  # the share of the step under it
    ramp: Floats  # the share of a step up that is still to come
    rebound: Floats  # after `until`, as a share of the reduction
    serving_s: Floats


def _timing(traits: Traits, edges: Ints, offer: Offer) -> _Timing:
    start, until, which = _distinct_windows(offer.start, offer.until)
    return _Timing(
        on=overlap(edges, start, until)[:, which],
        ramp=decay(edges, start, until, traits.ramp_s)[:, which] * np.float32(traits.ramp_share),
        rebound=decay(edges, until, FOREVER, REBOUND_S)[:, which] * np.float32(traits.rebound),
        serving_s=(np.minimum(middles(edges)[:, None], until) - start).clip(0).astype(np.float32)[:, which],
    )


def _distinct_windows(start: Ints, until: Ints) -> tuple[Floats, Floats, Ints]:
    """A large fleet shares a few pairs of start and until. Gives those, and which each customer has."""
    starts, which_start = np.unique(start, return_inverse=True)
    untils, which_until = np.unique(until, return_inverse=True)
    pairs, which = np.unique(which_start * len(untils) + which_until, return_inverse=True)
    return starts[pairs // len(untils)].astype(float), untils[pairs % len(untils)].astype(float), which


def _option_shapes(today: Estimate, edges: Ints, timing: _Timing, current: Ints) -> Floats:
    """Equation 3 for every option, at the reference load. A customer that serves already ramps only by the step up."""
    traits, calls, called, now = today.traits, today.calls, today.evidence.spells.called, today.evidence.now
    served_s, reached_kw = np.zeros(len(current), np.float32), np.zeros(len(current), np.float32)
    (served_s[called],) = calls.served_s(np.array([now]))
    (last_second_kw,) = calls.shape(traits, np.array([now - 1, now])).kw
    reached_kw[called] = last_second_kw.clip(0) / faded(traits, served_s[called])

    option_kw = np.vstack([today.prior.kw.T, np.zeros(len(current), np.float32)])[:, None]
    step_up_kw = (option_kw - reached_kw).clip(0)
    unfaded_kw = option_kw * (timing.on - timing.rebound) - step_up_kw * timing.ramp
    shape_kw: Floats = unfaded_kw * faded(traits, served_s + timing.serving_s)

    rebound_from_now = decay(edges, np.array([now]), FOREVER, REBOUND_S) * np.float32(traits.rebound)
    shape_kw[OFF] = -reached_kw * rebound_from_now * faded(traits, served_s)
    shape_kw[current[called], :, called] = calls.shape(traits, edges).kw.T
    return shape_kw
