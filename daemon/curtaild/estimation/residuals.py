"""Step 4: a Kalman filter for each customer, which follows how today's load differs from the usual (equation 2).

Its state is the drift d and the swing w, each in units of its own standard deviation. It runs on usual less
metered load, so a positive residual is a load below the usual.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np

from curtaild.arrays import Bools, Floats, Ints
from curtaild.estimation.usual_load import DRIFT_S, SWING_S, UsualLoad

_USUAL_STEPS = 15  # a customer's usual variance counts as this many of today's readings
_LEAST_NOISE = 0.002  # of the load


@dataclass(frozen=True)
class Scales:
    """Standard deviations in kW."""

    drift: Floats
    swing: Floats
    noise: Floats

    def of(self, customers: Ints) -> "Scales":
        return Scales(self.drift[:, customers], self.swing[:, customers], self.noise[:, customers])


def scales_of(usual: UsualLoad) -> Scales:
    """For means over whole intervals, or longer."""
    noise = usual.jitter_kw * np.sqrt(usual.noise_share) + _LEAST_NOISE * np.nan_to_num(np.abs(usual.load_kw)) + 1e-4
    return Scales(usual.drift_kw, usual.jitter_kw * np.sqrt(1 - usual.noise_share), noise)


@dataclass(frozen=True)
class Residuals:
    """The filter's state. Customers run along the last axis."""

    drift: Floats
    swing: Floats

    @classmethod
    def zeros(cls, *shape: int) -> "Residuals":
        return cls(np.zeros(shape, np.float32), np.zeros(shape, np.float32))

    def kw(self, scales: Scales, ahead_s: Floats) -> Floats:
        """What they will amount to in steps that lie `ahead_s` in the future."""
        drift_left, swing_left = _left_after(ahead_s, DRIFT_S), _left_after(ahead_s, SWING_S)
        return np.asarray(self.drift * drift_left * scales.drift + self.swing * swing_left * scales.swing)


def _left_after(seconds: Floats, constant_s: float) -> Floats:
    return np.exp(-seconds / constant_s).astype(np.float32)[:, None]


@dataclass(frozen=True)
class _Covariance:
    """Of the error in the filter's state."""

    drift: Floats
    swing: Floats
    cross: Floats

    def predicted(self, drift_left: Floats, swing_left: Floats) -> "_Covariance":
        """As time passes, each variance returns to 1."""
        return _Covariance(
            1 + drift_left * drift_left * (self.drift - 1),
            1 + swing_left * swing_left * (self.swing - 1),
            drift_left * swing_left * self.cross,
        )


class ResidualFilter:
    """The gains depend only on which readings exist, so one filter serves any number of series."""

    def __init__(self, times: Floats, scales: Scales, seen: Bools) -> None:
        self.scales = scales
        gaps_s = np.diff(times, prepend=times[:1])
        self._drift_left, self._swing_left = _left_after(gaps_s, DRIFT_S), _left_after(gaps_s, SWING_S)
        self.precision = np.empty(seen.shape, np.float32)  # of each step's innovation; 0 with no reading
        self._drift_gain, self._swing_gain = np.empty_like(self.precision), np.empty_like(self.precision)

        ones = np.ones(seen.shape[1], np.float32)
        error = _Covariance(ones, ones, np.zeros_like(ones))
        for step in range(len(seen)):
            error = error.predicted(self._drift_left[step], self._swing_left[step])
            drift_kw, swing_kw, noise_kw = scales.drift[step], scales.swing[step], scales.noise[step]
            # The covariance of each state with the reading.
            with_drift = error.drift * drift_kw + error.cross * swing_kw
            with_swing = error.cross * drift_kw + error.swing * swing_kw
            precision = seen[step] / (with_drift * drift_kw + with_swing * swing_kw + noise_kw**2)
            drift_gain, swing_gain = with_drift * precision, with_swing * precision
            error = _Covariance(
                error.drift - drift_gain * with_drift,
                error.swing - swing_gain * with_swing,
                error.cross - drift_gain * with_swing,
            )
            self.precision[step] = precision
            self._drift_gain[step], self._swing_gain[step] = drift_gain, swing_gain
        self._error = error

    def of(self, customers: Ints) -> "ResidualFilter":
        part, error = copy(self), self._error
        part.scales, part.precision = self.scales.of(customers), self.precision[:, customers]
        part._drift_gain, part._swing_gain = self._drift_gain[:, customers], self._swing_gain[:, customers]
        part._error = _Covariance(error.drift[customers], error.swing[customers], error.cross[customers])
        return part

    def update(self, step: int, state: Residuals, kw: Floats) -> tuple[Residuals, Floats]:
        """Take one step of a series. Gives the new state, and the innovation: the part that was not foreseen."""
        drift, swing = state.drift * self._drift_left[step], state.swing * self._swing_left[step]
        innovation_kw = kw - drift * self.scales.drift[step] - swing * self.scales.swing[step]
        drift = drift + self._drift_gain[step] * innovation_kw
        swing = swing + self._swing_gain[step] * innovation_kw
        return Residuals(drift, swing), innovation_kw

    def run(self, kw: Floats) -> tuple[Residuals, Floats]:
        """Gives the last state, and every step's innovation."""
        state, innovations_kw = Residuals.zeros(kw.shape[1]), np.empty_like(kw)
        for step in range(len(kw)):
            state, innovations_kw[step] = self.update(step, state, kw[step])
        return state, innovations_kw

    def chi_square(self, innovations_kw: Floats) -> Floats:
        return np.asarray((innovations_kw**2 * self.precision).sum(0))

    def variance_inflation(self, chi_square: Floats) -> Floats:
        """By customer: today's variance over the usual."""
        ratio: Floats = (_USUAL_STEPS + chi_square) / (_USUAL_STEPS + (self.precision > 0).sum(0))
        return ratio.astype(np.float32)

    def variance_kw2(self, scales: Scales, ahead_s: Floats) -> Floats:
        """How far off a forecast of the load may be in steps that lie `ahead_s` in the future."""
        error = self._error.predicted(_left_after(ahead_s, DRIFT_S), _left_after(ahead_s, SWING_S))
        own_kw2 = error.drift * scales.drift**2 + error.swing * scales.swing**2
        return np.asarray((own_kw2 + 2 * error.cross * scales.drift * scales.swing).clip(0) + scales.noise**2)
