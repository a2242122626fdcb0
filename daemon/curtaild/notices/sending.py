"""Send what waits, each in a thread of its own, so that a slow service holds up no other and never dispatch."""

import asyncio
import logging
import threading
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from curtaild.log import log
from curtaild.notices.desk import Desk, Due
from curtaild.notices.settings import Routes
from curtaild.parsing.errors import quoted
from curtaild.programme.fleet import Customer

_AT_ONCE = 8
_LOOK_EVERY_S = 0.5

AtDesk = Callable[[Callable[[Desk], Any]], Awaitable[Any]]
"""Runs some work on the desk in the engine's thread, and commits it. Gives None while there is no desk."""


def _service_for(routes: Routes, contact: str) -> Any:
    """Raises ValueError."""
    import apprise

    # Its own messages show the URL, and so perhaps a secret.
    logging.getLogger("apprise").setLevel(logging.CRITICAL)
    service, url = apprise.Apprise(), routes.url_of(contact)
    if not service.add(url):
        raise ValueError(f"Apprise cannot use its URL, which begins with {url.partition('://')[0][:20]}://")
    return service


def contact_faults(routes: Routes, customers: Mapping[str, Customer]) -> Iterator[str]:
    owners = {"notices.operators": routes.operators} | {
        f"customer {quoted(name)}": own.contacts for name, own in customers.items() if own.contacts
    }
    for owner, contacts in owners.items():
        for number, contact in enumerate(contacts, 1):
            try:
                _service_for(routes, contact)
            except ValueError as error:
                yield f"{owner}: contact {number}: {error}"


def _send(routes: Routes, due: Due) -> bool:
    whose = due.notice["customer"] or "an operator"
    try:
        if not _service_for(routes, due.contact).notify(
            title=due.notice["title"], body=due.notice["body"], body_format="text"
        ):
            raise ValueError("its service could not be reached, or did not take it")
    except Exception as error:  # a plugin's fault must not stop the others
        log.warning(
            f"A notice for {whose} was not sent: {error if isinstance(error, ValueError) else type(error).__name__}."
        )
        return False
    log.info(f"Sent a notice for {whose}: {due.notice['title']}")
    return True


async def keep_sending(at_desk: AtDesk) -> None:
    """Until cancelled. Its threads do not keep the process from ending: what they leave unconfirmed is sent again."""
    busy, finished = set[str](), asyncio.Queue[tuple[Due, bool]]()
    loop = asyncio.get_running_loop()

    def send(routes: Routes, due: Due) -> None:
        outcome = due, _send(routes, due)
        if not loop.is_closed():
            loop.call_soon_threadsafe(finished.put_nowait, outcome)

    def exchange(desk: Desk, outcomes: list[tuple[Due, bool]]) -> tuple[Routes, list[Due]]:
        for due, delivered in outcomes:
            desk.done(due, time.monotonic(), delivered=delivered)
        return desk.routes, desk.due(time.monotonic(), busy, _AT_ONCE - len(busy))

    while True:
        outcomes = []
        with suppress(TimeoutError):
            outcomes.append(await asyncio.wait_for(finished.get(), _LOOK_EVERY_S))
        outcomes += [finished.get_nowait() for _ in range(finished.qsize())]
        busy.difference_update(due.key for due, _ in outcomes)
        if found := await at_desk(partial(exchange, outcomes=outcomes)):
            routes, dues = found
            for due in dues:
                busy.add(due.key)
                threading.Thread(target=send, args=(routes, due), daemon=True).start()
