"""The change-making scheduler of Zois et al. (2014). docs/selection.md says how its gaps were read."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from curtaild.arrays import OFF, Floats, Ints

Representative = Literal["max", "avg", "mavg"]
UnitValue = Literal["greedy", "mgabe", "maabe", "mce", "udt"]
US_COINS = (1.0, 5.0, 10.0, 25.0, 50.0, 100.0)
_SLACK = 1 + 1e-9  # 0.1 + 0.2 fits in 0.3


@dataclass(frozen=True)
class Method:
    representative: Representative = "max"
    unit_value: UnitValue = "mce"
    coins: tuple[float, ...] = US_COINS

    def __post_init__(self) -> None:
        if self.representative not in ("max", "avg", "mavg"):
            raise ValueError(f"representative must be max, avg or mavg, not {self.representative!r}")
        if self.unit_value not in _UNIT_VALUES:
            raise ValueError(f"unit value must be one of {', '.join(_UNIT_VALUES)}, not {self.unit_value!r}")
        if not self.coins or not all(0 <= a < b < np.inf for a, b in pairwise((0, *self.coins))):
            raise ValueError("coins must be positive and rising, such as 1, 5, 10, 25")


def sustainability(kw: Floats) -> float:
    """Equation 1, with time counted in intervals. 0 is a perfectly flat reduction."""
    slopes = np.diff(kw)
    return float(np.abs(slopes).sum() / len(kw) + np.ptp(slopes)) if len(slopes) else 0.0


def representatives(kw: Floats, kind: Representative) -> Floats:
    """One figure for each customer; `kw` is customers x strategies x intervals, NaN where absent."""
    each = kw.max(2) if kind == "max" else kw.mean(2)
    present = ~np.isnan(each)
    known = np.where(present, each, 0)
    return np.asarray(known.sum(1) / np.maximum(present.sum(1), 1) if kind == "avg" else known.max(1, initial=0))


class _Bins:
    """The bins under many unit values at once, from sorted representatives and their prefix sums."""

    def __init__(self, ordered: Floats, units: Floats, coins: Floats) -> None:
        self.values = units[:, None] * coins
        ends = np.searchsorted(ordered, self.values.T * _SLACK, side="right").T
        ends[:, -1] = len(ordered)
        self.sizes = np.diff(ends, axis=1, prepend=0)
        prefix = np.concatenate([[0], np.cumsum(ordered)])
        self.largest = np.where(self.sizes > 0, ordered[ends - 1], 0)
        self.means = (prefix[ends] - prefix[ends - self.sizes]) / np.maximum(self.sizes, 1)

    def change(self, target_kw: float, *, limited: bool) -> tuple[Floats, Floats]:
        """How many of each coin greedy change takes, and what remains."""
        counts, left = np.zeros(self.values.shape), np.full(len(self.values), target_kw, float)
        for coin in reversed(range(self.values.shape[1])):
            fit = np.floor(left * _SLACK / self.values[:, coin]).clip(0)
            counts[:, coin] = np.minimum(fit, self.sizes[:, coin]) if limited else fit
            left -= counts[:, coin] * self.values[:, coin]
        return counts, left


def _mgabe(ordered: Floats, target_kw: float, coins: Floats) -> float:
    bins = _Bins(ordered, ordered, coins)
    error = np.abs(bins.values - bins.largest).sum(1) + bins.change(target_kw, limited=True)[1]
    return float(ordered[error.argmin()])


def _maabe(ordered: Floats, _target_kw: float, coins: Floats) -> float:
    bins = _Bins(ordered, ordered, coins)
    return float(ordered[np.abs(bins.values - bins.means).sum(1).argmin()])


def _mce(ordered: Floats, target_kw: float, coins: Floats) -> float:
    bins = _Bins(ordered, ordered, coins)
    used = bins.change(target_kw, limited=False)[0] > 0
    error = np.where(used.any(1), (np.abs(bins.values - bins.largest) * used).sum(1), np.inf)
    return float(ordered[error.argmin()])


def _udt(ordered: Floats, target_kw: float, coins: Floats) -> float:
    bins = _Bins(ordered, np.ones(1), coins)
    counts = bins.change(target_kw, limited=True)[0]
    return float((counts * bins.largest / coins).sum() / counts.sum()) if counts.any() else target_kw


_UNIT_VALUES: dict[str, Callable[[Floats, float, Floats], float]] = {
    "greedy": lambda _ordered, target_kw, _coins: target_kw,
    "mgabe": _mgabe,
    "maabe": _maabe,
    "mce": _mce,
    "udt": _udt,
}


def unit_value(figures: Floats, target_kw: float, method: Method) -> float:
    """The scale of the coins, from the positive representatives `figures`."""
    return _UNIT_VALUES[method.unit_value](np.sort(figures).astype(float), target_kw, np.array(method.coins))


def make_change(kw: Floats, target_kw: float, method: Method) -> Ints:
    """Each customer's strategy index, or OFF, for a mean reduction of at most `target_kw`."""
    choice = np.full(len(kw), OFF)
    figures = representatives(kw, method.representative)
    useful = figures > 0
    if target_kw <= 0 or not useful.any():
        return choice
    values = unit_value(figures[useful], target_kw, method) * np.array(method.coins)
    bin_of = np.minimum(np.searchsorted(values * _SLACK, figures), len(values) - 1)

    means = kw.mean(2)
    value = values[bin_of, None]
    squared = np.einsum("cst,cst->cs", kw, kw) + kw.shape[2] * value * (value - 2 * means)
    squared = np.where(means > 0, squared, np.inf)
    paired, rows = squared.argmin(1), np.arange(len(kw))
    distance, worth = squared[rows, paired], means[rows, paired]

    order = np.lexsort((distance, -bin_of))
    order = order[(useful & np.isfinite(distance))[order]]
    taken = order[_pay(worth[order].tolist(), bin_of[order], values, target_kw)]
    choice[taken] = paired[taken]
    return choice


def _pay(worth: list[float], bin_of: Ints, values: Floats, left_kw: float) -> list[int]:
    """Places in a queue that runs from the top bin down, nearest to the bin's value first."""
    taken: list[int] = []
    spare: list[int] = []
    for coin in reversed(range(len(values))):
        value, room = float(values[coin]), 0.0
        for place in np.flatnonzero(bin_of == coin).tolist():
            if worth[place] > room * _SLACK and left_kw * _SLACK >= value:
                room = value
            if worth[place] <= room * _SLACK:
                taken.append(place)
                room -= worth[place]
                left_kw -= worth[place]
            else:
                spare.append(place)
    for place in spare:
        if worth[place] <= left_kw * _SLACK:
            taken.append(place)
            left_kw -= worth[place]
    return taken
