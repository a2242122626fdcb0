"""An OpenADR 3 VEN. REST is the truth; the VTN's broker only makes it quicker."""

import asyncio
import os
import ssl
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from paho.mqtt.client import MQTTMessage
from pydantic import ValidationError

from curtaild.log import log
from curtaild.mqtt.endpoint import Endpoint
from curtaild.mqtt.session import Session, stay_connected
from curtaild.parsing.errors import quoted, summarised
from curtaild.parsing.settings import valid_filter
from curtaild.programme.messages import Refused
from curtaild.triggers.openadr.bridge3 import MOST_BYTES, Bridge3
from curtaild.triggers.openadr.http import VtnError, repeat, session_with
from curtaild.triggers.openadr.settings import OpenAdr3, checked_url
from curtaild.triggers.openadr.vtn3 import Vtn
from curtaild.triggers.source import Line

_REDISCOVER_S = 900
_NOT_RETRIED = (400, 404, 413, 422)
_HAS_IT = 409


class Ven3:
    def __init__(self, line: Line, settings: OpenAdr3) -> None:
        self.line, self.settings = line, settings
        self._read_again = asyncio.Event()
        self._notifications: asyncio.Queue[bytes] = asyncio.Queue(100)
        self._refused: dict[str, str] = {}

    async def run(self) -> None:
        async with session_with(self.settings.tls_context()) as session:
            self.vtn = Vtn(self.settings, session)
            tasks = (self._sync, self._report, self._listen, self._pass_on)
            await asyncio.gather(
                *(repeat(own, self.line, "OpenADR 3 VTN", self.settings.poll_seconds) for own in tasks)
            )

    async def _sync(self) -> None:
        self._read_again.clear()
        expected, events = await self.line.change(Bridge3.live_ids), await self.vtn.events()
        trouble = await self._read_programmes(events)
        await self.line.change(lambda bridge: self._take(bridge, events))
        # A listing can skip an item when another is deleted between pages, so an absence is confirmed.
        for event_id in set(expected) - {str(event["id"]) for event in events}:
            found = await self.vtn.event(event_id)
            await self.line.change(lambda bridge: self._take(bridge, [found]) if found else bridge.delete(event_id))  # noqa: B023
        if trouble:
            raise trouble
        with suppress(TimeoutError):
            await asyncio.wait_for(self._read_again.wait(), self.settings.poll_seconds)
            await asyncio.sleep(min(1, self.settings.poll_seconds))

    async def _read_programmes(self, events: list[dict[str, Any]]) -> VtnError | None:
        """A programme that cannot be read holds up only the events that need its units, so the error is given back."""
        named = {str(own) for event in events if (own := event.get("programID", event.get("program_id"))) is not None}
        trouble = None
        for program_id in sorted(named):
            try:
                found = await self.vtn.programme(program_id)
                if found is None:
                    await self.line.change(partial(Bridge3.do_without_programme, program_id=program_id))
                else:
                    await self.line.change(partial(Bridge3.take_programme, body=found | {"id": program_id}))
            except VtnError as error:
                trouble = error
            except (Refused, ValidationError) as error:
                words = summarised(error) if isinstance(error, ValidationError) else error
                trouble = VtnError(f"the programme {quoted(program_id)} cannot be used: {words}")
        return trouble

    def _take(self, bridge: Bridge3, events: list[dict[str, Any]]) -> None:
        with bridge.together():
            for event in events:
                try:
                    bridge.take(event)
                except Refused as refusal:
                    if self._refused.get(str(event["id"])) != str(refusal) and len(self._refused) < 10_000:
                        self._refused[str(event["id"])] = str(refusal)
                        bridge.host.refuse(bridge.kind, str(refusal))

    async def _report(self) -> None:
        await asyncio.sleep(min(1, self.settings.poll_seconds))
        trouble, failing = None, set[str]()  # the events whose reports the VTN does not take just now
        for name, content in await self.line.read(lambda bridge: list(bridge.outbox.waiting.items())):
            if content["eventID"] in failing:
                continue
            refusal = None
            try:
                await self.vtn.request("POST", "/reports", json=content)
                log.info(f"Sent the OpenADR report {name}.")
            except VtnError as error:
                if error.status == _HAS_IT:
                    log.info(f"The VTN already has the report {name}.")
                elif error.status in _NOT_RETRIED:
                    refusal = f"The VTN will not take the report {name}: {error}."
                elif error.status:
                    trouble = error
                    failing.add(content["eventID"])
                    continue
                else:
                    raise
            await self.line.change(partial(_done_with, name=name, refusal=refusal))
        if trouble:
            raise trouble

    async def _listen(self) -> None:
        found = await self.vtn.notifier()
        if found is None or not found.topics:
            await asyncio.sleep(_REDISCOVER_S if found is None else self.settings.poll_seconds)
            return
        binding, topics = found.binding, [valid_filter(topic) for topic in found.topics]

        def receive(session: Session, message: MQTTMessage) -> None:
            session.acknowledge([message.mid] if message.qos else [])
            if not message.retain:
                self._read_again.set()
                if len(message.payload) <= MOST_BYTES and not self._notifications.full():
                    self._notifications.put_nowait(bytes(message.payload))

        async def serve(_: Session) -> None:
            log.info(f"Listening to the VTN's broker on {', '.join(topics)}.")
            self._read_again.set()
            await asyncio.Future()

        with suppress(TimeoutError):  # new programmes have new topics
            await asyncio.wait_for(
                stay_connected(lambda: self._endpoint(binding), lambda: topics, receive, serve), _REDISCOVER_S
            )

    async def _pass_on(self) -> None:
        payload = await self._notifications.get()
        try:
            await self.line.change(lambda bridge: bridge.notify(payload, aged=False))
        except (Refused, ValidationError) as error:
            words = summarised(error) if isinstance(error, ValidationError) else error
            log.warning(f"Refused a notification from the VTN: {words}")

    async def _endpoint(self, binding: dict[str, Any]) -> Endpoint:
        uris = [uri for uri in binding["URIS"] if uri.startswith(("mqtts://", "mqtt://"))]
        uri = urlsplit(
            checked_url(
                max(uris, key=lambda each: each.startswith("mqtts")),
                insecure=self.settings.insecure,
                schemes=("mqtts", "mqtt"),
            )
        )
        login, username, password = binding.get("authentication") or {}, None, None
        tls = self.settings.tls_context() if uri.scheme == "mqtts" else None
        if login.get("method") == "OAUTH2_BEARER_TOKEN":
            username = str(login.get("username") or "{clientID}").replace("{clientID}", self.settings.client_id or "")
            password = await self.vtn.token()
        elif login.get("method") == "CERTIFICATE" and tls:
            _load_offered_certificate(tls, login)
        client_id = f"curtaild-{os.urandom(6).hex()}"
        return Endpoint(
            uri.hostname or "", uri.port or (8883 if tls else 1883), client_id, username, password, tls, 30, False
        )


def _done_with(bridge: Bridge3, name: str, refusal: str | None) -> None:
    bridge.outbox.remove(name)
    if refusal:
        bridge.host.refuse(bridge.kind, refusal)


def _load_offered_certificate(context: ssl.SSLContext, login: dict[str, Any]) -> None:
    context.load_verify_locations(cadata=login["caCert"])
    with tempfile.TemporaryDirectory() as folder:  # ssl reads keys only from files
        (path := Path(folder, "client.pem")).write_text(f"{login['clientCert']}\n{login['clientKey']}")
        context.load_cert_chain(path, password="")
