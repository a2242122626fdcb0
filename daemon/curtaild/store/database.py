"""The SQLite file: creating it, opening it safely, transactions, migrations and backups."""

import errno
import fcntl
import json
import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from curtaild.store.sql import Row, StateInUse, StoreError, damaged, on_conflict

FILE_NAME = "curtaild.db"
_APPLICATION_ID = 0x63757274
_CHECKED_BYTES = 256 << 20  # a larger file would take too long to check on every start
_BUSY_S = 45

# Entry N takes format version N to N + 1. Never change one that has been released: add the next.
MIGRATIONS: tuple[tuple[str, ...], ...] = (
    (
        "CREATE TABLE documents (kind TEXT, key TEXT, body TEXT NOT NULL, PRIMARY KEY (kind, key)) WITHOUT ROWID",
        "CREATE TABLE customers (number INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE)",
        "CREATE TABLE strategies (number INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE)",
        "CREATE TABLE events (id TEXT PRIMARY KEY, body TEXT NOT NULL)",
        "CREATE TABLE spells (event TEXT PRIMARY KEY, data BLOB NOT NULL)",
        "CREATE TABLE commands (customer INTEGER PRIMARY KEY, seq INTEGER NOT NULL, event TEXT NOT NULL,"
        " reason TEXT NOT NULL, strategy TEXT, start INTEGER, until INTEGER, expected_kw REAL)",
        "CREATE TABLE experience (customer INTEGER PRIMARY KEY, calls REAL, shows REAL,"
        " misses_in_a_row INTEGER, reference_kw REAL, updated INTEGER)",
        "CREATE TABLE estimates (customer INTEGER, strategy INTEGER, factor REAL, weight REAL,"
        " PRIMARY KEY (customer, strategy)) WITHOUT ROWID",
        "CREATE TABLE decisions (number INTEGER PRIMARY KEY, time INTEGER NOT NULL, event TEXT,"
        " kind TEXT NOT NULL, reason TEXT NOT NULL, figures TEXT NOT NULL)",
        "CREATE INDEX decisions_by_event ON decisions (event)",
        "CREATE TABLE journal (number INTEGER PRIMARY KEY, data BLOB NOT NULL)",
        "CREATE TABLE tiles (layer TEXT NOT NULL, block INTEGER NOT NULL, slot INTEGER NOT NULL, data BLOB NOT NULL)",
        "CREATE UNIQUE INDEX tiles_by_place ON tiles (layer, block, slot)",
        "CREATE TABLE points (block INTEGER NOT NULL, slot INTEGER NOT NULL, data BLOB NOT NULL)",
        "CREATE INDEX points_by_place ON points (block, slot)",
    ),
    # Records have more fields. A cap's status is settled again, since format 1 did not judge it on the load.
    (
        "UPDATE events SET body = json_set(body, '$.stale', json('true'))"
        " WHERE json_extract(body, '$.trigger.limit_kw') IS NOT NULL",
    ),
    # How well each candidate for a customer's kind has explained its meter, and which of them is in use.
    (
        "CREATE TABLE kind_evidence (customer INTEGER, candidate TEXT, log_odds REAL NOT NULL, chosen INTEGER NOT NULL,"
        " PRIMARY KEY (customer, candidate)) WITHOUT ROWID",
    ),
    # A stamp changes with any tile of its run of slots. `settled` has each customer's delivery in a closed event.
    (
        "CREATE TABLE tile_stamps (block INTEGER, run INTEGER, stamp INTEGER NOT NULL, PRIMARY KEY (block, run))"
        " WITHOUT ROWID",
        "CREATE TABLE settled (event TEXT PRIMARY KEY, data BLOB NOT NULL)",
    ),
)


def explained(path: Path | str, error: sqlite3.Error | OSError) -> StoreError:
    name = getattr(error, "sqlite_errorname", "")
    if name == "SQLITE_FULL" or getattr(error, "errno", None) == errno.ENOSPC:
        return StoreError(f"{path}: the disk is full; nothing uncommitted was published or acknowledged")
    if name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
        return damaged(path, str(error))
    if name.startswith("SQLITE_IOERR"):
        return StoreError(f"{path}: a read or write failed ({name}): is the disk full, or failing?")
    if name.startswith("SQLITE_BUSY"):
        return StoreError(f"{path}: another process has kept the database locked for {_BUSY_S} s")
    if name.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY")):
        return StoreError(f"{path}: {error}: does this user own the state folder, and is there room on the disk?")
    return StoreError(f"{path}: {getattr(error, 'strerror', None) or error}")


@contextmanager
def reported(path: Path | str) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        raise explained(path, error) from error


@contextmanager
def sole_daemon(state_dir: Path) -> Iterator[None]:
    """The kernel drops the lock when its holder dies, however that happens."""
    with reported(state_dir):
        state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        file = (state_dir / "daemon.lock").open("a")
        _give_to_owner_of_folder(state_dir / "daemon.lock")
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StateInUse(f"{state_dir}: another curtaild is already running on this state") from None
        yield


def connect(path: Path, *, create: bool) -> sqlite3.Connection:
    """Without `create`, a state that does not exist yet reads as an empty one."""
    if not path.exists():
        if Path(f"{path}-wal").exists():
            raise damaged(path, "it is missing, but its -wal file is there")
        if not create:
            empty = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
            migrate(empty)
            return empty
        _create(path)
    # SQLite would take an empty file for a new database, and every seq would start again.
    if path.stat().st_size < 512:
        raise damaged(path, "the file is cut short")
    connection = sqlite3.connect(path, timeout=_BUSY_S, isolation_level=None, check_same_thread=False)
    try:
        version = check_format(path, connection)
        if create and path.stat().st_size <= _CHECKED_BYTES:
            verify(path, connection)
        for pragma in ("journal_mode = WAL", "synchronous = FULL", f"journal_size_limit = {64 << 20}"):
            connection.execute(f"PRAGMA {pragma}")
        if version < len(MIGRATIONS):
            migrate(connection)
    except BaseException:
        connection.close()
        raise
    return connection


