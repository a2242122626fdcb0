"""Keep the dispatcher's events in step with a VTN's. It runs in the engine's thread, and is stored with it."""

import hashlib
from dataclasses import asdict, dataclass, field, replace
from typing import Any
from urllib.parse import quote

from curtaild.dispatch.inputs import MOST_OPEN_EVENTS
from curtaild.parsing.errors import quoted
from curtaild.programme.messages import Cancel, Refused, Trigger
from curtaild.triggers.openadr.timeline import Timeline
from curtaild.triggers.source import Bridge, Host

_LOOK_EVERY_S = 10
_BURST_S = 2


@dataclass
class Record:
    """One of the VTN's events. It is kept after deletion, so that a stale copy cannot bring the event back."""

    id: str
    body: dict[str, Any] | None  # None once deleted
    created: float = 0
    modified: float = 0
    anchor: int = 0  # what "now" means for it; 0 until that is settled
    finished: bool = False
    missed: bool = False  # taken for deleted only because the VTN did not have it
    issued: dict[str, dict[str, Any]] = field(default_factory=dict)  # by window: the dispatcher's event
    reported: dict[str, int] = field(default_factory=dict)  # by report asked for: how many were made
    explained: list[str] = field(default_factory=list)


class VtnBridge(Bridge):
    kind = ""

    def __init__(self, host: Host) -> None:
        self.host, self.portfolio = host, host.dispatcher.portfolio
        self.records = {key: Record(**fields) for key, fields in host.stored.all(self.kind).items()}
        self._looked = 0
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
        self.host.save(self.kind, record.id, asdict(record))

    def put(self, record: Record, *, at_once: bool = True) -> None:
        if record.body is not None and record.id not in self.records and len(self.live_ids()) >= MOST_OPEN_EVENTS:
            raise Refused(f"{MOST_OPEN_EVENTS:,} OpenADR events are already open, which is the limit")
        self.records[record.id], record.finished = record, False
        self.save(record)
        if at_once and self.portfolio.now:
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
        holding = self._held_until is not None and 0 < self._held_until - now <= _BURST_S
        if (
            now
            and not holding
            and (now // _LOOK_EVERY_S != self._looked // _LOOK_EVERY_S or self._held_until is not None)
        ):
            self._looked, self._held_until = now, None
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
        now, before = self.portfolio.now, repr((record.anchor, record.issued, record.reported, record.explained))
        record.anchor = record.anchor or now
        timeline, ignored = self.timeline(record) if record.body is not None else (None, [])
        for reason in (reason for reason in ignored if reason not in record.explained):
            record.explained.append(reason)
            self.host.refuse(self.kind, sentence := f"OpenADR event {quoted(record.id)}: {reason}.")
            self.host.dispatcher.note(None, "unsupported", sentence)
        windows = timeline.windows(now) if timeline else range(0)
        for window in windows:
            self._issue(record, timeline, window)
        for key in [key for key in record.issued if int(key) not in windows]:
            self._issue(record, None, int(key))
        more = record.body is not None and self.also_due(record)
        record.finished = not more and (timeline is None or timeline.end <= now)
        if record.finished or before != repr((record.anchor, record.issued, record.reported, record.explained)):
            self.save(record)

    def _issue(self, record: Record, timeline: Timeline | None, window: int) -> None:
        """Only a change on the VTN's side is acted on, so an operator's cancellation stands."""
        portfolio, now, issued = self.portfolio, self.portfolio.now, record.issued.get(str(window))
        event = portfolio.book.events.get(issued["id"]) if issued else None
        running = event is not None and event.is_open and event.end > now
        wanted = timeline.trigger(window, portfolio.calendar, issued["from"] if issued else 0) if timeline else None
        if issued and issued["asked"] == _digest(wanted):
            return
        if wanted is not None and wanted.end <= now:
            wanted = None
        if issued and event and running and (wanted is None or event.is_cap != (wanted.limit_kw is not None)):
            self.host.dispatcher.handle(Cancel(event.id))
            running = False
        if timeline is None or wanted is None:
            if issued:
                issued["asked"] = _digest(None)
            return
        if not issued or not running:
            # An event that is over or cancelled stays so; what the VTN asks now is a new one.
            not_before = now if issued else 0
            issued = record.issued[str(window)] = {"id": self._unused_id(record), "from": not_before, "revision": -1}
            wanted = timeline.trigger(window, portfolio.calendar, not_before) or wanted
        issued |= {"asked": _digest(wanted), "revision": issued["revision"] + 1}
        revision = max(issued["revision"], event.trigger.revision + 1 if running and event and event.trigger else 0)
        try:
            self.host.dispatcher.handle(replace(wanted, id=issued["id"], revision=revision))
        except Refused as refusal:
            self.host.refuse(self.kind, f"OpenADR event {quoted(record.id)}: {refusal}")

    def _unused_id(self, record: Record) -> str:
        return self.portfolio.book.unused_id(f"{self.kind}-{quote(record.id, safe='', errors='replace')}"[:180])


def _digest(trigger: Trigger | None) -> str:
    return hashlib.sha256(repr(trigger).encode()).hexdigest()[:16]
