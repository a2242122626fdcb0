"""From spans of known power to means on a grid, and over short gaps."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from curtaild.arrays import Bools, Floats, Ints, Records
from curtaild.metering.readings import ENDS_SAMPLE, KINDS, MEAN, REGISTER, SAMPLE, VOIDS_INTERVAL, Doubt, Spans, is_mark

BRIDGED_S = 3600  # the longest gap that is interpolated
DISPUTED = np.inf  # in place of a mean: the meter's own messages speak against it, so it is not bridged either
_DENSE_SAMPLES = 3  # in one step


class Series(NamedTuple):
    """One customer's interval means."""

    slots: Ints  # rising
    kw: Floats


def cut(start: Floats, end: Floats, origin: float, step_s: float) -> tuple[Ints, Ints, Floats, Floats]:
    """Cut spans at the grid: for each piece its span, its step, its start and its end."""
    first = np.floor((start - origin) / step_s).astype(np.int64)
    counts = np.maximum(np.ceil((end - origin) / step_s).astype(np.int64) - first, 0)
    span = np.repeat(np.arange(len(start)), counts)
    step = first[span] + np.arange(len(span)) - np.repeat(counts.cumsum() - counts, counts)
    edge = origin + step * step_s
    return span, step, np.maximum(start[span], edge), np.minimum(end[span], edge + step_s)


def grid_means(spans: Spans, marks: Records, customers: Ints, origin: float, step_s: float, steps: int) -> Floats:
    """Time-weighted means, steps x `customers` (sorted): NaN where less than half a step is known, or DISPUTED.

    A step that holds a sample has a mean, unless a mark ended one in it. A sample that nothing follows speaks for
    its own step only.
    """
    own_end = origin + (np.floor((spans.start - origin) / step_s) + 1) * step_s
    end = np.where(spans.held, np.minimum(spans.end, own_end), spans.end)
    span, step, start, end = cut(
        np.maximum(spans.start, origin), np.minimum(end, origin + steps * step_s), origin, step_s
    )
    source, seconds, shape = spans.source[span], (end - start).clip(0), (len(KINDS), steps, len(customers))
    column = np.searchsorted(customers, source["customer"])
    ended, voided = (_marked(marks, own, customers, origin, step_s, steps) for own in (ENDS_SAMPLE, VOIDS_INTERVAL))
    sampled = (source["kind"] == SAMPLE) & (source["time"] == start) & ~ended[step, column]

    cell = np.ravel_multi_index((source["kind"], step, column), shape)
    keys, one, which = np.unique(cell * 256 + source["channel"], return_index=True, return_inverse=True)
    covered, samples = np.bincount(which, seconds, len(keys)), np.bincount(which, sampled, len(keys))
    known = (covered >= step_s / 2) | (samples > 0)
    cells, needed = keys[known] // 256, np.ones(math.prod(shape))
    needed[cells] = source["channels"][one][known]
    whole = np.bincount(cells, minlength=len(needed)) >= needed

    def over_channels(by_channel: Floats) -> Floats:
        return np.where(whole, np.bincount(cells, by_channel[known], len(needed)), np.nan).reshape(shape)

    def mean(by_span: Floats) -> Floats:
        return over_channels(np.bincount(which, seconds * by_span[span], len(keys)) / covered.clip(1e-9))

    def extreme(pick: np.ufunc, by_span: Floats) -> Floats:
        found = by_span[span][one]
        pick.at(found, which, by_span[span])
        return over_channels(found)

    by_kind = mean(spans.kw)
    if (~np.isnan(by_kind[REGISTER] + by_kind[SAMPLE])).any():
        # However many counts a step has, only its first and last are rounded.
        slack_kw = extreme(np.maximum, (spans.highest_kw - spans.kw) * (spans.end - spans.start) / step_s)[REGISTER]
        sampled_kw = extreme(np.minimum, spans.lowest_kw)[SAMPLE], extreme(np.maximum, spans.highest_kw)[SAMPLE]
        dense = over_channels(samples / source["channels"][one])[SAMPLE] >= _DENSE_SAMPLES
        voided |= np.isnan(by_kind[MEAN]) & _disagree(by_kind[REGISTER], slack_kw, *sampled_kw, dense)
    kw = np.asarray(reduce(first_known, by_kind))
    return np.where(voided | (ended & np.isnan(kw)), DISPUTED, kw)


