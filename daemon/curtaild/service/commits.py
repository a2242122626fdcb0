"""What the engine has yet to commit, and when the journal of readings is folded into tiles."""

import numpy as np

from curtaild.arrays import Records
from curtaild.calendar import HOUR, MINUTE
from curtaild.devices.meter_messages import MEMORY
from curtaild.devices.relays import REPORTED
from curtaild.dispatch.changes import Changes
from curtaild.dispatch.portfolio import Portfolio
from curtaild.store.records import Store

_JOURNAL_READINGS = 50_000
_PENDING_TILES = 4000


class Committer:
    def __init__(self, store: Store, *, every_tick: bool) -> None:
        self._store = store
        self._saves_time_every_s = 1 if every_tick else MINUTE
        self.commits = 0
        self.documents: dict[tuple[str, str], object] = {}  # by kind and key
        self._readings: list[Records] = []
        self._in_journal = 0
        self._saved_at: int | None = None

    def save(self, kind: str, key: str, body: object) -> None:
        self.documents[kind, key] = body

    def journal(self, readings: Records) -> None:
        self._readings.append(readings)
        self._in_journal += len(readings)

    def keep_only_readings(self) -> None:
        """And what else devices have said."""
        with self._store.writing():
            for (kind, key), body in self.documents.items():
                if kind in (MEMORY, REPORTED):
                    self._store.put(kind, key, body)
            if self._readings:
                self._store.archive.append_journal(np.concatenate(self._readings))
        self.documents.clear()
        self._readings.clear()

    def _moved_on(self, now: int, period_s: int) -> bool:
        return self._saved_at is None or now // period_s != self._saved_at // period_s

    def checkpoint_due(self, portfolio: Portfolio) -> bool:
        history = portfolio.history
        if self._in_journal > max(_JOURNAL_READINGS, 3 * history.customers) or history.pending_tiles > _PENDING_TILES:
            return True
        return self._in_journal > 0 and self._moved_on(portfolio.now, HOUR)

    def commit(self, portfolio: Portfolio, changes: Changes, *, checkpoint: bool) -> None:
        """For a `checkpoint`, the portfolio must have been given every reading."""
        store, moved = self._store, self._moved_on(portfolio.now, self._saves_time_every_s)
        if not (changes or checkpoint or moved or self._readings or self.documents):
            return
        with store.writing():
            if checkpoint:
                store.archive.store(portfolio.history.changes())
                store.archive.clear_journal()
            elif self._readings:
                store.archive.append_journal(np.concatenate(self._readings))
            if changes or moved:
                store.save(portfolio, changes)
            store.put_all(self.documents)
        self._readings.clear()
        self.documents.clear()
        self._saved_at = portfolio.now
        self.commits += 1
        if checkpoint:
            portfolio.history.archived()
            self._in_journal = 0
