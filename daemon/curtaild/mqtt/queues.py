"""The bounded queues between the broker and the engine."""

import asyncio
from collections import OrderedDict, deque
from collections.abc import Iterable
from itertools import count
from typing import NamedTuple

from curtaild.mqtt.links import Incoming
from curtaild.mqtt.outgoing import Publication
from curtaild.mqtt.session import WINDOW, Session

# The most that one step takes; reading stops at twice this.
_STEP_MESSAGES = 5000
_STEP_BYTES = 1 << 20


class Arrival(NamedTuple):
    incoming: Incoming
    session: Session
    size: int = 0
    mid: int | None = None  # to acknowledge it by


class Inbox:
    """One connection's messages, in order. When it is full the connection is not read, so nothing is dropped."""

    def __init__(self) -> None:
        self._arrivals: deque[Arrival] = deque()
        self._bytes = 0
        self._paused: Session | None = None

    def __len__(self) -> int:
        return len(self._arrivals)

    def put(self, arrival: Arrival) -> None:
        self._arrivals.append(arrival)
        self._bytes += arrival.size
        if len(self._arrivals) > 2 * _STEP_MESSAGES or self._bytes > 2 * _STEP_BYTES:
            self._paused = arrival.session
            arrival.session.pause()

    def take(self) -> list[Arrival]:
        taken: list[Arrival] = []
        floor = self._bytes - _STEP_BYTES
        while self._arrivals and len(taken) < _STEP_MESSAGES and self._bytes > floor:
            taken.append(self._arrivals.popleft())
            self._bytes -= taken[-1].size
        if self._paused:
            self._paused.resume()
            self._paused = None
        return taken


class Outbox:
    """A retained message replaces any that still waits for its topic, which bounds the queue."""

    def __init__(self, connection: int) -> None:
        self.connection = connection
        self._urgent: OrderedDict[object, Publication] = OrderedDict()
        self._later: OrderedDict[object, Publication] = OrderedDict()
        self._serial, self._filled = count(), asyncio.Event()
        self.drained = asyncio.Event()

    def __len__(self) -> int:
        return len(self._urgent) + len(self._later)

    def extend(self, publications: Iterable[Publication], *, urgent: bool = True) -> None:
        queue = self._urgent if urgent else self._later
        for publication in publications:
            self._later.pop(publication.topic, None)
            queue[publication.topic if publication.retain else next(self._serial)] = publication
        if len(self):
            self._filled.set()
            self.drained.clear()

    def drop_backlog(self) -> None:
        self._later.clear()

    async def send(self, session: Session) -> None:
        while True:
            queue = self._urgent or self._later
            if queue:
                await session.publish([queue.popitem(last=False)[1] for _ in range(min(WINDOW, len(queue)))])
            else:
                self.drained.set()
                self._filled.clear()
                await self._filled.wait()
