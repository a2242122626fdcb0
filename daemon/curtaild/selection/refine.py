"""Improve a plan over whole vectors. Every loop is bounded by a count, so the result is repeatable."""

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.selection.beam import beam_search
from curtaild.selection.moves import descend
from curtaild.selection.problem import Aim, Cheapest, Fewest, Options
from curtaild.selection.relaxation import Budget, Relaxation, Relaxed, Squared

_LARGE_FLEET = 5000
_POLISHED = 60  # customers in one local search
_SOFTNESS = 0.5
# What one more customer costs, in log-odds. Rising by steps keeps Newton's method near its solution.
_SHARPENING = (0.5, 3.0, 15.0)
# Wider searches: the cost of a customer, the share of the error allowed, and how many of the largest
# customers stay as they are in the best plan so far.
_ATTEMPTS = (
    (0, 0.9, 0), (1, 0.9, 0), (0, 0.9, 5), (0.3, 1, 0), (1, 0.9, 3), (2, 1, 0),
    (4, 1.1, 0), (2, 1, 2), (8, 1, 0), (1, 1, 7), (0, 1, 10),
)  # fmt: skip
_BEAM_NODES = 33_000  # width times depth
_FINALISTS = 3


class _Search:
    def __init__(self, options: Options, aim: Aim, start: Ints) -> None:
        self.options, self.aim = options, aim
        self.relaxation = Relaxation(options)
        self.best, self.totals = start, options.totals(start)

    def offer(self, choice: Ints) -> None:
        totals = self.options.totals(choice)
        if self.aim.score(totals) < self.aim.score(self.totals):
            self.best, self.totals = choice, totals

    def polish(self, choice: Ints, relaxed: Relaxed, shortlist: int) -> None:
        listed = _doubtful(choice, relaxed, shortlist)
        polished = choice.copy()
        polished[listed] = descend(self.options.narrowed(listed, choice), self.aim, choice[listed])
        self.offer(polished)

    def widen(self, relaxed: Relaxed, shortlist: int, width: int, finalists: int) -> None:
        options, kw = self.options, self.relaxation.kw
        choice = self.relaxation.rounded(relaxed)
        listed = _doubtful(choice, relaxed, shortlist)
        rounding = -np.exp(-relaxed.surprise).astype(kw.dtype)
        rounding[choice, np.arange(len(choice))] += 1
        rounding[:, listed] = 0
        offset = rounding.ravel() @ kw.reshape(rounding.size, -1)
        narrow, surprise = options.narrowed(listed, choice), relaxed.surprise[:, listed].T
        for plan in beam_search(narrow, self.aim, surprise, relaxed.error_covariance, offset, width)[:finalists]:
            choice[listed] = plan
            self.polish(choice, relaxed, _POLISHED)


def _doubtful(choice: Ints, relaxed: Relaxed, count: int) -> Ints:
    """The customers for whom another option is most nearly as good as the one in `choice`."""
    if len(choice) <= count:
        return np.arange(len(choice))
    others = relaxed.surprise.copy()
    others[choice, np.arange(len(choice))] = np.inf
    doubt = others.min(0)
    # Those in the plan and those outside it each get a share, so that swaps stay possible.
    for side in (choice == len(others) - 1, choice != len(others) - 1):
        members = np.flatnonzero(side)
        if len(members) > count // 3:
            members = members[np.argpartition(doubt[members], count // 3)[: count // 3]]
        doubt[members] = -1
    return np.sort(np.argpartition(doubt, count)[:count])


def _within_reach(relaxation: Relaxation, penalty: Floats, budget: float, margin: float) -> Relaxed:
    """Relax with the error budget given or, if the fleet cannot keep it, with `margin` times the least it can."""
    for _ in range(12):
        relaxed = relaxation.solve(penalty, Budget(budget), np.zeros(len(relaxation.needed)))
        if relaxed.least_error * (1 + margin) / 2 < budget:
            break
        budget = relaxed.least_error * margin
    return relaxed


def refine_fewest(options: Options, aim: Fewest, start: Ints) -> Ints:
    search = _Search(options, aim, start)
    count, relaxation = options.columns[:, :, -1], search.relaxation
    allowed = max(aim.tolerance, 1e-4) * options.intervals

    prices, before = np.zeros(options.intervals), 1.0
    for sharpness in _SHARPENING:
        budget, roughly = Budget(0.97 * allowed, _SOFTNESS), sharpness < _SHARPENING[-1]
        relaxed = relaxation.solve(sharpness * count, budget, prices * sharpness / before, roughly=roughly)
        prices, before = relaxed.prices, sharpness
    search.polish(start, relaxed, _POLISHED)
    search.widen(relaxed, 40, 375, 2)
    relaxed_count = options.fixed[-1] + np.exp(-relaxed.surprise[:-1]).sum()
    if aim.error(search.totals) <= aim.tolerance and search.totals[-1] <= 1.03 * relaxed_count + 0.5:
        return search.best

    large = len(start) > _LARGE_FLEET
    for attempt, (sharpness, share, kept) in enumerate(_ATTEMPTS[: 1 if large else None]):
        error = float(aim.error(search.totals))
        if attempt and sharpness and error > 1.15 * aim.tolerance:
            continue
        if kept >= len(start) or error == 0 == search.totals[-1]:
            continue
        rest = np.sort(relaxation.by_size[: len(start) - kept])
        smaller = Fewest(aim.tolerance, search.totals[-1] - 1) if error <= aim.tolerance else aim
        part = _Search(options.narrowed(rest, search.best) if kept else options, smaller, search.best[rest])
        margin = 1 + min(0.2, 7 / len(start))
        relaxed = _within_reach(part.relaxation, sharpness * count[rest], share * allowed, margin)
        depth = min(len(rest), _POLISHED)
        part.widen(relaxed, depth, min(_BEAM_NODES // depth, 1500), _FINALISTS)
        found = search.best.copy()
        found[rest] = part.best
        search.offer(found)
    return search.best


def refine_cheapest(options: Options, aim: Cheapest, start: Ints, running: Ints) -> Ints:
    """`running` is the plan in force, which stays unless another is better."""
    search = _Search(options, aim, running)
    search.offer(start)
    if len(start) <= _POLISHED:
        search.offer(descend(options, aim, running))
        search.offer(descend(options, aim, start))
        return search.best
    relaxation, intervals = search.relaxation, options.intervals
    cost = options.columns[:, :, -1]
    unit = max(float(np.abs(cost - cost[:, -1:]).max(1).mean()), 1e-9)
    prices, before, totals = np.zeros(intervals), 1.0, search.totals
    for sharpness in _SHARPENING:
        weights, slopes = aim.curvature(totals)
        penalty = options.columns[:, :, intervals:] @ slopes.astype(cost.dtype) * (sharpness / unit)
        error, roughly = Squared(unit / (2 * sharpness * weights)), sharpness < _SHARPENING[-1]
        relaxed = relaxation.solve(penalty, error, prices * sharpness / before, roughly=roughly)
        prices, before = relaxed.prices, sharpness
        if relaxed.surprise.shape[1] == len(start):
            totals = options.totals(relaxation.rounded(relaxed))
    search.polish(relaxation.rounded(relaxed), relaxed, 2 * _POLISHED)
    search.polish(running, relaxed, 2 * _POLISHED)
    return search.best
