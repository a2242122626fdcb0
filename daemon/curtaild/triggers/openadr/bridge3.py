"""The bridge for OpenADR 3: notifications and listings in, reports out."""

import hashlib
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

from pydantic import ValidationError

from curtaild.calendar import DAY
from curtaild.mqtt.incoming import check_size
from curtaild.parsing.errors import quoted, summarised
from curtaild.programme.events import Event as CoreEvent
from curtaild.programme.messages import Refused
from curtaild.triggers.openadr import report_times, reports, v3
from curtaild.triggers.openadr.bridge import Reading, VtnBridge
from curtaild.triggers.openadr.durations import duration_s
from curtaild.triggers.openadr.outbox import Outbox
from curtaild.triggers.openadr.record import Record
from curtaild.triggers.openadr.settings import OpenAdr3
from curtaild.triggers.openadr.targets import Mismatch, Scope
from curtaild.triggers.openadr.timeline import FOREVER, Timeline
from curtaild.triggers.source import Host

REPORT = "openadr3-report"
_PROGRAMME = "openadr3-programme"
MOST_BYTES = 4 << 20
_MOST_PROGRAMMES = 10_000
_MOST_CAUGHT_UP = 50  # reports of one kind, after the daemon was away


class _Understood(NamedTuple):
    event: v3.Event  # with its programme's defaults
    when: v3.Schedule
    scope: Scope


