"""The bridge for OpenADR 3: notifications and listings in, reports out."""

from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from curtaild.calendar import DAY
from curtaild.mqtt.incoming import check_size
from curtaild.parsing.errors import quoted, summarised
from curtaild.programme.events import Event as CoreEvent
from curtaild.programme.messages import Refused
from curtaild.triggers.openadr import reports, v3
from curtaild.triggers.openadr.bridge import VtnBridge
from curtaild.triggers.openadr.record import Record
from curtaild.triggers.openadr.settings import OpenAdr3
from curtaild.triggers.openadr.timeline import Timeline
from curtaild.triggers.source import Host

REPORT = "openadr3-report"
MOST_BYTES = 4 << 20
_MOST_WAITING_REPORTS = 1000


class Bridge3(VtnBridge):
    kind = "openadr3"

    def __init__(self, host: Host, settings: OpenAdr3) -> None:
        super().__init__(host)
        self.settings, self.topic, self.waiting = settings, settings.topic, host.stored.all(REPORT)
        # VENs must not all draw the same random start, and the names are what sets them apart.
        self.seed = f"{settings.ven_name} {settings.client_id} {host.installation}"

    def receive(self, payload: bytes, *, retained: bool, waited: bool) -> None:
        check_size(payload, MOST_BYTES)
        self.notify(payload, aged=retained, waited=waited)

    def notify(self, payload: bytes, *, aged: bool, waited: bool = False) -> None:
        """Raises Refused or ValidationError. An `aged` notification is retained; one that `waited` was queued."""
        notification = v3.Notification.model_validate_json(payload)
        if notification.object_type.upper() == "EVENT" and not (
            aged and self.settings.url and not notification.deletes
        ):
            self.take(notification.object, deleted=notification.deletes, aged=aged, live=not (aged or waited))

    def take(self, body: dict[str, Any], *, deleted: bool = False, aged: bool = False, live: bool = False) -> None:
        """An event that cannot be used is refused, and leaves the one we have as it is."""
        try:
            self._take(body, deleted, aged, live)
        except (ValueError, OverflowError) as error:
            words = summarised(error) if isinstance(error, ValidationError) else str(error)
            raise Refused(f"OpenADR event {quoted(body.get('id'))}: {words}") from None

    def _take(self, body: dict[str, Any], deleted: bool, aged: bool, live: bool) -> None:
        now, settings = self.portfolio.now, self.settings
        if deleted:
            body = {key: value for key, value in body.items() if key == "id" or "date" in key.lower()}
        event = v3.Event.model_validate(body)
        created = v3.moment(event.created_date_time, settings) or 0
        modified = v3.moment(event.modification_date_time, settings) or created
        when = v3.schedule(event, settings, now, self.seed)
        timeline, ignored = v3.timeline(event, when, settings, None) if when else (None, ["it has no intervals"])

        known, body = self.records.get(event.id), event.model_dump(exclude_defaults=True)
        if known and created > known.created > 0:  # a VTN that starts afresh uses its ids again
            self.delete(known.id)
            known = None
        if known and not _supersedes(known, None if deleted else body, created, modified, aged):
            return
        earlier = None
        if known and known.body:
            _, earlier, _ = self._read(known)
        running = earlier is not None and earlier.end > now
        unusable = ignored and not (timeline and timeline.steps) and not (deleted or v3.is_cancelled(event, settings))
        if known and known.issued and running and unusable:
            raise ValueError(f"the update cannot be used, so the event stays as it was: {ignored[0]}")

        record = replace(
            known or Record(event.id, None, created), body=None if deleted else body, modified=modified, missed=False
        )
        if not known or not known.body or _timing(known.body) != _timing(body) or not running:
            endless = when is not None and when.end - when.start > 365 * DAY
            anchor = now if live or endless else int(min(now, modified or now))
            record.anchor = anchor if self.portfolio.has_time else None
        # A retained deletion may be just behind a retained creation, so neither is acted on yet.
        self.put(record, at_once=deleted or not aged)
        if aged:
            self.hold()

    def _read(self, record: Record) -> tuple[v3.Event, v3.Schedule | None, str | None]:
        event, anchor = v3.Event.model_validate(record.body), record.anchor or self.portfolio.now
        when = v3.schedule(event, self.settings, anchor, self.seed) if v3.is_ours(event, self.settings) else None
        return event, when, v3.group_of(event, self.settings, self.portfolio.fleet.groups)

    def timeline(self, record: Record) -> tuple[Timeline | None, list[str]]:
        event, when, group = self._read(record)
        if when is None:
            asks = event.report_descriptors or not v3.is_cancelled(event, self.settings)
            puzzling = asks and not record.issued and v3.is_ours(event, self.settings)
            return None, ["it has no duration, so nothing is done or reported"] if puzzling else []
        timeline, ignored = v3.timeline(event, when, self.settings, group)
        if self.settings.url:
            ignored += filter(None, map(reports.unsupported, event.report_descriptors))
        return timeline, ignored

    def also_due(self, record: Record) -> bool:
        event, when, group = self._read(record)
        if when is None or not self.settings.url:
            return False
        now, more = self.portfolio.now, False
        for index, asked in enumerate(event.report_descriptors):
            if reports.unsupported(asked):
                continue
            key = f"{index}-{asked.payload_type}"
            delay_s = self.settings.report_delay_seconds if asked.historical else 0
            number, due = record.reported.get(key, 0), list[reports.Due]()
            for _ in range(10_000):
                coming = reports.nth_report(event, when, asked, number)
                if coming is None or coming.time + delay_s > now:
                    break
                # Reports that fell due before we heard of the event are not made up for (User Guide, 7.5).
                due = [each for each in due if each.time >= (record.anchor or now)][-50:]
                due.append(coming)
                number += 1
            more |= coming is not None
            record.reported[key] = number
            for report in (each for each in due if each.time > now - 7 * DAY):
                members = self.portfolio.fleet.members(group)
                core = self._core(record, report.spans[0].start, report.spans[-1].end)
                content = reports.report(self.portfolio, event, asked, report.spans, members, core, self.settings)
                self._queue(f"{event.id[:80]}-{int(record.created)}-{key}-{report.number}", content)
        return more

    def _core(self, record: Record, start: int, end: int) -> CoreEvent:
        """The dispatcher's event for that time, or a stand-in where nobody was asked to do anything."""
        events = filter(None, (self.portfolio.book.events.get(issued.event_id) for issued in record.issued.values()))
        return next((e for e in events if e.start < end and e.end > start), CoreEvent.supposed(start, end))

    def _queue(self, name: str, content: dict[str, Any]) -> None:
        if len(self.waiting) >= _MOST_WAITING_REPORTS:
            self.host.refuse(self.kind, f"{len(self.waiting):,} reports wait for the VTN, so the oldest was dropped")
            self.sent(next(iter(self.waiting)))
        self.waiting[name] = content | {"reportName": name}
        self.host.save(REPORT, name, self.waiting[name])

    def sent(self, name: str) -> None:
        self.waiting.pop(name, None)
        self.host.save(REPORT, name, None)


def _supersedes(known: Record, body: dict[str, Any] | None, created: float, modified: float, aged: bool) -> bool:
    """Whether a copy (None: a deletion) is newer than what we know."""
    if 0 < created < known.created:
        return False
    if body is None:
        return known.body is not None or known.missed
    if known.body is None:
        return not aged and (known.missed or modified > known.modified > 0)
    # Times are whole seconds, so a tie goes to the message that has just been sent.
    return body != known.body and (modified > known.modified or (modified == known.modified and not aged))


def _timing(body: dict[str, Any]) -> object:
    """The starts as written: while they stay the same, so does the meaning of "now"."""
    periods = (body.get("interval_period"), *(each.get("interval_period") for each in body.get("intervals", [])[:1]))
    return [(period or {}).get("start") for period in periods]
