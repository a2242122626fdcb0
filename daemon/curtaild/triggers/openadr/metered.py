"""What the meters say of some spans of time, for reports in either version."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from curtaild.arrays import Bools, Floats, Ints
from curtaild.calendar import Calendar, Period
from curtaild.dispatch.portfolio import Portfolio
from curtaild.metering.series import overlap
from curtaild.settlement import delivery


class Quality(IntEnum):
    """A sum has the worst of its parts'."""

    OK = 0
    ESTIMATED = 1  # a short gap was bridged
    INCOMPLETE = 2  # the figure is for the part that is known
    MISSING = 3


class Figures(NamedTuple):
    """Spans x columns. A value that is MISSING is 0, since neither version has a way to leave it out."""

    values: Floats
    quality: Ints


class Load(NamedTuple):
    """Intervals x columns. A column is a customer, or the sum of all."""

    slots: range
    kw: Floats
    quality: Ints

    @classmethod
    def of(cls, slots: range, kw: Floats, bridged: Bools | None = None) -> "Load":
        quality = np.where(np.isnan(kw), Quality.MISSING, Quality.OK if bridged is None else bridged)
        return cls(slots, np.nan_to_num(kw), quality)

    def summed(self) -> "Load":
        nobody = (self.quality == Quality.MISSING).all(1, keepdims=True)
        worst = np.minimum(self.quality.max(1, keepdims=True, initial=0), Quality.INCOMPLETE)
        return Load(self.slots, self.kw.sum(1, keepdims=True, dtype=float), np.where(nobody, Quality.MISSING, worst))

    def _within(self, calendar: Calendar, span: Period) -> tuple[Floats, Floats, Ints]:
        shares = overlap(calendar.edges(self.slots), np.array([span.start]), np.array([span.end]))[:, 0].astype(float)
        return shares[shares > 0], self.kw[shares > 0], self.quality[shares > 0]

    def figures(self, calendar: Calendar, spans: Sequence[Period], how: str = "mean") -> Figures:
        """`how` is mean, peak (the highest interval's mean) or last."""
        values, grades = np.zeros((len(spans), self.kw.shape[1])), np.zeros((len(spans), self.kw.shape[1]), int)
        for row, span in enumerate(spans):
            shares, kw, quality = self._within(calendar, span)
            if how == "last":
                shares, kw, quality = shares[-1:], kw[-1:], quality[-1:]
            known = quality != Quality.MISSING
            if how == "peak":
                values[row] = np.where(known.any(0), np.where(known, kw, -np.inf).max(0, initial=-np.inf), 0)
            else:
                values[row] = shares @ kw / np.maximum(shares @ known, 1e-9)
            worst = np.where(known, quality, Quality.ESTIMATED).max(0, initial=0)
            grades[row] = np.where(known.any(0), worst, Quality.MISSING)
        return Figures(values, grades)


def slots_of(calendar: Calendar, spans: Sequence[Period]) -> range:
    return calendar.slots(min(span.start for span in spans), max(span.end for span in spans))


def metered(portfolio: Portfolio, spans: Sequence[Period], members: Ints) -> Load:
    calendar = portfolio.calendar
    slots = slots_of(calendar, spans)
    return Load.of(slots, *delivery.bridged(portfolio, slots, members, calendar.day(calendar.start(slots.start))))
