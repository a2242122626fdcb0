"""The state in PostgreSQL: a schema for each prefix, one writer at a time, and a leader's commits fenced."""

import os
import socket
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from itertools import islice
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict

from curtaild.store import postgres_schema
from curtaild.store.postgres_schema import FIRST_FORMAT, FORMAT
from curtaild.store.settings import Server
from curtaild.store.sql import OutOfReach, Row, StoreError, on_conflict

_DEFAULTS = {
    "connect_timeout": 3,
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "keepalives_count": 3,
    "tcp_user_timeout": 10_000,
    "target_session_attrs": "read-write",
}
_SESSION = """SET jit = off; SET default_transaction_isolation = 'read committed';
SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'"""
_STALLED_WRITER_S = 45
_NOT_THE_HOLDER = "CT001"
_WILL_NOT_PASS = ("authentication failed", "does not exist", "no password supplied", "pg_hba.conf")
_ROWS_AT_ONCE = 5000


class Rejected(OutOfReach):
    """The server is there, and will not have us."""


class Link:
    """One connection, in its portfolio's schema. Another thread may `abort` it."""

    def __init__(self, server: Server, application: str) -> None:
        self.server = server
        with self.reported():
            options: dict[str, Any] = _DEFAULTS | conninfo_to_dict(server.url) | {"application_name": application}
            options |= {"password": server.password} if server.password else {}
            self.connection = psycopg.connect(autocommit=True, client_encoding="utf8", **options)
            self.connection.execute(f'SET search_path = "{server.schema}"; {_SESSION}')
        self._writers_lock = zlib.crc32(server.schema.encode())

    @contextmanager
    def reported(self) -> Iterator[None]:
        try:
            yield
        except psycopg.Error as error:
            words = f"{self.server}: {' '.join(str(error).partition('CONTEXT')[0].split())[:400]}"
            if error.sqlstate is None and any(sign in words for sign in _WILL_NOT_PASS):
                raise Rejected(words) from None
            passing = (psycopg.OperationalError, psycopg.InternalError, psycopg.errors.ReadOnlySqlTransaction)
            if isinstance(error, passing) or error.sqlstate == _NOT_THE_HOLDER:
                raise OutOfReach(words) from None
            raise StoreError(words) from None

    def run(self, script: str) -> None:
        """Several statements, in one exchange."""
        with self.reported():
            self.connection.execute(script.encode(), prepare=False)

    def execute(self, statement: str, values: Sequence[Any] = ()) -> list[Row]:
        with self.reported():
            cursor = self.connection.execute(_with_marks(statement), [_storable(each) for each in values], binary=True)
            return cursor.fetchall() if cursor.rownumber is not None else []

    @contextmanager
    def writing(self, epoch: int | None = None) -> Iterator[None]:
        """A new leader takes the writers' lock before it reads, so no commit that passed the fence comes after that."""
        try:
            self.run(
                f"BEGIN; SET LOCAL idle_in_transaction_session_timeout = '{_STALLED_WRITER_S}s';"
                f"SELECT pg_advisory_xact_lock({self._writers_lock})"
            )
            yield
            self.run("COMMIT" if epoch is None else f"SELECT fence({epoch}); COMMIT")
        finally:
            self.end_transaction()

    def end_transaction(self) -> None:
        if not self.connection.closed and self.connection.info.transaction_status != psycopg.pq.TransactionStatus.IDLE:
            with suppress(StoreError):
                self.run("ROLLBACK")

    def format(self) -> int | None:
        """None where no state has been made."""
        if self.execute("SELECT to_regclass('format') IS NULL")[0][0]:
            return None
        version: int | None = self.execute("SELECT MAX(version) FROM format")[0][0]
        if version is not None and version > FORMAT:
            raise StoreError(
                f"{self.server}: written by a newer curtaild (format {version}; this one reads up to {FORMAT})"
            )
        return version

    def prepare(self) -> None:
        """Make the schema and the lease, if they are not there."""
        if self.execute("SELECT to_regclass('format') IS NULL")[0][0]:
            with self.writing():
                if not self.execute("SELECT FROM pg_namespace WHERE nspname = ?", [self.server.schema]):
                    self.run(f'CREATE SCHEMA "{self.server.schema}"')
                self.run(postgres_schema.LEASE)

    def abort(self) -> None:
        """End any wait for the server."""
        with suppress(OSError, psycopg.Error), socket.socket(fileno=os.dup(self.connection.fileno())) as channel:
            channel.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.connection.close()


