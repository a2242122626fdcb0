"""The bridge for OpenADR 2.0b: the registration, events and report requests in; answers, opts and reports out."""

import uuid
from dataclasses import replace
from typing import Any

from curtaild.parsing.errors import quoted
from curtaild.programme.messages import Refused
from curtaild.triggers.openadr import telemetry2, v2, xml2
from curtaild.triggers.openadr.bridge import Reading, VtnBridge
from curtaild.triggers.openadr.messages2 import Answer
from curtaild.triggers.openadr.outbox import Outbox
from curtaild.triggers.openadr.record import Record
from curtaild.triggers.openadr.registration2 import Registration
from curtaild.triggers.openadr.settings import OpenAdr2
from curtaild.triggers.openadr.targets import Mismatch
from curtaild.triggers.openadr.telemetry2 import Request
from curtaild.triggers.openadr.v2 import Code
from curtaild.triggers.openadr.xml2 import Element
from curtaild.triggers.source import Host

_REGISTRATION, _REQUEST, _OUTBOX = "openadr2-registration", "openadr2-request", "openadr2-outbox"
_MOST_REQUESTS = 100
_CANCELLED = "The OpenADR 2.0b VTN cancelled our registration. To register anew, change openadr2.registration."


class Bridge2(VtnBridge):
    kind = "openadr2"

    def __init__(self, host: Host, settings: OpenAdr2) -> None:
        super().__init__(host)
        self.settings, self.outbox = settings, Outbox(host, _OUTBOX, self.kind)
        self.registration = Registration.of_document(host.stored.all(_REGISTRATION).get("ven"), settings)
        self.requests = {key: Request.of_document(stored) for key, stored in host.stored.all(_REQUEST).items()}
        self.points = telemetry2.points_on_offer(self.portfolio)
        self._told: dict[str, str] = {}  # by event: the last refusal, since a VTN repeats its list

    def warnings(self) -> list[str]:
        return [_CANCELLED] if self.registration.cancelled else []

    def keep(self, registration: Registration) -> None:
        if registration.registration_id != self.registration.registration_id:
            self._drop_reports()
        self.registration = registration
        self.host.save(_REGISTRATION, "ven", registration.document(self.settings))

    def leave(self) -> None:
        """With the registration go its events and reports."""
        self.keep(replace(self.registration, registration_id=None, cancelled=True))
        self.host.dispatcher.note(None, "unregistered", _CANCELLED)
        self.distribute([])

    def _drop_reports(self) -> None:
        for request_id in list(self.requests):
            self._forget(request_id)
        for name in list(self.outbox.waiting):
            self.outbox.remove(name)

    def read(self, record: Record) -> Reading:
        assert record.body is not None
        if record.body["cancelled"]:
            return Reading()
        try:
            timeline, found = v2.timeline(record.body, self.settings, self._ven_id(record.body), self.portfolio.fleet)
        except Mismatch as mismatch:
            return Reading(None, [str(mismatch)])
        if record.body["test"] and not self.settings.obey_test_events:
            return Reading(replace(timeline, steps=[]), ["it is a test event, and obey_test_events is off"])
        return Reading(timeline, found.ignored)

    def _ven_id(self, body: dict[str, Any]) -> str | None:
        """As it was when the event came, so that a running event outlasts the wait for a new registration."""
        ven_id: str | None = body.get("ven_id", self.registration.ven_id)
        return ven_id

    def distribute(self, events: list[Element]) -> list[Answer]:
        """Take the VTN's whole list of `oadrEvent`: one that has left it is cancelled. Gives the answers due."""
        answers, listed, whole = [], set[str](), True
        with self.together():
            for event in events:
                try:
                    event_id, modification = v2.identity(event)
                except ValueError as error:
                    whole = False
                    self._refuse_once("", f"An OpenADR event cannot be read: {error}")
                    continue
                listed.add(event_id)
                code, why = self._take(event, event_id)
                if xml2.text(event, "oadrResponseRequired") != "never":
                    answers.append(Answer(event_id, modification, code is Code.OK, code, why))
            for record in [own for own in self.records.values() if whole and own.id not in listed]:
                if not record.finished:
                    self.delete(record.id)
                elif not record.missed:  # its id is free to be used again
                    record.missed = True
                    self.save(record)
        return [self._as_operators_have_it(answer) for answer in answers]

    def _take(self, event: Element, event_id: str) -> tuple[Code, str]:
        known = self.records.get(event_id, Record(event_id, None))
        try:
            body: dict[str, Any] = v2.plain(event) | {"ven_id": self.registration.ven_id, "vtn": self.settings.url}
            same_vtn = known.body is not None and known.body.get("vtn", self.settings.url) == self.settings.url
            if body["modification"] < known.modified and same_vtn and not known.missed:
                why = f"modification {body['modification']} came after {known.modified:.0f}"
                self._refuse_once(event_id, f"OpenADR event {quoted(event_id)}: {why}")
                return Code.OUT_OF_SEQUENCE, why
            code, why = self._verdict(body)
            if body != known.body:
                self.put(replace(known, body=body, modified=body["modification"], missed=False))
        except (ValueError, OverflowError, Refused) as error:
            self._refuse_once(event_id, f"OpenADR event {quoted(event_id)} cannot be used: {error}")
            return Code.INVALID_DATA, str(error)
        return code, why

    def _verdict(self, body: dict[str, Any]) -> tuple[Code, str]:
        if body["cancelled"]:
            return Code.OK, "OK"
        try:
            _, found = v2.timeline(body, self.settings, self._ven_id(body), self.portfolio.fleet)
        except Mismatch as mismatch:
            return Code.TARGET_MISMATCH, str(mismatch)
        if not found.steps:
            return Code.SIGNAL_NOT_SUPPORTED, next(iter(found.ignored), "it has no signal")
        return Code.OK, "OK"

    def _refuse_once(self, event_id: str, reason: str) -> None:
        if self._told.get(event_id) != reason and len(self._told) < 10_000:
            self._told[event_id] = reason
            self.host.refuse(self.kind, reason)

    def _is_overridden(self, record: Record) -> bool:
        """An operator keeps the fleet out of an event that asks something of it."""
        timeline, controls = self._reading_or_nothing(record).timeline, self.portfolio.controls
        if timeline is None or not timeline.steps or timeline.end <= self.portfolio.now:
            return False
        today = record.issued.get(timeline.windows(self.portfolio.now).start)
        if today and today.yields:  # it stands or falls with the event that took its place
            return any(self._is_overridden(self.records[other]) for other in self.superseding(timeline))
        return controls.mode != "running" or (today is not None and self.cancelled_by_operator(today))

    def _as_operators_have_it(self, answer: Answer) -> Answer:
        if answer.code is not Code.OK:
            return answer
        record = self.records[answer.event_id]
        self._tell_of_override(record)
        return answer._replace(opts_in=not record.opted_out)

    def _tell_of_override(self, record: Record) -> None:
        timeline = self._reading_or_nothing(record).timeline
        if record.opted_out == self._is_overridden(record):
            return
        record.opted_out = not record.opted_out
        self.save(record)
        if timeline and timeline.end > self.portfolio.now:
            opt = {"type": "opt", "id": uuid.uuid4().hex, "out": record.opted_out, "time": self.portfolio.now}
            self._send(opt | {"event": record.id, "modification": int(record.modified)})

    def _send(self, message: dict[str, Any]) -> None:
        latest = max(map(int, self.outbox.waiting), default=0)
        self.outbox.add(f"{latest + 1:012d}", message)

    def catch_up(self) -> None:
        super().catch_up()
        for record in self.live():
            self._tell_of_override(record)
        for request in list(self.requests.values()):
            self._report(request)

    def offered(self, digest: str) -> None:
        """Registering reports anew takes back every request but those for the metadata."""
        for request in [own for own in self.requests.values() if own.specifier != telemetry2.METADATA]:
            self._forget(request.id)
        self.keep(replace(self.registration, offer_digest=digest))

    def create_reports(self, requests: list[Element]) -> tuple[Code, str]:
        outcome = Code.OK, "OK"
        for asked in requests:
            name = f"OpenADR report request {quoted(xml2.text(asked, 'reportRequestID'))}"
            try:
                request, otherwise = telemetry2.request_of(asked, self.portfolio, self.settings.report_delay_seconds)
                if request.id not in self.requests and len(self.requests) >= _MOST_REQUESTS:
                    raise ValueError(f"{_MOST_REQUESTS} are already being served, which is the limit")
            except (ValueError, OverflowError) as error:
                outcome = Code.INVALID_ID if isinstance(error, telemetry2.UnknownId) else Code.INVALID_DATA, str(error)
                self.host.refuse(self.kind, f"{name}: {error}")
                continue
            if otherwise:
                self.host.refuse(self.kind, f"{name}: {otherwise}")
            self.requests[request.id] = request
            self.host.save(_REQUEST, request.id, request.document())
            self._report(request)
        return outcome

    def cancel_reports(self, request_ids: list[str], *, one_more: bool) -> tuple[Code, str]:
        unknown = [each for each in request_ids if each not in self.pending_reports()]
        for request_id in request_ids:
            if one_more and request_id in self.requests:
                self._report(self.requests[request_id], final=True)
            self._forget(request_id)
            for name, message in list(self.outbox.waiting.items()):
                if message.get("request") == request_id and not one_more:
                    self.outbox.remove(name)
        return (Code.INVALID_ID, f"no report is pending for {quoted(unknown[0])}") if unknown else (Code.OK, "OK")

    def pending_reports(self) -> list[str]:
        waiting = (message["request"] for message in self.outbox.waiting.values() if message["type"] == "report")
        return list(dict.fromkeys((*self.requests, *waiting)))

    def _report(self, request: Request, *, final: bool = False) -> None:
        delay_s = self.settings.report_delay_seconds
        if report := telemetry2.take_due(request, self.points, self.portfolio, delay_s, final=final):
            if report["values"] or request.specifier == telemetry2.METADATA:
                self._send(report)
            self.host.save(_REQUEST, request.id, request.document())
        if request.through >= request.end:
            self._forget(request.id)

    def _forget(self, request_id: str) -> None:
        self.requests.pop(request_id, None)
        self.host.save(_REQUEST, request_id, None)
