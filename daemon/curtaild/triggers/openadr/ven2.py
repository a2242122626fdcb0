"""An OpenADR 2.0b VEN: it registers once, and then polls, answers, and sends what waits."""

import asyncio
import time
from dataclasses import replace
from functools import partial
from typing import Any

from curtaild.log import log
from curtaild.triggers.openadr import messages2, telemetry2
from curtaild.triggers.openadr.bridge2 import Bridge2
from curtaild.triggers.openadr.durations import duration_s
from curtaild.triggers.openadr.http import VtnError, repeat, session_with
from curtaild.triggers.openadr.messages2 import Messages
from curtaild.triggers.openadr.registration2 import Registration
from curtaild.triggers.openadr.settings import OpenAdr2
from curtaild.triggers.openadr.v2 import Code
from curtaild.triggers.openadr.vtn2 import Declined, Vtn2, tls_context
from curtaild.triggers.openadr.xml2 import Element, find_all, name_of, text, texts
from curtaild.triggers.source import Line

_POLLS_BETWEEN_LISTS = 6
_MOST_POLLS_IN_A_ROW = 20
_FORGOTTEN = (Code.INVALID_ID, Code.NOT_REGISTERED)
_NOT_RETRIED = (400, 413, 422)


class _MustRegister(VtnError):
    pass


