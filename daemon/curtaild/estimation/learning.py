"""Step 9: carry what a finished event showed into the experience."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from curtaild.arrays import OFF, Floats, Ints
from curtaild.estimation.day_factor import DayFactor
from curtaild.estimation.estimate import Estimate, estimate
from curtaild.estimation.evidence import Evidence, Spells
from curtaild.estimation.experience import Experience, FleetExperience
from curtaild.estimation.hypotheses import CAME, STILL_ANSWERING
from curtaild.estimation.traits import Traits

_OUTLIER_SIGMAS = 3
_LEAST_STANDING = 0.7  # in weighing an event: a low standing must not make one seem precise
_MISSED_BELOW = 0.2  # the chance that it came
_TOKEN_RESPONSE = 0.1  # of the claim: less than this is a miss too
_CLEAR_ENOUGH = 0.5  # to count a miss, or to end a run of them
_FACTOR_WANDER = 0.05  # of the fleet's factor, between events
_TRAIT_PRECISION = 4.0  # of a starting value's logarithm
_TRAIT_MEMORY = 0.9  # of what is known, so much outlasts each event
_TRAIT_STEP = 0.25
_LEAST_TRAIT, _MOST_TRAIT = 0.1, 5  # times its starting value
_TRAIT_LIMITS = {"ramp_share": 1.0, "load_following": 1.0, "no_show": 0.6, "rebound": 1.5, "drop_out_per_hour": 0.5}


@dataclass(frozen=True)
class Lesson:
    """What one event showed of the customers whose meters had something to say."""

    places: Ints
    showed: Floats  # the chance that it came
    clarity: Floats  # from 0 to 1: how well the meter could tell
    factors: Floats  # customers x options: delivery over claim, relative to the fleet's
    weights: Floats  # their precision
    reference_kw: Floats


def lesson_of(after: Estimate) -> Lesson:
    """`after` is an estimate made once the event and its rebound are over."""
    evidence, hypotheses, called = after.evidence, after.hypotheses, after.evidence.spells.called
    metered_on_call = (after.used[:, called] * after.calls.on(evidence.readings.edges)).any(0)
    heard = metered_on_call & (hypotheses.information[STILL_ANSWERING] > 0)

    # The regression's own answer, free of the prior, given that the customer came. It is a share of the day's factor.
    came = after.posterior.chance[CAME]
    showed = came.sum(0)
    information = (came * hypotheses.information[CAME]).sum(0) / np.maximum(showed, 1e-12) + 1e-9
    score = (came * hypotheses.score[CAME]).sum(0) / np.maximum(showed, 1e-12)
    strength = score / information / after.day.mean
    variance = after.traits.event_spread**2 + 1 / (information * after.day.mean**2)

    standing, reach = after.prior.standing[called], _OUTLIER_SIGMAS * np.sqrt(variance)
    factors = standing * np.clip(strength, 1 - reach, 1 + reach)[:, None]
    weights = _share_of_time(evidence.spells, standing.shape[1]) * (showed / variance)[:, None]
    weights /= np.maximum(standing, _LEAST_STANDING) ** 2
    clarity = after.traits.event_spread**2 / variance
    reference_kw = np.nan_to_num(evidence.reference.load_kw[called[heard]])
    return Lesson(called[heard], showed[heard], clarity[heard], factors[heard], weights[heard], reference_kw)


def _share_of_time(spells: Spells, options: int) -> Floats:
    """Called customers x options."""
    time_s, known = np.zeros((len(spells.called), options)), spells.option != OFF
    np.add.at(time_s, (spells.caller[known], spells.option[known]), (spells.end - spells.start)[known])
    return np.asarray(time_s / np.maximum(time_s.sum(1, keepdims=True), 1))


def learn_customers(experience: Experience, customers: Ints, lesson: Lesson, now: int) -> None:
    """`customers` are the fleet's numbers for the lesson's places."""
    before, own = experience.track_record(customers, now), experience.records[customers]
    token = (lesson.factors * lesson.weights).sum(1) < _TOKEN_RESPONSE * lesson.weights.sum(1)
    misses = np.where((lesson.showed < _MISSED_BELOW) | token, own["misses_in_a_row"] + 1, 0)
    own["misses_in_a_row"] = np.where(lesson.clarity > _CLEAR_ENOUGH, misses, own["misses_in_a_row"])
    own["calls"] = before.calls + lesson.clarity
    own["shows"] = before.shows + lesson.clarity * lesson.showed
    own["reference_kw"] = lesson.reference_kw
    own["updated"] = np.maximum(own["updated"], now)
    experience.records[customers] = own

    weights = before.weights + lesson.weights
    experience.factors[customers] += lesson.weights * (lesson.factors - before.factors) / np.maximum(weights, 1e-12)
    experience.weights[customers] = weights


def learn_fleet_factor(fleet: FleetExperience, day: DayFactor) -> FleetExperience:
    """A Kalman update of the factor's logarithm: today's factor is partly the fleet's own, and partly the day's."""
    expected_variance = fleet.day_spread(fleet.traits) ** 2
    gain = fleet.factor_variance / expected_variance
    explained = gain**2 * max(expected_variance - day.variance / day.mean**2, 0)
    variance = fleet.factor_variance + (_FACTOR_WANDER**2 - explained)
    return replace(fleet, factor=fleet.factor * day.mean**gain, factor_variance=variance)


def learn_traits(fleet: FleetExperience, sample: Evidence) -> FleetExperience:
    """One Newton step on the logarithm of each trait, from the sample's likelihood just below and above it."""

    def log_likelihood(**changed: float) -> float:
        return estimate(sample, replace(fleet.traits, **changed)).log_likelihood()

    as_they_are, values, precisions = log_likelihood(), {}, {}
    for name, value in asdict(fleet.traits).items():
        below = log_likelihood(**{name: value * np.exp(-_TRAIT_STEP)})
        above = log_likelihood(**{name: value * np.exp(_TRAIT_STEP)})
        slope = (above - below) / (2 * _TRAIT_STEP)
        curvature = (2 * as_they_are - above - below) / _TRAIT_STEP**2
        remembered = max(fleet.precisions.get(name, 0) * _TRAIT_MEMORY, _TRAIT_PRECISION)
        # Far from the peak the likelihood is not yet curved, so the slope bounds the step to a factor of e.
        precisions[name] = remembered + max(curvature, abs(slope))
        stepped, starting = value * float(np.exp(slope / precisions[name])), getattr(Traits, name)
        values[name] = min(max(stepped, _LEAST_TRAIT * starting), _TRAIT_LIMITS.get(name, _MOST_TRAIT * starting))
    return replace(fleet, traits=Traits(**values), precisions=precisions)
