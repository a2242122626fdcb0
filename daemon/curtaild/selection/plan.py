"""`select`: the one way in to the selection, for `curtaild plan`, the daemon and Python programs."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from curtaild.arrays import OFF, Bools, Floats, Ints
from curtaild.selection import paper
from curtaild.selection.problem import Cheapest, Fewest, Options
from curtaild.selection.refine import refine_cheapest, refine_fewest


@dataclass(frozen=True)
class Plan:
    """The result of `select`. Power is in kW, by interval."""

    strategies: Ints  # for each customer, the index of its strategy, or -1
    total_kw: Floats
    target_kw: Floats
    error: float  # mean absolute error by interval, as a share of the mean target
    shortfall_kw: float  # mean of what is missing by interval; 0 within the tolerance
    sustainability: float
    reason: str

    @property
    def customers(self) -> int:
        return int((self.strategies != OFF).sum())


@dataclass(frozen=True)
class Tradeoff:
    """Replaces the tolerance when reductions are uncertain and commands have a price.

    Options are each customer's strategies and then "off". Costs are in kW of expected error.
    """

    weights: Floats  # by interval
    variance_kw2: Floats  # customers x options x intervals
    fixed_variance_kw2: Floats  # by interval
    cost_kw: Floats  # customers x options


def select(
    vectors_kw: ArrayLike,
    target_kw: ArrayLike,
    *,
    tolerance: float = 0.01,
    running: ArrayLike | None = None,
    pinned: ArrayLike = (),
    barred: ArrayLike = (),
    representative: paper.Representative = paper.Method.representative,
    unit_value: paper.UnitValue = paper.Method.unit_value,
    coins: tuple[float, ...] = paper.US_COINS,
    refine: bool = True,
) -> Plan:
    """Pick the fewest customers whose reductions track the target, or else those that come closest.

    `vectors_kw` is customers x strategies x intervals, with NaN for a strategy that a customer lacks.
    `target_kw` is one figure, or one for each interval. `running` is a plan to start from: a strategy
    index or -1 for each customer. `pinned` customers keep what `running` gives them, and `barred` ones
    are left out; both are lists of indices. Raises ValueError for input that makes no sense.
    """
    kw, target = _checked(vectors_kw, target_kw)
    if not 0 <= tolerance < 1:
        raise ValueError(f"tolerance must be at least 0 and below 1, not {tolerance}")
    method = paper.Method(representative, unit_value, tuple(coins))
    start = np.full(len(kw), OFF) if running is None else np.array(running, int)
    if start.shape != (len(kw),) or ((start < OFF) | (start >= kw.shape[1])).any():
        raise ValueError("running must give a strategy index or -1 for each customer")
    held, out = _mask(pinned, len(kw), "pinned"), _mask(barred, len(kw), "barred")
    if (held & out).any():
        raise ValueError(f"customer {np.flatnonzero(held & out)[0]} is both pinned and barred")
    start[out] = OFF
    lacking = np.flatnonzero(start != OFF)[np.isnan(kw[start != OFF, start[start != OFF], 0])]
    if len(lacking):
        raise ValueError(f"running gives customer {lacking[0]} a strategy that it lacks")

    choice = choose(kw, target, start, ~held & ~out, method, tolerance, refine=refine)
    total = _sum(kw, choice)
    error = float(np.abs(total - target).mean() / _scale(target))
    missing = float((target - total).clip(0).mean()) if error > tolerance else 0.0
    most = np.where(out, 0, paper.representatives(kw, "mavg"))
    reason = _reason(choice, error, tolerance, float(target.mean()), most)
    return Plan(choice, total, target, error, missing, paper.sustainability(total), reason)


def choose(
    kw: Floats, target: Floats, running: Ints, free: Bools, method: paper.Method, aim: float | Tradeoff, *, refine: bool
) -> Ints:
    """Make change for what `running` leaves of the target, then refine over the `free` customers."""
    choice = running.copy()
    idle = np.flatnonzero(free & (running == OFF))
    lacking_kw = float((target - _sum(kw, running)).mean())
    choice[idle] = paper.make_change(kw if len(idle) == len(kw) else kw[idle], lacking_kw, method)
    movable = np.flatnonzero(free & ~np.isnan(kw[:, :, 0]).all(1))
    if not refine or not len(movable):
        return choice

    (count, strategies, intervals), scale = kw.shape, _scale(target)
    variances = intervals if isinstance(aim, Tradeoff) else 0
    columns = np.zeros((count, strategies + 1, intervals + variances + 1), np.float32 if count > 5000 else float)
    fixed = np.zeros(columns.shape[2])
    np.divide(kw, scale, out=columns[:, :-1, :intervals], casting="same_kind")
    fixed[:intervals] = -target / scale
    if isinstance(aim, Tradeoff):
        columns[:, :, intervals:-1], columns[:, :, -1] = aim.variance_kw2 / scale**2, aim.cost_kw / scale
        fixed[intervals:-1] = aim.fixed_variance_kw2 / scale**2
    else:
        columns[:, :-1, -1] = 1
    allowed = ~np.isnan(columns[:, :, 0])
    columns[~allowed] = 0
    options = Options(columns, allowed, fixed, intervals)
    choice = np.where(choice == OFF, strategies, choice)  # to the search, "off" is the last option
    if len(movable) < count:
        options = options.narrowed(movable, choice)
    if isinstance(aim, Tradeoff):
        held = np.where(running == OFF, strategies, running)[movable]
        choice[movable] = refine_cheapest(options, Cheapest(aim.weights), choice[movable], held)
    else:
        choice[movable] = refine_fewest(options, Fewest(aim), choice[movable])
    return np.where(choice == strategies, OFF, choice)


def _checked(vectors_kw: ArrayLike, target_kw: ArrayLike) -> tuple[Floats, Floats]:
    kw, target = np.asarray(vectors_kw, float), np.asarray(target_kw, float)
    if kw.size == 0:
        intervals = kw.shape[2] if kw.ndim == 3 and kw.shape[2] else max(target.size, 1)
        kw = np.full((len(kw), 1, intervals), np.nan)
    if kw.ndim != 3:
        raise ValueError("vectors_kw must be customers x strategies x intervals")
    odd = ~np.isfinite(kw.sum(2))
    broken = np.argwhere(odd)[~np.isnan(kw[odd]).all(1)]
    if len(broken):
        raise ValueError(f"customer {broken[0][0]}, strategy {broken[0][1]}: give every interval a number, or none")
    if target.shape not in ((), (1,), kw.shape[2:]):
        raise ValueError(f"the target has {target.size} values, but the vectors have {kw.shape[2]} intervals")
    if not np.isfinite(target).all() or (target < 0).any():
        raise ValueError("the target must be a finite number of kW, and not negative")
    return kw, np.broadcast_to(target, kw.shape[2:]).copy()


def _mask(indices: ArrayLike, count: int, name: str) -> Bools:
    listed = np.asarray(indices)
    if listed.size and (listed.dtype.kind not in "iu" or listed.min() < 0 or listed.max() >= count):
        raise ValueError(f"{name} must list customer indices from 0 to {count - 1}")
    mask = np.zeros(count, bool)
    mask[listed.astype(int)] = True
    return mask


def _sum(kw: Floats, choice: Ints) -> Floats:
    total: Floats = kw[choice != OFF, choice[choice != OFF]].sum(0, dtype=float)
    return total


def _scale(target: Floats) -> float:
    """Errors are shares of the mean target; of 1 kW where that is all but nothing."""
    mean_kw = float(np.abs(target).mean())
    return mean_kw if mean_kw > 1e-6 else 1.0


def _reason(choice: Ints, error: float, tolerance: float, target_kw: float, most_kw: Floats) -> str:
    count = int((choice != OFF).sum())
    who = "1 customer" if count == 1 else f"{count} customers"
    if error <= tolerance:
        return f"The plan tracks the target within {error:.2%}, with {who}."
    if not most_kw.any():
        return "No available customer offers a reduction."
    if most_kw.sum() < target_kw:
        return f"The fleet can shed at most {most_kw.sum():,.1f} kW of the {target_kw:,.1f} kW asked."
    if not count:
        return "Calling any customer would miss the target by more than calling none."
    return f"No plan within {tolerance:.2%} was found; the closest misses by {error:.2%}, with {who}."