class Ven2:
    def __init__(self, line: Line, settings: OpenAdr2) -> None:
        self.line, self.settings = line, settings
        self._known, self._must_register = Registration(), False
        self._polled_at, self._polls_since_list = -float("inf"), _POLLS_BETWEEN_LISTS
        self._owed: list[Element] = []  # answers to the VTN that have not yet reached it
        self._owed_again: list[Element] = []  # those that have failed once
        self._trouble: VtnError | None = None

    @property
    def _our(self) -> Messages:
        return Messages(self._known.ven_id)

    async def run(self) -> None:
        async with session_with(tls_context(self.settings)) as session:
            self.vtn = Vtn2(self.settings, session)
            await repeat(self._turn, self.line, "OpenADR 2.0b VTN", self.settings.poll_seconds or 15)

    async def _turn(self) -> None:
        self._known, has_time = await self.line.read(lambda own: (own.registration, own.portfolio.has_time))
        poll_s = self.settings.poll_seconds or self._known.poll_s
        await self._send_owed(again=True)
        if not self._known.cancelled and (self._must_register or not self._known.registration_id):
            await self._register()
        steps = [self._offer_reports] if has_time else []
        if time.monotonic() >= self._polled_at + poll_s:
            self._polled_at = time.monotonic()
            steps += [self._list_events, self._poll]
        # Trouble with one kind of message must not keep us from the others, so it is raised only at the end.
        for step in (*steps, self._send_waiting):
            try:
                if not self._known.cancelled and not self._must_register:
                    await step()
            except _MustRegister:
                break
            except VtnError as error:
                self._trouble = self._trouble or error
        trouble, self._trouble = self._trouble, None
        if trouble:
            raise trouble
        await asyncio.sleep(min(1, poll_s))

    async def _ask(self, message: Element) -> Element | None:
        answer = await self.vtn.send(message)
        if answer is not None and name_of(answer) == "oadrRequestReregistration":
            self._must_register = True
            await self.vtn.send(self._our.response(""), "EiRegisterParty")
            raise _MustRegister("it asks us to register again")
        return answer

    async def _register(self) -> None:
        known = self._known
        if not known.registration_id:
            await self.vtn.send(messages2.query_registration())
        try:
            answer = await self.vtn.send(messages2.create_registration(known, self.settings))
        except Declined as declined:
            if declined.code not in _FORGOTTEN or not known.registration_id:
                raise
            answer = await self.vtn.send(
                messages2.create_registration(Registration(self.settings.ven_id), self.settings)
            )
        registration_id = None if answer is None else text(answer, "registrationID")
        ven_id = None if answer is None else text(answer, "venID") or known.ven_id
        if not registration_id or not ven_id:
            raise VtnError(f"it does not know the VEN {self.settings.ven_name!r}")
        poll_s = duration_s(text(answer, "oadrRequestedOadrPollFreq/duration") or "PT10S")
        self._known = Registration(ven_id, registration_id, min(max(poll_s, 1), 3600))
        await self.line.change(partial(Bridge2.keep, registration=self._known))
        self._must_register, self._polls_since_list, self._polled_at = False, _POLLS_BETWEEN_LISTS, -float("inf")
        signed = "signed" if self.settings.sign_messages else "not signed"
        log.info(f"Registered with the OpenADR 2.0b VTN as {ven_id}. Our messages are {signed}.")

    async def _metadata(self, answering: str | None = None) -> tuple[Element, str]:
        points, interval_s, now = await self.line.read(
            lambda own: (own.points, own.portfolio.calendar.interval_s, own.portfolio.now)
        )
        return self._our.register_reports(points, interval_s, now, answering), telemetry2.digest_of(points)

    async def _offer_reports(self) -> None:
        """After registering, and when the customers have changed."""
        if await self.line.read(lambda own: telemetry2.digest_of(own.points)) == self._known.offer_digest:
            return
        message, digest = await self._metadata()
        answer = None
        try:
            answer = await self._ask(message)
        except VtnError as error:
            if not _is_final(error):
                raise
            await self._refuse(f"The VTN will not take our offer of reports: {error}.")
        await self.line.change(partial(Bridge2.offered, digest=digest))
        self._known = replace(self._known, offer_digest=digest)
        await self._handle(answer)

    async def _list_events(self) -> None:
        """Now and then, and after trouble, in case a message was lost."""
        self._polls_since_list += 1
        if self._polls_since_list > _POLLS_BETWEEN_LISTS:
            answer = await self._ask(self._our.request_events())
            self._polls_since_list = 0
            if answer is not None and name_of(answer) == "oadrResponse":  # some say so that there are none
                await self.line.change(lambda bridge: bridge.distribute([]))
            await self._handle(answer)

    async def _poll(self) -> None:
        """Until the VTN has no more."""
        try:
            for _ in range(_MOST_POLLS_IN_A_ROW):
                if self._known.cancelled or not await self._handle(await self._ask(self._our.poll())):
                    return
        except VtnError as error:
            self._polls_since_list = _POLLS_BETWEEN_LISTS
            self._must_register |= isinstance(error, Declined) and error.code in _FORGOTTEN
            raise

    async def _handle(self, message: Element | None) -> bool:
        """Do what the VTN asks, and answer it. False if it asks nothing."""
        name = "oadrResponse" if message is None else name_of(message)
        request_id = (
            "" if message is None else text(message, "requestID") or text(message, "eiResponse/requestID") or ""
        )
        match name:
            case "oadrDistributeEvent":
                answers = await self.line.change(lambda bridge: bridge.distribute(find_all(message, "oadrEvent")))
                self._owed += [self._our.created_events(request_id, answers)] if answers else []
            case "oadrCreateReport" | "oadrRegisteredReport":
                if requests := find_all(message, "oadrReportRequest"):
                    code, why = await self.line.change(lambda bridge: bridge.create_reports(requests))
                    await self._owe_pending("oadrCreatedReport", request_id, code, why)
            case "oadrUpdatedReport":
                for cancellation in find_all(message, "oadrCancelReport"):
                    await self._handle(cancellation)
            case "oadrCancelReport":
                ids, one_more = texts(message, "reportRequestID"), text(message, "reportToFollow") in ("true", "1")
                code, why = await self.line.change(lambda bridge: bridge.cancel_reports(ids, one_more=one_more))
                await self._owe_pending("oadrCanceledReport", request_id, code, why)
            case "oadrRegisterReport":
                self._owed.append(self._our.registered_reports(request_id))
            case "oadrCancelPartyRegistration":
                await self._leave(request_id, text(message, "registrationID") or "")
            case "oadrResponse" | "oadrCreatedOpt":
                return False
            case _:
                await self._refuse(f"The VTN sent {name}, which is not supported.")
                return False
        await self._send_owed()
        return True

    async def _owe_pending(self, name: str, request_id: str, code: Code, why: str) -> None:
        pending = await self.line.read(Bridge2.pending_reports)
        self._owed.append(self._our.pending_reports(name, request_id, pending, code, why))

    async def _leave(self, request_id: str, registration_id: str) -> None:
        is_ours = registration_id == self._known.registration_id
        if is_ours:
            await self.line.change(Bridge2.leave)
            self._known = replace(self._known, cancelled=True)
        code = Code.OK if is_ours else Code.INVALID_ID
        self._owed.append(self._our.cancelled_registration(request_id, registration_id, code))

    async def _send_owed(self, *, again: bool = False) -> None:
        """One that fails is tried once more, at the next turn. The VTN's list brings its events back anyway."""
        due = self._owed_again if again else self._owed
        while due:
            message = due.pop(0)
            try:
                await self.vtn.send(message)
            except VtnError as error:
                if _is_final(error):
                    log.warning(f"OpenADR 2.0b VTN: {error}.")
                    continue
                self._trouble, self._polls_since_list = self._trouble or error, _POLLS_BETWEEN_LISTS
                self._owed_again += [] if again else [message]

    async def _send_waiting(self) -> None:
        waiting = await self.line.read(lambda bridge: list(bridge.outbox.waiting.items()))
        # An opt is urgent, and must not wait behind a report that the VTN keeps failing on.
        for name, content in sorted(waiting, key=lambda each: each[1]["type"] != "opt")[:_MOST_POLLS_IN_A_ROW]:
            if not await self.line.read(lambda bridge: name in bridge.outbox.waiting):  # noqa: B023
                continue
            answer = None
            try:
                answer = await self._ask(await self._message_of(content))
            except VtnError as error:
                lacks_service = content["type"] == "opt" and error.status in (404, 405, 501)  # EiOpt is often left out
                if not _is_final(error) and not lacks_service:
                    raise
                await self._refuse(f"The VTN will not take our {content['type']}: {error}.")
            await self.line.change(lambda bridge: bridge.outbox.remove(name))  # noqa: B023
            await self._handle(answer)

    async def _message_of(self, content: dict[str, Any]) -> Element:
        if content["type"] == "opt":
            return self._our.create_opt(content)
        if content["specifier"] == telemetry2.METADATA:
            return (await self._metadata(content["request"]))[0]
        return self._our.update_report(content)

    async def _refuse(self, reason: str) -> None:
        await self.line.change(lambda bridge: bridge.host.refuse(bridge.kind, reason))


def _is_final(error: VtnError) -> bool:
    """Sending the same again would do no better."""
    declined = isinstance(error, Declined) and error.code < 500 and error.code != Code.NOT_REGISTERED
    return declined or error.status in _NOT_RETRIED