@lru_cache(maxsize=256)
def _with_marks(statement: str) -> bytes:
    return statement.replace("?", "%s").encode()


def _storable(value: Any) -> Any:
    """PostgreSQL's text has no NUL. Ids never hold one, but a quoted message may."""
    return value.replace("\0", "\u2400") if isinstance(value, str) else value


class PostgresDatabase:
    def __init__(self, link: Link, epoch: int | None = None) -> None:
        """With the `epoch` of a lease, nothing commits once that is lost."""
        self.link, self._epoch = link, epoch
        self._to_begin = False  # most spells of reading need no statement at all
        self._types: dict[str, dict[str, str]] = {}

    def bring_up_to_date(self) -> None:
        self.link.prepare()
        if self.link.format() == FORMAT:
            return
        with self.writing():
            for script in postgres_schema.MIGRATIONS[(self.link.format() or FIRST_FORMAT - 1) - FIRST_FORMAT + 1 :]:
                self.link.run(script)
            self.link.run(f"DELETE FROM format; INSERT INTO format VALUES ({FORMAT})")

    @property
    def place(self) -> str:
        return str(self.link.server)

    def _begin_if_due(self) -> None:
        if self._to_begin:
            self._to_begin = False
            self.link.run("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")

    def execute(self, statement: str, values: Sequence[Any] = ()) -> list[Row]:
        self._begin_if_due()
        return self.link.execute(statement, values)

    def stream(self, statement: str) -> Iterator[Row]:
        self._begin_if_due()
        with self.link.reported(), self.link.connection.cursor("streamed", binary=True) as cursor:
            cursor.itersize = 500
            yield from cursor.execute(statement.encode())

    def insert(self, table: str, columns: str, rows: Iterable[Row], *, replacing: str = "") -> None:
        rows, names = iter(rows), columns.split(", ")
        while part := list(islice(rows, _ROWS_AT_ONCE)):
            if table not in self._types:
                query = (
                    "SELECT attname::text, atttypid::regtype::text FROM pg_attribute WHERE attrelid = to_regclass(?)"
                )
                self._types[table] = dict(self.execute(query, [table]))
            types = [self._types[table][name] for name in names]
            arrays = [_as_column(own, kind) for own, kind in zip(zip(*part, strict=True), types, strict=True)]
            source = ", ".join(f"%b::{kind}[]" for kind in types)
            statement = f"INSERT INTO {table} ({columns}) SELECT * FROM unnest({source})"
            self.execute(statement + on_conflict(columns, replacing), arrays)

    @contextmanager
    def reading(self) -> Iterator[None]:
        self._to_begin = True
        try:
            yield
        finally:
            self._to_begin = False
            self.link.end_transaction()

    @contextmanager
    def writing(self) -> Iterator[None]:
        with self.link.writing(self._epoch):
            yield

    def lineage(self) -> str:
        """The server's timeline, which changes when a replica is promoted or a base backup is recovered."""
        timeline: str = self.execute("SELECT left(pg_walfile_name(pg_current_wal_lsn()), 8)")[0][0]
        return timeline

    def close(self) -> None:
        self.link.close()


def _as_column(values: Sequence[Any], kind: str) -> list[Any]:
    if kind == "text":
        return list(map(_storable, values))
    if kind == "double precision":
        return [None if value is None else float(value) for value in values]
    return list(values)