class Bridge3(VtnBridge):
    kind = "openadr3"

    def __init__(self, host: Host, settings: OpenAdr3) -> None:
        super().__init__(host)
        self.settings, self.topic, self.outbox = settings, settings.topic, Outbox(host, REPORT, self.kind)
        self.programmes = {key: v3.Programme.model_validate(own) for key, own in host.stored.all(_PROGRAMME).items()}
        self._reporting: dict[str, _Understood] = {}  # the events that ask for reports, as last read
        # VENs must not all draw the same random start, and the names are what sets them apart.
        self.seed = f"{settings.ven_name} {settings.client_id} {host.installation}"

    def receive(self, payload: bytes, *, retained: bool, waited: bool) -> None:
        check_size(payload, MOST_BYTES)
        self.notify(payload, aged=retained, waited=waited)

    def notify(self, payload: bytes, *, aged: bool, waited: bool = False) -> None:
        """Raises Refused or ValidationError. An `aged` notification is retained; one that `waited` was queued."""
        notification = v3.Notification.model_validate_json(payload)
        if aged and self.settings.url and not notification.deletes:
            return
        if notification.object_type.upper() == "EVENT":
            self.take(notification.object, deleted=notification.deletes, aged=aged, live=not (aged or waited))
        elif notification.object_type.upper() == "PROGRAM" and not notification.deletes:
            self.take_programme(notification.object)

    def do_without_programme(self, program_id: str) -> None:
        """What was once read of it still holds."""
        if program_id not in self.programmes:
            self.take_programme({"id": program_id})
            words = f"The VTN does not show us the programme {quoted(program_id)}, so a power with no unit is in kW."
            self.host.dispatcher.note(None, "unsupported", words)

    def take_programme(self, body: dict[str, Any]) -> None:
        """Raises Refused or ValidationError."""
        programme = v3.Programme.model_validate(body)
        if self.programmes.get(programme.id) == programme:
            return
        if programme.id not in self.programmes and len(self.programmes) >= _MOST_PROGRAMMES:
            raise Refused(f"{_MOST_PROGRAMMES:,} OpenADR programmes are already known, which is the limit")
        self.programmes[programme.id] = programme
        self.host.save(_PROGRAMME, programme.id, programme.model_dump(exclude_defaults=True))
        with self.together():
            for record in self.live():
                if record.body and record.body.get("program_id") == programme.id:
                    self.put(record)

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
        created = _stamped(event.created_date_time, settings)
        modified = _stamped(event.modification_date_time, settings) or created
        when = v3.schedule(event, settings, now, self.seed)
        timeline, ignored = None, ["it has no intervals"]
        if when:
            timeline, ignored = v3.timeline(self._with_defaults(event), when, settings, Scope())

        known, body = self.records.get(event.id), event.model_dump(exclude_defaults=True)
        if known and created > known.created > 0:  # a VTN that starts afresh uses its ids again
            self.delete(known.id)
            known = None
        if known and not _supersedes(known, None if deleted else body, created, modified, aged):
            return
        earlier = self._reading_or_nothing(known).timeline if known else None
        running = earlier is not None and earlier.end > now
        cancels = deleted or v3.is_cancelled(event, settings) or v3.has_no_length(event)
        if known and known.issued and running and ignored and not (timeline and timeline.is_understood) and not cancels:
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

    def _with_defaults(self, event: v3.Event) -> v3.Event:
        return v3.with_defaults(event, self.programmes.get(event.program_id or ""))

    def read(self, record: Record) -> Reading:
        settings, event = self.settings, self._with_defaults(v3.Event.model_validate(record.body))
        self._reporting.pop(record.id, None)
        if settings.program_id not in (None, event.program_id) or not v3.is_for_us(event.targets, settings):
            return Reading()
        awaits_programme = settings.url and event.program_id and event.program_id not in self.programmes
        if awaits_programme and v3.rests_on_defaults(event) and not record.issued:
            return Reading(Timeline([], False, 0, FOREVER))
        anchor = record.anchor or self.portfolio.now
        when = v3.schedule(event, settings, anchor, self.seed)
        if when is None and event.report_descriptors and not event.intervals and not v3.has_no_length(event):
            start = int(v3.moment((event.interval_period or v3.Period()).start, settings) or anchor)
            end = start + (duration_s(event.duration or "PT0S") or FOREVER)
            when = v3.Schedule([v3.Span(start, FOREVER, v3.Interval())], start, end, None)  # it only asks for reports
        if when is None:
            asks = event.report_descriptors or not v3.is_cancelled(event, settings)
            puzzling = asks and not record.issued
            return Reading(None, ["it has no duration, so nothing is done or reported"] if puzzling else [])
        try:
            scope = v3.scope_of(event.targets, settings, self.portfolio.fleet)
        except Mismatch as mismatch:
            return Reading(None, [str(mismatch)])
        timeline, ignored = v3.timeline(event, when, settings, scope)
        if scope.unresolved and (timeline.is_cap or self._was_narrower(record)):
            # A limit meant for one site would black out a fleet.
            name = quoted(scope.unresolved[0])
            return Reading(None, [f"the target {name} may be a site that we lack: list it in targets if it is not"])
        if event.report_descriptors:
            understood = self._reporting[record.id] = _Understood(event, when, scope)
            ignored += filter(None, (self._report_scope(understood, asked)[1] for asked in event.report_descriptors))
        return Reading(timeline, ignored)

    def _was_narrower(self, record: Record) -> bool:
        events = filter(None, (self.portfolio.book.events.get(own.event_id) for own in record.issued.values()))
        return any(event.group or event.named_customers for event in events)

    def _report_scope(self, own: _Understood, asked: v3.Descriptor) -> tuple[Scope | None, str | None]:
        """Whom a report is on, or None if there will be none. Also what the operator should be told."""
        fleet = self.portfolio.fleet
        if not self.settings.url:
            return None, "its reports are not sent, since that needs url"
        if "VEN_NAME" in v3.targets_by_type(asked.targets) and not v3.is_for_us(asked.targets, self.settings):
            return None, None
        if reason := reports.unsupported(asked):
            return None, reason
        served = reports.as_served(asked)
        if not report_times.at_own_pace(own.when, served) and not report_times.nth_report(
            own.event, own.when, served, 0
        ):
            return None, f"the report {quoted(asked.payload_type)} is not sent, since it covers none of the intervals"
        try:
            scope = v3.scope_of(asked.targets, self.settings, fleet).within(own.scope, fleet)
        except Mismatch as mismatch:
            return None, f"the report {quoted(asked.payload_type)} is not sent, since {mismatch}"
        if not asked.aggregate and len(scope.members(fleet)) > reports.MOST_RESOURCES:
            return scope, f"its reports are aggregated, since they are on over {reports.MOST_RESOURCES:,} customers"
        return scope, None

    def also_due(self, record: Record) -> bool:
        if (own := self._reporting.get(record.id)) is None:
            return False
        more = False
        for index, asked in enumerate(map(reports.as_served, own.event.report_descriptors)):
            scope, key = self._report_scope(own, asked)[0], f"{index}-{asked.payload_type}"
            if scope is None:
                continue
            due, has_more = self._due(record, own, asked, key)
            more |= has_more
            for number, spans in ((f"{own.number}{part}", spans) for own in due for part, spans in _by_week(own.spans)):
                subject = reports.Subject(scope, self._core(record, spans[0].start, spans[-1].end), own.when.start)
                content = reports.report(self.portfolio, own.event, asked, spans, subject, self.settings)
                name = self._report_name(record, key, number)
                self.outbox.add(name, content | {"reportName": name})
        return more

    def _due(
        self, record: Record, own: _Understood, asked: v3.Descriptor, key: str
    ) -> tuple[list[report_times.Due], bool]:
        """The reports to make now, which are counted in `record`, and whether more will follow."""
        now, calendar = self.portfolio.now, self.portfolio.calendar
        delay_s, heard = self.settings.report_delay_seconds if asked.historical else 0, record.anchor or now
        paced = report_times.at_own_pace(own.when, asked)
        number, due = record.reported.get(key, 0), list[report_times.Due]()
        if paced:
            number = max(number, report_times.first_paced_since(own.when, calendar, max(heard, now - DAY)))
        for _ in range(10_000):
            if paced:
                coming = report_times.nth_paced_report(own.when, asked, calendar, number)
            else:
                coming = report_times.nth_report(own.event, own.when, asked, number)
            if coming is None or coming.time + delay_s > now:
                break
            # Reports that fell due before we heard of the event are not made up for (User Guide, 7.5).
            due = [*(each for each in due[-_MOST_CAUGHT_UP:] if each.time >= heard), coming]
            number += 1
        record.reported[key] = number
        return [each for each in due if each.spans and each.time > now - 7 * DAY], coming is not None

    def _report_name(self, record: Record, key: str, number: str) -> str:
        """A VTN may want it unique among all its VENs. The same report always has the same name."""
        whose = hashlib.sha256(repr((self.seed, record.id, record.created)).encode()).hexdigest()[:10]
        return f"{self.settings.ven_name[:24]}-{record.id[:40]}-{whose}-{key[:30]}-{number}"

    def _core(self, record: Record, start: int, end: int) -> CoreEvent:
        """The dispatcher's event for that time, or a stand-in where nobody was asked to do anything."""
        events = filter(None, (self.portfolio.book.events.get(issued.event_id) for issued in record.issued.values()))
        return next((e for e in events if e.start < end and e.end > start), CoreEvent.supposed(start, end))


def _by_week(spans: list[v3.Span]) -> list[tuple[str, list[v3.Span]]]:
    """A long report goes out in parts, each with an ending for its name."""
    weeks = groupby(spans, lambda span: (span.start - spans[0].start) // report_times.LONGEST_S)
    return [(f".{week}" if week else "", list(own)) for week, own in weeks]


def _stamped(text: str | None, settings: OpenAdr3) -> float:
    """0 where it is not known. The reference VTN for 3.0 stamps its objects with only a time of day."""
    try:
        return v3.moment(text, settings) or 0
    except ValueError:
        return 0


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
