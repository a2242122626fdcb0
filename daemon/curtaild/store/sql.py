"""What the records need of a database, and how it fails. Statements are SQL that SQLite and PostgreSQL share."""

import sqlite3
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

Row = tuple[Any, ...]


class StoreError(Exception):
    """The state cannot be read or written. The text names the cause."""

    logged = False


class StateInUse(StoreError):
    pass


class OutOfReach(StoreError):
    """The database cannot be reached, or another daemon leads. Neither is a reason to stop."""


STORE_ERRORS = (StoreError, sqlite3.Error)


def damaged(place: object, detail: str) -> StoreError:
    return StoreError(
        f"{place}: the database is damaged ({detail}); it was left as it is: move it aside and restore a backup"
    )


class Database(Protocol):
    @property
    def place(self) -> str:
        """For messages."""

    def execute(self, statement: str, values: Sequence[Any] = ()) -> list[Row]:
        """Each value stands as `?`."""

    def stream(self, statement: str) -> Iterable[Row]:
        """For more rows than fit in memory."""

    def insert(self, table: str, columns: str, rows: Iterable[Row], *, replacing: str = "") -> None:
        """`replacing` names the key's columns, if a row is to take the place of one with the same."""

    def reading(self) -> AbstractContextManager[None]:
        """One consistent view, whatever other processes write meanwhile."""

    def writing(self) -> AbstractContextManager[None]:
        """One writer at a time. All is durable by the end, or none of it is."""

    def lineage(self) -> str:
        """It changes when a copy that may lack the latest commits has taken the database's place."""

    def close(self) -> None: ...


def on_conflict(columns: str, key: str) -> str:
    others = [name for name in columns.split(", ") if name not in key.split(", ")]
    return (
        f" ON CONFLICT ({key}) DO UPDATE SET " + ", ".join(f"{name} = excluded.{name}" for name in others)
        if key
        else ""
    )
