"""Who is to be told what. It runs in the engine's thread, and what it decides is committed with the commands."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

from curtaild.calendar import DAY, HOUR, MINUTE
from curtaild.dispatch.changes import Changes
from curtaild.dispatch.portfolio import Portfolio
from curtaild.log import log
from curtaild.notices.settings import Notices
from curtaild.programme.events import Event
from curtaild.programme.fleet import Rules
from curtaild.programme.messages import Call, Command
from curtaild.programme.words import counted, kw

WAITING, _TOLD, _ANNOUNCED = "notice", "notice-told", "notice-event"
_WORTH_TELLING_S = 5 * MINUTE  # a smaller move of a call's times is not
_FIRST_RETRY_S, _LONGEST_RETRY_S = 2, 600


class Due(NamedTuple):
    key: str
    notice: dict[str, Any]
    contact: str


def _digest(contact: str) -> str:
    return hashlib.sha256(contact.encode()).hexdigest()[:12]


class Desk:
    def __init__(
        self,
        settings: Notices,
        portfolio: Portfolio,
        name: str,
        stored: Callable[[str], dict[str, Any]],
        save: Callable[[str, str, object], None],
    ) -> None:
        self.routes, self._settings, self._portfolio, self._name, self._save = (
            settings.routes(),
            settings,
            portfolio,
            name,
            save,
        )
        self._kept = {kind: stored(kind) for kind in (WAITING, _TOLD, _ANNOUNCED)}
        self._retries: dict[str, tuple[int, float]] = {}  # by key: tries so far, and when the next is due
        self._lost_since: float | None = None

    def _keep(self, kind: str, key: str, body: object) -> None:
        if body is None:
            self._kept[kind].pop(key, None)
        else:
            self._kept[kind][key] = body
        self._save(kind, key, body)

    def _contacts(self, customer: str | None) -> tuple[str, ...]:
        fleet = self._portfolio.fleet
        return self.routes.operators if customer is None else fleet.contacts.get(fleet.numbers.get(customer, -1), ())

    def _tell(self, customer: str | None, about: str, title: str, body: str, until: int | None = None) -> None:
        """It takes the place of one about the same that still waits. After `until` it is of no use."""
        for contact in self._contacts(customer):
            key, now = f"{_digest(contact)} {customer or ''}/{about}", self._portfolio.now
            notice = {
                "customer": customer,
                "title": " ".join(title.split()),
                "body": body,
                "made": now,
                "until": until or now + DAY,
            }
            self._keep(WAITING, key, notice)
            self._retries.pop(key, None)

    def _span(self, start: int, end: int) -> str:
        first, last = map(self._portfolio.calendar.local, (start, end))
        other_day = "" if first.date() == last.date() else f"{last:%a %d %b}, "
        return f"{first:%a %d %b, %H:%M} to {other_day}{last:%H:%M %Z}"

    def _label(self, number: int) -> str:
        return self._portfolio.fleet.names.get(number) or self._portfolio.fleet.ids.names[number]

    def note(self, changes: Changes) -> None:
        fleet = self._portfolio.fleet
        for command in changes.commands.values() if fleet.contacts else ():
            if command.customer in fleet.contacts:
                self._of_command(command)
        for event in self._portfolio.book.open():
            self._of_open_event(event)
        for event_id in list(self._kept[_ANNOUNCED]):
            if (closed := self._portfolio.book.events.get(event_id)) and not closed.is_open:
                self._of_closed_event(closed)
        for decision in changes.decisions:
            if decision.event and decision.kind in ("shortfall", "failed"):
                self._of_trouble(decision.event, decision.reason, decision.figures.get("shortfall_kw", 0))

    def _of_command(self, command: Command) -> None:
        customer, label, call = (
            self._portfolio.fleet.ids.names[command.customer],
            self._label(command.customer),
            command.call,
        )
        told = self._kept[_TOLD].get(customer)
        if call is None:
            if told:
                self._tell(customer, "call", f"All clear: {label}", f"Go back to normal use now. {command.reason}")
                self._keep(_TOLD, customer, None)
            return
        if told and not self._differs(told, call):
            return
        span = self._span(call.start, call.until)
        asked = f"Use the strategy {call.strategy}, for about {kw(call.expected_kw)} less, {span}."
        title = f"Change to your call: {label}" if told else f"Reduce load: {label}"
        self._tell(customer, "call", title, f"{asked} Then go back to normal use. Event {command.event}.", call.until)
        self._withdraw(customer, f"event {command.event}")
        self._keep(_TOLD, customer, {"strategy": call.strategy, "start": call.start, "until": call.until})

    def _withdraw(self, customer: str, about: str) -> None:
        for contact in self._contacts(customer):
            if (key := f"{_digest(contact)} {customer}/{about}") in self._kept[WAITING]:
                self._keep(WAITING, key, None)

    def _differs(self, told: dict[str, Any], call: Call) -> bool:
        now = self._portfolio.now
        moved_s = max(abs(max(told["start"], now) - max(call.start, now)), abs(told["until"] - call.until))
        return bool(told["strategy"] != call.strategy or moved_s >= _WORTH_TELLING_S)

    def _bystanders(self, event: Event) -> list[int]:
        """Those with contacts whom it is for, and who have no call of their own."""
        fleet, spells = self._portfolio.fleet, event.spells[event.spells["open"]] if event.is_open else event.spells
        called = set(spells["customer"].tolist())
        left_out = called | self._portfolio.controls.excluded | event.progress.opted_out
        away = [self._is_blacked_out(rules, event) for rules in fleet.terms]
        return [
            own
            for own in event.addressed(fleet).tolist()
            if own in fleet.contacts and own not in left_out and not away[fleet.terms_of[own]]
        ]

    def _is_blacked_out(self, rules: Rules, event: Event) -> bool:
        spans = ([self._portfolio.calendar.at(*divmod(wall_s, DAY)) for wall_s in span] for span in rules.blackouts)
        return any(first <= event.begins and event.end <= last for first, last in spans)

    def _of_open_event(self, event: Event) -> None:
        now, known = self._portfolio.now, self._kept[_ANNOUNCED].get(event.id, {})
        if known.get("times") == (times := [event.begins, event.end]):
            return
        if "times" not in known and not now < event.begins <= now + self._settings.ahead_hours * HOUR:
            return
        title = "Change to an event" if "times" in known else "Coming event"
        body = (
            f"You may be asked to reduce load {self._span(*times)}. Do nothing until you are called. Event {event.id}."
        )
        for number in self._bystanders(event):
            self._tell(
                self._portfolio.fleet.ids.names[number],
                f"event {event.id}",
                f"{title}: {self._label(number)}",
                body,
                event.end,
            )
        self._keep(_ANNOUNCED, event.id, known | {"times": times})

    def _of_closed_event(self, event: Event) -> None:
        if "times" in self._kept[_ANNOUNCED][event.id]:
            body = (
                f"Event {event.id} {'was cancelled' if event.state == 'cancelled' else 'is over'}. You were not needed."
            )
            for number in self._bystanders(event):
                self._tell(
                    self._portfolio.fleet.ids.names[number],
                    f"event {event.id}",
                    f"All clear: {self._label(number)}",
                    body,
                )
        self._keep(_ANNOUNCED, event.id, None)

    def _of_trouble(self, event_id: str, reason: str, shortfall_kw: float) -> None:
        """Once for each event, and again when the shortfall has doubled."""
        known = self._kept[_ANNOUNCED].get(event_id, {})
        if "shortfall_kw" not in known or shortfall_kw > 2 * known["shortfall_kw"]:
            self._tell(None, f"event {event_id}", f"{self._name}: event {event_id} is in trouble", reason)
            self._keep(_ANNOUNCED, event_id, known | {"shortfall_kw": shortfall_kw})

    def note_broker(self, *, connected: bool, wall_s: float) -> None:
        was_told = "" in self._kept[_ANNOUNCED]
        if connected:
            self._lost_since = None
            if was_told:
                self._tell(None, "broker back", f"{self._name}: the broker is back", "Dispatch goes on.")
                self._keep(_ANNOUNCED, "", None)
        elif self._lost_since is None:
            self._lost_since = wall_s
        elif not was_told and wall_s >= self._lost_since + self._settings.broker_lost_seconds:
            body = "No command or reading gets through. Commands in force end by themselves."
            self._tell(None, "broker lost", f"{self._name}: no connection to the broker", body)
            self._keep(_ANNOUNCED, "", {})

    def due(self, clock_s: float, busy: set[str], most: int) -> list[Due]:
        """The oldest first, and one at a time for each contact. `busy` has the keys of those being sent."""
        found, taken = list[Due](), {key.partition(" ")[0] for key in busy}
        for key, notice in sorted(self._kept[WAITING].items(), key=lambda each: each[1]["made"]):
            digest = key.partition(" ")[0]
            contact = next((own for own in self._contacts(notice["customer"]) if _digest(own) == digest), None)
            if contact is None or (notice["made"] and notice["until"] < self._portfolio.now):
                if contact:
                    log.warning(
                        f"A notice for {notice['customer'] or 'an operator'} is given up, unsent: {notice['title']}"
                    )
                self._keep(WAITING, key, None)
                self._retries.pop(key, None)
            elif digest not in taken and len(found) < most and clock_s >= self._retries.get(key, (0, 0))[1]:
                found.append(Due(key, notice, contact))
                taken.add(digest)
        return found

    def done(self, sent: Due, clock_s: float, *, delivered: bool) -> None:
        if self._kept[WAITING].get(sent.key) != sent.notice:
            return  # a newer one waits
        if delivered:
            self._keep(WAITING, sent.key, None)
            self._retries.pop(sent.key, None)
        else:
            tries = self._retries.get(sent.key, (0, 0))[0]
            self._retries[sent.key] = tries + 1, clock_s + min(_FIRST_RETRY_S * 2 ** min(tries, 10), _LONGEST_RETRY_S)

    def warnings(self) -> list[str]:
        if not self._retries:
            return []
        whose = self._kept[WAITING].get(next(iter(self._retries)), {}).get("customer") or "an operator"
        return [f"{counted(len(self._retries), 'notice')} could not be sent yet, as for {whose}; the log says why."]
