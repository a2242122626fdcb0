"""One link through all its reconnections: what it receives, and how far behind the broker's queue it is."""

import asyncio
import os
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from itertools import groupby

from aiomqtt import MqttError
from paho.mqtt.client import MQTTMessage

from curtaild.mqtt.endpoint import Brokers, Endpoint
from curtaild.mqtt.inbox import Arrival, Inbox
from curtaild.mqtt.links import CaughtUp, Connected, Disconnected, Link, LinkChange, Message
from curtaild.mqtt.outgoing import Publication
from curtaild.mqtt.session import Session, stay_connected
from curtaild.mqtt.trials import Trial, try_publishing

_PROBE = b'{"curtaild_probe": '
_LOOK_EVERY_S = 30
_QUIET_S = 0.25
_POLL_S = 0.01
_LOST_AFTER = 200  # polls with nothing arriving
_LONGEST_BACKLOG_S = 60  # where no probe can mark its end


class Connection:
    def __init__(
        self,
        link: Link,
        brokers: Brokers,
        as_client: Callable[[Endpoint], Endpoint],
        topics: Sequence[str],
        probe_topic: str | None,
        wake: Callable[[], None],
    ) -> None:
        self.link, self.topics, self.probe_topic, self.inbox = link, topics, probe_topic, Inbox()
        self._brokers, self._as_client, self._wake = brokers, as_client, wake
        self._node: Endpoint | None = None  # the latest that was tried
        self._stem = probe_topic.rsplit("/", 2)[0] + "/" if probe_topic else ""
        self.session: Session | None = None  # once it is subscribed
        self.caught_up = False  # at least once, on this session
        self.round_trip: Trial | None = None  # the latest
        self.heard = False  # a message under our prefix, other than a probe, on this session
        self._announced: Session | None = None
        self._received = self._acknowledged = 0
        self._awaited_probe: bytes | None = None

    def tell(self, session: Session, change: LinkChange) -> None:
        self.inbox.put(Arrival(change, session))
        self._wake()

    def acknowledge(self, arrivals: list[Arrival]) -> None:
        for session, own in groupby(arrivals, lambda arrival: arrival.session):
            mids = [arrival.mid for arrival in own if arrival.mid is not None]
            session.acknowledge(mids)
            self._acknowledged += len(mids)

    async def subscribe(self, topics: Sequence[str]) -> None:
        """Subscribing again would bring every retained message again, so only the difference is asked for."""
        before, self.topics = self.topics, topics
        if session := self.session:
            with suppress(MqttError, OSError):  # the next connection subscribes anyway
                await session.subscribe([topic for topic in topics if topic not in before or topic in session.refused])
                await session.unsubscribe([topic for topic in before if topic not in topics])

    async def keep(self, serve: Callable[[Session], Awaitable[None]], quiet: Callable[[], bool]) -> None:
        async def endpoint() -> Endpoint:
            if self._node:
                self._brokers.move_on_from(self._node)
            self._node = self._brokers.current
            return self._as_client(self._node)

        async def serve_and_watch(session: Session) -> None:
            self._announce(session)
            self.session = session
            watching = asyncio.create_task(self._watch(session))
            try:
                await serve(session)
            finally:
                watching.cancel()
                self.session, self.caught_up = None, False
                self.tell(session, Disconnected(self.link))

        await stay_connected(
            endpoint, lambda: self.topics, self._receive, serve_and_watch, quiet=quiet, nodes=len(self._brokers)
        )

    def _announce(self, session: Session) -> None:
        """Messages that waited may come before the subscriptions are confirmed."""
        if self._announced is not session:
            self._announced, self.heard = session, False
            self.tell(session, Connected(self.link, time.time(), session.resumed))

    def _receive(self, session: Session, raw: MQTTMessage) -> None:
        self._announce(session)
        topic, payload = raw._topic.decode(errors="replace"), bytes(raw.payload)
        mid, incoming = raw.mid if raw.qos else None, Message(topic, payload, bool(raw.retain), self.link)
        if mid is not None:
            self._received += 1
        if topic == self.probe_topic and payload.startswith(_PROBE):
            if payload == self._awaited_probe:
                self._awaited_probe = None
            incoming = incoming._replace(payload=b"")  # acknowledged in its turn, and passed over
        elif topic.startswith(self._stem):
            self.heard = True
        self.inbox.put(Arrival(incoming, session, len(payload), mid))
        self._wake()

    async def _watch(self, session: Session) -> None:
        """Tell the engine, again and again, the time up to which the broker has nothing more for us."""
        while True:
            as_of = time.time()
            if not (self.caught_up and self.round_trip is Trial.PASSED and await self._is_quiet()):
                await self._wait_for_backlog()
            self.tell(session, CaughtUp(self.link, as_of))
            self.caught_up = True
            await asyncio.sleep(_LOOK_EVERY_S - min(abs(time.time() - as_of), _LOOK_EVERY_S))

    async def _is_quiet(self, for_s: float = _QUIET_S) -> bool:
        """With everything acknowledged, a broker that had more would have sent it."""
        received, idle = self._received, self._acknowledged == self._received
        await asyncio.sleep(for_s)
        return idle and self._received == received

    async def _wait_for_backlog(self) -> None:
        """A probe queues behind all that waits, so its arrival marks the end of that."""
        if self.probe_topic:
            self._awaited_probe = _PROBE + b'"%s"}' % os.urandom(8).hex().encode()
            probe = Publication(self.probe_topic, self._awaited_probe, retain=False)
            self.round_trip = await try_publishing(
                self._as_client(self._node or self._brokers.current), "probe", probe, round_trip=True
            )
        if self.round_trip is Trial.PASSED:
            quiet_for = 0
            while self._awaited_probe and quiet_for < _LOST_AFTER:  # a full queue drops the probe too
                quiet_for = quiet_for + 1 if await self._is_quiet(_POLL_S) else 0
        elif self.caught_up:
            while len(self.inbox):
                await asyncio.sleep(_POLL_S)
        else:
            with suppress(TimeoutError):
                async with asyncio.timeout(_LONGEST_BACKLOG_S):
                    while not await self._is_quiet():
                        pass
