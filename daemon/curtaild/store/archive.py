"""Readings on disk: a journal of what was acknowledged, and the tiles that it is folded into."""

import os
from collections.abc import Iterator
from itertools import groupby

import numpy as np

from curtaild.arrays import Floats, Records
from curtaild.metering.history import STAMPED_SLOTS, Layer, Tiles, overlay
from curtaild.metering.readings import READING
from curtaild.store.encoding import READING_LAYOUT, packed, unpacked
from curtaild.store.sql import Database

_KW = np.dtype("<f4")
_LAYERS = ("stated", "derived")


class StoredArchive:
    def __init__(self, database: Database) -> None:
        self._sql, self._insert = database.execute, database.insert

    def means(self, layer: Layer, block: int, slots: range) -> list[tuple[int, Floats]]:
        query = "SELECT slot, data FROM tiles WHERE layer = ? AND block = ? AND slot >= ? AND slot < ?"
        return [
            (slot, np.frombuffer(data, _KW)) for slot, data in self._sql(query, (layer, block, slots.start, slots.stop))
        ]

    def points(self, block: int, slots: range) -> list[Records]:
        query = "SELECT data FROM points WHERE block = ? AND slot >= ? AND slot < ? ORDER BY slot, rowid"
        data = b"".join(part for (part,) in self._sql(query, (block, slots.start, slots.stop)))
        return [unpacked(data, READING_LAYOUT, READING)] if data else []

    def stamps(self, block: int, runs: range) -> list[tuple[int, int]]:
        query = "SELECT run, stamp FROM tile_stamps WHERE block = ? AND run >= ? AND run < ? ORDER BY run"
        return self._sql(query, (block, runs.start, runs.stop))

    def store(self, tiles: Tiles) -> int:
        """Gives the number of tiles that changed."""
        changed = [*self._changed("stated", tiles.stated), *self._changed("derived", tiles.derived)]
        self._insert("tiles", "layer, block, slot, data", changed, replacing="layer, block, slot")
        self._stamp({(block, slot // STAMPED_SLOTS) for _, block, slot, _ in changed})
        points = ((*key, packed(np.concatenate(parts), READING_LAYOUT)) for key, parts in tiles.points.items())
        self._insert("points", "block, slot, data", points)
        return len(changed)

    def _changed(self, layer: Layer, new: dict[tuple[int, int], Floats]) -> Iterator[tuple[str, int, int, bytes]]:
        # Neighbours are looked up together.
        for (block, _), keys in groupby(sorted(new), lambda key: (key[0], key[1] // STAMPED_SLOTS)):
            slots = [slot for _, slot in keys]
            stored = dict(self.means(layer, block, range(slots[0], slots[-1] + 1)))
            for slot in slots:
                old, kw = stored.get(slot), new[block, slot]
                data = (overlay(old, kw) if layer == "stated" else kw).astype(_KW).tobytes()
                if old is None or data != old.tobytes():
                    yield layer, block, slot, data

    def append_journal(self, readings: Records) -> None:
        self._sql("INSERT INTO journal (data) VALUES (?)", (packed(readings, READING_LAYOUT),))

    def journal(self) -> Records:
        data = b"".join(part for (part,) in self._sql("SELECT data FROM journal ORDER BY number"))
        return unpacked(data, READING_LAYOUT, READING)

    def clear_journal(self) -> None:
        self._sql("DELETE FROM journal")

    def next_slot(self, block: int, slot: int, *, backwards: bool = False) -> int | None:
        """The first slot with a tile, from `slot` on or from `slot` back."""
        pick, side = ("MAX", "<=") if backwards else ("MIN", ">=")
        query = f"SELECT {pick}(slot) FROM tiles WHERE layer = ? AND block = ? AND slot {side} ?"
        found = [each for layer in _LAYERS if (each := self._sql(query, (layer, block, slot))[0][0]) is not None]
        return (max if backwards else min)(found, default=None)

    def spans(self, block: int, length: int, also: set[int]) -> Iterator[range]:
        """Runs of `length` slots that cover every stored tile of a block, and the slots in `also`."""
        slot = 0
        while starts := [each for each in (self.next_slot(block, slot), *also) if each is not None and each >= slot]:
            yield range(min(starts), slot := min(starts) + length)

    def delete_means(self, block: int, slots: range) -> None:
        for layer in _LAYERS:
            self._sql(
                "DELETE FROM tiles WHERE layer = ? AND block = ? AND slot >= ? AND slot < ?",
                (layer, block, slots.start, slots.stop),
            )
        self._stamp({(block, slot // STAMPED_SLOTS) for slot in slots})

    def _stamp(self, runs: set[tuple[int, int]]) -> None:
        stamp = int.from_bytes(os.urandom(7))
        self._insert("tile_stamps", "block, run, stamp", [(*run, stamp) for run in runs], replacing="block, run")

    def delete_points(self, block: int, before_slot: int) -> None:
        self._sql("DELETE FROM points WHERE block = ? AND slot < ?", (block, before_slot))
