"""Every customer's interval means: recent changes in memory, over an archive of tiles.

A tile is one interval of one block of customers. Means that a meter stated for whole intervals and
means derived from other readings are separate layers, so the result does not depend on when the
deriving was done.
"""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

import numpy as np

from curtaild.arrays import Floats, Ints, Records
from curtaild.calendar import MINUTE, Calendar
from curtaild.metering import readings, series
from curtaild.metering.readings import COARSE, MEAN, READING

BLOCK = 1000  # a tile of float32 then fills one database page
_MORE_THAN_ANY_SLOT = 2**40
_FAST_S = 6 * MINUTE
Layer = Literal["stated", "derived"]


class Key(NamedTuple):
    block: int
    slot: int


@dataclass
class Tiles:
    """Changes for the archive, by block and slot. Stated tiles are laid over what it has, derived ones replace it."""

    stated: dict[tuple[int, int], Floats] = field(default_factory=dict)
    derived: dict[tuple[int, int], Floats] = field(default_factory=dict)
    points: dict[tuple[int, int], list[Records]] = field(default_factory=dict)


class Archive(Protocol):
    def means(self, layer: Layer, block: int, slots: range) -> list[tuple[int, Floats]]:
        """The stored tiles, with their slots. A tile may be narrower or wider than the block is now."""

    def points(self, block: int, slots: range) -> list[Records]: ...


def overlay(old: Floats | None, new: Floats) -> Floats:
    if old is None:
        return new
    merged = np.full(max(len(old), len(new)), np.nan, np.float32)
    merged[: len(old)] = old
    np.copyto(merged[: len(new)], new, where=~np.isnan(new))
    return merged


class MemoryArchive:
    """For backtests and simulations."""

    def __init__(self) -> None:
        self.tiles = Tiles()

    def means(self, layer: Layer, block: int, slots: range) -> list[tuple[int, Floats]]:
        return _present(getattr(self.tiles, layer), block, slots)

    def points(self, block: int, slots: range) -> list[Records]:
        return [part for slot in slots for part in self.tiles.points.get((block, slot), ())]

    def store(self, tiles: Tiles) -> None:
        for key, tile in tiles.stated.items():
            self.tiles.stated[key] = overlay(self.tiles.stated.get(key), tile)
        self.tiles.derived |= tiles.derived
        for key, parts in tiles.points.items():
            self.tiles.points[key] = [np.concatenate(self.tiles.points.get(key, []) + parts)]


def _present(tiles: dict[tuple[int, int], Floats], block: int, slots: range) -> list[tuple[int, Floats]]:
    return [(slot, tiles[block, slot]) for slot in slots if (block, slot) in tiles] if tiles else []


