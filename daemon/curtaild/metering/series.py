"""From spans of known power to means on a grid, and over short gaps."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.metering.readings import KINDS, SAMPLE, Spans

BRIDGED_S = 3600  # the longest gap that is interpolated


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


def grid_means(spans: Spans, customers: Ints, origin: float, step_s: float, steps: int) -> Floats:
    """Time-weighted means, steps x `customers` (sorted). NaN where less than half a step is known.

    A step that holds a sample always has a mean. A sample that nothing follows speaks for its own step only.
    """
    own_end = origin + (np.floor((spans.start - origin) / step_s) + 1) * step_s
    end = np.where(spans.held, np.minimum(spans.end, own_end), spans.end)
    span, step, start, end = cut(
        np.maximum(spans.start, origin), np.minimum(end, origin + steps * step_s), origin, step_s
    )
    source, seconds = spans.source[span], (end - start).clip(0)
    sampled = (source["kind"] == SAMPLE) & (source["time"] == start)

    cell = (source["kind"].astype(np.int64) * steps + step) * len(customers)
    cell += np.searchsorted(customers, source["customer"])
    keys, one, which = np.unique(cell * 256 + source["channel"], return_index=True, return_inverse=True)
    covered = np.bincount(which, seconds, len(keys))
    known = (covered >= step_s / 2) | (np.bincount(which, sampled, len(keys)) > 0)
    means = np.bincount(which, seconds * spans.kw[span], len(keys))[known] / covered[known]

    cells, size = keys[known] // 256, len(KINDS) * steps * len(customers)
    needed = np.ones(size)
    needed[cells] = source["channels"][one][known]
    whole = np.bincount(cells, minlength=size) >= needed
    by_kind = np.where(whole, np.bincount(cells, means, size), np.nan).reshape(-1, steps, len(customers))
    return np.asarray(reduce(first_known, by_kind))


def first_known(preferred: Floats, other: Floats) -> Floats:
    return np.where(np.isnan(preferred), other, preferred)


def known_mean(values: Floats, axis: int = 0) -> Floats:
    """Like nanmean, with a quiet NaN where nothing is known."""
    known = ~np.isnan(values)
    count = known.sum(axis).astype(values.dtype)
    mean: Floats = np.where(known, values, 0).sum(axis) / np.where(count > 0, count, np.nan)
    return mean


def bridge(kw: Floats, interval_s: int) -> Floats:
    """Fill short gaps that have a reading on both sides, along a straight line."""
    missing = np.isnan(kw)
    gappy = np.flatnonzero(missing.any(0) & ~missing.all(0))
    if not len(gappy):
        return kw
    missing, rows = missing[:, gappy], np.arange(len(kw), dtype=np.int32)[:, None]
    before = np.maximum.accumulate(np.where(missing, -1, rows), axis=0)
    after = np.minimum.accumulate(np.where(missing, len(kw), rows)[::-1], axis=0)[::-1]
    short = missing & (before >= 0) & (after < len(kw)) & (after - before - 1 <= BRIDGED_S // interval_s)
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
