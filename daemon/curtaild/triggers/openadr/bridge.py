"""Keep the dispatcher's events in step with a VTN's. It runs in the engine's thread, and is stored with it."""

from dataclasses import replace
from urllib.parse import quote

from curtaild.dispatch.inputs import MOST_OPEN_EVENTS
from curtaild.parsing.errors import quoted
from curtaild.programme.messages import Cancel, Refused
from curtaild.triggers.openadr.record import Issued, Record, digest
from curtaild.triggers.openadr.timeline import Timeline
from curtaild.triggers.source import Bridge, Host

_LOOK_EVERY_S = 10
_BURST_S = 2


class VtnBridge(Bridge):
    kind = ""

    def __init__(self, host: Host) -> None:
        self.host, self.portfolio = host, host.dispatcher.portfolio
        self.records = {key: Record.of_document(fields) for key, fields in host.stored.all(self.kind).items()}
        self._looked_at: int | None = None
        self._held_until: int | None = None

    def timeline(self, record: Record) -> tuple[Timeline | None, list[str]]:
        """What a live record asks for, and what of it was left aside."""
        raise NotImplementedError

    def also_due(self, record: Record) -> bool:
        """Do what else the record needs. True while there is more to come."""
        return False

    def live_ids(self) -> list[str]:
        return [record.id for record in self.records.values() if record.body is not None and not record.finished]

    def save(self, record: Record) -> None:
        self.host.save(self.kind, record.id, record.document())

    def put(self, record: Record, *, at_once: bool = True) -> None:
        if record.body is not None and record.id not in self.records and len(self.live_ids()) >= MOST_OPEN_EVENTS:
            raise Refused(f"{MOST_OPEN_EVENTS:,} OpenADR events are already open, which is the limit")
        self.records[record.id], record.finished = record, False
        self.save(record)
        if at_once and self.portfolio.has_time:
            self._reconcile(record)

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
            record.anchor = now
        timeline, ignored = self.timeline(record) if record.body is not None else (None, [])
        for reason in (reason for reason in ignored if reason not in record.explained):
            record.explained.append(reason)
            self.host.refuse(self.kind, sentence := f"OpenADR event {quoted(record.id)}: {reason}.")
            self.host.dispatcher.note(None, "unsupported", sentence)
        windows = timeline.windows(now) if timeline else range(0)
        for window in windows:
            self._issue(record, timeline, window)
        for window in [window for window in record.issued if window not in windows]:
            self._issue(record, None, window)
        more = record.body is not None and self.also_due(record)
        record.finished = not more and (timeline is None or timeline.end <= now)
        if record.document() != before:
            self.save(record)

    def _issue(self, record: Record, timeline: Timeline | None, window: int) -> None:
        """Only a change on the VTN's side is acted on, so an operator's cancellation stands."""
        portfolio, now, issued = self.portfolio, self.portfolio.now, record.issued.get(window)
        event = portfolio.book.events.get(issued.event_id) if issued else None
        running = event if event and event.is_open and event.end > now else None
        wanted = (
            timeline.trigger(window, portfolio.calendar, issued.not_before if issued else None) if timeline else None
        )
        if issued and issued.digest == digest(wanted):
            return
        if wanted is not None and wanted.end <= now:
            wanted = None
        if running and (wanted is None or running.is_cap != wanted.is_cap):
            self.host.dispatcher.handle(Cancel(running.id))
            running = None
        if timeline is None or wanted is None:
            if issued:
                issued.digest = digest(None)
            return
        if not issued or not running:
            # An event that is over or cancelled stays so; what the VTN asks now is a new one.
            issued = record.issued[window] = Issued(self._unused_id(record), not_before=now if issued else None)
            wanted = timeline.trigger(window, portfolio.calendar, issued.not_before) or wanted
        issued.digest = digest(wanted)
        revision = issued.revision = 0 if issued.revision is None else issued.revision + 1
        if running and running.trigger:
            revision = max(revision, running.trigger.revision + 1)
        try:
            self.host.dispatcher.handle(replace(wanted, id=issued.event_id, revision=revision))
        except Refused as refusal:
            self.host.refuse(self.kind, f"OpenADR event {quoted(record.id)}: {refusal}")

    def _unused_id(self, record: Record) -> str:
        return self.portfolio.book.unused_id(f"{self.kind}-{quote(record.id, safe='', errors='replace')}"[:180])
