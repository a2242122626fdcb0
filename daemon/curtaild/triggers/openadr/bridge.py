"""Keep the dispatcher's events in step with a VTN's. It runs in the engine's thread, and is stored with it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple
from urllib.parse import quote

import numpy as np

from curtaild.dispatch.inputs import MOST_OPEN_EVENTS
from curtaild.parsing.errors import quoted
from curtaild.programme.messages import Cancel, Refused, Trigger
from curtaild.triggers.openadr.record import Issued, Record, digest
from curtaild.triggers.openadr.targets import Scope
from curtaild.triggers.openadr.timeline import Timeline
from curtaild.triggers.source import Bridge, Host

_LOOK_EVERY_S = 10
_BURST_S = 2
_MOST_RECORDS = 20_000  # that are open and order nothing, as prices and alerts


class Reading(NamedTuple):
    """What a live record asks for, and what of it was left aside."""

    timeline: Timeline | None = None
    ignored: Sequence[str] = ()

    @property
    def asks(self) -> bool:
        return bool(self.timeline and self.timeline.steps)

    @property
    def orders(self) -> bool:
        return bool(self.timeline and self.timeline.steps and self.timeline.is_order)


class VtnBridge(Bridge):
    kind = ""

    def __init__(self, host: Host) -> None:
        self.host, self.portfolio = host, host.dispatcher.portfolio
        self.records = {key: Record.of_document(fields) for key, fields in host.stored.all(self.kind).items()}
        self._readings: dict[str, Reading] = {}
        self._ranked: dict[str, Timeline] | None = None
        self._batch: dict[str, None] | None = None
        self._looked_at: int | None = None
        self._held_until: int | None = None

    def read(self, record: Record) -> Reading:
        """For a record that has a body. Raises ValueError."""
        raise NotImplementedError

    def reading(self, record: Record) -> Reading:
        if record.id not in self._readings:
            reading = self.read(record) if record.body is not None else Reading()
            if record.anchor is None:
                return reading
            self._readings[record.id] = reading
        return self._readings[record.id]

    def _reading_or_nothing(self, record: Record) -> Reading:
        try:
            return self.reading(record)
        except (ValueError, OverflowError):
            return Reading()  # its own turn says why

    def also_due(self, record: Record) -> bool:
        """Do what else the record needs. True while there is more to come."""
        return False

    def live(self) -> list[Record]:
        return [record for record in self.records.values() if record.body is not None and not record.finished]

    def live_ids(self) -> list[str]:
        return [record.id for record in self.live()]

    def save(self, record: Record) -> None:
        self.host.save(self.kind, record.id, record.document())

    def put(self, record: Record, *, at_once: bool = True) -> None:
        if record.body is not None and record.id not in self.records and len(self.records) >= MOST_OPEN_EVENTS:
            self._check_room(record)
        with self.together():
            self.records[record.id], record.finished = record, False
            self._readings.pop(record.id, None)
            self.save(record)
            if at_once and self._batch is not None:
                self._batch[record.id] = None
            if (record.body or {}).get("priority") is not None or record.id in (self._ranked or ()):
                self._ranked = None

    def _check_room(self, record: Record) -> None:
        """Events that order nothing have their own, larger, room."""
        live = self.live()
        if not self.read(record).orders:
            if len(live) >= _MOST_RECORDS:
                raise Refused(f"{_MOST_RECORDS:,} OpenADR events are already open, which is the limit")
        elif sum(self._reading_or_nothing(each).orders for each in live) >= MOST_OPEN_EVENTS:
            raise Refused(f"{MOST_OPEN_EVENTS:,} OpenADR events already ask for load, which is the limit")

    @contextmanager
    def together(self) -> Iterator[None]:
        """Act on what is put meanwhile only at the end, so that an event is never started and then superseded."""
        if self._batch is not None:
            yield
            return
        changed: dict[str, None] = {}
        self._batch, ranked = changed, self._ranked
        try:
            yield
        finally:
            self._batch = None
        if changed and self.portfolio.has_time:
            if ranked is None or self._ranked is None:
                changed |= {each.id: None for each in self.live() if self._reading_or_nothing(each).asks}
            for event_id in changed:
                self._reconcile(self.records[event_id])

    def delete(self, event_id: str, *, missed: bool = True) -> None:
        if (record := self.records.get(event_id)) and record.body is not None:
            self.put(replace(record, body=None, missed=missed))

    def hold(self) -> None:
        """Look again only when the rest of a burst of retained messages has had time to arrive."""
        self._held_until = self.portfolio.now + _BURST_S

    def catch_up(self) -> None:
        """For the days of long events as they come near, for reports, and for what was held."""
        now = self.portfolio.now
        if self._held_until is not None:
            due = not 0 < self._held_until - now <= _BURST_S
        else:
            due = self._looked_at is None or now // _LOOK_EVERY_S != self._looked_at // _LOOK_EVERY_S
        if due:
            self._looked_at, self._held_until = now, None
            for record in self.records.values():
                if not record.finished:
                    self._reconcile(record)

    def _reconcile(self, record: Record) -> None:
        try:
            self._bring_into_line(record)
        except (ValueError, OverflowError) as error:
            # It was readable when it came, but not with the start or the settings that hold now.
            record.finished = True
            self.save(record)
            self.host.refuse(self.kind, f"OpenADR event {quoted(record.id)} cannot be followed: {error}")

    def _bring_into_line(self, record: Record) -> None:
        now, before = self.portfolio.now, record.document()
        if record.anchor is None:
            record.anchor, self._ranked = now, None
        timeline, ignored = self.reading(record)
        for reason in (reason for reason in ignored if reason not in record.explained):
            record.explained.append(reason)
            self.host.refuse(self.kind, sentence := f"OpenADR event {quoted(record.id)}: {reason}.")
            self.host.dispatcher.note(None, "unsupported", sentence)
        windows = timeline.windows(now) if timeline and timeline.steps else range(0)
        for window in windows:
            self._issue(record, timeline, window)
        for window in [window for window in record.issued if window not in windows]:
            self._issue(record, None, window)
        more = record.body is not None and self.also_due(record)
        record.finished = not more and (timeline is None or timeline.end <= now)
        if record.document() != before:
            self.save(record)

    def superseding(self, timeline: Timeline) -> dict[str, Timeline]:
        """By id, the events of a higher priority for all its customers. Those that are over explain its past."""
        if self._ranked is None:
            prioritised = (each for each in self.records.values() if (each.body or {}).get("priority") is not None)
            readings = {each.id: self._reading_or_nothing(each) for each in prioritised}
            self._ranked = {key: own.timeline for key, own in readings.items() if own.timeline and own.asks}
        fleet = self.portfolio.fleet
        return {
            event_id: other
            for event_id, other in self._ranked.items()
            if other.outranks(timeline)
            and other.start < timeline.end
            and other.end > timeline.start
            and (
                other.scope in (timeline.scope, Scope())
                or np.isin(timeline.scope.members(fleet), other.scope.members(fleet)).all()
            )
        }

    def cancelled_by_operator(self, issued: Issued) -> bool:
        event = self.portfolio.book.events.get(issued.event_id)
        return event is not None and event.state == "cancelled" and issued.digest != digest(None) and not issued.yields

    def _issue(self, record: Record, timeline: Timeline | None, window: int) -> None:
        """Only a change on the VTN's side is acted on, so an operator's cancellation stands."""
        now, issued = self.portfolio.now, record.issued.get(window)
        asked, wanted = self._triggers(timeline, window, issued.not_before if issued else None)
        if issued and issued.digest == digest(asked):
            unchanged = issued.left == _left(asked, wanted)
            if unchanged or self.cancelled_by_operator(issued):
                return
        event = self.portfolio.book.events.get(issued.event_id) if issued else None
        running = event if event and event.is_open and event.end > now else None
        is_due = wanted is not None and wanted.end > now
        if running and (not is_due or (wanted and running.is_cap != wanted.is_cap)):
            self.host.dispatcher.handle(Cancel(running.id))
            running = None
        if not is_due:
            if asked and asked.end > now:
                self._yield(record, window, asked, wanted)
            elif issued:
                issued.digest, issued.left = digest(None), ""
            return
        if not issued or not running:
            # An event that is over or cancelled stays so; what the VTN asks now is a new one.
            issued = record.issued[window] = Issued(self._unused_id(record), not_before=now if issued else None)
            asked, wanted = self._triggers(timeline, window, issued.not_before)
        assert wanted is not None
        issued.digest, issued.left = digest(asked), _left(asked, wanted)
        revision = issued.revision = 0 if issued.revision is None else issued.revision + 1
        if running and running.trigger:
            revision = max(revision, running.trigger.revision + 1)
        try:
            self.host.dispatcher.handle(replace(wanted, id=issued.event_id, revision=revision))
        except Refused as refusal:
            self.host.refuse(self.kind, f"OpenADR event {quoted(record.id)}: {refusal}")

    def _yield(self, record: Record, window: int, asked: Trigger, wanted: Trigger | None) -> None:
        """All that is still to come of that day is superseded."""
        issued = record.issued.setdefault(window, Issued("", not_before=None))
        issued.digest, issued.left, issued.yields = digest(asked), _left(asked, wanted), True
        sentence = f"OpenADR event {quoted(record.id)} yields to one of a higher priority."
        self.host.dispatcher.note(None, "superseded", sentence)

    def _triggers(
        self, timeline: Timeline | None, window: int, not_before: int | None
    ) -> tuple[Trigger | None, Trigger | None]:
        """What the VTN asks on that day, and what events of a higher priority leave of it."""
        if timeline is None:
            return None, None
        asked, superseding = timeline.trigger(window, self.portfolio.calendar, not_before), self.superseding(timeline)
        if asked is None or not superseding:
            return asked, asked
        return asked, timeline.trigger(window, self.portfolio.calendar, not_before, list(superseding.values()))

    def _unused_id(self, record: Record) -> str:
        return self.portfolio.book.unused_id(f"{self.kind}-{quote(record.id, safe='', errors='replace')}"[:180])


def _left(asked: Trigger | None, wanted: Trigger | None) -> str:
    return "" if wanted == asked else digest(wanted)
