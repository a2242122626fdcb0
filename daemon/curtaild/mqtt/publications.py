"""From committed decisions to what is published."""

from collections.abc import Iterable

from curtaild.calendar import DAY, HOUR
from curtaild.dispatch.changes import Changes
from curtaild.dispatch.portfolio import Portfolio
from curtaild.mqtt.outgoing import Publication, Topics, command_payload, encoded, status_payload
from curtaild.parsing.times import iso
from curtaild.programme.messages import Command


class Publisher:
    def __init__(self, portfolio: Portfolio, topics: Topics, status_days: int) -> None:
        self.portfolio, self.topics, self.status_s = portfolio, topics, status_days * DAY
        self.zone = portfolio.calendar.zone

    def iso(self, moment: int) -> str:
        return iso(moment, self.zone)

    def commands(self, commands: Iterable[Command]) -> list[Publication]:
        names, stem = self.portfolio.fleet.ids.names, self.topics("commands", "")
        return [
            Publication(stem + names[each.customer], encoded(command_payload(each, self.zone))) for each in commands
        ]

    def _statuses(self, ids: Iterable[str]) -> list[Publication]:
        events = (self.portfolio.book.events[event_id] for event_id in ids)
        return [
            Publication(self.topics("status", "events", event.id), encoded(status_payload(event, self.zone)))
            for event in events
            if event.cached.status and event.end > self.portfolio.now - self.status_s
        ]

    def changes(self, changes: Changes) -> list[Publication]:
        return self.commands(changes.commands.values()) + self._statuses(changes.with_new_status)

    def everything(self, commands: list[Command]) -> tuple[list[Publication], list[Publication]]:
        """What concerns a current event, and the releases of events long over."""
        events, now = self.portfolio.book.events, self.portfolio.now
        current = {"", *(event.id for event in events.values() if event.end > now - HOUR)}
        urgent = self.commands(each for each in commands if each.event in current) + self._statuses(events)
        return urgent, self.commands(each for each in commands if each.event not in current)

    def expired(self, since: int) -> list[Publication]:
        """Clear the retained statuses that have grown too old since that time."""
        return [
            Publication(self.topics("status", "events", event.id), b"")
            for event in self.portfolio.book.events.values()
            if event.cached.status and since < event.end + self.status_s <= self.portfolio.now
        ]
