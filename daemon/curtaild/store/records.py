"""The dispatcher's state on disk: names, events, commands, experience and decisions."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pydantic_core

from curtaild.arrays import OFF, Ints, Records
from curtaild.calendar import Calendar
from curtaild.dispatch.changes import Changes
from curtaild.dispatch.portfolio import Controls, Portfolio
from curtaild.estimation.candidates import CANDIDATES
from curtaild.estimation.experience import Experience
from curtaild.programme.events import Event
from curtaild.programme.fleet import Fleet, Names
from curtaild.programme.messages import Call, Command, Decision
from curtaild.store import database
from curtaild.store.archive import StoredArchive
from curtaild.store.encoding import (
    SPELL_LAYOUT,
    controls_document,
    controls_from,
    event_document,
    event_from,
    fleet_experience_document,
    fleet_experience_from,
    packed,
)
from curtaild.store.grid import check_grid, grid_of

_COMMAND = "customer, seq, event, reason, strategy, start, until, expected_kw"
_EXPERIENCE = ["calls", "shows", "misses_in_a_row", "reference_kw", "updated"]


def _command_row(command: Command) -> tuple[object, ...]:
    head, call = (command.customer, command.seq, command.event, command.reason), command.call
    return (*head, call.strategy, call.start, call.until, call.expected_kw) if call else (*head, None, 0, 0, 0.0)


def _command_from(row: tuple[Any, ...]) -> Command:
    customer, seq, event, reason, strategy, start, until, expected_kw = row
    call = None if strategy is None else Call(strategy, start, until, expected_kw)
    return Command(customer, seq, event, reason, call)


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
            self._sql("INSERT OR REPLACE INTO documents VALUES (?, ?, ?)", (kind, key, _encoded(body)))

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
        stored = self.get("state", "controls")
        return controls_from(stored) if stored else Controls()

    def check_grid(self, calendar: Calendar) -> None:
        check_grid(self.path, self.get("state", "grid"), calendar)

    def fix_grid(self, calendar: Calendar) -> None:
        self.check_grid(calendar)
        self.put("state", "grid", grid_of(calendar))

    def events(self) -> list[Event]:
        rows = self._sql("SELECT body, data FROM events LEFT JOIN spells ON event = id ORDER BY events.rowid")
        return [event_from(self._decoded(body), spells or b"") for body, spells in rows]

    def save_event(self, event: Event, *, with_spells: bool) -> None:
        self._sql(
            "INSERT INTO events (id, body) VALUES (?, ?) ON CONFLICT (id) DO UPDATE SET body = excluded.body",
            (event.id, json.dumps(event_document(event))),
        )
        if with_spells:
            data = packed(event.spells, SPELL_LAYOUT)
            self._sql("INSERT OR REPLACE INTO spells (event, data) VALUES (?, ?)", (event.id, data))

    def commands(self) -> list[Command]:
        return [_command_from(row) for row in self._sql(f"SELECT {_COMMAND} FROM commands")]

    def command(self, customer: int) -> Command | None:
        row = self._sql(f"SELECT {_COMMAND} FROM commands WHERE customer = ?", (customer,)).fetchone()
        return None if row is None else _command_from(row)

    def _columns(self, table: str, **types: type) -> Records:
        rows = self._sql(f"SELECT {', '.join(types)} FROM {table}").fetchall()
        return np.array(rows, list(types.items()))

    def seq(self, customers: int) -> Ints:
        seq, stored = np.zeros(customers, np.int64), self._columns("commands", customer=int, seq=int)
        seq[stored["customer"]] = stored["seq"]
        return seq

    def experience(self, fleet: Fleet) -> Experience:
        experience = Experience(*fleet.options.shape)
        if stored := self.get("state", "fleet_experience"):
            experience.fleet = fleet_experience_from(stored)
        records = self._columns("experience", customer=int, **dict.fromkeys(_EXPERIENCE, float))
        for name in _EXPERIENCE:
            experience.records[name][records["customer"]] = records[name]
        estimates = self._columns("estimates", customer=int, strategy=int, factor=float, weight=float)
        options = fleet.option_of(estimates["customer"], estimates["strategy"])
        estimates, options = estimates[options != OFF], options[options != OFF]
        experience.factors[estimates["customer"], options] = estimates["factor"]
        experience.weights[estimates["customer"], options] = estimates["weight"]
        for number, candidate in enumerate(CANDIDATES):
            rows = self._sql(
                "SELECT customer, log_odds, chosen FROM kind_evidence WHERE candidate = ?", (candidate.name,)
            )
            evidence = np.array(rows.fetchall(), [("customer", int), ("log_odds", float), ("chosen", bool)])
            experience.log_odds[evidence["customer"], number] = evidence["log_odds"]
            experience.records["inferred"][evidence["customer"][evidence["chosen"]]] = number
        return experience

    def _save_experience(self, portfolio: Portfolio, customers: list[int]) -> None:
        experience = portfolio.experience
        self.put("state", "fleet_experience", fleet_experience_document(experience.fleet))
        records = zip(customers, experience.records[customers][_EXPERIENCE].tolist(), strict=True)
        self._many(
            f"INSERT OR REPLACE INTO experience (customer, {', '.join(_EXPERIENCE)}) VALUES (?, ?, ?, ?, ?, ?)",
            ((customer, *record) for customer, record in records),
        )
        rows, options = np.nonzero(experience.weights[customers] > 0)
        owners = np.array(customers)[rows]
        by_option = (portfolio.fleet.options, experience.factors, experience.weights)
        self._many(
            "INSERT OR REPLACE INTO estimates (customer, strategy, factor, weight) VALUES (?, ?, ?, ?)",
            zip(owners.tolist(), *(table[owners, options].tolist() for table in by_option), strict=True),
        )
        self._many(
            "INSERT OR REPLACE INTO kind_evidence (customer, candidate, log_odds, chosen) VALUES (?, ?, ?, ?)",
            (
                (customer, candidate.name, log_odds, int(number == experience.records["inferred"][customer]))
                for customer in customers
                if experience.log_odds[customer].any()
                for number, (candidate, log_odds) in enumerate(
                    zip(CANDIDATES, experience.log_odds[customer].tolist(), strict=True)
                )
            ),
        )

    def save(self, portfolio: Portfolio, changes: Changes) -> None:
        self.put("state", "controls", controls_document(portfolio.controls))
        for event in changes.events.values():
            self.save_event(event, with_spells=event.id in changes.with_new_spells)
        self._many(
            f"INSERT OR REPLACE INTO commands ({_COMMAND}) VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            map(_command_row, changes.commands.values()),
        )
        if changes.learned:
            self._save_experience(portfolio, sorted(changes.learned))
        self._many(
            "INSERT INTO decisions (time, event, kind, reason, figures) VALUES (?, ?, ?, ?, ?)",
            ((each.time, each.event, each.kind, each.reason, json.dumps(each.figures)) for each in changes.decisions),
        )

    def decisions(self, event: str | None, most: int) -> list[Decision]:
        """The latest, oldest first: of one event or, with None, of all."""
        where, values = ("", ()) if event is None else ("WHERE event = ?", (event,))
        query = f"SELECT time, event, kind, reason, figures FROM decisions {where} ORDER BY number DESC LIMIT ?"
        rows = self._sql(query, (*values, most)).fetchall()
        return [
            Decision(time, event, kind, reason, self._decoded(figures))
            for time, event, kind, reason, figures in reversed(rows)
        ]


def _encoded(body: object) -> str:
    """Several times faster than the json module, which matters for what meters leave with each message."""
    try:
        return pydantic_core.to_json(body).decode()
    except ValueError:  # text that is no valid Unicode
        return json.dumps(body)