def _marked(
    marks: Records, doubts: tuple[Doubt, ...], customers: Ints, origin: float, step_s: float, steps: int
) -> Bools:
    marks, found = marks[is_mark(marks, doubts)], np.zeros((steps, len(customers)), bool)
    step = np.floor((marks["time"] - origin) / step_s).astype(np.int64)
    inside = (step >= 0) & (step < steps)
    found[step[inside], np.searchsorted(customers, marks["customer"][inside])] = True
    return found


def _disagree(counted_kw: Floats, slack_kw: Floats, lowest_kw: Floats, highest_kw: Floats, dense: Bools) -> Bools:
    """Samples miss what happens between them, so a register has to be well outside all of them."""
    under = counted_kw + slack_kw < lowest_kw - np.where(dense, 0.2, 0.75) * np.abs(lowest_kw) - 0.02
    over = dense & (counted_kw - slack_kw > 10 * highest_kw.clip(0) + 1.5)
    return np.asarray(under | over)


def undisputed(kw: Floats) -> Floats:
    """In place."""
    kw[kw == DISPUTED] = np.nan
    return kw


def first_known(preferred: Floats, other: Floats) -> Floats:
    return np.where(np.isnan(preferred), other, preferred)


def known_mean(values: Floats, axis: int = 0) -> Floats:
    """Like nanmean, with a quiet NaN where nothing is known."""
    known = ~np.isnan(values)
    count = known.sum(axis).astype(values.dtype)
    mean: Floats = np.where(known, values, 0).sum(axis) / np.where(count > 0, count, np.nan)
    return mean


def bridge(kw: Floats, interval_s: int, disputed: Bools | None = None) -> Floats:
    """Fill short gaps that have a reading on both sides, along a straight line, unless any of one is `disputed`."""
    missing = np.isnan(kw)
    gappy = np.flatnonzero(missing.any(0) & ~missing.all(0))
    if not len(gappy):
        return kw
    missing, rows = missing[:, gappy], np.arange(len(kw), dtype=np.int32)[:, None]
    before = np.maximum.accumulate(np.where(missing, -1, rows), axis=0)
    after = np.minimum.accumulate(np.where(missing, len(kw), rows)[::-1], axis=0)[::-1]
    short = missing & (before >= 0) & (after < len(kw)) & (after - before - 1 <= BRIDGED_S // interval_s)
    if disputed is not None and disputed.any():
        so_far = disputed[:, gappy].cumsum(0)
        short &= np.take_along_axis(so_far, before.clip(0), 0) == np.take_along_axis(
            so_far, after.clip(0, len(kw) - 1), 0
        )
    row, column = np.nonzero(short)
    left, right, column = before[short], after[short], gappy[column]
    bridged = kw.copy()
    bridged[row, column] = kw[left, column] + (kw[right, column] - kw[left, column]) * (row - left) / (right - left)
    return bridged


def overlap(edges: Floats | Ints, start: Floats | Ints, end: Floats | Ints) -> Floats:
    """The share of each step that lies within each [start, end): steps x spans."""
    inside: Floats = np.diff(np.clip(edges[:, None], start, np.maximum(start, end)), axis=0)
    return (inside / np.diff(edges)[:, None]).astype(np.float32)


def regrid(kw: Floats, grid: Ints, edges: Ints) -> Floats:
    """From means between the times of `grid` to means between `edges`. A step that touches a NaN is NaN."""
    if np.array_equal(grid, edges):
        return kw
    shares, unknown = overlap(edges, grid[:-1], grid[1:]), np.isnan(kw)
    if not unknown.any():
        return shares @ kw
    return np.where(shares @ unknown > 0, np.nan, shares @ np.nan_to_num(kw))


def middles(edges: Ints) -> Floats:
    return np.asarray((edges[1:] + edges[:-1]) / 2)
