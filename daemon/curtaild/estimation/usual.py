"""What a customer's load usually is, and how it usually strays from that."""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import Floats
from curtaild.calendar import HOUR, MINUTE
from curtaild.metering.series import first_known, known_mean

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
    # For each half-life: the mean as it is now, and as it was before each day of the trial.
    age = np.arange(len(filled)) - np.arange(_TRIAL_DAYS + 1)[:, None]
    weights = ((age >= 0) * 0.5 ** (age / np.array(_HALF_LIVES_DAYS)[:, None, None])).astype(np.float32)
    means, weight = np.tensordot(weights, filled, 1), np.tensordot(weights, known, 1)
    unknown = weight[0, 0] == 0
    means /= np.maximum(weight, 1e-30, out=weight)
    misses = np.full((len(weights), filled.shape[2]), 1e-9)
    for day in range(_TRIAL_DAYS):
        miss = (filled[day] - means[:, day + 1]) * (known[day] * (weight[0, day + 1] > 1e-30))
        # A miss that lasts all day does not count, since the drift filter takes it out.
        misses += np.abs(miss - miss.mean(1, keepdims=True)).sum(1) * 0.7**day
    trust = (misses.min(0) / misses) ** _TRUST_POWER
    return np.where(unknown, np.nan, np.einsum("hc,hpc->pc", (trust / trust.sum(0)).astype(np.float32), means[:, 0]))


def learn_usual(days_kw: Floats, interval_s: int) -> Usual:
    """`days_kw` is days x positions x customers, newest first."""
    known = ~np.isnan(days_kw)
    filled, count = np.where(known, days_kw, np.float32(0)), known.sum(0, dtype=np.float32)
    load = _recent_mean(filled, known.astype(np.float32))
    strays = np.subtract(filled, np.nan_to_num(load), out=filled, where=known)
    ages = 0.5 ** (np.arange(len(days_kw)) / _SPREAD_HALF_LIFE_DAYS)
    strays *= np.sqrt(ages / ages.mean()).astype(np.float32)[:, None, None]
    size = np.nan_to_num(first_known(np.abs(load), known_mean(np.abs(load))[None]))
    freedom = (count - 1).clip(0) + _UNKNOWN_DAYS

    squares = np.einsum("dpc,dpc->pc", strays, strays)

    def variance(own_squares: Floats, unknown_share: float) -> Floats:
        return np.asarray((own_squares + _UNKNOWN_DAYS * (unknown_share * size) ** 2) / freedom)

    def change(lag: int) -> Floats:
        halved = np.zeros_like(squares)
        halved[lag:] = (squares[lag:] + squares[:-lag]) / 2 - np.einsum(
            "dpc,dpc->pc", strays[:, lag:], strays[:, :-lag]
        )
        return variance(halved.clip(0), UNKNOWN_JITTER)

    # The variance of changes over one interval and over an hour, and in all, tell the three apart.
    lag = max(HOUR // interval_s, 2)
    whole, quick, hourly = variance(squares, UNKNOWN_SPREAD), change(1), change(lag)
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
