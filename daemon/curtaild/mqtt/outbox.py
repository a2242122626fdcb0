"""What waits to be published on one connection, and what the broker has yet to confirm."""

import asyncio
import itertools
from collections import OrderedDict, deque
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field

from curtaild.log import log
from curtaild.mqtt.outgoing import Publication
from curtaild.mqtt.session import Session
from curtaild.mqtt.trials import Vetting

_WINDOW = 100  # more at once is slower, and some brokers take no more
_FIRST_WAIT_S, _LONGEST_WAIT_S = 2.0, 30.0
_TRIES_OF_NEWS = 5  # a refusal or an echo is then given up. A command or a status never is.
_NUMBERS_KEPT = 3  # of one publication's tries, in case an earlier one is confirmed late

_Slot = str | int  # a newer publication takes the place of an older one in the same slot


class Unanswered(ConnectionError):
    """We gave the connection up. The broker did not hang up."""


@dataclass
class _Flight:
    slot: _Slot
    publication: Publication
    due: float = 0.0
    tries: int = 0
    mids: deque[int] = field(default_factory=deque)


class Outbox:
    """Since the newer replaces the older, the queue is bounded, and nothing stale is ever sent again."""

    def __init__(
        self, connection: int, session: Session, vetting: Vetting, unanswered: set[str], per_second: float | None
    ) -> None:
        """`unanswered` has the topics that earlier connections left unconfirmed, and is kept up to date."""
        self.connection, self._session, self._vetting, self._unanswered = connection, session, vetting, unanswered
        self._parked: dict[_Slot, Publication] = {}  # the broker hangs up on these for now
        self._spacing_s = 1 / per_second if per_second else None
        self._urgent: OrderedDict[_Slot, Publication] = OrderedDict()
        self._later: OrderedDict[_Slot, Publication] = OrderedDict()
        self._flights: dict[_Slot, _Flight] = {}
        self._by_mid: dict[int, _Flight] = {}
        self._serial, self._changed = itertools.count(), asyncio.Event()
        self.drained = asyncio.Event()
        session.on_confirmed = self._confirmed

    def __len__(self) -> int:
        return len(self._urgent) + len(self._later)

    @property
    def overdue(self) -> int:
        """How many have had to be sent again, and are still not confirmed."""
        return sum(flight.tries > 1 for flight in self._flights.values())

    def unconfirmed_topics(self) -> list[str]:
        return [flight.publication.topic for flight in self._flights.values()]

    def extend(self, publications: Iterable[Publication], *, urgent: bool = True) -> None:
        queue = self._urgent if urgent else self._later
        for publication in publications:
            slot = publication.topic if publication.retain else publication.replaces or next(self._serial)
            self._later.pop(slot, None)
            self._parked.pop(slot, None)
            queue[slot] = publication
        # Those that have had a turn go last, so that a broker which confirms nothing is still sent everything.
        for slot in self._unanswered & queue.keys():
            queue.move_to_end(slot)
        if len(self):
            self._changed.set()
            self.drained.clear()

    def drop_backlog(self) -> None:
        self._later.clear()

    async def send(self) -> None:
        """Until cancelled. One that is not confirmed is sent again, and holds up no other."""
        loop = asyncio.get_running_loop()
        while True:
            self._changed.clear()
            for flight in [flight for flight in self._flights.values() if flight.due <= loop.time()]:
                await self._send_again(flight)
            overdue = self.overdue
            if overdue >= _WINDOW:
                self._unanswered.update(self.unconfirmed_topics())
                raise Unanswered(f"it has left {overdue:,} publishes unconfirmed")
            if due_again := [own for own in self._parked.values() if not self._vetting.is_refused(own.topic)]:
                self.extend(due_again)
            for _ in range(min(len(self), _WINDOW - len(self._flights) + overdue)):
                await self._send_next()
            if not (self._flights or len(self) or self._parked):
                self.drained.set()
            elif len(self) and len(self._flights) - overdue <= _WINDOW // 2:
                await asyncio.sleep(0)
                continue
            due = [flight.due for flight in self._flights.values()] + [loop.time() + 1] * bool(self._parked)
            with suppress(TimeoutError):
                async with asyncio.timeout_at(min(due, default=None)):
                    await self._changed.wait()

    async def _send_next(self) -> None:
        if not len(self):
            return
        slot, publication = (self._urgent or self._later).popitem(last=False)
        if older := self._flights.get(slot):
            self._land(older)
        vetted = await self._vetting.vet(publication) if self._vetting.is_doubtful(publication.topic) else publication
        if vetted is not None:
            self._flights[slot] = _Flight(slot, vetted)
            await self._transmit(self._flights[slot])
        elif isinstance(slot, str) and self._vetting.is_refused(publication.topic) and slot not in self._urgent:
            self._parked[slot] = publication

    async def _send_again(self, flight: _Flight) -> None:
        if self._flights.get(flight.slot) is not flight:  # confirmed meanwhile
            return
        if isinstance(flight.slot, int) and flight.tries >= _TRIES_OF_NEWS:
            self._land(flight)
            return
        if flight.tries == 1:
            log.warning(f"The broker has not confirmed a publish to {flight.publication.topic}; sending it again.")
        if len(flight.mids) == _NUMBERS_KEPT:
            self._forget(flight.mids.popleft())
        await self._transmit(flight)

    async def _transmit(self, flight: _Flight) -> None:
        mid = self._session.publish(flight.publication)
        self._by_mid[mid] = flight
        flight.mids.append(mid)
        flight.due = asyncio.get_running_loop().time() + min(_FIRST_WAIT_S * 2 ** min(flight.tries, 8), _LONGEST_WAIT_S)
        flight.tries += 1
        if self._spacing_s:
            await asyncio.sleep(self._spacing_s)

    def _confirmed(self, mid: int) -> None:
        if flight := self._by_mid.pop(mid, None):
            flight.mids.remove(mid)
            self._unanswered.discard(flight.publication.topic)
            self._land(flight)
            if not (self._flights or len(self)):
                self._unanswered.clear()
            self._changed.set()

    def _land(self, flight: _Flight) -> None:
        del self._flights[flight.slot]
        for mid in flight.mids:
            self._forget(mid)

    def _forget(self, mid: int) -> None:
        del self._by_mid[mid]
        self._session.forget(mid)
