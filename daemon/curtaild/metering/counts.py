"""A register as the counts that it showed, each once, and which steps between them are energy at all."""

from collections import Counter
from functools import cached_property

import numpy as np

from curtaild.arrays import Bools, Floats, Ints, Records
from curtaild.calendar import HOUR
from curtaild.metering.readings import SPIKE_KW, SPIKE_TIMES, after, before, continues, series_of

_DECIMAL_STEPS_KWH = (0.0001, 0.001, 0.01, 0.1, 1.0)
_NET_TIMES = 10  # how much faster than it has been seen to, a net register may run down
_BUCKETS_PER_SERIES = 2**25


def decimal_step_kwh(kwh: Floats) -> Floats:
    """The last digit of each count that is not 0, up to a whole kWh."""
    step_kwh, places = np.zeros(len(kwh)), np.arange(len(kwh))
    for step in _DECIMAL_STEPS_KWH:
        fits = np.abs(kwh - np.rint(kwh / step) * step) < 1e-6
        kwh, places = kwh[fits], places[fits]
        step_kwh[places] = step
    return step_kwh


class Counts:
    """Arrays by count, in order of series and time. A *step* leads from a count to the next."""

    def __init__(self, points: Records, fresh: Bools, max_gap_s: float) -> None:
        """`points` are in order of series and time."""
        self._points, self._fresh, self.max_gap_s = points, fresh, max_gap_s
        followed, times = continues(points, max_gap_s), points["time"]
        ends = ~followed | (after(points["value"]) != points["value"])
        firsts, lasts = np.flatnonzero(before(ends)), np.flatnonzero(ends)
        self._repeats = lasts - firsts + 1
        self.source, self.fresh = points[firsts], fresh[firsts]
        self.kwh: Floats = self.source["value"]
        self.first_seen: Floats = times[firsts]
        self.last_seen: Floats = times[lasts]
        self.still_s: Floats = self.last_seen - self.first_seen
        self.cadence_s: Floats = np.where(followed, after(times) - times, np.inf)[firsts]
        self.follows_silence: Bools = self.first_seen - before(self.last_seen) > 1.5 * self.cadence_s
        self.has_step: Bools = followed[lasts]
        self.step_kwh: Floats = np.where(self.has_step, after(self.kwh) - self.kwh, 0)
        self.step_s: Floats = np.where(self.has_step, after(self.first_seen) - self.first_seen, np.inf).clip(1e-3)
        self.step_kw: Floats = self.step_kwh / self.step_s * HOUR

    @cached_property
    def _buckets(self) -> tuple[Ints, Ints, Bools]:
        """Where each bucket of time starts, which one each count is in, and whether the next bucket adjoins."""
        series = np.cumsum(np.diff(series_of(self.source), prepend=-1) != 0)
        keys = series * _BUCKETS_PER_SERIES * 4 + (self.first_seen // (self.max_gap_s / 2)).astype(np.int64)
        opens = np.diff(keys, prepend=-1) != 0
        return np.flatnonzero(opens), opens.cumsum() - 1, np.diff(keys[opens], append=-1) == 1

    def nearby(self, pick: np.ufunc, of_steps: Floats, among: Bools, default: float) -> Floats:
        """`pick` the least or greatest figure of the steps `among` that lie within about an hour of each step.

        Buckets are fixed in time, so the answer does not depend on how much else of the series is at hand.
        """
        own = np.where(among, of_steps, default)
        own = pick(own, np.where(before(self.has_step), before(own), default))
        starts, bucket, adjoins = self._buckets
        found = pick.reduceat(own, starts)
        beside = pick(np.where(adjoins, after(found), default), np.where(before(adjoins), before(found), default))
        found = pick(found, beside)[bucket]
        return np.asarray(pick(found, np.where(self.has_step, after(found), default)))

    @cached_property
    def resolution_kwh(self) -> Floats:
        return self.nearby(np.minimum, decimal_step_kwh(self.kwh), np.ones(len(self.kwh), bool), np.inf)

    @cached_property
    def falls(self) -> Bools:
        """Steps down, other than those of a net register, which shows itself by falling three times running."""
        down = self.step_kwh < 0
        if not down.any():
            return down
        falling_kw = -self.step_kw
        middle_kw = np.median([before(falling_kw), falling_kw, after(falling_kw)], axis=0)
        export_kw = self.nearby(np.maximum, middle_kw, down & before(down) & after(down), 0)
        return np.asarray(down & (falling_kw > _NET_TIMES * export_kw))

    @cached_property
    def leaps(self) -> Bools:
        """Steps up that dwarf those on either side."""
        sound = self.has_step & ~self.falls
        size_kw = np.where(sound, np.abs(self.step_kw), 0)
        next_kw = np.where(self.has_step, after(size_kw), 0)
        dwarfs = self.step_kw > SPIKE_TIMES * np.maximum(before(size_kw), next_kw) + SPIKE_KW
        return np.asarray(dwarfs & (before(self.has_step) | after(self.has_step)))

    @cached_property
    def sound(self) -> Bools:
        """Steps that are energy. After a fall, neither the next one is, nor one back past the count before it."""
        last_fall = np.maximum.accumulate(np.where(self.falls, np.arange(len(self.kwh)), 0))
        fell_from_kwh, series = self.kwh[last_fall], series_of(self.source)
        recovers = self.falls[last_fall] & (series[last_fall] == series)
        recovers &= self.first_seen - self.last_seen[last_fall] <= self.max_gap_s
        recovers &= (self.kwh < fell_from_kwh) & (after(self.kwh) >= fell_from_kwh)
        return np.asarray(self.has_step & ~self.falls & ~self.leaps & ~before(self.falls) & ~recovers)

    def without_strays(self, faults: Counter[str]) -> "Counts":
        """Leave out a wrong count that the next one takes back: those on either side still give the energy."""
        old = self._between & before(self.falls) & (after(self.kwh) >= before(self.kwh))
        zero = old & (self.kwh < before(self.kwh) / 2)
        self.count(faults, "register_zero", zero)
        self.count(faults, "register_fell", old & ~zero)
        return self._without(old)._without_lone_leaps(faults)

    def _without_lone_leaps(self, faults: Counter[str]) -> "Counts":
        used_kwh = after(self.kwh) - before(self.kwh)
        lone = self._between & (used_kwh > 0) & (-self.step_kwh > SPIKE_TIMES * used_kwh + 1)
        self.count(faults, "spike", lone)
        return self._without(lone)

    @property
    def _between(self) -> Bools:
        close = after(self.first_seen) - before(self.last_seen) <= self.max_gap_s
        return np.asarray(self.has_step & before(self.has_step) & close)

    def _without(self, wrong: Bools) -> "Counts":
        if not wrong.any():
            return self
        kept = np.repeat(~wrong, self._repeats)
        return Counts(self._points[kept], self._fresh[kept], self.max_gap_s)

    def count(self, faults: Counter[str], kind: str, wrong: Bools) -> None:
        """Once: when the count after each `wrong` one arrives."""
        faults[kind] += int((wrong & self.has_step & after(self.fresh)).sum())
