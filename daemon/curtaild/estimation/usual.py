"""What a customer's load usually is, and how it usually strays from that."""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import Floats
from curtaild.estimation.calendar import HOUR, MINUTE
from curtaild.estimation.series import first_known, known_mean

# Load strays in three ways: a drift that lasts the day, a swing that passes, and noise.
DRIFT_S = 20 * HOUR
SWING_S = 90 * MINUTE
_HALF_LIVES_DAYS = (0.5, 1.5, 8.0)
_TRIAL_DAYS = 3
_TRUST_POWER = 10  # a half-life that misses by a tenth more gets about 40% of the trust
_SPREAD_HALF_LIFE_DAYS = 12
_TIMING_RISK = 0.15
# For a customer with no history, as shares of its load; they count for a fraction of one day.
UNKNOWN_SPREAD, UNKNOWN_JITTER = 0.15, 0.05
_UNKNOWN_DAYS = 0.1
_SPIKE_TIMES, _SPIKE_KW = 10, 20.0


@dataclass(frozen=True)
class Usual:
    """Positions x customers, all in kW."""

    load_kw: Floats
    drift_kw: Floats  # standard deviation of the drift
    jitter_kw: Floats  # of swing and noise together
    noise_share: Floats  # by customer: how much of the jitter's variance is noise


def believable(days_kw: Floats) -> tuple[Floats, Floats]:
    """The lowest and highest load that is not a meter's fault, by customer."""
    highs, lows = np.fmax.reduce(days_kw, 1), np.fmin.reduce(days_kw, 1)
    days, columns = (~np.isnan(highs)).sum(0), np.arange(highs.shape[1])
    # The second most extreme day, so that one spike does not vouch for itself.
    peak = -np.sort(-np.maximum(highs, -lows), 0)[np.minimum(1 + days // 4, len(highs) - 1), columns]
    export = np.sort(lows, 0)[min(1, len(lows) - 1)].clip(None, 0)
    low = np.where(days >= 3, 3 * export - peak - _SPIKE_KW, -np.inf)
    return low, np.where(days >= 3, _SPIKE_TIMES * peak + _SPIKE_KW, np.inf)


def _smooth(values: Floats, reach: int) -> Floats:
    """A moving mean around the clock."""
    padded = np.concatenate([values[-reach - 1 :], values, values[:reach]]).cumsum(0, dtype=float)
    smooth: Floats = ((padded[2 * reach + 1 :] - padded[: -2 * reach - 1]) / (2 * reach + 1)).clip(0)
    return smooth.astype(np.float32)


def _recent_mean(filled: Floats, known: Floats) -> Floats:
    """A mean over days that forgets as fast as would have served each customer best on its last few."""

    def mean(first: int, half_life: float) -> Floats:
        weights = (0.5 ** (np.arange(len(filled) - first) / half_life)).astype(np.float32)
        weight = np.tensordot(weights, known[first:], 1)
        result: Floats = np.tensordot(weights, filled[first:], 1) / np.where(weight > 0, weight, np.nan)
        return result

    misses = np.full((len(_HALF_LIVES_DAYS), filled.shape[2]), 1e-9)
    for row, half_life in enumerate(_HALF_LIVES_DAYS):
        for day in range(_TRIAL_DAYS):
            miss = np.nan_to_num(filled[day] - mean(day + 1, half_life)) * known[day]
            # A miss that lasts all day does not count, since the drift filter takes it out.
            misses[row] += np.abs(miss - miss.mean(0)).sum(0) * 0.7**day
    trust = (misses.min(0) / misses) ** _TRUST_POWER
    trust = (trust / trust.sum(0)).astype(np.float32)
    return np.asarray(
        np.sum([share * mean(0, half_life) for share, half_life in zip(trust, _HALF_LIVES_DAYS, strict=True)], 0)
    )


def learn_usual(days_kw: Floats, interval_s: int) -> Usual:
    """`days_kw` is days x positions x customers, newest first."""
    known = ~np.isnan(days_kw)
    filled, count = np.where(known, days_kw, np.float32(0)), known.sum(0, dtype=np.float32)
    load = _recent_mean(filled, known.astype(np.float32))
    strays = (filled - np.nan_to_num(load)) * known
    ages = 0.5 ** (np.arange(len(days_kw)) / _SPREAD_HALF_LIFE_DAYS)
    strays *= np.sqrt(ages / ages.mean()).astype(np.float32)[:, None, None]
    size = np.nan_to_num(first_known(np.abs(load), known_mean(np.abs(load))[None]))
    freedom = (count - 1).clip(0) + _UNKNOWN_DAYS

    def variance(values: Floats, halved: float, unknown_share: float) -> Floats:
        squares = np.einsum("dpc,dpc->pc", values, values) * halved
        result: Floats = (squares + _UNKNOWN_DAYS * (unknown_share * size) ** 2) / freedom
        return result

    def change(lag: int) -> Floats:
        steps = np.zeros_like(strays)
        np.subtract(strays[:, lag:], strays[:, :-lag], out=steps[:, lag:])
        return variance(steps, 0.5, UNKNOWN_JITTER)

    # The variance of changes over one interval and over an hour, and in all, tell the three apart.
    lag = max(HOUR // interval_s, 2)
    whole, quick, hourly = variance(strays, 1, UNKNOWN_SPREAD), change(1), change(lag)
    spans = np.array([[1.0], [lag], [np.inf]]) * interval_s
    mixing = 1 - np.exp(-spans / np.array([1e-9, SWING_S, DRIFT_S]))
    seen = np.stack([quick.mean(0), hourly.mean(0), whole.mean(0)]) + 1e-9
    noise, swing, drift = np.maximum(np.linalg.solve(mixing, seen), 0.1 * seen[[0, 0, 2]])
    # A change in the usual load is a timer or a shift, and one day it will come early or late.
    known_load = np.nan_to_num(load)
    quick = quick + _TIMING_RISK * sum((np.roll(known_load, by, 0) - known_load) ** 2 for by in (-lag, lag))
    return Usual(
        load.astype(np.float32),
        np.sqrt(_smooth(whole, lag * 2) * (drift / seen[2]).astype(np.float32)),
        np.sqrt(_smooth(quick, lag // 2) * ((noise + swing) / seen[0]).astype(np.float32)),
        (noise / (noise + swing)).astype(np.float32),
    )
