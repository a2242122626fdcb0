"""Every customer's interval means: recent changes in memory, over an archive of tiles.

A tile is one interval of one block of customers. Means that a meter stated for whole intervals and
means derived from other readings are separate layers, so the result does not depend on when the
deriving was done.
"""

import hashlib
import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

import numpy as np

from curtaild.arrays import Floats, Ints, Records
from curtaild.calendar import MINUTE, Calendar
from curtaild.metering import readings, series
from curtaild.metering.readings import COARSE, MEAN, READING
from curtaild.metering.registers import unsettled
from curtaild.metering.spans import spans_of

BLOCK = 1000  # a tile of float32 then fills one database page
STAMPED_SLOTS = 32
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

    def stamps(self, block: int, runs: range) -> list[tuple[int, int]]:
        """For runs of STAMPED_SLOTS: a number that is new whenever one of their tiles is."""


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
        self.tiles, self._stores = Tiles(), 0

    def means(self, layer: Layer, block: int, slots: range) -> list[tuple[int, Floats]]:
        return _present(getattr(self.tiles, layer), block, slots)

    def points(self, block: int, slots: range) -> list[Records]:
        return [part for slot in slots for part in self.tiles.points.get((block, slot), ())]

    def stamps(self, block: int, runs: range) -> list[tuple[int, int]]:
        return [(run, self._stores) for run in runs]

    def store(self, tiles: Tiles) -> None:
        self._stores += 1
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
        self._revised: defaultdict[int, list[int]] = defaultdict(list)  # by block: slots further back than `add` said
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
        touched, self._revised = self._revised, defaultdict(list)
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

    def read_block(self, block: int, slots: range, *, disputed: bool = False) -> Floats:
        """Slots x the block's customers, NaN where nothing is known. With `disputed`, those gaps are told apart."""
        self._derive(block)
        kw = self._layer("stated", block, slots)
        for slot, tile in _present(self._pending.stated, block, slots):
            np.copyto(kw[slot - slots.start, : len(tile)], tile, where=~np.isnan(tile))
        if np.isnan(kw).any():
            derived = self._layer("derived", block, slots)
            kw = series.first_known(kw, derived if disputed else series.undisputed(derived))
        return kw

    def read(self, slots: range, customers: Ints, *, disputed: bool = False) -> Floats:
        """Slots x `customers`, which are sorted."""
        kw = np.empty((len(slots), len(customers)), np.float32)
        for block, place, columns in split_blocks(customers):
            kw[:, place] = self.read_block(block, slots, disputed=disputed)[:, columns]
        return kw

    def fingerprint(self, block: int, slots: range) -> bytes:
        """It differs if any of these means does, and takes far less than reading them all."""
        # The latest are often not archived yet. Going by their values, that makes no difference.
        runs = range(slots.start // STAMPED_SLOTS, slots.stop // STAMPED_SLOTS - 1)
        latest = range(runs.stop * STAMPED_SLOTS, slots.stop)
        digest = hashlib.sha256(self.read_block(block, latest).tobytes())
        digest.update(repr(self.archive.stamps(block, runs)).encode())
        for layer in (self._pending.stated, self._pending.derived):
            for slot in sorted(slot for own, slot in layer if own == block and slots.start <= slot < latest.start):
                digest.update(b"%d " % slot + layer[block, slot].tobytes())
        return digest.digest()

    def minutes(self, slot: int, count: int, customers: Ints) -> Floats | None:
        """Means for `count` minutes from a slot's start, of meters that report that fast. None if none does."""
        start, kw = self.calendar.start(slot), None
        slots = range(slot - 1, self.calendar.slot(start + count * MINUTE) + 1)
        for block, place, _ in split_blocks(customers):
            self._derive(block)
            points = self._points(block, slots, customers[place])
            if not len(points):
                continue
            spans = spans_of(points, np.zeros(len(points), bool), self.max_gap_s, Counter())
            fast = spans.within(self.max_kw, _FAST_S)
            means = series.undisputed(series.grid_means(fast, points, customers[place], start, MINUTE, count))
            if not np.isnan(means).all():
                kw = np.full((count, len(customers)), np.nan, np.float32) if kw is None else kw
                kw[:, place] = means
        return kw

    def raw_points(self, slots: range, customers: Ints) -> Records:
        """Of `customers`, which are sorted."""
        parts = [np.empty(0, READING)]
        for block, place, _ in split_blocks(customers):
            self._derive(block)
            parts.append(self._points(block, slots, customers[place]))
        return np.concatenate(parts)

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
        # Judging one count takes two before it and one after, so a new one reaches that far.
        margin = 2 * self.calendar.count(self.max_gap_s)
        changed = slots if readings.is_mean(arrived).all() else _widened(slots, margin)
        older = self._points(block, _widened(changed, margin), np.unique(arrived["customer"]))
        deep = self._unsettled(block, np.concatenate([older, arrived]), changed.start - 1)
        if len(deep):
            day, in_depth = _widened(slots, max(self.calendar.per_day, margin)), np.isin(arrived["customer"], deep)
            revised = self._derive_slots(
                block, self._points(block, _widened(day, margin), deep), arrived[in_depth], day
            )
            if beyond := [slot for slot in revised if slot not in changed]:
                self._revised[block] += beyond
            older, arrived = older[~np.isin(older["customer"], deep)], arrived[~in_depth]
        if len(arrived):
            self._derive_slots(block, older, arrived, changed)

    def _unsettled(self, block: int, points: Records, slot_before: int) -> Ints:
        """Customers for whom a whole day is looked at, since a count has stood still for long, or has fallen."""
        found = unsettled(points, self.max_gap_s)
        still = found.unless_known_idle
        if len(still):
            still = still[
                ~np.isfinite(self._layer("derived", block, range(slot_before, slot_before + 1))[0, still % BLOCK])
            ]
        return np.union1d(found.always, still)

    def _derive_slots(self, block: int, older: Records, arrived: Records, slots: range) -> list[int]:
        """Gives the slots whose means have changed."""
        calendar, customers, points = self.calendar, np.unique(arrived["customer"]), np.concatenate([older, arrived])
        spans = spans_of(points, np.arange(len(points)) >= len(older), self.max_gap_s, self.faults).within(self.max_kw)
        means = series.grid_means(
            spans, points, customers, calendar.start(slots.start), calendar.interval_s, len(slots)
        )
        tiles, columns = self._layer("derived", block, slots), customers % BLOCK
        old, new = tiles[:, columns], means.astype(np.float32)
        # Where the raw points are gone, a late one can only fill a gap.
        pruned = max(self.points_kept_from + 2 * calendar.count(self.max_gap_s) - slots.start, 0)
        new[:pruned] = series.first_known(old[:pruned], new[:pruned])
        self.faults["disputed"] += int(((new == series.DISPUTED) & (old != series.DISPUTED)).sum())
        tiles[:, columns] = new
        rows = np.flatnonzero(((old != new) & ~(np.isnan(old) & np.isnan(new))).any(1)).tolist()
        self._pending.derived |= {(block, slots[row]): tiles[row].copy() for row in rows}
        return [slots[row] for row in rows]


def split_blocks(customers: Ints) -> list[tuple[int, slice, Ints | slice]]:
    """For each block among the sorted `customers`: their places in the list, and their columns in it."""
    blocks, firsts = np.unique(customers // BLOCK, return_index=True)
    bounds = [*firsts.tolist(), len(customers)]
    parts: list[tuple[int, slice, Ints | slice]] = []
    for block, first, last in zip(blocks.tolist(), bounds, bounds[1:], strict=False):
        columns = customers[first:last] % BLOCK
        parts.append((block, slice(first, last), slice(BLOCK) if len(columns) == BLOCK else columns))
    return parts


def _widened(slots: range, by: int) -> range:
    return range(slots.start - by, slots.stop + by)
