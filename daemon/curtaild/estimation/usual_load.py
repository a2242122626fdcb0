"""Step 1: the usual load u, and the standard deviations of the residuals around it (equation 2)."""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.calendar import HOUR, MINUTE
from curtaild.metering.series import first_known, known_mean, regrid

DRIFT_S = 20 * HOUR  # the drift's time constant
SWING_S = 90 * MINUTE  # the swing's

_HALF_LIFE_DAYS = 2  # of like days
_TIMING_RISK = 0.15  # of an hour's squared change in the usual load
_LEAST_SHARE = 0.1  # of the variance seen, for each of noise, swing and drift
# For a customer with no history, as shares of its load. They count for a fraction of one day.
_UNKNOWN_SPREAD, _UNKNOWN_JITTER = 0.15, 0.05
_UNKNOWN_DAYS = 0.1


@dataclass(frozen=True)
class UsualLoad:
    """Times x customers. The load is NaN where nothing is known."""

    load_kw: Floats
    drift_kw: Floats  # standard deviation of the drift
    jitter_kw: Floats  # of swing and noise together
    noise_share: Floats  # by customer: how much of the jitter's variance is noise


def learn_usual_load(days_kw: Floats, interval_s: int) -> UsualLoad:
    """For each interval of the day. `days_kw` is like days x intervals x customers, newest first."""
    known = ~np.isnan(days_kw)
    filled_kw = np.where(known, days_kw, np.float32(0))
    load_kw = _recent_mean(filled_kw, known.astype(np.float32))

    residuals_kw = np.subtract(filled_kw, np.nan_to_num(load_kw), out=filled_kw, where=known)
    hour = max(HOUR // interval_s, 2)  # in intervals
    seen = _variogram(residuals_kw, known.sum(0, dtype=np.float32), load_kw, hour)

    daily = np.stack([seen.over_interval.mean(0), seen.over_hour.mean(0), seen.whole.mean(0)]) + 1e-9
    noise, swing, drift = _variance_components(daily, interval_s, hour * interval_s)
    daily_over_interval, _, daily_whole = daily
    # The components are for the whole day. The variogram, smoothed, says how they vary with the hour.
    drift_kw2 = _moving_mean(seen.whole, hour * 2) * (drift / daily_whole).astype(np.float32)
    jitter_kw2 = _moving_mean(seen.over_interval + _timing_variance(load_kw, hour), hour // 2)
    jitter_kw2 *= ((noise + swing) / daily_over_interval).astype(np.float32)
    noise_share = (noise / (noise + swing)).astype(np.float32)
    return UsualLoad(load_kw.astype(np.float32), np.sqrt(drift_kw2), np.sqrt(jitter_kw2), noise_share)


def _recent_mean(filled_kw: Floats, known: Floats) -> Floats:
    day_weights = (0.5 ** (np.arange(len(filled_kw)) / _HALF_LIFE_DAYS)).astype(np.float32)
    total_kw, total_weight = np.tensordot(day_weights, filled_kw, 1), np.tensordot(day_weights, known, 1)
    return np.asarray(total_kw / np.where(total_weight > 0, total_weight, np.float32(np.nan)))


@dataclass(frozen=True)
class _Variogram:
    """Half the variance of the residuals' changes over two lags, and their whole variance, in kW²."""

    over_interval: Floats
    over_hour: Floats
    whole: Floats


def _variogram(residuals_kw: Floats, days: Floats, load_kw: Floats, hour: int) -> _Variogram:
    size_kw = np.nan_to_num(first_known(np.abs(load_kw), known_mean(np.abs(load_kw))[None]))
    degrees_of_freedom = (days - 1).clip(0) + _UNKNOWN_DAYS
    squares = np.einsum("dpc,dpc->pc", residuals_kw, residuals_kw)

    def variance(own_squares: Floats, share_if_unknown: float) -> Floats:
        return np.asarray((own_squares + _UNKNOWN_DAYS * (share_if_unknown * size_kw) ** 2) / degrees_of_freedom)

    def over(lag: int) -> Floats:
        products = np.einsum("dpc,dpc->pc", residuals_kw[:, lag:], residuals_kw[:, :-lag])
        half_squared_changes = np.zeros_like(squares)
        half_squared_changes[lag:] = (squares[lag:] + squares[:-lag]) / 2 - products
        return variance(half_squared_changes.clip(0), _UNKNOWN_JITTER)

    return _Variogram(over(1), over(hour), variance(squares, _UNKNOWN_SPREAD))


def _variance_components(variogram_kw2: Floats, interval_s: int, hour_s: int) -> Floats:
    """The variances of noise, swing and drift, from the variogram at an interval, an hour and for ever.

    At a lag, each shows 1 - exp(-lag / its time constant) of its variance: three equations in three unknowns.
    """
    lags_s = np.array([[interval_s], [hour_s], [np.inf]])
    shown = 1 - np.exp(-lags_s / np.array([1e-9, SWING_S, DRIFT_S]))
    over_interval, _, whole = variogram_kw2
    least = _LEAST_SHARE * np.stack([over_interval, over_interval, whole])
    return np.asarray(np.maximum(np.linalg.solve(shown, variogram_kw2), least))


def _timing_variance(load_kw: Floats, hour: int) -> Floats:
    """A change in the usual load is a timer or a shift, and one day it will come early or late."""
    known_kw = np.nan_to_num(load_kw)
    to_later_kw, to_earlier_kw = np.roll(known_kw, -hour, 0) - known_kw, np.roll(known_kw, hour, 0) - known_kw
    return np.asarray(_TIMING_RISK * (to_later_kw**2 + to_earlier_kw**2))


def _moving_mean(values: Floats, reach: int) -> Floats:
    """Over `reach` intervals either side, around the clock."""
    width = 2 * reach + 1
    running = np.concatenate([values[-reach - 1 :], values, values[:reach]]).cumsum(0, dtype=float)
    mean: Floats = ((running[width:] - running[:-width]) / width).clip(0)
    return mean.astype(np.float32)


def usual_load_in_steps(usual: UsualLoad, flat_kw: Floats, grid: Ints, edges: Ints) -> UsualLoad:
    """From the intervals of `grid` to the steps between `edges`. `flat_kw` stands in where there is no history."""
    load_kw, drift_kw, jitter_kw = usual.load_kw, usual.drift_kw, usual.jitter_kw
    unknown = np.isnan(load_kw)
    if unknown.any():
        size_kw = np.nan_to_num(np.abs(flat_kw))
        load_kw = np.where(unknown, flat_kw, load_kw)
        drift_kw = np.where(unknown, _UNKNOWN_SPREAD * size_kw, drift_kw)
        jitter_kw = np.where(unknown, _UNKNOWN_JITTER * size_kw, jitter_kw)
    return UsualLoad(
        regrid(load_kw, grid, edges), regrid(drift_kw, grid, edges), regrid(jitter_kw, grid, edges), usual.noise_share
    )
