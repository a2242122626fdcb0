"""One request to a VTN, in either version, and trying again after trouble."""

import asyncio
import ssl
from collections.abc import Awaitable, Callable
from typing import Any

import aiohttp

from curtaild.log import log
from curtaild.triggers.source import Line

_MOST_BYTES = 16 << 20
_LONGEST_RETRY_S = 60.0


class VtnError(Exception):
    def __init__(self, reason: str, status: int = 0) -> None:
        super().__init__(reason)
        self.status = status


def session_with(tls: ssl.SSLContext) -> aiohttp.ClientSession:
    timeout = aiohttp.ClientTimeout(total=30, sock_read=15)
    return aiohttp.ClientSession(connector=aiohttp.TCPConnector(ssl=tls), timeout=timeout)


async def exchange(session: aiohttp.ClientSession, method: str, url: str, **options: Any) -> bytes:
    """Errors name the request and the status, and never a body, which may echo a secret."""
    try:
        async with session.request(method, url, allow_redirects=False, **options) as reply:
            if reply.status >= 300:
                raise VtnError(f"{method} {url} gave HTTP {reply.status}", reply.status)
            body = bytearray()
            async for piece in reply.content.iter_any():
                body += piece
                if len(body) > _MOST_BYTES:
                    raise VtnError(f"{method} {url} gave more than {_MOST_BYTES:,} bytes")
    except (aiohttp.ClientError, TimeoutError, ValueError) as error:
        cause = error if isinstance(error, aiohttp.ClientConnectorError) else type(error).__name__
        raise VtnError(f"{method} {url} failed: {cause}") from None
    return bytes(body)


async def repeat(work: Callable[[], Awaitable[None]], line: Line, whose: str, poll_s: float) -> None:
    """Whatever the VTN does, the events in force stay as they are."""
    delay_s = first_s = min(1.0, poll_s)
    while True:
        try:
            await work()
            delay_s = first_s
        except (VtnError, ValueError, LookupError, TypeError, AttributeError, OSError) as error:
            cause = error if isinstance(error, VtnError) else f"its answer cannot be used ({error!r})"
            log.warning(f"{whose}: {cause}. Events in force go on; trying again in {delay_s:g} s.")
            line.count_error()
            await asyncio.sleep(delay_s)
            delay_s = min(2 * delay_s, _LONGEST_RETRY_S, 4 * poll_s)
