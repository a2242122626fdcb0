"""Interpret readings of every form."""

from collections import Counter
from dataclasses import replace

import numpy as np

from curtaild.arrays import Bools, Records
from curtaild.metering.readings import (
    ENDS_SAMPLE,
    REGISTER,
    SAMPLE,
    SPIKE_KW,
    SPIKE_TIMES,
    Doubt,
    Spans,
    after,
    before,
    continues,
    distinct,
    is_mark,
    is_mean,
)
from curtaild.metering.registers import register_spans


def spans_of(points: Records, fresh: Bools, max_gap_s: float, faults: Counter[str]) -> Spans:
    """A fault is counted when the reading that reveals it is `fresh`."""
    if (misdated := is_mark(points, (Doubt.MISDATED,))).any():
        place = points["customer"].astype(np.int64) * 256 + points["channel"] + 1j * points["time"]
        kept = ~np.isin(place, place[misdated]) | is_mean(points)
        points, fresh = points[kept], fresh[kept]
    if (ends := is_mark(points, ENDS_SAMPLE)).any():
        points = points.copy()
        points["kind"][ends], points["value"][ends] = SAMPLE, np.nan
    order = distinct(points)
    points, fresh = points[order], fresh[order]
    registers, samples = points["kind"] == REGISTER, points["kind"] == SAMPLE
    parts = [_mean_spans(points[is_mean(points)]), _sample_spans(points[samples], fresh[samples], faults)]
    if registers.any():
        parts.append(register_spans(points[registers], fresh[registers], max_gap_s, faults))
    spans = Spans.joined(*parts)
    exported = spans.source["sign"] < 0
    return replace(
        spans,
        kw=spans.kw * spans.source["sign"],
        lowest_kw=np.where(exported, -spans.highest_kw, spans.lowest_kw),
        highest_kw=np.where(exported, -spans.lowest_kw, spans.highest_kw),
    )


def _mean_spans(points: Records) -> Spans:
    kw, end, seconds = points["value"], points["time"], points["seconds"]
    return Spans(points, end - seconds, end, kw, np.zeros(len(points), bool), seconds, kw, kw)


def _sample_spans(points: Records, fresh: Bools, faults: Counter[str]) -> Spans:
    """A sample of NaN only ends the one before it."""
    size_kw, followed = np.abs(points["value"]), continues(points, points["seconds"])
    spike = followed & before(followed)
    spike &= size_kw > SPIKE_TIMES * np.maximum(before(size_kw), after(size_kw)) + SPIKE_KW
    faults["spike"] += int((spike & after(fresh)).sum())
    points = points[~spike]
    kw, start, followed = points["value"], points["time"], continues(points, points["seconds"])
    end, next_kw = np.where(followed, after(start), start + points["seconds"]), np.where(followed, after(kw), kw)
    grain_s = np.where(followed, end - start, 0)
    spans = Spans(points, start, end, kw, ~followed, grain_s, np.fmin(kw, next_kw), np.fmax(kw, next_kw))
    return spans.within(np.inf) if np.isnan(kw).any() else spans
