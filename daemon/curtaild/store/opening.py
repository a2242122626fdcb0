"""Open a state where it is kept: in a folder, or on a PostgreSQL server."""

from contextlib import closing
from pathlib import Path
from typing import Any

from curtaild.store import database
from curtaild.store.database import SqliteDatabase
from curtaild.store.postgres_schema import FORMAT
from curtaild.store.settings import Server
from curtaild.store.sql import Database

Place = Path | Server


def open_database(place: Place, *, create: bool) -> Database:
    """Without `create`, a state that does not exist yet reads as an empty one."""
    if isinstance(place, Path):
        return SqliteDatabase.open(place / database.FILE_NAME, create=create)
    from curtaild.store.lease import refuse_if_led
    from curtaild.store.postgres import Link, PostgresDatabase

    opened = PostgresDatabase(Link(place, "curtaild command"))
    try:
        version = opened.link.format()
        if version is not None and version < FORMAT:
            refuse_if_led(opened.link)  # an older daemon leads, and must not find its tables changed
        if create or version is not None:
            opened.bring_up_to_date()
            return opened
    except BaseException:
        opened.close()
        raise
    opened.close()
    return database.empty(str(place))


def stored_grid(place: Place) -> tuple[str, Any]:
    """Where the state is, and its grid or None. Nothing is made or migrated, so this is safe beside an older daemon."""
    if isinstance(place, Path):
        return str(place / database.FILE_NAME), database.peek(place / database.FILE_NAME, "state", "grid")
    from curtaild.store.postgres import Link

    with closing(Link(place, "curtaild command")) as link:
        query = "SELECT body::json FROM documents WHERE kind = 'state' AND key = 'grid'"
        rows = link.execute(query) if link.format() else []
    return str(place), rows[0][0] if rows else None
