"""Step 9: infer a kind that is not stated, from how well each candidate explains a customer's meter."""

from dataclasses import replace

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.estimation.candidates import CANDIDATES, KINDS
from curtaild.estimation.estimate import Estimate, refit
from curtaild.estimation.experience import FleetExperience, Pool
from curtaild.kinds import Kind

_MOST_LOG_ODDS = 6.0  # from one event, since real load does things that no candidate foresees
_SURE = 0.98  # a kind that is less likely than this stays unknown
_FLEET_ROUNDS = 10


def log_odds_of_candidates(after: Estimate) -> Floats:
    """Called customers x candidates, against the best of them. 0 for a customer whose kind is stated."""
    evidence, called = after.evidence, after.evidence.spells.called
    unstated = evidence.strategies.unstated[called, evidence.in_play[called]]
    log_odds = np.zeros((len(called), len(CANDIDATES)), np.float32)
    if not unstated.any():
        return log_odds
    for number in range(len(CANDIDATES)):
        strategies = evidence.strategies.supposing(np.full(len(evidence.in_play), number))
        log_odds[:, number] = refit(after, strategies=strategies).log_likelihood_by_customer()
    return np.asarray((log_odds - log_odds.max(1, keepdims=True)).clip(-_MOST_LOG_ODDS) * unstated[:, None])


def likeliest_candidates(log_odds: Floats, among: Ints) -> Ints:
    """`log_odds` is for the whole fleet, whose mix of kinds is worked out from it too, and serves as the prior."""
    odds = np.exp(log_odds - log_odds.max(1, keepdims=True))
    informative = odds[log_odds.any(1)]
    # Before any evidence, as if there had been one customer of each kind and as many of none.
    supposed = np.where(KINDS == Kind.UNKNOWN, len(Kind) - 1, 1 / np.bincount(KINDS)[KINDS])
    counts = supposed
    for _ in range(_FLEET_ROUNDS):
        chances = informative * counts
        counts = supposed + (chances / chances.sum(1, keepdims=True)).sum(0)

    chances = odds[among] * counts
    by_kind = chances @ (KINDS[:, None] == np.arange(len(Kind)))
    kinds = np.where(by_kind.max(1) > _SURE * by_kind.sum(1), by_kind.argmax(1), Kind.UNKNOWN)
    return np.asarray(np.where(kinds[:, None] == KINDS, chances, 0).argmax(1))


def with_pools_opened(fleet: FleetExperience, inferred: Ints) -> FleetExperience:
    """The first customers inferred to be of a kind bring along how far their claims have held so far."""
    so_far = fleet.pools[Kind.UNKNOWN]
    for kind in map(Kind, np.unique(KINDS[inferred]).tolist()):
        if kind != Kind.UNKNOWN and fleet.pools[kind] == (starting := Pool.starting(kind)):
            traits = replace(starting.traits, claim_spread=so_far.traits.claim_spread)
            variance = max(starting.factor_variance, so_far.factor_variance)
            fleet = fleet.with_pool(kind, Pool(traits, starting.factor * so_far.factor, variance))
    return fleet
