"""The REST side of an OpenADR 3 VTN: tokens, paging, discovery and reports."""

import asyncio
import time
from typing import Any, NamedTuple
from urllib.parse import quote, urljoin

import aiohttp
import pydantic_core

from curtaild.triggers.openadr.http import VtnError, exchange
from curtaild.triggers.openadr.settings import OpenAdr3, checked_url

_PAGE = 50
_MOST_PAGES = 500
_NOT_OFFERED = (400, 403, 404, 405, 501)
_Query = list[tuple[str, str]]


class Notifier(NamedTuple):
    binding: dict[str, Any]
    topics: list[str]


class Vtn:
    def __init__(self, settings: OpenAdr3, session: aiohttp.ClientSession) -> None:
        self.settings, self.session, self.base = settings, session, (settings.url or "").rstrip("/")
        self._secret = settings.client_secret.read()
        self._token: str | None = None
        self._renew_at, self._renewing = 0.0, asyncio.Lock()

    async def _send(self, method: str, url: str, **options: Any) -> Any:
        body = await exchange(self.session, method, url, **options)
        try:
            return pydantic_core.from_json(body)
        except ValueError:
            if "json" in options:
                return None  # the report was taken, whatever the answer says
            raise VtnError(f"{method} {url} gave something other than JSON") from None

    async def token(self) -> str | None:
        async with self._renewing:
            if self.settings.client_id and (self._token is None or time.monotonic() > self._renew_at):
                form = {
                    "grant_type": "client_credentials",
                    "client_id": self.settings.client_id,
                    "client_secret": self._secret,
                }
                form |= {"scope": self.settings.scope} if self.settings.scope else {}
                try:
                    granted = await self._send("POST", await self._token_url(), data=form)
                except VtnError as error:  # its status says nothing about the request that wanted the token
                    raise VtnError(f"no token was granted: {error}") from None
                if not isinstance(granted, dict) or not isinstance(granted.get("access_token"), str):
                    raise VtnError("the token server gave no access_token")
                life_s = granted.get("expires_in")
                self._token = granted["access_token"]
                self._renew_at = time.monotonic() + 0.8 * (
                    life_s if isinstance(life_s, int) and 0 < life_s < 1e9 else 3600
                )
            return self._token

    async def _token_url(self) -> str:
        if self.settings.token_url:
            return self.settings.token_url
        try:
            named = await self._send("GET", f"{self.base}/auth/server")
            return checked_url(urljoin(self.base + "/", named["tokenURL"]), insecure=self.settings.insecure)
        except (VtnError, TypeError, LookupError):
            return f"{self.base}/auth/token"
        except ValueError as error:
            raise VtnError(f"the VTN's tokenURL cannot be used: {error}") from None

    async def request(self, method: str, path: str, **options: Any) -> Any:
        for last_try in (False, True):
            token = await self.token()
            try:
                return await self._send(
                    method, self.base + path, headers={"Authorization": f"Bearer {token}"} if token else {}, **options
                )
            except VtnError as error:
                # The reference VTN answers a token that has run out with 403.
                if last_try or token is None or error.status not in (401, 403):
                    raise
                self._token = None
        return None

    async def listing(self, path: str, query: _Query) -> list[dict[str, Any]]:
        found: dict[str, dict[str, Any]] = {}
        skip = 0
        for _ in range(_MOST_PAGES):
            page = await self.request("GET", path, params=[*query, ("skip", str(skip)), ("limit", str(_PAGE))])
            if not isinstance(page, list) or not all(isinstance(item, dict) and "id" in item for item in page):
                raise VtnError(f"GET {self.base}{path} gave something other than a list of objects")
            # A server may keep its pages shorter than asked, or take no notice of `skip`.
            if all(str(item["id"]) in found for item in page):
                return list(found.values())
            found |= {str(item["id"]): item for item in page}
            skip += len(page)
        raise VtnError(f"GET {self.base}{path} has more than {_MOST_PAGES} pages")

    def _targeting(self) -> _Query:
        own = self.settings
        names = own.granted
        if own.version == "3.0":
            return [("targetType", own.target_type), *(("targetValues", name) for name in names)] if names else []
        return [("targets", name) for name in names]

    async def events(self) -> list[dict[str, Any]]:
        """Asking with targets hides the events that have none, so both are asked for."""
        query = [("programID", self.settings.program_id)] if self.settings.program_id else []
        query += [("active", "true")] if self.settings.version == "3.1" else []
        found = await self.listing("/events", query)
        if targeting := self._targeting():
            found += await self.listing("/events", query + targeting)
        return list({str(event["id"]): event for event in found}.values())

    async def event(self, event_id: str) -> dict[str, Any] | None:
        """None only if the VTN says that there is no such event."""
        for query in ([], *([self._targeting()] if self._targeting() and self.settings.version == "3.1" else [])):
            try:
                found = await self.request("GET", f"/events/{quote(event_id, safe='')}", params=query)
            except VtnError as error:
                if error.status not in (404, 410):
                    raise
            else:
                if not isinstance(found, dict) or str(found.get("id")) != event_id:
                    raise VtnError(f"GET {self.base}/events/… gave something other than the event")
                return found
        return None

    async def programme(self, program_id: str) -> dict[str, Any] | None:
        """None where the VTN does not show it to us."""
        queries = [[], *([self._targeting()] if self._targeting() else [])]
        for query in queries:
            found = await self._optional(f"/programs/{quote(program_id, safe='')}", params=query)
            if isinstance(found, dict):
                return found
        for query in queries:  # some serve only the list
            try:
                listed = await self.listing("/programs", query)
            except VtnError as error:
                if error.status not in _NOT_OFFERED:
                    raise
            else:
                if found := next((each for each in listed if str(each["id"]) == program_id), None):
                    return found
        return None

    async def _optional(self, path: str, **options: Any) -> Any:
        """For what a VTN need not offer."""
        try:
            return await self.request("GET", path, **options)
        except VtnError as error:
            if error.status in _NOT_OFFERED:
                return None
            raise

    async def notifier(self) -> Notifier | None:
        """The MQTT binding and our topics, or None where there is none."""
        offered = await self._optional("/notifiers") if self.settings.version == "3.1" else None
        if not isinstance(offered, dict) or not isinstance(offered.get("MQTT"), dict):
            return None
        own = self.settings
        programs = [own.program_id] if own.program_id else [each["id"] for each in await self.listing("/programs", [])]
        paths = [f"programs/{quote(str(program), safe='')}" for program in programs[:100]]
        vens = await self._optional(f"/vens?venName={quote(own.ven_name, safe='')}")
        paths += [f"vens/{quote(str(ven['id']), safe='')}" for ven in (vens if isinstance(vens, list) else ())[:1]]
        topics = []
        for path in paths:
            named = (await self._optional(f"/notifiers/mqtt/topics/{path}/events") or {}).get("topics") or {}
            # The reference VTN names an ALL topic on which it publishes nothing.
            topics += [named.get(operation) or named.get("ALL") for operation in ("CREATE", "UPDATE", "DELETE")]
        return Notifier(offered["MQTT"], [topic for topic in dict.fromkeys(topics) if isinstance(topic, str)])
