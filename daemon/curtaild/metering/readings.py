"""Meter readings in columns, and the spans of known power that they imply."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from curtaild.arrays import Bools, Floats, Ints, Records

MEAN, REGISTER, SAMPLE, COARSE = KINDS = range(4)  # in order of trust; COARSE is a mean over several intervals

READING = np.dtype(
    [
        ("customer", "<i4"),
        ("time", "<f8"),
        ("value", "<f8"),  # kW, or kWh for a register
        ("seconds", "<f4"),  # a mean's length; how long a sample may hold
        ("kind", "u1"),
        ("channel", "u1"),  # a customer's load is the sum of `channels` series,
        ("channels", "u1"),
        ("sign", "i1"),  # each with its sign: an export register counts up, and is subtracted
    ]
)

_SPIKE_TIMES = 50
_SPIKE_KW = 100.0
_CAUGHT_UP = 0.75


@dataclass(frozen=True)
class Spans:
    """Stretches of time over which a series has a known mean power."""

    source: Records  # the reading behind each span
    start: Floats
    end: Floats
    kw: Floats
    held: Bools  # a sample that nothing has followed in time

    def within(self, most_kw: float, most_s: float = np.inf) -> "Spans":
        kept = (self.held | (self.end - self.start <= most_s)) & (np.abs(self.kw) <= most_kw)
        return Spans(self.source[kept], self.start[kept], self.end[kept], self.kw[kept], self.held[kept])


def is_mean(points: Records) -> Bools:
    return np.asarray((points["kind"] == MEAN) | (points["kind"] == COARSE))


def _series(points: Records) -> Ints:
    key: Ints = (points["customer"].astype(np.int64) << 16) | (points["kind"].astype(np.int64) << 8)
    return np.asarray(key | points["channel"])


def _continues(points: Records, within_s: float | Floats) -> Bools:
    """Whether each point is followed, soon enough, by another of its series."""
    result: Bools = (np.diff(_series(points), append=-1) == 0) & (np.diff(points["time"], append=0) <= within_s)
    return result


def distinct(points: Records) -> Ints:
    """Indices in order of series and time. Of repeats, the last to arrive stays."""
    series = _series(points)
    length = np.where(is_mean(points), points["seconds"], 0)
    order = np.lexsort((length, points["time"], series))
    differs = [np.diff(column[order], append=-1) != 0 for column in (series, points["time"], length)]
    return order[np.any(differs, axis=0)]


def spans(points: Records, fresh: Bools, max_gap_s: float, faults: Counter[str]) -> Spans:
    """Interpret `points`. A fault is counted when the reading that reveals it is `fresh`."""
    order = distinct(points)
    points, fresh = points[order], fresh[order]
    means, registers, samples = is_mean(points), points["kind"] == REGISTER, points["kind"] == SAMPLE
    own = points[means]
    parts = [
        (own, own["time"] - own["seconds"], own["time"], own["value"], np.zeros(len(own), bool)),
        _register_spans(points[registers], fresh[registers], max_gap_s, faults),
        _sample_spans(points[samples], fresh[samples], faults),
    ]
    source, start, end, kw, held = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Spans(source, start, end, kw * source["sign"], held)


_Columns = tuple[Records, Floats, Floats, Floats, Bools]


def _spikes(kw: Floats, continues: Bools) -> Bools:
    """Values that dwarf both their neighbours."""
    around = np.maximum(np.abs(np.roll(kw, 1)), np.abs(np.roll(kw, -1)))
    result: Bools = continues & np.roll(continues, 1) & (np.abs(kw) > _SPIKE_TIMES * around + _SPIKE_KW)
    return result


def _sample_spans(points: Records, fresh: Bools, faults: Counter[str]) -> _Columns:
    spike = _spikes(points["value"], _continues(points, points["seconds"]))
    faults["spike"] += int((spike & np.roll(fresh, -1)).sum())
    points = points[~spike]
    followed = _continues(points, points["seconds"])
    end = np.where(followed, np.roll(points["time"], -1), points["time"] + points["seconds"])
    return points, points["time"], end, points["value"], ~followed


def _rates_kw(points: Records) -> Floats:
    seconds = np.maximum(np.diff(points["time"], append=0), 1e-3)
    rates: Floats = np.diff(points["value"], append=0) / seconds * 3600
    return rates


def _runs(flat: Bools) -> tuple[Ints, Ints]:
    """For each step, the nearest before it and after it that is not `flat`."""
    steps = np.arange(len(flat))
    return np.maximum.accumulate(np.where(flat, 0, steps)), np.minimum.accumulate(
        np.where(flat, len(flat) - 1, steps)[::-1]
    )[::-1]


def _stalls(goes_on: Bools, rate: Floats) -> Bools:
    """Counts that repeat the one before, where the next step makes up for them: a cache, not a load that was off."""
    flat = goes_on & (rate == 0)
    before, after = _runs(flat)
    caught_up = (
        goes_on[before]
        & goes_on[after]
        & (rate[before] > 0)
        & (rate[after] > _CAUGHT_UP * (after - before) * rate[before])
    )
    return np.asarray(np.roll(flat & caught_up, 1))


def _register_spans(points: Records, fresh: Bools, max_gap_s: float, faults: Counter[str]) -> _Columns:
    # A lone wrong count is left out: the counts on either side still give the energy.
    value, goes_on, rate = points["value"], _continues(points, max_gap_s), _rates_kw(points)
    before, after = np.roll(value, 1), np.roll(value, -1)
    inner = goes_on & np.roll(goes_on, 1) & (after >= before)
    zero = inner & (value < before / 2)
    leap = inner & ~zero & (value - after > _SPIKE_TIMES * (after - before) + 1)
    stalled = _stalls(goes_on, rate)
    for name, wrong in (("register_zero", zero), ("spike", leap), ("stale_value", stalled & ~np.roll(stalled, -1))):
        faults[name] += int((wrong & np.roll(fresh, -1)).sum())
    kept = ~(zero | leap | stalled)
    points, fresh = points[kept], fresh[kept]

    # After a fall the energy is unknown, until the step after the count next moves, which may only be the recovery.
    goes_on, rate = _continues(points, max_gap_s), _rates_kw(points)
    fell = goes_on & (rate < 0)
    reset = np.roll(points["value"], -1) < points["value"] / 2
    spike = _spikes(rate, goes_on & np.roll(goes_on, -1)) & ~fell
    faults["register_reset"] += int((fell & reset & np.roll(fresh, -1)).sum())
    faults["register_fell"] += int((fell & ~reset & np.roll(fresh, -1)).sum())
    faults["spike"] += int((spike & np.roll(fresh, -2)).sum())
    # A register stuck at 0 is a meter that has not started, not a load of 0 kW; export may be 0 for ever.
    dead = (points["value"] == 0) & (points["sign"] > 0) & ((rate == 0) | (rate > _SPIKE_KW * _SPIKE_TIMES))
    good = goes_on & ~fell & ~np.roll(fell[_runs(goes_on & (rate == 0))[0]], 1) & ~spike & ~dead
    return points[good], points["time"][good], np.roll(points["time"], -1)[good], rate[good], fell[good]
