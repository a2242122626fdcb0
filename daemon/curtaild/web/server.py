"""HTTP: who may ask, and the paths that need no word from the engine."""

import asyncio
import hmac
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.resources import files
from urllib.parse import urlsplit

from aiohttp import web

from curtaild.log import log
from curtaild.mqtt import incoming
from curtaild.mqtt.outgoing import encoded
from curtaild.parsing.settings import is_loopback
from curtaild.web.api import Api, Response, failure
from curtaild.web.metrics import exposition
from curtaild.web.routes import Request
from curtaild.web.settings import Holder, Http

_RETRY_S = 2
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class _Site:
    def __init__(self, api: Api, settings: Http) -> None:
        self.api, self.holders, self.open_to_read = api, settings.holders(), is_loopback(settings.host)
        self.pages = {
            f"/{file.name}".replace("index.html", ""): Response(
                200, file.read_bytes(), _TYPES[file.name.rpartition(".")[2]]
            )
            for file in files(__package__).joinpath("console").iterdir()
            if file.name.rpartition(".")[2] in _TYPES
        }

    def holder(self, request: web.Request) -> Holder | None:
        scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
        given = offered.strip().encode(errors="replace") if scheme.lower() == "bearer" else b""
        return next((own for token, own in self.holders.items() if hmac.compare_digest(given, token.encode())), None)

    def refusal(self, request: web.Request) -> Response | None:
        """The token travels in a header and never in a cookie, so another site's page cannot borrow it."""
        headers = request.headers
        # A browser says where a request comes from; an old one only names the origin.
        site = headers.get("Sec-Fetch-Site") or (
            "same-origin" if headers.get("Origin", "//" + request.host).partition("//")[2] == request.host else ""
        )
        if site not in ("same-origin", "none"):
            return failure(403, "requests from other sites are refused")
        if holder := self.holder(request):
            if holder.may_write or request.method in ("GET", "HEAD") or request.path == "/api/preview":
                return None
            return failure(403, f"the token of {holder.name} is a viewer's, and changes nothing")
        # A name that was made to resolve to loopback is not loopback, and nor is a proxy's client.
        local = is_loopback(_host_name(request)) and not ("Forwarded" in headers or "X-Forwarded-For" in headers)
        if request.method in ("GET", "HEAD") and self.open_to_read and local:
            return None
        if self.holders:
            return failure(401, "this needs the token, as Authorization: Bearer")
        return failure(403, "this needs a token, and none is set: add token_file to [http]")

    async def respond(self, request: web.Request) -> Response:
        method = "GET" if request.method == "HEAD" else request.method
        if method == "GET" and request.path in self.pages:
            return self.pages[request.path]
        if refusal := self.refusal(request):
            return refusal
        if (method, request.path) == ("GET", "/healthz"):
            health = self.api.health()
            in_role = request.query.get("role", health["role"]) == health["role"]
            return Response(200 if health["ok"] and in_role else 503, encoded(health))
        if (method, request.path) == ("GET", "/metrics"):
            return Response(200, exposition(self.api.backend), "text/plain")
        holder, origin = self.holder(request), f"over HTTP from {request.remote}"
        origin = f"as {holder.name} {origin}" if holder and holder.name else origin
        try:
            body = await request.read()
        except web.HTTPRequestEntityTooLarge:
            return failure(413, f"the body may have at most {incoming.MOST_BYTES:,} bytes")
        return await self.api.answer(Request(method, request.rel_url.raw_path, dict(request.query), body, origin))

    async def handle(self, request: web.Request) -> web.Response:
        status, body, content_type = await self.respond(request)
        headers = _HEADERS | ({"WWW-Authenticate": "Bearer"} if status == 401 else {})
        if request.path.startswith("/api/") and content_type.startswith("text/"):
            name = "settlement" if request.path.endswith("/report") else "statement"
            headers["Content-Disposition"] = f'attachment; filename="{name}.{content_type[5:]}"'
        return web.Response(status=status, body=body, content_type=content_type, charset="utf-8", headers=headers)


def _host_name(request: web.Request) -> str:
    try:
        return urlsplit("//" + request.host).hostname or ""
    except ValueError:
        return ""


@asynccontextmanager
async def serving(api: Api, settings: Http, warnings: dict[str, str]) -> AsyncIterator[None]:
    """Dispatch does not wait for a port that is busy. That is tried again, and stands in `warnings` meanwhile."""
    application = web.Application(client_max_size=incoming.MOST_BYTES)
    application.router.add_route("*", "/{path:.*}", _Site(api, settings).handle)
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.5, keepalive_timeout=30)
    tls, place = settings.tls_context(), f"{settings.host}:{settings.port}"

    async def listen() -> bool:
        site = web.TCPSite(runner, settings.host, settings.port, ssl_context=tls)
        try:
            await site.start()
        except OSError as error:
            await site.stop()
            words = f"The console cannot listen on {place} ({error.strerror or error}); dispatch goes on."
            if warnings.get("http") != words:
                log.error(f"{words} Trying again every {_RETRY_S} s.")
            warnings["http"] = words
            return False
        warnings.pop("http", None)
        log.info(f"The console is at {'https' if tls else 'http'}://{place}/")
        return True

    async def keep_trying(listening: bool) -> None:
        while not listening:
            await asyncio.sleep(_RETRY_S)
            listening = await listen()

    await runner.setup()
    retrying = asyncio.create_task(keep_trying(await listen()))
    try:
        yield
    finally:
        retrying.cancel()
        await runner.cleanup()
