"""The large move: decide a shortlist of customers afresh, largest first, keeping many partial plans."""

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.selection.problem import Aim, Options


def beam_search(options: Options, aim: Aim, surprise: Floats, covariance: Floats, offset: Floats, width: int) -> Ints:
    """The best plans found, best first.

    A partial plan is ranked by how unlikely its choices are under the relaxation, plus how unlikely it
    is that the customers still undecided make up its deviation (a Gaussian with their covariance).
    `offset` is the deviation that the customers outside `options` already have.
    """
    kw = options.columns[:, :, : options.intervals]
    chances = np.exp(-surprise)
    centred = kw - np.einsum("co,cot->ct", chances, kw)[:, None]
    spreads = np.einsum("co,cot,cou->ctu", chances, centred, centred)
    order = np.argsort(-np.abs(kw).sum(2).max(1), kind="stable")
    undecided = covariance + spreads[order][::-1].cumsum(0)[::-1] - spreads[order]
    undecided += 1e-10 * np.trace(undecided[0]) * np.eye(options.intervals)
    precisions = np.linalg.inv(undecided)

    deviation, spent = offset[None], np.zeros(1)
    trail: list[tuple[Ints, Ints]] = []
    for customer, precision in zip(order, precisions, strict=True):
        own = centred[customer]
        pulled = deviation @ precision
        rank = (spent + np.einsum("bt,bt->b", pulled, deviation) / 2)[:, None] + pulled @ own.T
        rank = (rank + surprise[customer] + np.einsum("ot,ot->o", own @ precision, own) / 2).ravel()
        kept = np.argpartition(rank, width)[:width] if len(rank) > width else np.arange(len(rank))
        parent, option = np.divmod(kept[np.isfinite(rank[kept])], len(own))
        deviation, spent = deviation[parent] + own[option], spent[parent] + surprise[customer, option]
        trail.append((parent, option))

    plans = np.empty((len(spent), len(order)), int)
    totals = np.tile(options.fixed, (len(spent), 1))
    place = np.arange(len(spent))
    for customer, (parent, option) in zip(order[::-1], reversed(trail), strict=True):
        plans[:, customer] = option[place]
        totals += options.columns[customer, option[place]]
        place = parent[place]
    return plans[np.argsort(aim.score(totals), kind="stable")]
