"""The dispatcher's state on disk: names, events, commands, experience and decisions."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, astuple
from pathlib import Path
from typing import Any, Literal

import numpy as np

from curtaild.arrays import OFF, Ints
from curtaild.dispatch.portfolio import Controls, Portfolio
from curtaild.estimation.experience import RECORD, Experience, FleetExperience
from curtaild.estimation.traits import Traits
from curtaild.programme.events import SPELL, Event
from curtaild.programme.fleet import Fleet, Names
from curtaild.programme.messages import Changes, Command, Decision, Status, Trigger
from curtaild.store import database
from curtaild.store.archive import StoredArchive


class Store:
    """Use it within `reading` or `writing`, which turn SQLite's errors into StoreError."""

    def __init__(self, state_dir: Path, *, create: bool = True) -> None:
        self.path = state_dir / database.FILE_NAME
        with database.reported(self.path):
            self._connection = database.connect(self.path, create=create)
        self._sql, self._many = self._connection.execute, self._connection.executemany
        self.archive = StoredArchive(self._connection)

    def close(self) -> None:
        self._connection.close()

    @contextmanager
    def reading(self) -> Iterator[None]:
        """One consistent view, whatever other processes write meanwhile."""
        with database.reported(self.path), database.transaction(self._connection, "DEFERRED"):
            yield

    @contextmanager
    def writing(self) -> Iterator[None]:
        with database.reported(self.path), database.transaction(self._connection):
            yield

    def get(self, kind: str, key: str, default: Any = None) -> Any:
        row = self._sql("SELECT body FROM documents WHERE kind = ? AND key = ?", (kind, key)).fetchone()
        return default if row is None else self._decoded(row[0])

    def all(self, kind: str) -> dict[str, Any]:
        return {
            key: self._decoded(body)
            for key, body in self._sql("SELECT key, body FROM documents WHERE kind = ?", (kind,))
        }

    def put(self, kind: str, key: str, body: object) -> None:
        """A body of None removes the document."""
        if body is None:
            self._sql("DELETE FROM documents WHERE kind = ? AND key = ?", (kind, key))
        else:
            self._sql(
                "INSERT OR REPLACE INTO documents VALUES (?, ?, ?)", (kind, key, json.dumps(body, default=sorted))
            )

    def _decoded(self, body: str) -> Any:
        try:
            return json.loads(body)
        except ValueError:
            raise database.damaged(self.path, "a record is not JSON") from None

    def names(self, table: Literal["customers", "strategies"]) -> Names:
        return Names(name for (name,) in self._sql(f"SELECT name FROM {table} ORDER BY number"))

    def save_names(self, table: Literal["customers", "strategies"], names: Names) -> None:
        (stored,) = self._sql(f"SELECT COALESCE(MAX(number) + 1, 0) FROM {table}").fetchone()
        self._many(f"INSERT INTO {table} VALUES (?, ?)", enumerate(names.names[stored:], stored))

    def controls(self) -> Controls:
        stored = self.get("state", "controls", {})
        return Controls(**stored | {"excluded": set(stored.get("excluded", ()))})

    def events(self) -> list[Event]:
        events = []
        for body, data in self._sql(
            "SELECT body, data FROM events LEFT JOIN spells ON event = id ORDER BY events.rowid"
        ):
            fields = self._decoded(body)
            if trigger := fields["trigger"]:
                trigger |= {key: tuple(value) for key, value in trigger.items() if isinstance(value, list)}
                fields["trigger"] = Trigger(**trigger)
            fields["status"], fields["opted_out"] = (
                fields["status"] and Status(**fields["status"]),
                set(fields["opted_out"]),
            )
            events.append(Event(**fields, spells=np.frombuffer(data or b"", SPELL).copy()))
        return events

    def save_event(self, event: Event, *, with_spells: bool) -> None:
        fields = {name: value for name, value in vars(event).items() if name != "spells"}
        body = json.dumps(fields, default=lambda value: sorted(value) if isinstance(value, set) else asdict(value))
        self._sql(
            "INSERT INTO events VALUES (?, ?) ON CONFLICT (id) DO UPDATE SET body = excluded.body", (event.id, body)
        )
        if with_spells:
            self._sql("INSERT OR REPLACE INTO spells VALUES (?, ?)", (event.id, event.spells.tobytes()))

    def commands(self) -> list[Command]:
        return [Command(*row) for row in self._sql("SELECT * FROM commands")]

    def command(self, customer: int) -> Command | None:
        row = self._sql("SELECT * FROM commands WHERE customer = ?", (customer,)).fetchone()
        return row and Command(*row)

    def seq(self, customers: int) -> Ints:
        seq = np.zeros(customers, np.int64)
        rows = np.array(self._sql("SELECT customer, seq FROM commands").fetchall(), np.int64).reshape(-1, 2)
        seq[rows[:, 0]] = rows[:, 1]
        return seq

    def experience(self, fleet: Fleet) -> Experience:
        experience = Experience(*fleet.options.shape)
        if stored := self.get("state", "fleet_experience"):
            experience.fleet = FleetExperience(**stored | {"traits": Traits(**stored["traits"])})
        rows = self._sql("SELECT * FROM experience").fetchall()
        experience.records[[row[0] for row in rows]] = np.array([row[1:] for row in rows], RECORD)
        table = np.array(self._sql("SELECT * FROM estimates").fetchall(), float).reshape(-1, 4)
        customers = table[:, 0].astype(int)
        options = fleet.option_of(customers, table[:, 1].astype(int))
        cells = customers[options != OFF], options[options != OFF]
        experience.factors[cells], experience.weights[cells] = table[options != OFF, 2:].T
        return experience

    def _save_experience(self, portfolio: Portfolio, customers: list[int]) -> None:
        experience = portfolio.experience
        self.put("state", "fleet_experience", asdict(experience.fleet))
        records = zip(customers, experience.records[customers].tolist(), strict=True)
        self._many(
            "INSERT OR REPLACE INTO experience VALUES (?, ?, ?, ?, ?, ?)", ((c, *record) for c, record in records)
        )
        rows, options = np.nonzero(experience.weights[customers] > 0)
        cells = np.array(customers)[rows], options
        columns = (cells[0], portfolio.fleet.options[cells], experience.factors[cells], experience.weights[cells])
        self._many(
            "INSERT OR REPLACE INTO estimates VALUES (?, ?, ?, ?)",
            zip(*(column.tolist() for column in columns), strict=True),
        )

    def save(self, portfolio: Portfolio, changes: Changes) -> None:
        self.put("state", "controls", vars(portfolio.controls))
        for event_id in changes.events:
            self.save_event(portfolio.book.events[event_id], with_spells=event_id in changes.spells)
        rows = (
            (c.customer, c.seq, c.event, c.reason, c.strategy, c.start, c.until, c.expected_kw)
            for c in changes.commands.values()
        )
        self._many("INSERT OR REPLACE INTO commands VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows)
        if changes.learned:
            self._save_experience(portfolio, sorted(changes.learned))
        self.save_decisions(changes.decisions)

    def save_decisions(self, decisions: Iterable[Decision]) -> None:
        rows = ((*astuple(decision)[:4], json.dumps(decision.figures)) for decision in decisions)
        self._many("INSERT INTO decisions (time, event, kind, reason, figures) VALUES (?, ?, ?, ?, ?)", rows)

    def decisions(self, event: str | None, most: int) -> list[Decision]:
        """The latest, oldest first: of one event or, with None, of all."""
        where, values = ("", ()) if event is None else ("WHERE event = ?", (event,))
        query = f"SELECT time, event, kind, reason, figures FROM decisions {where} ORDER BY number DESC LIMIT ?"
        rows = self._sql(query, (*values, most)).fetchall()
        return [
            Decision(time, event, kind, reason, self._decoded(figures))
            for time, event, kind, reason, figures in reversed(rows)
        ]
