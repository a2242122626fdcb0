"""An OpenADR 2.0b VEN, on openleadr's messages. The polling and the events are handled here, because the
library drops an empty list of events, and so misses a cancellation that is only implied."""

import asyncio
import logging
from typing import Any

import aiohttp
from openleadr import OpenADRClient

from curtaild.log import log
from curtaild.triggers.openadr.settings import OpenAdr2
from curtaild.triggers.source import Line

_LONGEST_RETRY_S = 60.0
_POLLS_BETWEEN_LISTS = 6
_Reply = tuple[str | None, dict[str, Any]]


class _Client(OpenADRClient):  # type: ignore[misc]
    """Takes every list of events, from whichever request it comes."""

    def __init__(self, line: Line, settings: OpenAdr2) -> None:
        signing = {"cert": settings.cert_file, "key": settings.key_file} if settings.sign_messages else {}
        super().__init__(
            settings.ven_name,
            settings.url,
            ven_id=settings.ven_id,
            vtn_fingerprint=settings.vtn_fingerprint,
            show_fingerprint=False,
            **signing,
        )
        self.line = line
        self.answered: set[tuple[str, int]] = set()
        self.client_session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=settings.tls_context()),
            headers={"content-type": "application/xml"},
            timeout=aiohttp.ClientTimeout(total=30, sock_read=15),
        )

    async def _perform_request(self, service: str, message: str) -> _Reply | None:
        """The library takes a failure for an empty answer, and an opt-in would then never be sent again."""
        reply: _Reply | None = await super()._perform_request(service, message)
        if reply is not None and reply[0] is None:
            _good(reply)
        return reply

    async def poll(self) -> _Reply:
        kind, content = _good(await super().poll())
        if kind != "oadrDistributeEvent":
            return kind, content
        await self.distribute(content)
        return "oadrResponse", {}

    async def sync_events(self) -> None:
        kind, content = _good(await self.request_event())
        # A VTN with no events may answer with a plain OK.
        if kind in ("oadrDistributeEvent", "oadrResponse"):
            await self.distribute(content)

    async def distribute(self, content: dict[str, Any]) -> None:
        events = content.get("events") or []
        opted_in = await self.line.change(lambda bridge: bridge.distribute(events))
        asking = {
            (str(about["event_id"]), about["modification_number"])
            for event in events
            if (about := event["event_descriptor"]) and event.get("response_required") == "always"
        }
        for event_id, modification in sorted(asking - self.answered):
            await self.created_event(
                content.get("request_id") or "", event_id, "optIn" if opted_in[event_id] else "optOut", modification
            )
        self.answered = asking


def _good(reply: _Reply | None) -> _Reply:
    kind, content = reply or (None, {})
    if kind is None:
        raise ConnectionError("it cannot be reached, or its answer is not valid OpenADR 2.0b")
    if (code := (content.get("response") or {}).get("response_code", 200)) != 200:
        raise ConnectionError(f"it answered with code {code}")
    return kind, content


async def run(line: Line, settings: OpenAdr2) -> None:
    logging.getLogger("openleadr").handlers.clear()
    logging.getLogger("openleadr").setLevel(logging.ERROR)
    delay_s = first_s = min(1.0, settings.poll_seconds or 1)
    while True:
        client = _Client(line, settings)
        try:
            await client.query_registration()
            _good(await client.create_party_registration(ven_id=settings.ven_id) or (None, {}))
            if not client.registration_id:
                raise ConnectionError(f"it does not know the VEN {settings.ven_name!r}")
            await client.register_reports([])
            log.info(f"Registered with the OpenADR 2.0b VTN as {client.ven_id}.")
            while client.registration_id:
                await client.sync_events()
                delay_s = first_s
                for _ in range(_POLLS_BETWEEN_LISTS):
                    await asyncio.sleep(
                        settings.poll_seconds or min(max(client.poll_frequency.total_seconds(), 1), 3600)
                    )
                    await client._poll()
        except Exception as error:  # the library raises whatever a bad answer makes it trip over
            log.warning(f"OpenADR 2.0b VTN: {error}. Events in force go on; trying again in {delay_s:g} s.")
            line.count_error()
        finally:
            await client.client_session.close()
        await asyncio.sleep(delay_s)
        delay_s = min(2 * delay_s, _LONGEST_RETRY_S, max(settings.poll_seconds or 15, first_s) * 4)
