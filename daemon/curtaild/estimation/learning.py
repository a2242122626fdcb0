"""Step 10: carry what a finished event showed into the experience."""

from dataclasses import asdict, dataclass, fields, replace

import numpy as np

from curtaild.arrays import OFF, Floats, Ints
from curtaild.estimation.day_factor import DayFactor
from curtaild.estimation.estimate import Estimate, refit
from curtaild.estimation.evidence import Spells
from curtaild.estimation.experience import Experience, FleetExperience, Pool
from curtaild.estimation.hypotheses import CAME, STILL_ANSWERING
from curtaild.estimation.traits import STARTING_TRAITS, Traits
from curtaild.kinds import Kind

_OUTLIER_SIGMAS = 3  # a site that happens to close during a call looks like a vast response
_MISSED_BELOW = 0.2  # the chance that it came
_TOKEN_RESPONSE = 0.1  # of the claim: less than this is a miss too
_CLEAR_ENOUGH = 0.5  # to count a miss, or to end a run of them
_FACTOR_WANDER = 0.05  # of a kind's factor, between events
_TRAIT_PRECISION = 4.0  # of a starting value's logarithm
_TRAIT_STEP = 0.25
_LEAST_TRAIT, _MOST_TRAIT = 0.1, 5  # times its starting value
_TRAIT_LIMITS = {
    "ramp_share": 1.0,
    "load_following": 1.0,
    "no_show": 0.6,
    "rebound": 1.5,
    "drop_out_per_hour": 0.5,
    "lasting": 0.75,
}


@dataclass(frozen=True)
class Lesson:
    """What one event showed of the customers whose meters had something to say."""

    places: Ints
    showed: Floats  # the chance that it came
    clarity: Floats  # from 0 to 1: how well the meter could tell
    factors: Floats  # customers x options: delivery over claim, relative to the kind's
    weights: Floats  # their precision
    reference_kw: Floats


def lesson_of(after: Estimate) -> Lesson:
    """`after` is an estimate made once the event and its rebound are over."""
    evidence, hypotheses, called = after.evidence, after.fit.hypotheses, after.evidence.spells.called
    metered_on_call = (after.used[:, called] * after.expected.calls.on(evidence.readings.edges)).any(0)
    heard = metered_on_call & (hypotheses.information[STILL_ANSWERING] > 0)

    # The regression's own answer, free of the prior, given that the customer came. It is a share of the day's factor.
    day_factor, event_spread = (
        np.array([day.mean for day in after.fit.days])[after.fit.kinds],
        after.expected.traits.event_spread,
    )
    came = after.fit.posterior.chance[CAME]
    showed = came.sum(0)
    information = (came * hypotheses.information[CAME]).sum(0) / np.maximum(showed, 1e-12) + 1e-9
    score = (came * hypotheses.score[CAME]).sum(0) / np.maximum(showed, 1e-12)
    strength = score / information / day_factor
    variance = event_spread**2 + 1 / (information * day_factor**2)

    standing, reach = after.prior.standing[called], _OUTLIER_SIGMAS * np.sqrt(variance)
    factors = standing * np.clip(strength, 1 - reach, 1 + reach)[:, None]
    weights = _share_of_time(evidence.spells, standing.shape[1]) * (showed / variance)[:, None]
    weights /= standing**2
    clarity = event_spread**2 / variance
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


def learn_pools(fleet: FleetExperience, after: Estimate, sample: Estimate) -> FleetExperience:
    """Each kind that was heard learns its factor from `after`, and its traits from a `sample` of those customers."""
    slopes, curvatures = _likelihood_of_traits(sample)
    for kind in np.unique(after.fit.kinds[after.fit.hypotheses.information[STILL_ANSWERING] > 0]).tolist():
        pool = _with_factor_learned(fleet.pools[kind], after.fit.days[kind])
        fleet = fleet.with_pool(kind, _with_traits_learned(pool, Kind(kind), slopes[:, kind], curvatures[:, kind]))
    return fleet


def _with_factor_learned(pool: Pool, day: DayFactor) -> Pool:
    """A Kalman update of the factor's logarithm: today's factor is partly the kind's own, and partly the day's."""
    expected_variance = pool.day_spread**2
    gain = pool.factor_variance / expected_variance
    explained = gain**2 * max(expected_variance - day.variance / day.mean**2, 0)
    variance = pool.factor_variance + (_FACTOR_WANDER**2 - explained)
    return replace(pool, factor=pool.factor * day.mean**gain, factor_variance=variance)


def _likelihood_of_traits(sample: Estimate) -> tuple[Floats, Floats]:
    """Traits x kinds: its slope and curvature in the trait's logarithm. Kinds share nothing, so all move at once."""
    pools, present = sample.evidence.fleet.pools, np.unique(sample.fit.kinds).tolist()

    def moved(name: str, step: float) -> Floats:
        traits = [replace(pool.traits, **{name: getattr(pool.traits, name) * np.exp(step)}) for pool in pools]
        trial = FleetExperience(tuple(replace(pool, traits=own) for pool, own in zip(pools, traits, strict=True)))
        return refit(sample, fleet=trial).log_likelihood_by_kind()

    as_they_are = sample.fit.log_likelihood_by_kind()
    slopes, curvatures = np.zeros((2, len(fields(Traits)), len(pools)))
    for row, trait in enumerate(fields(Traits)):
        if any(getattr(pools[kind].traits, trait.name) for kind in present):
            below, above = moved(trait.name, -_TRAIT_STEP), moved(trait.name, _TRAIT_STEP)
            slopes[row] = (above - below) / (2 * _TRAIT_STEP)
            curvatures[row] = (2 * as_they_are - above - below) / _TRAIT_STEP**2
    return slopes, curvatures


def _with_traits_learned(pool: Pool, kind: Kind, slopes: Floats, curvatures: Floats) -> Pool:
    """One Newton step on the logarithm of each trait."""
    values, precisions = {}, {}
    for (name, value), slope, curvature in zip(
        asdict(pool.traits).items(), slopes.tolist(), curvatures.tolist(), strict=True
    ):
        known = max(pool.precisions.get(name, 0), _TRAIT_PRECISION)
        # Far from the peak the likelihood is not yet curved, so the slope bounds the step to a factor of e.
        precisions[name] = known + max(curvature, abs(slope))
        stepped, starting = value * float(np.exp(slope / precisions[name])), getattr(STARTING_TRAITS[kind], name)
        values[name] = min(max(stepped, _LEAST_TRAIT * starting), _TRAIT_LIMITS.get(name, _MOST_TRAIT * starting))
    return replace(pool, traits=Traits(**values), precisions=precisions)