def _by_tile(customers: Ints, slots: Ints) -> list[tuple[Key, Ints]]:
    """Group rows by tile, each group in order of arrival."""
    keys = (customers.astype(np.int64) // BLOCK) * _MORE_THAN_ANY_SLOT + slots
    order = np.argsort(keys, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(order) else []
    return [(Key(int(customers[rows[0]]) // BLOCK, int(slots[rows[0]])), rows) for rows in groups]


class LoadHistory:
    def __init__(self, calendar: Calendar, archive: Archive, customers: int, max_gap_s: float = 5400) -> None:
        self.calendar, self.archive, self.customers, self.max_gap_s = calendar, archive, customers, max_gap_s
        self.faults: Counter[str] = Counter()
        self.max_kw = 1e6  # a register's step beyond this is a fault
        self.points_kept_from = 0  # the slot before which the archive has dropped its raw points
        self._pending = Tiles()
        self._fresh: defaultdict[int, dict[int, list[Records]]] = defaultdict(dict)

    @property
    def blocks(self) -> range:
        return range(math.ceil(self.customers / BLOCK))

    @property
    def pending_tiles(self) -> int:
        return len(self._pending.stated) + len(self._pending.points) + sum(map(len, self._fresh.values()))

    def width(self, block: int) -> int:
        return min(BLOCK, self.customers - block * BLOCK)

    def add(self, batch: Records) -> dict[int, range]:
        """Take readings in any order. Gives the slots that may have changed, by block."""
        calendar = self.calendar
        means, others = batch[batch["kind"] == MEAN], batch[batch["kind"] != MEAN]
        span, slots, start, end = series.cut(
            means["time"] - means["seconds"], means["time"], -calendar.shift_s, calendar.interval_s
        )
        pieces = means[span]
        pieces["kind"][pieces["seconds"] >= 2 * calendar.interval_s] = COARSE
        pieces["time"], pieces["seconds"] = end, end - start
        whole = (pieces["seconds"] == calendar.interval_s) & (pieces["channels"] == 1) & (pieces["kind"] == MEAN)
        stated = pieces[whole]
        touched: defaultdict[int, list[int]] = defaultdict(list)
        for key, rows in _by_tile(stated["customer"], slots[whole]):
            self._state(key, stated["customer"][rows] % BLOCK, stated["value"][rows] * stated["sign"][rows])
            touched[key.block].append(key.slot)

        points = np.concatenate([pieces[~whole], others])
        own_slots = ((others["time"] + calendar.shift_s) // calendar.interval_s).astype(np.int64)
        reach = 2 * calendar.count(self.max_gap_s)
        for (block, slot), rows in _by_tile(points["customer"], np.concatenate([slots[~whole], own_slots])):
            self._fresh[block].setdefault(slot, []).append(points[rows])
            touched[block] += [slot - reach, slot + reach]
        return {block: range(min(listed), max(listed) + 1) for block, listed in touched.items()}

    def _state(self, key: Key, columns: Ints, kw: Floats) -> None:
        tile = self._pending.stated.get(key)
        if tile is None or len(tile) < self.width(key.block):
            tile = self._pending.stated[key] = overlay(tile, np.full(self.width(key.block), np.nan, np.float32))
        tile[columns] = kw

    def read_block(self, block: int, slots: range) -> Floats:
        """Slots x the block's customers, NaN where nothing is known."""
        self._derive(block)
        kw = self._layer("stated", block, slots)
        for slot, tile in _present(self._pending.stated, block, slots):
            np.copyto(kw[slot - slots.start, : len(tile)], tile, where=~np.isnan(tile))
        return series.first_known(kw, self._layer("derived", block, slots)) if np.isnan(kw).any() else kw

    def read(self, slots: range, customers: Ints) -> Floats:
        """Slots x `customers`, which are sorted."""
        kw = np.empty((len(slots), len(customers)), np.float32)
        for block, place, columns in split_blocks(customers):
            kw[:, place] = self.read_block(block, slots)[:, columns]
        return kw

    def minutes(self, slot: int, count: int, customers: Ints) -> Floats | None:
        """Means for `count` minutes from a slot's start, of meters that report that fast. None if none does."""
        start, kw = self.calendar.start(slot), None
        slots = range(slot - 1, self.calendar.slot(start + count * MINUTE) + 1)
        for block, place, _ in split_blocks(customers):
            self._derive(block)
            points = self._points(block, slots, customers[place])
            if not len(points):
                continue
            spans = readings.spans(points, np.zeros(len(points), bool), _FAST_S, Counter()).within(self.max_kw, _FAST_S)
            means = series.grid_means(spans, customers[place], start, MINUTE, count)
            if not np.isnan(means).all():
                kw = np.full((count, len(customers)), np.nan, np.float32) if kw is None else kw
                kw[:, place] = means
        return kw

    def changes(self) -> Tiles:
        """What the archive lacks. Call `archived` once it is safely there."""
        for block in list(self._fresh):
            self._derive(block)
        return self._pending

    def archived(self) -> None:
        self._pending = Tiles()

    def _layer(self, layer: Layer, block: int, slots: range) -> Floats:
        width = self.width(block)
        kw = np.full((len(slots), width), np.nan, np.float32)
        tiles = self.archive.means(layer, block, slots)
        if layer == "derived":
            tiles += _present(self._pending.derived, block, slots)
        for slot, tile in tiles:
            kw[slot - slots.start, : len(tile)] = tile[:width]
        return kw

    def _points(self, block: int, slots: range, customers: Ints) -> Records:
        parts = self.archive.points(block, slots)
        parts += [part for slot in slots for part in self._pending.points.get((block, slot), ())]
        points = np.concatenate(parts) if parts else np.empty(0, READING)
        return points[np.isin(points["customer"], customers)]

    def _derive(self, block: int) -> None:
        """Work out again the means around every reading that has come since the last time."""
        fresh = self._fresh.get(block)
        if not fresh:
            return
        reach = self.calendar.count(self.max_gap_s)
        slots = np.array(sorted(fresh))
        for run in np.split(slots, np.flatnonzero(np.diff(slots) > 2 * reach) + 1):
            arrived = {slot: np.concatenate(fresh.pop(slot)) for slot in run.tolist()}
            try:
                self._derive_run(block, np.concatenate(list(arrived.values())), range(run[0], run[-1] + 1))
            finally:  # readings that trip us up are still kept, and are not tried again for ever
                for slot, points in arrived.items():
                    self._pending.points.setdefault((block, slot), []).append(points)

    @property
    def underived(self) -> bool:
        return any(self._fresh.values())

    def _derive_run(self, block: int, arrived: Records, slots: range) -> None:
        calendar = self.calendar
        # Judging one count takes two before it and one after, so a new one reaches that far.
        reach = calendar.count(self.max_gap_s) * (0 if readings.is_mean(arrived).all() else 2)
        changed = range(slots.start - reach, slots.stop + reach)
        margin = 2 * calendar.count(self.max_gap_s)
        customers = np.unique(arrived["customer"])
        older = self._points(block, range(changed.start - margin, changed.stop + margin), customers)
        is_fresh = np.arange(len(older) + len(arrived)) >= len(older)
        spans = readings.spans(np.concatenate([older, arrived]), is_fresh, self.max_gap_s, self.faults).within(
            self.max_kw
        )
        means = series.grid_means(spans, customers, calendar.start(changed.start), calendar.interval_s, len(changed))
        tiles = self._layer("derived", block, changed)
        for slot, tile, new in zip(changed, tiles, means.astype(np.float32), strict=True):
            old = tile[customers % BLOCK]
            if slot < self.points_kept_from + margin:
                new = series.first_known(old, new)
            if not np.array_equal(old, new, equal_nan=True):
                tile[customers % BLOCK] = new
                self._pending.derived[block, slot] = tile.copy()


def split_blocks(customers: Ints) -> list[tuple[int, slice, Ints | slice]]:
    """For each block among the sorted `customers`: their places in the list, and their columns in it."""
    blocks, firsts = np.unique(customers // BLOCK, return_index=True)
    bounds = [*firsts.tolist(), len(customers)]
    parts: list[tuple[int, slice, Ints | slice]] = []
    for block, first, last in zip(blocks.tolist(), bounds, bounds[1:], strict=False):
        columns = customers[first:last] % BLOCK
        parts.append((block, slice(first, last), slice(BLOCK) if len(columns) == BLOCK else columns))
    return parts
