"""The dispatcher's state on disk: names, events, commands, experience and decisions."""

import json
from collections.abc import Mapping
from functools import partial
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
from curtaild.programme.events import Bulk, Event
from curtaild.programme.fleet import Fleet, Names
from curtaild.programme.messages import Call, Command, Decision, Final
from curtaild.store.archive import StoredArchive
from curtaild.store.encoding import (
    SETTLED_LAYOUT,
    SPELL_LAYOUT,
    bulk_from,
    controls_document,
    controls_from,
    event_document,
    event_from,
    fleet_experience_document,
    fleet_experience_from,
    packed,
)
from curtaild.store.grid import check_grid, grid_of
from curtaild.store.opening import Place, open_database
from curtaild.store.settings import Server
from curtaild.store.sql import Database, damaged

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
    """Use it within `reading` or `writing`, which turn the database's errors into StoreError."""

    def __init__(self, place: Place | Database, *, create: bool = True) -> None:
        self.database = open_database(place, create=create) if isinstance(place, Path | Server) else place
        self._sql, self._insert = self.database.execute, self.database.insert
        self.reading, self.writing, self.close = self.database.reading, self.database.writing, self.database.close
        self.archive = StoredArchive(self.database)

    def get(self, kind: str, key: str, default: Any = None) -> Any:
        rows = self._sql("SELECT body FROM documents WHERE kind = ? AND key = ?", (kind, key))
        return self._decoded(rows[0][0]) if rows else default

    def all(self, kind: str) -> dict[str, Any]:
        return {
            key: self._decoded(body)
            for key, body in sorted(self._sql("SELECT key, body FROM documents WHERE kind = ?", (kind,)))
        }

    def put(self, kind: str, key: str, body: object) -> None:
        """A body of None removes the document."""
        self.put_all({(kind, key): body})

    def put_all(self, bodies: Mapping[tuple[str, str], object]) -> None:
        """By kind and key."""
        for place in (place for place, body in bodies.items() if body is None):
            self._sql("DELETE FROM documents WHERE kind = ? AND key = ?", place)
        rows = ((*place, _encoded(body)) for place, body in bodies.items() if body is not None)
        self._insert("documents", "kind, key, body", rows, replacing="kind, key")

    def _decoded(self, body: str) -> Any:
        try:
            return json.loads(body)
        except ValueError:
            raise damaged(self.database.place, "a record is not JSON") from None

    def names(self, table: Literal["customers", "strategies"]) -> Names:
        return Names([name for (name,) in self._sql(f"SELECT name FROM {table} ORDER BY number")])

    def save_names(self, table: Literal["customers", "strategies"], names: Names) -> None:
        ((stored,),) = self._sql(f"SELECT COALESCE(MAX(number) + 1, 0) FROM {table}")
        self._insert(table, "number, name", enumerate(names.names[stored:], stored))

    def controls(self) -> Controls:
        stored = self.get("state", "controls")
        return controls_from(stored) if stored else Controls()

    def check_grid(self, calendar: Calendar) -> None:
        check_grid(self.database.place, self.get("state", "grid"), calendar)

    def fix_grid(self, calendar: Calendar) -> None:
        self.check_grid(calendar)
        self.put("state", "grid", grid_of(calendar))

    def events(self) -> list[Event]:
        """The calls of those that hold nobody any more are read only when they are needed."""
        events = []
        for (body,) in self._sql("SELECT body FROM events ORDER BY rowid"):
            stored = self._decoded(body)
            events.append(event := event_from(stored))
            event.set_aside(partial(self.bulk, event.id))
            if event.is_open or stored.get("holds_anyone", True):
                event.recall()
        return events

    def bulk(self, event_id: str) -> Bulk:
        ((body, spells),) = self._sql(
            "SELECT body, data FROM events LEFT JOIN spells ON event = id WHERE id = ?", (event_id,)
        )
        return bulk_from(self._decoded(body), spells or b"")

    def save_event(self, event: Event, *, with_spells: bool) -> None:
        self._insert("events", "id, body", [(event.id, json.dumps(event_document(event)))], replacing="id")
        if with_spells:
            self._insert("spells", "event, data", [(event.id, packed(event.spells, SPELL_LAYOUT))], replacing="event")

    def commands(self) -> list[Command]:
        return [_command_from(row) for row in self._sql(f"SELECT {_COMMAND} FROM commands ORDER BY customer")]

    def commands_after(self, customer: int, most: int) -> list[Command]:
        rows = self._sql(
            f"SELECT {_COMMAND} FROM commands WHERE customer > ? ORDER BY customer LIMIT ?", (customer, most)
        )
        return [_command_from(row) for row in rows]

    def command(self, customer: int) -> Command | None:
        rows = self._sql(f"SELECT {_COMMAND} FROM commands WHERE customer = ?", (customer,))
        return _command_from(rows[0]) if rows else None

    def _columns(self, table: str, **types: type) -> Records:
        rows = self._sql(f"SELECT {', '.join(types)} FROM {table}")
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
            evidence = np.array(rows, [("customer", int), ("log_odds", float), ("chosen", bool)])
            experience.log_odds[evidence["customer"], number] = evidence["log_odds"]
            experience.records["inferred"][evidence["customer"][evidence["chosen"]]] = number
        return experience

    def _save_experience(self, portfolio: Portfolio, customers: list[int]) -> None:
        experience = portfolio.experience
        self.put("state", "fleet_experience", fleet_experience_document(experience.fleet))
        records = zip(customers, experience.records[customers][_EXPERIENCE].tolist(), strict=True)
        self._insert(
            "experience",
            f"customer, {', '.join(_EXPERIENCE)}",
            ((customer, *record) for customer, record in records),
            replacing="customer",
        )
        rows, options = np.nonzero(experience.weights[customers] > 0)
        owners = np.array(customers)[rows]
        by_option = (portfolio.fleet.options, experience.factors, experience.weights)
        self._insert(
            "estimates",
            "customer, strategy, factor, weight",
            zip(owners.tolist(), *(table[owners, options].tolist() for table in by_option), strict=True),
            replacing="customer, strategy",
        )
        self._insert(
            "kind_evidence",
            "customer, candidate, log_odds, chosen",
            (
                (customer, candidate.name, log_odds, int(number == experience.records["inferred"][customer]))
                for customer in customers
                if experience.log_odds[customer].any()
                for number, (candidate, log_odds) in enumerate(
                    zip(CANDIDATES, experience.log_odds[customer].tolist(), strict=True)
                )
            ),
            replacing="customer, candidate",
        )

    def save(self, portfolio: Portfolio, changes: Changes) -> None:
        self.put("state", "controls", controls_document(portfolio.controls))
        for event in changes.events.values():
            self.save_event(event, with_spells=event.id in changes.with_new_spells)
        self._insert("commands", _COMMAND, map(_command_row, changes.commands.values()), replacing="customer")
        settled = ((event_id, packed(own, SETTLED_LAYOUT)) for event_id, own in changes.settled.items())
        self._insert("settled", "event, data", settled, replacing="event")
        if changes.learned:
            self._save_experience(portfolio, sorted(changes.learned))
        self.save_decisions(changes.decisions)

    def finals(self) -> dict[str, Final]:
        return {key: Final(own["made"], own["delivered_kwh"]) for key, own in self.all("final").items()}

    def final_report(self, event_id: str) -> dict[str, Any] | None:
        report: dict[str, Any] | None = self.get("final-report", event_id)
        return report

    def save_final(self, event_id: str, final: Final, report: dict[str, Any], by_customer: Records) -> None:
        self.put("final", event_id, {"made": final.made, "delivered_kwh": final.delivered_kwh})
        self.put("final-report", event_id, report)
        self._insert("settled", "event, data", [(event_id, packed(by_customer, SETTLED_LAYOUT))], replacing="event")

    def save_decisions(self, decisions: list[Decision]) -> None:
        rows = ((each.time, each.event, each.kind, each.reason, json.dumps(each.figures)) for each in decisions)
        self._insert("decisions", "time, event, kind, reason, figures", rows)

    def decisions(self, event: str | None, most: int) -> list[Decision]:
        """The latest, oldest first: of one event or, with None, of all."""
        where, values = ("", ()) if event is None else ("WHERE event = ?", (event,))
        query = f"SELECT time, event, kind, reason, figures FROM decisions {where} ORDER BY number DESC LIMIT ?"
        rows = self._sql(query, (*values, most))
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
