"""Local search: add, drop or change one customer, and where that stalls, two at once."""

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.selection.problem import Aim, Options

_MOST_MOVES = 200
_MOVES_PAIRED = 320
_PAIRS_SCORED = 256


def descend(options: Options, aim: Aim, start: Ints) -> Ints:
    """Make the best move until none helps."""
    choice = start.copy()
    owner, option = np.nonzero(options.allowed)
    offered = options.columns[owner, option]
    totals = options.totals(choice)
    for _ in range(_MOST_MOVES):
        steps = offered - options.columns[owner, choice[owner]]
        bar = float(aim.score(totals))
        bar -= 1e-12 * max(1.0, abs(bar))
        scores = aim.score(totals + steps)
        moves = [int(scores.argmin())]
        if scores[moves[0]] >= bar:
            real = np.flatnonzero(steps.any(1))
            moves = real[_best_pair(aim, totals, steps[real], owner[real], options.intervals, bar)].tolist()
        if not moves:
            break
        choice[owner[moves]] = option[moves]
        totals = totals + steps[moves].sum(0)
    return choice


def _best_pair(aim: Aim, totals: Floats, steps: Floats, owner: Ints, intervals: int, bar: float) -> list[int]:
    """Rank all pairs by a quadratic stand-in for the aim (one matrix product); score the best exactly."""
    weights, slopes = aim.curvature(totals)
    kw = steps[:, :intervals] * np.sqrt(weights)
    linear = 2 * kw @ (totals[:intervals] * np.sqrt(weights)) + steps[:, intervals:] @ slopes
    alone = linear + np.einsum("mt,mt->m", kw, kw)
    size = kw.sum(1)
    # A pair mostly trades a step up against a step down; two steps one way are found singly.
    up, down = np.flatnonzero(size >= 0), np.flatnonzero(size < 0)
    if not len(up) or not len(down):
        return []
    up, down = (side[np.argsort(alone[side], kind="stable")[:_MOVES_PAIRED]] for side in (up, down))
    both = 2 * kw[up] @ kw[down].T + alone[up, None] + alone[down]
    both[owner[up, None] == owner[down]] = np.inf
    count = min(_PAIRS_SCORED, both.size)
    first, second = np.divmod(np.sort(np.argpartition(both, count - 1, axis=None)[:count]), len(down))
    first, second = up[first], down[second]
    scores = np.where(owner[first] == owner[second], np.inf, aim.score(totals + steps[first] + steps[second]))
    best = scores.argmin()
    return [first[best], second[best]] if scores[best] < bar else []
