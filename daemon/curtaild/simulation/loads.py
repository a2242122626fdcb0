"""Made-up buildings: a daily shape, the weather, and their own wandering."""

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.calendar import HOUR, Calendar


class Buildings:
    """Ask for moments in rising order; each call goes on from the last."""

    def __init__(self, peak_kw: Floats, calendar: Calendar, seed: int) -> None:
        self.peak_kw, self.calendar, self.rng = peak_kw, calendar, np.random.default_rng([seed, 1])
        count = len(peak_kw)
        self.night = self.rng.uniform(0.35, 0.7, count)
        self.opens, self.closes = self.rng.uniform(6, 9, count), self.rng.uniform(17.5, 21, count)
        self.cooling = self.rng.uniform(0.3, 1.5, count)
        self.restless = self.rng.uniform(0.008, 0.03, count)
        self.weather, self.drift, self.swing = 0.0, np.zeros(count), np.zeros(count)

    def _wander(self, value: Floats | float, step_s: float, constant_s: float) -> Floats:
        kept = np.exp(-step_s / constant_s)
        moved: Floats = kept * value + np.sqrt(1 - kept**2) * self.rng.standard_normal(np.shape(value))
        return moved

    def load_kw(self, edges: Ints) -> Floats:
        """Mean load in each step: steps x buildings."""
        days, seconds = self.calendar.wall((edges[1:] + edges[:-1]) // 2)
        kw = np.empty((len(days), len(self.peak_kw)), np.float32)
        for step, (day, hour, step_s) in enumerate(zip(days.tolist(), seconds / HOUR, np.diff(edges), strict=True)):
            self.weather = float(self._wander(self.weather, step_s, 30 * HOUR))
            self.drift, self.swing = (
                self._wander(self.drift, step_s, 16 * HOUR),
                self._wander(self.swing, step_s, HOUR / 2),
            )
            in_use = (np.tanh(hour - self.opens) - np.tanh(hour - self.closes)) / 2
            shape = self.night + (1 - self.night) * in_use * (1 if self.calendar.is_working(day) else 0.25)
            noise = self.rng.standard_normal(len(shape)) * min(np.sqrt(900 / step_s), 6) * 0.3
            residuals = 0.04 * self.cooling * self.weather + self.restless * (
                1.5 * self.drift + 0.7 * self.swing + noise
            )
            kw[step] = self.peak_kw * shape * (1 + residuals)
        return kw
