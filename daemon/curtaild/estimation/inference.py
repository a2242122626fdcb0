"""Step 9: infer a kind that is not stated, from how well each candidate explains a customer's meter."""

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.estimation.candidates import CANDIDATES, KINDS
from curtaild.estimation.estimate import Estimate, refit
from curtaild.kinds import Kind

_MOST_LOG_ODDS = 6.0  # from one event, since real load does things that no candidate foresees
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
    return np.asarray(np.where(by_kind.argmax(1)[:, None] == KINDS, chances, 0).argmax(1))
