"""Copy a whole state, and verify the copy: backups, restores, and moves between SQLite and PostgreSQL."""

import hashlib
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from curtaild.store import database
from curtaild.store.database import SqliteDatabase
from curtaild.store.opening import Place, open_database
from curtaild.store.settings import Server
from curtaild.store.sql import Database, Row, StoreError

# By table: its columns, and the order of its rows where that means something.
_TABLES = {
    "documents": ("kind, key, body", ""),
    "customers": ("number, name", ""),
    "strategies": ("number, name", ""),
    "events": ("id, body", "rowid"),
    "spells": ("event, data", ""),
    "commands": ("customer, seq, event, reason, strategy, start, until, expected_kw", ""),
    "experience": ("customer, calls, shows, misses_in_a_row, reference_kw, updated", ""),
    "estimates": ("customer, strategy, factor, weight", ""),
    "decisions": ("time, event, kind, reason, figures", "number"),
    "journal": ("data", "number"),
    "tiles": ("layer, block, slot, data", ""),
    "points": ("block, slot, data", "rowid"),
    "kind_evidence": ("customer, candidate, log_odds, chosen", ""),
    "tile_stamps": ("block, run, stamp", ""),
    "settled": ("event, data", ""),
}
_RESTORED = [("state", "restored", "true")]


class _Tally:
    """Of a table's rows, and of their order where that matters."""

    def __init__(self, table: str) -> None:
        self._table, self.rows, self.digest = table, 0, 0

    def through(self, source: Database) -> Iterator[Row]:
        columns, order = _TABLES[self._table]
        for row in source.stream(f"SELECT {columns} FROM {self._table}" + (order and f" ORDER BY {order}")):
            own = hashlib.sha256(str(self.rows if order else "").encode())
            for value in row:
                own.update(value if isinstance(value, bytes) else repr(value).replace("\\x00", "\u2400").encode())
            self.rows, self.digest = self.rows + 1, self.digest + int.from_bytes(own.digest())
            yield row


def _copy_rows(source: Database, target: Database, *, as_backup: bool) -> int:
    """All or nothing. Gives the number of rows."""
    total = 0
    with source.reading(), target.writing():
        if any(target.execute(f"SELECT 1 FROM {table} LIMIT 1") for table in _TABLES):
            raise StoreError(
                f"{target.place}: already holds a state, and is never overwritten: ALTER SCHEMA can rename it"
            )
        for table, (columns, _) in _TABLES.items():
            sent, arrived = _Tally(table), _Tally(table)
            target.insert(table, columns, sent.through(source))
            for _ in arrived.through(target):
                pass
            if (sent.rows, sent.digest) != (arrived.rows, arrived.digest):
                raise StoreError(f"{target.place}: the copy of the table {table} differs, so nothing was kept")
            total += sent.rows
        target.execute("DELETE FROM documents WHERE kind = 'state' AND key = 'lineage'")
        if as_backup:
            target.insert("documents", "kind, key, body", _RESTORED, replacing="kind, key")
    return total


def _to_file(server: Server, file: Path, *, as_backup: bool) -> int:
    database.refuse_if_there(file)
    with closing(open_database(server, create=False)) as source:
        if isinstance(source, SqliteDatabase):
            raise StoreError(f"{server}: there is no state there")
        with database.reported(file), database.new_file(file) as draft:
            database.migrate(draft)
            return _copy_rows(source, SqliteDatabase(file, draft), as_backup=as_backup)


def _to_server(file: Path, server: Server, *, as_backup: bool) -> int:
    if not file.exists():
        raise StoreError(f"{file}: there is no such file")
    with (
        closing(SqliteDatabase.open(file, create=False)) as source,
        closing(open_database(server, create=True)) as target,
    ):
        return _copy_rows(source, target, as_backup=as_backup)


@contextmanager
def _with_no_daemon(place: Place) -> Iterator[None]:
    if isinstance(place, Path):
        with database.sole_daemon(place):
            yield
        return
    from curtaild.store.lease import refuse_if_led
    from curtaild.store.postgres import Link

    with closing(Link(place, "curtaild command")) as link:
        link.prepare()
        refuse_if_led(link)
    yield


def back_up(place: Place, file: Path) -> None:
    """A backup is always one SQLite file."""
    if isinstance(place, Path):
        database.copy(place / database.FILE_NAME, file)
    else:
        _to_file(place, file, as_backup=True)


def restore(file: Path, place: Place) -> None:
    with _with_no_daemon(place):
        if isinstance(place, Path):
            database.copy(file, place / database.FILE_NAME)
        elif not file.exists():
            raise StoreError(f"{file}: there is no such file")
        else:
            with tempfile.TemporaryDirectory() as folder:  # opening an older backup would migrate it
                _to_server(Path(shutil.copy(file, folder)), place, as_backup=True)


def move(folder: Path, server: Server, *, to_server: bool) -> int:
    """Gives the number of rows. The source goes out of date from here on, so it is marked as a backup is."""
    with _with_no_daemon(folder), _with_no_daemon(server):
        if to_server:
            rows = _to_server(folder / database.FILE_NAME, server, as_backup=False)
        else:
            rows = _to_file(server, folder / database.FILE_NAME, as_backup=False)
        with closing(open_database(folder if to_server else server, create=False)) as source, source.writing():
            source.insert("documents", "kind, key, body", _RESTORED, replacing="kind, key")
    return rows
