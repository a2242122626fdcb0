"""Leadership: one row in PostgreSQL, which runs out by that server's clock unless its holder renews it."""

import os
import threading
import time
from contextlib import suppress
from typing import NamedTuple

from curtaild.store.postgres import Link, PostgresDatabase
from curtaild.store.settings import Server
from curtaild.store.sql import StateInUse, StoreError

LENGTH_S = 5
_FROM_NOW = f"clock_timestamp() + interval '{LENGTH_S} s'"
_MARGIN_S = 1  # the holder gives up this much before anyone else can take over
_RENEW_EVERY_S = 0.5
_TRY_EVERY_S = 0.1
_STALLED_S = 3
_AFTER_HANDOVER_S = 3


def _now() -> float:
    """Unlike the monotonic clock, this one counts a suspension of the machine."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class _Held(NamedTuple):
    epoch: int
    until: float


class Lease:
    """A thread of its own tries for it and renews it, so a busy daemon keeps it and a frozen one does not."""

    def __init__(self, server: Server, name: str) -> None:
        self._server, self.name, self._holder = server, name, f"curtaild {os.urandom(12).hex()}"
        self.leader: str | None = None  # the name of whoever held it at the last look
        self.is_anothers = False  # names need not differ
        self.trouble: StoreError | None = None
        self.looked = False
        self._held: _Held | None = None
        self._giving_up = self._stopping = False
        self._not_before, self._asked_at = 0.0, float("inf")
        self._link: Link | None = None
        self._engine_link: Link | None = None
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._keep, name="lease", daemon=True)

    def __enter__(self) -> "Lease":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping = True
        self.give_up()
        self._thread.join(1)

    @property
    def epoch(self) -> int | None:
        """While it is surely ours. It asks nobody, so it is right from the first moment after a freeze."""
        held = self._held
        return held.epoch if held and not self._giving_up and _now() < held.until else None

    def database(self, epoch: int) -> PostgresDatabase:
        self._engine_link = Link(self._server, self._holder)
        database = PostgresDatabase(self._engine_link, epoch)
        try:
            database.bring_up_to_date()
        except BaseException:
            database.close()
            raise
        return database

    def abort_database(self) -> None:
        if self._engine_link:
            self._engine_link.abort()

    def abort_if_stalled(self) -> None:
        """For a server that has stopped answering with the connection open."""
        if (link := self._link) and _now() > self._asked_at + _STALLED_S:
            link.abort()

    def give_up(self, *, to_another: bool = False) -> None:
        self._not_before = _now() + _AFTER_HANDOVER_S * to_another
        self._giving_up = True
        self._wake.set()

    def _keep(self) -> None:
        while True:
            self._wake.clear()
            try:
                self._asked_at = _now()
                self._turn()
                self.trouble = None
            except StoreError as error:
                if self._link:
                    self._link.close()
                self._link, self.trouble, self.leader = None, error, None
            self._asked_at, self.looked = float("inf"), True
            if self._stopping and not (self._giving_up and self._link):
                break
            self._wake.wait(_RENEW_EVERY_S if self._held or self.trouble else _TRY_EVERY_S)
        if self._link:
            self._link.close()

    def _turn(self) -> None:
        if self._link is None:
            self._link = Link(self._server, f"{self._holder} lease")
            self._asked_at = _now()
            self._link.prepare()
        link = self._link
        if self._giving_up:
            self._held = None
            link.execute("UPDATE lease SET expires = '-infinity' WHERE holder = ?", [self._holder])
            self._giving_up = False
        elif self._held and self.epoch is not None:
            self._renew(link, self._held.epoch)
        elif not self._stopping:
            self._held = None
            self._try_to_take(link)

    def _renew(self, link: Link, epoch: int) -> None:
        asked_at = _now()
        renewed = link.execute(
            f"UPDATE lease SET expires = {_FROM_NOW}"
            " WHERE epoch = ? AND holder = ? AND expires > clock_timestamp() RETURNING epoch",
            [epoch, self._holder],
        )
        # Once we have had to doubt it, a late answer does not bring the same term back.
        self._held = _Held(epoch, asked_at + LENGTH_S - _MARGIN_S) if renewed and self.epoch is not None else None
        self.leader = self.name if self._held else None

    def _try_to_take(self, link: Link) -> None:
        ((holder, name, epoch, is_free),) = link.execute(
            "SELECT holder, name, epoch, expires <= clock_timestamp() FROM lease"
        )
        self.leader, self.is_anothers = None if is_free else name, not is_free and holder != self._holder
        if not (is_free or holder == self._holder) or _now() < self._not_before:
            return
        link.format()  # a daemon that cannot read the state must not keep it from one that can
        asked_at = _now()
        taken = link.execute(
            f"UPDATE lease SET holder = ?, name = ?, epoch = epoch + 1, expires = {_FROM_NOW}"
            " WHERE epoch = ? AND (expires <= clock_timestamp() OR holder = ?) RETURNING epoch",
            [self._holder, self.name, epoch, self._holder],
        )
        if taken:
            self._end_sessions_of(link, holder)
            self.is_anothers = False
            self._held, self.leader = _Held(epoch + 1, asked_at + LENGTH_S - _MARGIN_S), self.name

    @staticmethod
    def _end_sessions_of(link: Link, holder: str) -> None:
        """One that froze within a transaction would hold the writers' lock. Under another role, that times out."""
        with suppress(StoreError):
            if holder:
                link.execute(
                    "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = ?", [holder]
                )


def refuse_if_led(link: Link) -> None:
    """Raises StateInUse."""
    for (name,) in link.execute("SELECT name FROM lease WHERE expires > clock_timestamp()"):
        raise StateInUse(f"{link.server}: the daemon {name} is running on this state: stop it and its standbys first")
