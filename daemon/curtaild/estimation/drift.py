"""A Kalman filter for each customer that follows how its load strays from the usual today."""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import Floats
from curtaild.estimation.usual import DRIFT_S, SWING_S

_USUAL_STEPS = 15  # a customer's usual variance counts as this many of today's readings


@dataclass(frozen=True)
class Scales:
    """Standard deviations in kW, steps x customers."""

    drift: Floats
    swing: Floats
    noise: Floats


@dataclass(frozen=True)
class Strays:
    """Drift and swing, in units of their scales. Customers run along the last axis."""

    drift: Floats
    swing: Floats

    def kw(self, scales: Scales, ahead_s: Floats) -> Floats:
        """What they will amount to in steps that lie `ahead_s` in the future."""
        drift, swing = _persistence(ahead_s)
        return np.asarray(self.drift * drift * scales.drift + self.swing * swing * scales.swing)


def _persistence(seconds: Floats) -> tuple[Floats, Floats]:
    drift, swing = (np.exp(-seconds / constant).astype(np.float32)[:, None] for constant in (DRIFT_S, SWING_S))
    return drift, swing


class DriftFilter:
    """The gains depend only on which readings exist, so one filter serves any number of series."""

    def __init__(self, middles: Floats, scales: Scales, seen: np.ndarray) -> None:
        self.scales = scales
        self.keep_drift, self.keep_swing = _persistence(np.diff(middles, prepend=middles[:1]))
        self.precision = np.empty(seen.shape, np.float32)  # of each step's surprise; 0 with no reading
        self.drift_gain, self.swing_gain = np.empty_like(self.precision), np.empty_like(self.precision)
        dd, ss = np.ones((2, seen.shape[1]), np.float32)
        ds = np.zeros_like(dd)
        for step in range(len(seen)):
            a, b, d, s = self.keep_drift[step], self.keep_swing[step], scales.drift[step], scales.swing[step]
            dd, ss, ds = 1 + a * a * (dd - 1), 1 + b * b * (ss - 1), a * b * ds
            with_drift, with_swing = dd * d + ds * s, ds * d + ss * s
            precision = seen[step] / (with_drift * d + with_swing * s + scales.noise[step] ** 2)
            drift_gain, swing_gain = with_drift * precision, with_swing * precision
            dd, ss, ds = (dd - drift_gain * with_drift, ss - swing_gain * with_swing, ds - drift_gain * with_swing)
            self.precision[step], self.drift_gain[step], self.swing_gain[step] = (precision, drift_gain, swing_gain)
        self._covariance = dd, ss, ds

    def step(self, step: int, strays: Strays, kw: Floats) -> tuple[Strays, Floats]:
        """Take one step's deviation in kW; give the new state and the surprise."""
        drift, swing = strays.drift * self.keep_drift[step], strays.swing * self.keep_swing[step]
        surprise = kw - drift * self.scales.drift[step] - swing * self.scales.swing[step]
        return Strays(drift + self.drift_gain[step] * surprise, swing + self.swing_gain[step] * surprise), surprise

    def run(self, kw: Floats) -> tuple[Strays, Floats]:
        strays, surprises = Strays(*np.zeros((2, kw.shape[1]), np.float32)), np.empty_like(kw)
        for step in range(len(kw)):
            strays, surprises[step] = self.step(step, strays, kw[step])
        return strays, surprises

    def unrest(self, squares: Floats) -> Floats:
        """Today's variance over the usual, from the sum of squared, standardised surprises."""
        ratio: Floats = (_USUAL_STEPS + squares) / (_USUAL_STEPS + (self.precision > 0).sum(0))
        return ratio.astype(np.float32)

    def variance_kw2(self, scales: Scales, ahead_s: Floats) -> Floats:
        """How far off a forecast of the load may be in steps that lie `ahead_s` in the future."""
        (dd, ss, ds), (a, b) = self._covariance, _persistence(ahead_s)
        variance: Floats = (1 + a * a * (dd - 1)) * scales.drift**2 + (1 + b * b * (ss - 1)) * scales.swing**2
        return np.asarray((variance + 2 * a * b * ds * scales.drift * scales.swing).clip(0) + scales.noise**2)
