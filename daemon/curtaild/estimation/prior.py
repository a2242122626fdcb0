"""Step 2: what each strategy is good for, before anything is seen of today (equation 4)."""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import Floats
from curtaild.estimation.experience import TrackRecord
from curtaild.estimation.response import Reference
from curtaild.estimation.traits import Traits

_STRATEGY_SPREAD = 0.12  # of one strategy around the customer's others
_FLEET_CALLS = 4.0  # the fleet's no-show rate counts as this many calls of a customer's own
_LEAST_STANDING = 0.05
_LEAST_SCALE = 0.3  # a lower standing does not make the relative variance any larger
_MOST_SHED = 0.95  # of the load


@dataclass(frozen=True)
class Prior:
    kw: Floats  # K, customers x options: at the reference load, if it answers; NaN for an option that it lacks
    standing: Floats  # customers x options: delivery over claim, relative to the fleet's
    relative_variance: Floats  # by customer, of its mean delivery
    shows: Floats  # p, by customer: the chance that it answers a call

    def strength_variance(self, traits: Traits) -> Floats:
        """By customer, relative: what is not known of its mean, and how it varies between events."""
        return np.asarray(self.relative_variance + traits.event_spread**2 * (1 + self.relative_variance))


def prior_of(
    claims_kw: Floats, reference: Reference, record: TrackRecord, fleet_factor: float, traits: Traits
) -> Prior:
    standing, relative_variance = standing_of(record, traits)
    most_kw = np.where(reference.follows_load, _MOST_SHED * reference.load_kw, np.inf)
    kw = np.minimum(claims_kw * standing * fleet_factor, most_kw[:, None])
    return Prior(kw.astype(np.float32), standing, relative_variance, chance_of_showing(record, traits))


def standing_of(record: TrackRecord, traits: Traits) -> tuple[Floats, Floats]:
    """Each strategy's standing, and each customer's relative variance.

    A two-level normal model: a customer's standing lies around 1, and its strategies' around that.
    """
    claim_precision = traits.claim_spread**-2
    about_customer = record.weights / (1 + record.weights * _STRATEGY_SPREAD**2)  # each strategy's precision
    precision = claim_precision + about_customer.sum(1)
    of_customer = (claim_precision + (about_customer * record.factors).sum(1)) / precision
    own_share = about_customer * _STRATEGY_SPREAD**2
    of_strategy = of_customer[:, None] + own_share * (record.factors - of_customer[:, None])
    relative_variance = 1 / precision / of_customer.clip(_LEAST_SCALE) ** 2
    return of_strategy.clip(_LEAST_STANDING), np.minimum(relative_variance, 1.0)


def chance_of_showing(record: TrackRecord, traits: Traits) -> Floats:
    return np.asarray((record.shows + _FLEET_CALLS * (1 - traits.no_show)) / (record.calls + _FLEET_CALLS))
