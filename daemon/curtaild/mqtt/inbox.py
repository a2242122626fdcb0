"""The bounded queue from one connection to the engine."""

from collections import deque
from typing import NamedTuple

from curtaild.mqtt.links import Incoming
from curtaild.mqtt.session import Session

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
