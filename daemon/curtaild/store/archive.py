"""Readings on disk: a journal of what was acknowledged, and the tiles that it is folded into."""

import sqlite3
from collections.abc import Iterator

import numpy as np

from curtaild.arrays import Floats, Records
from curtaild.metering.history import Layer, Tiles, overlay
from curtaild.metering.readings import READING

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
        data = b"".join(row[0] for row in self._sql(query, (block, slots.start, slots.stop)))
        return [np.frombuffer(data, READING)] if data else []

    def store(self, tiles: Tiles) -> int:
        """Gives the number of tiles that changed."""
        changed = 0
        for layer, new in (("stated", tiles.stated), ("derived", tiles.derived)):
            for (block, slot), kw in sorted(new.items()):
                place = (layer, block, slot)
                old = self._sql("SELECT data FROM tiles WHERE layer = ? AND block = ? AND slot = ?", place).fetchone()
                data = (
                    overlay(np.frombuffer(old[0], _KW) if old and layer == "stated" else None, kw).astype(_KW).tobytes()
                )
                if not old or old[0] != data:
                    self._sql(
                        "INSERT INTO tiles VALUES (?, ?, ?, ?)"
                        " ON CONFLICT (layer, block, slot) DO UPDATE SET data = excluded.data",
                        (*place, data),
                    )
                    changed += 1
        for (block, slot), parts in tiles.points.items():
            self._sql("INSERT INTO points VALUES (?, ?, ?)", (block, slot, np.concatenate(parts).tobytes()))
        return changed

    def append_journal(self, readings: Records) -> None:
        self._sql("INSERT INTO journal (data) VALUES (?)", (readings.tobytes(),))

    def journal(self) -> Records:
        return np.frombuffer(b"".join(row[0] for row in self._sql("SELECT data FROM journal ORDER BY number")), READING)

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