def verify(path: Path, connection: sqlite3.Connection) -> None:
    if (verdict := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
        raise damaged(path, " ".join(verdict.split()))


def peek(path: Path, kind: str, key: str) -> Any:
    """One document, or None. Nothing is made or migrated, so this is safe beside an older daemon."""
    with reported(path):
        if not path.exists():
            return None
        with closing(sqlite3.connect(path, timeout=_BUSY_S)) as connection:
            check_format(path, connection)
            row = connection.execute("SELECT body FROM documents WHERE kind = ? AND key = ?", (kind, key)).fetchone()
    return None if row is None else json.loads(row[0])


def check_format(path: Path, connection: sqlite3.Connection) -> int:
    if connection.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise StoreError(f"{path}: this is not a curtaild database; it was left as it is")
    version: int = connection.execute("PRAGMA user_version").fetchone()[0]
    if version > len(MIGRATIONS):
        raise StoreError(
            f"{path}: written by a newer curtaild (format {version}; this one reads up to {len(MIGRATIONS)})"
        )
    return version


def _give_to_owner_of_folder(path: Path) -> None:
    """What root makes in the daemon's folder must stay open to the daemon. SQLite does so for its own files."""
    if os.geteuid() == 0:
        folder = path.parent.stat()
        with suppress(PermissionError):
            os.chown(path, folder.st_uid, folder.st_gid, follow_symlinks=False)


def migrate(connection: sqlite3.Connection) -> None:
    with transaction(connection):
        for statements in MIGRATIONS[connection.execute("PRAGMA user_version").fetchone()[0] :]:
            for statement in statements:
                connection.execute(statement)
        connection.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
        connection.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")


@contextmanager
def new_file(path: Path) -> Iterator[sqlite3.Connection]:
    """A database that appears at `path` whole or not at all, and never in place of another file."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.new")
    try:
        os.close(os.open(draft, os.O_CREAT | os.O_TRUNC | os.O_WRONLY, 0o600))
        _give_to_owner_of_folder(draft)
        with closing(sqlite3.connect(draft, isolation_level=None)) as connection:
            yield connection
        try:
            os.link(draft, path)
        except PermissionError:  # a file system without hard links
            if path.exists():
                raise FileExistsError(errno.EEXIST, "File exists") from None
            draft.rename(path)
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    finally:
        for suffix in ("", "-journal", "-wal", "-shm"):
            Path(f"{draft}{suffix}").unlink(missing_ok=True)


def _create(path: Path) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    try:
        with new_file(path) as connection:
            migrate(connection)
            connection.execute("PRAGMA journal_mode = WAL")
    except FileExistsError:
        pass  # an import and the daemon started together


@contextmanager
def transaction(connection: sqlite3.Connection, kind: str = "IMMEDIATE") -> Iterator[None]:
    connection.execute(f"BEGIN {kind}")
    try:
        yield
        connection.execute("COMMIT")
    finally:
        if connection.in_transaction:
            connection.execute("ROLLBACK")


def refuse_if_there(path: Path) -> None:
    if path.exists() or Path(f"{path}-wal").exists():
        raise StoreError(
            f"{path}: already exists, and is never overwritten: move it aside, with any -wal and -shm file"
        )


def copy(source: Path, target: Path) -> None:
    """A consistent, verified copy, even of a running daemon's file. A daemon started on it knows that it is one."""
    if not source.exists():
        raise StoreError(f"{source}: there is no such file")
    refuse_if_there(target)
    with reported(source):
        original = sqlite3.connect(source, timeout=_BUSY_S)
    with closing(original), reported(target), new_file(target) as draft:
        with reported(source):
            if original.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
                raise StoreError(f"{source}: this is not a curtaild database")
        original.backup(draft)
        draft.execute("PRAGMA journal_mode = DELETE")
        verify(source, draft)
        draft.execute("INSERT OR REPLACE INTO documents VALUES ('state', 'restored', 'true')")


class SqliteDatabase:
    def __init__(self, path: Path | str, connection: sqlite3.Connection) -> None:
        self._path, self._connection = path, connection

    @classmethod
    def open(cls, path: Path, *, create: bool) -> "SqliteDatabase":
        with reported(path):
            return cls(path, connect(path, create=create))

    @property
    def place(self) -> str:
        return str(self._path)

    def execute(self, statement: str, values: Sequence[Any] = ()) -> list[Row]:
        return self._connection.execute(statement, values).fetchall()

    def stream(self, statement: str) -> Iterable[Row]:
        return self._connection.execute(statement)

    def insert(self, table: str, columns: str, rows: Iterable[Row], *, replacing: str = "") -> None:
        marks = ", ".join("?" for _ in columns.split(", "))
        statement = f"INSERT INTO {table} ({columns}) VALUES ({marks})" + on_conflict(columns, replacing)
        self._connection.executemany(statement, rows)

    @contextmanager
    def reading(self) -> Iterator[None]:
        with reported(self._path), transaction(self._connection, "DEFERRED"):
            yield

    @contextmanager
    def writing(self) -> Iterator[None]:
        with reported(self._path), transaction(self._connection):
            yield

    def lineage(self) -> str:
        return ""

    def close(self) -> None:
        self._connection.close()


def empty(place: str) -> SqliteDatabase:
    connection = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
    migrate(connection)
    return SqliteDatabase(place, connection)
