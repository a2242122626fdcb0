"""Prices for each interval at which the fleet, choosing softly, meets the target.

Each customer takes each option with odds exp(prices . reduction - penalty). Newton's method moves the
prices, a problem with as many unknowns as intervals however large the fleet. It shows who is surely in,
who is surely out, and who is worth searching over.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.selection.problem import Options

_NEWTON_STEPS = 40
_FULL_FLEET_STEPS = 20
_BACKTRACKS = 14
_SAMPLE = 2000
_GOLDEN = 0.6180339887498949


class Dual(NamedTuple):
    """The error's part of the dual function."""

    value: float
    gradient: Floats
    hessian: Floats


@dataclass(frozen=True)
class Squared:
    """An error e in an interval costs e^2 / (2 x variance), in log-odds."""

    variance: Floats

    def dual(self, prices: Floats) -> Dual:
        return Dual(float(self.variance @ prices**2 / 2), self.variance * prices, np.diag(self.variance))


@dataclass(frozen=True)
class Budget:
    """The absolute errors of all intervals may add up to `total`."""

    total: float
    softness: float = 1.0

    def dual(self, prices: Floats) -> Dual:
        # The budget has a price of its own, which a logarithmic barrier keeps above all the others.
        signed, budget = np.concatenate([prices, -prices]), self.total / self.softness
        gaps = signed.max() - signed + 1 / budget
        for _ in range(30):
            spent = (1 / gaps).sum()
            if spent < budget * 1.00001:
                break
            gaps += spent * (spent / budget - 1) / (gaps**-2).sum()
        value = (gaps[0] + signed[0]) * budget - np.log(gaps).sum()
        over, under = 1 / gaps.reshape(2, -1)
        bend, tilt = over**2 + under**2, over**2 - under**2
        hessian = np.diag(bend) - np.outer(tilt, tilt) / bend.sum()
        return Dual(self.softness * float(value), self.softness * (over - under), self.softness * hessian)


@dataclass(frozen=True)
class Relaxed:
    prices: Floats
    surprise: Floats  # options x customers: minus the log of each option's chance
    error_covariance: Floats  # how freely the total may stray from its expected value
    least_error: float  # no plan has a smaller sum of absolute errors


class Relaxation:
    def __init__(self, options: Options) -> None:
        # Options first: numpy reduces over a short leading axis far faster than over a trailing one.
        self.kw = np.ascontiguousarray(options.columns[:, :, : options.intervals].transpose(1, 0, 2))
        self.barred = np.where(options.allowed.T, 0, np.inf).astype(self.kw.dtype)
        self.needed = -options.fixed[: options.intervals]
        self.size = np.abs(self.kw @ np.ones(options.intervals, self.kw.dtype)).max(0)
        self.by_size = np.argsort(self.size)
        self.sample: Ints | None = None
        if len(self.size) > 2 * _SAMPLE:
            # Most of the way is found on customers drawn in proportion to their size.
            share = self.size[self.by_size] / max(float(self.size.sum()), 1e-30) + 0.2 / len(self.size)
            chance = np.minimum(1, _SAMPLE * share)
            drawn = np.diff(np.floor(np.cumsum(chance, dtype=float) + 0.5), prepend=0) > 0
            self.sample, self.stands_for = self.by_size[drawn], 1 / chance[drawn].astype(float)

    def solve(self, penalty: Floats, error: Squared | Budget, prices: Floats, *, roughly: bool = False) -> Relaxed:
        """`penalty` is customers x options. `roughly` is enough for a starting point of the next solve."""
        penalty = penalty.T.astype(self.kw.dtype) + self.barred
        steps = _NEWTON_STEPS
        if self.sample is not None:
            kw = self.kw[:, self.sample].astype(float)
            rough = _Newton(kw, penalty[:, self.sample], self.stands_for, self.needed, error).solve(prices, steps)
            if roughly:
                return rough
            prices, steps = rough.prices, _FULL_FLEET_STEPS
        return _Newton(self.kw, penalty, np.ones(len(self.size)), self.needed, error).solve(prices, steps)

    def rounded(self, relaxed: Relaxed) -> Ints:
        """A plan in which customers of like size together follow their chances."""
        draws = np.empty(len(self.size))
        draws[self.by_size] = (0.5 + np.arange(len(draws)) * _GOLDEN) % 1
        chances = np.exp(-relaxed.surprise).cumsum(0)
        choice: Ints = (chances <= draws * chances[-1]).sum(0)
        return choice


class _Point(NamedTuple):
    """The dual function at some prices."""

    value: float
    surprise: Floats
    worth: Floats  # of each option, at those prices
    terms: Dual


@dataclass(frozen=True)
class _Newton:
    kw: Floats
    penalty: Floats
    weight: Floats
    needed: Floats
    error: Squared | Budget

    def evaluate(self, prices: Floats) -> _Point:
        worth = (self.kw.reshape(-1, len(prices)) @ prices.astype(self.kw.dtype)).reshape(self.penalty.shape)
        logits = worth - self.penalty
        top = logits.max(0)
        norm = top + np.log(np.exp(np.maximum(logits - top, -40)).sum(0))
        terms = self.error.dual(prices)
        return _Point(float(self.weight @ norm - self.needed @ prices) + terms.value, norm - logits, worth, terms)

    def least_error(self, prices: Floats, worth: Floats) -> float:
        """Weak duality: at any prices, what the fleet cannot earn of the target's worth is error."""
        return float(self.needed @ prices - self.weight @ worth.max(0)) / max(float(np.abs(prices).max()), 1e-30)

    def solve(self, prices: Floats, steps: int) -> Relaxed:
        value, surprise, worth, terms = self.evaluate(prices)
        reach = 1.0
        for _ in range(steps):
            if isinstance(self.error, Budget) and self.least_error(prices, worth) > self.error.total:
                break
            chances = np.exp(-np.minimum(surprise, 40))
            weighted = chances * self.weight.astype(chances.dtype)
            gradient = terms.gradient + weighted.ravel() @ self.kw.reshape(-1, len(prices)) - self.needed
            torn = np.flatnonzero(chances.max(0) < 0.9995)
            kw = self.kw[:, torn]
            spread = (kw - np.einsum("oc,oct->ct", chances[:, torn], kw)) * np.sqrt(weighted[:, torn, None])
            spread = spread.reshape(-1, len(prices))
            hessian = terms.hessian + spread.T @ spread
            step = -np.linalg.solve(hessian + 1e-12 * np.trace(hessian) * np.eye(len(prices)), gradient)
            gain = -float(gradient @ step)
            if gain < 0.1:
                break
            reach = min(1.0, 4 * reach)
            for _ in range(_BACKTRACKS):
                tried = self.evaluate(prices + reach * step)
                if tried.value < value - 0.1 * reach * gain:
                    prices, (value, surprise, worth, terms) = prices + reach * step, tried
                    break
                reach /= 3
            else:
                break
        return Relaxed(prices, surprise, terms.hessian, self.least_error(prices, worth))
