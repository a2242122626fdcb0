"""Readings on disk: a journal of what was acknowledged, and the tiles that it is folded into."""

import sqlite3
from collections.abc import Iterator

import numpy as np

from curtaild.arrays import Floats, Records
from curtaild.metering.history import Layer, Tiles, overlay
from curtaild.metering.readings import READING
from curtaild.store.encoding import READING_LAYOUT, packed, unpacked

_KW = np.dtype("<f4")
_LAYERS = ("stated", "derived")


class StoredArchive:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._sql = connection.execute

    def means(self, layer: Layer, block: int, slots: range) -> list[tuple[int, Floats]]:
        query = "SELECT slot, data FROM tiles WHERE layer = ? AND block = ? AND slot >= ? AND slot < ?"
        return [
            (slot, np.frombuffer(data, _KW)) for slot, data in self._sql(query, (layer, block, slots.start, slots.stop))
        ]

    def points(self, block: int, slots: range) -> list[Records]:
        query = "SELECT data FROM points WHERE block = ? AND slot >= ? AND slot < ? ORDER BY slot, rowid"
        data = b"".join(part for (part,) in self._sql(query, (block, slots.start, slots.stop)))
        return [unpacked(data, READING_LAYOUT, READING)] if data else []

    def store(self, tiles: Tiles) -> int:
        """Gives the number of tiles that changed."""
        changed = 0
        for layer, new in (("stated", tiles.stated), ("derived", tiles.derived)):
            for (block, slot), kw in sorted(new.items()):
                changed += self._store_tile(layer, block, slot, kw)
        for (block, slot), parts in tiles.points.items():
            data = packed(np.concatenate(parts), READING_LAYOUT)
            self._sql("INSERT INTO points (block, slot, data) VALUES (?, ?, ?)", (block, slot, data))
        return changed

    def _store_tile(self, layer: str, block: int, slot: int, kw: Floats) -> bool:
        place = (layer, block, slot)
        (old,) = self._sql("SELECT MAX(data) FROM tiles WHERE layer = ? AND block = ? AND slot = ?", place).fetchone()
        if old is not None and layer == "stated":
            kw = overlay(np.frombuffer(old, _KW), kw)
        data = kw.astype(_KW).tobytes()
        if data != old:
            self._sql(
                "INSERT INTO tiles (layer, block, slot, data) VALUES (?, ?, ?, ?)"
                " ON CONFLICT (layer, block, slot) DO UPDATE SET data = excluded.data",
                (*place, data),
            )
        return bool(data != old)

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
        found = [
            each for layer in _LAYERS if (each := self._sql(query, (layer, block, slot)).fetchone()[0]) is not None
        ]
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

    def delete_points(self, block: int, before_slot: int) -> None:
        self._sql("DELETE FROM points WHERE block = ? AND slot < ?", (block, before_slot))
