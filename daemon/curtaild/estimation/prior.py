"""Step 2: what each strategy is good for, before anything is seen of today (equation 4)."""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import Floats
from curtaild.estimation.candidates import Strategies
from curtaild.estimation.experience import FleetExperience, TrackRecord
from curtaild.estimation.response import Reference
from curtaild.estimation.traits import Traits

_STRATEGY_SPREAD = 0.12  # of one strategy around the customer's others
_FLEET_CALLS = 4.0  # the fleet's no-show rate counts as this many calls of a customer's own
_LEAST_STANDING = 0.05
_MOST_SHED = 0.95  # of the load


@dataclass(frozen=True)
class Prior:
    """Customers x options."""

    kw: Floats  # K: at the reference load, if it answers; NaN for an option that it lacks
    standing: Floats  # delivery over claim, relative to its kind's
    relative_variance: Floats  # of its mean delivery
    strength_variance: Floats  # v: the same, and how it varies between events
    shows: Floats  # p: the chance that it answers a call


def prior_of(strategies: Strategies, reference: Reference, record: TrackRecord, fleet: FleetExperience) -> Prior:
    traits, shape = fleet.traits_of(strategies.kinds), strategies.kinds.shape
    standing, relative_variance = standing_of(record, traits)
    relative_variance = np.broadcast_to(relative_variance, shape)
    most_kw = np.where(reference.follows_load, _MOST_SHED * reference.load_kw, np.inf)
    kw = np.minimum(strategies.claims_kw * standing * fleet.factor_of(strategies.kinds), most_kw[:, None])
    return Prior(
        kw=kw.astype(np.float32),
        standing=standing,
        relative_variance=relative_variance,
        strength_variance=relative_variance + traits.event_spread**2 * (1 + relative_variance),
        shows=np.broadcast_to(chance_of_showing(record, traits), shape),
    )


def standing_of(record: TrackRecord, traits: Traits) -> tuple[Floats, Floats]:
    """Each strategy's standing, and its relative variance.

    A two-level normal model: a customer's standing lies around 1, and its strategies' around that.
    """
    claim_precision = traits.claim_spread**-2
    about_customer = record.weights / (1 + record.weights * _STRATEGY_SPREAD**2)  # each strategy's precision
    precision = claim_precision + about_customer.sum(1, keepdims=True)
    of_customer = (claim_precision + (about_customer * record.factors).sum(1, keepdims=True)) / precision
    own_share = about_customer * _STRATEGY_SPREAD**2
    of_strategy = of_customer + own_share * (record.factors - of_customer)
    relative_variance = 1 / precision / of_customer.clip(_LEAST_STANDING) ** 2
    return of_strategy.clip(_LEAST_STANDING), np.minimum(relative_variance, 1.0)


def chance_of_showing(record: TrackRecord, traits: Traits) -> Floats:
    shows, calls = record.shows[:, None], record.calls[:, None]
    return np.asarray((shows + _FLEET_CALLS * (1 - traits.no_show)) / (calls + _FLEET_CALLS))
