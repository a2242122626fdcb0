"""A selection problem in the form that the search works on, and the two aims it can have."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from curtaild.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Options:
    """What each free customer could do. The last option is "off", so OFF indexes it.

    An option's columns are its reduction in each interval, any that the aim adds, and last its cost.
    Columns add up over customers, and an aim judges a plan by their totals alone.
    """

    columns: Floats  # customers x options x columns
    allowed: Bools  # customers x options
    fixed: Floats  # the totals of everyone who is not free, less the target
    intervals: int

    def totals(self, choice: Ints) -> Floats:
        total: Floats = self.fixed + self.columns[np.arange(len(choice)), choice].sum(0, dtype=float)
        return total

    def narrowed(self, customers: Ints, choice: Ints) -> "Options":
        """The same problem with all but `customers` held to `choice`."""
        own = self.columns[customers, choice[customers]].sum(0, dtype=float)
        fixed = self.totals(choice) - own
        return Options(self.columns[customers].astype(float), self.allowed[customers], fixed, self.intervals)


class Aim(Protocol):
    def score(self, totals: Floats) -> Floats:
        """Lower is better. `totals` is anything x columns."""

    def curvature(self, totals: Floats) -> tuple[Floats, Floats]:
        """Near `totals`: the weight of each interval's squared error, and the slope of the other columns."""


@dataclass(frozen=True)
class Fewest:
    """The fewest customers within the tolerance, or else the smallest error."""

    tolerance: float
    most: float = np.inf  # once a plan is within tolerance, only smaller ones are worth approaching

    def error(self, totals: Floats) -> Floats:
        error: Floats = np.abs(totals[..., :-1]).mean(-1)
        return error

    def score(self, totals: Floats) -> Floats:
        error, count = self.error(totals), totals[..., -1]
        # Plans within tolerance score below zero, in order of count and then of error.
        within, excess = -1 / (1 + count + error / (1 + error)), (count - self.most).clip(0)
        return np.asarray(np.where((error <= self.tolerance) & (excess == 0), within, error + 1e-9 * count + excess))

    def curvature(self, totals: Floats) -> tuple[Floats, Floats]:
        error = float(self.error(totals))
        slope = self.tolerance / 4 if error <= self.tolerance or totals[-1] >= self.most else 0.0
        return 1 / (np.abs(totals[:-1]) + 2 * error + 1e-9) / (len(totals) - 1), np.array([slope])


@dataclass(frozen=True)
class Cheapest:
    """The least sum of costs and expected error, where reductions are uncertain.

    Its columns are the reductions, their variances, and the cost.
    """

    weights: Floats

    def _spread(self, totals: Floats) -> Floats:
        count = len(self.weights)
        spread: Floats = np.sqrt(totals[..., :count] ** 2 + np.maximum(totals[..., count:-1], 1e-8))
        return spread

    def score(self, totals: Floats) -> Floats:
        score: Floats = self._spread(totals) @ self.weights + totals[..., -1]
        return score

    def curvature(self, totals: Floats) -> tuple[Floats, Floats]:
        weights = self.weights / (2 * self._spread(totals))
        return weights, np.append(weights, 1.0)
