"""The daemon's two connections. They turn the broker into an ordered stream of inputs, and publish for the engine."""

import asyncio
import itertools
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from typing import Any, Literal

from aiomqtt import MqttError
from paho.mqtt.client import MQTTMessage

from curtaild.log import log
from curtaild.mqtt.endpoint import Endpoint
from curtaild.mqtt.links import BacklogOver, Connected, Disconnected, Link, LinkChange, Message, Ready
from curtaild.mqtt.outgoing import DaemonPayload, Publication, Topics, encoded
from curtaild.mqtt.queues import Arrival, Inbox, Outbox
from curtaild.mqtt.session import Session, stay_connected
from curtaild.mqtt.settings import Mqtt

_BACKLOG_S = 3  # after connecting, what the broker kept for us arrives within this
_QUIET_S = 0.1
_FLUSH_S = 3
_MOST_HELD = 1000


def presence(topics: Topics, state: Literal["online", "offline"]) -> Publication:
    return Publication(topics("status", "daemon"), encoded(DaemonPayload(state=state)))


class _Connection:
    """One link, through all its reconnections."""

    def __init__(self, link: Link, topics: Sequence[str], wake: Callable[[], None]) -> None:
        self.link, self.topics, self.inbox, self._wake = link, topics, Inbox(), wake
        self.session: Session | None = None  # once it is subscribed
        self._announced: Session | None = None

    def tell(self, session: Session, change: LinkChange) -> None:
        self.inbox.put(Arrival(change, session))
        self._wake()

    def _announce(self, session: Session) -> None:
        """Messages that waited may come before the subscriptions are confirmed."""
        if self._announced is not session:
            self._announced = session
            self.tell(session, Connected(self.link, time.time()))
            asyncio.get_running_loop().call_later(_BACKLOG_S, self._end_backlog, session)

    def _end_backlog(self, session: Session) -> None:
        if self._announced is session:
            self.tell(session, BacklogOver(self.link))

    def _receive(self, session: Session, raw: MQTTMessage) -> None:
        self._announce(session)
        message = Message(raw.topic, bytes(raw.payload), bool(raw.retain), self.link)
        self.inbox.put(Arrival(message, session, len(message.payload), raw.mid if raw.qos else None))
        self._wake()

    async def keep(
        self, place: Endpoint, serve: Callable[[Session], Awaitable[None]], quiet: Callable[[], bool]
    ) -> None:
        async def endpoint() -> Endpoint:
            return place

        async def serve_announced(session: Session) -> None:
            self._announce(session)
            self.session = session
            try:
                await serve(session)
            finally:
                self.session = None
                self.tell(session, Disconnected(self.link, time.time()))

        await stay_connected(endpoint, lambda: self.topics, self._receive, serve_announced, quiet=quiet)

    async def subscribe(self, topics: Sequence[str]) -> None:
        """Subscribing again would bring every retained message again, so only what is new is asked for."""
        new, self.topics = [topic for topic in topics if topic not in self.topics], topics
        if self.session:
            with suppress(MqttError, OSError):  # the next connection subscribes anyway
                await self.session.subscribe(new)


class Connections:
    """With no topics for the meters' link, there is only the control link."""

    def __init__(self, settings: Mqtt, subscriptions: Mapping[Link, Sequence[str]], wake: Callable[[], None]) -> None:
        self._endpoint, self._topics = settings.endpoint(), Topics(settings.prefix)
        self._links = {link: _Connection(link, topics, wake) for link, topics in subscriptions.items()}
        self._control = self._links[Link.CONTROL]
        self._outbox: Outbox | None = None
        self._numbers = itertools.count(1)
        self._restated = False
        self._held: list[Publication] = []
        self._taken = 0

    @property
    def connected(self) -> bool:
        return self._restated and all(own.session for own in self._links.values())

    def in_words(self) -> str:
        return f"Connected to {self._endpoint}" if self.connected else f"No connection to {self._endpoint}"

    @property
    def orders_wait(self) -> bool:
        return len(self._control.inbox) > 0

    @property
    def backlog(self) -> int:
        return sum(len(own.inbox) for own in self._links.values())

    @property
    def unpublished(self) -> int:
        return 0 if self._outbox is None else len(self._outbox)

    @property
    def all_confirmed(self) -> bool:
        return self._restated and self._outbox is not None and self._outbox.drained.is_set()

    def take(self) -> list[Arrival]:
        """Triggers, cancellations and opt-outs go before any readings that wait."""
        for link in Link:
            if link in self._links and (arrivals := self._links[link].inbox.take()):
                return arrivals
        return []

    def acknowledge(self, arrivals: list[Arrival]) -> None:
        self._taken += len(arrivals)
        for session, own in groupby(arrivals, lambda arrival: arrival.session):
            session.acknowledge([arrival.mid for arrival in own if arrival.mid is not None])

    def publish(self, connection: int | None, urgent: list[Publication], later: list[Publication]) -> None:
        """`connection` is the one that the engine meant them for."""
        if self._outbox is None or self._outbox.connection != connection:
            # Commands, statuses and relays are restated on connecting. Echoes and refusals wait for that.
            waits = (self._topics("status", "clock"), self._topics("rejected"))
            self._held = [each for each in self._held + urgent if each.topic in waits][-_MOST_HELD:]
            return
        if not self._restated:
            self._restated, urgent = True, [*urgent, presence(self._topics, "online")]
            log.info(f"Connected to the broker at {self._endpoint}.")
        self._outbox.extend(later, urgent=False)
        self._outbox.extend(urgent + self._held)
        self._held = []

    async def subscribe(self, subscriptions: Mapping[Link, Sequence[str]]) -> None:
        for link, topics in subscriptions.items():
            await self._links[link].subscribe(topics)

    async def say_goodbye(self) -> None:
        if self._outbox is not None:
            self._outbox.drop_backlog()
            self._outbox.extend([presence(self._topics, "offline")])
            with suppress(TimeoutError):
                await asyncio.wait_for(self._outbox.drained.wait(), _FLUSH_S)

    def tasks(self) -> Iterator[Coroutine[Any, Any, None]]:
        """Each runs until it is cancelled."""
        name, meters = self._endpoint.client_id, self._links.get(Link.METERS)
        own = replace(self._endpoint, will=presence(self._topics, "offline"))
        yield self._control.keep(own if meters else replace(own, client_id=f"{name}-replay"), self._send, lambda: False)
        if meters:
            own = replace(self._endpoint, client_id=f"{name}-meters")
            yield meters.keep(own, lambda _: asyncio.Future(), quiet=lambda: self._outbox is None)

    async def _send(self, session: Session) -> None:
        if Link.METERS in self._links:
            await self._caught_up()
        self._outbox = Outbox(next(self._numbers))
        self._control.tell(session, Ready(self._outbox.connection))
        try:
            await self._outbox.send(session)
        finally:
            self._outbox, self._restated = None, False

    async def _caught_up(self) -> None:
        """Wait, but not for long, until every subscription stands and what the broker kept for us has been taken."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_BACKLOG_S):
                while True:
                    taken = self._taken
                    await asyncio.sleep(_QUIET_S)
                    if self._links[Link.METERS].session and not self.backlog and taken == self._taken:
                        return
