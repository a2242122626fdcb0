"""The daemon's two connections. They turn the broker into an ordered stream of inputs, and publish for the engine."""

import asyncio
import itertools
import re
from collections.abc import Callable, Coroutine, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from curtaild.log import log
from curtaild.mqtt.connection import Connection
from curtaild.mqtt.endpoint import Endpoint
from curtaild.mqtt.inbox import Arrival
from curtaild.mqtt.links import Dispensable, Link, Ready
from curtaild.mqtt.outbox import Outbox, Unanswered
from curtaild.mqtt.outgoing import DaemonPayload, Publication, Topics, encoded
from curtaild.mqtt.session import Session
from curtaild.mqtt.settings import Mqtt
from curtaild.mqtt.trials import Trial, Vetting
from curtaild.programme.words import counted

_BACKLOG_S = 3  # after connecting, dispatch waits at most this long for what the broker kept
_POLL_S = 0.01
_FLUSH_S = 3
_MOST_HELD = 1000


def presence(topics: Topics, state: Literal["online", "offline"]) -> Publication:
    return Publication(topics("status", "daemon"), encoded(DaemonPayload(state=state)))


class Connections:
    """With no topics for the meters' link, there is only the control link."""

    def __init__(
        self,
        settings: Mqtt,
        subscriptions: Mapping[Link, Sequence[str]],
        wake: Callable[[], None],
        permit: Callable[[], bool] = lambda: True,
    ) -> None:
        self._settings, self._brokers, self._topics = settings, settings.brokers(permit), Topics(settings.prefix)
        self._links = {
            link: Connection(
                link,
                self._brokers,
                partial(self._as_client, link, len(subscriptions)),
                topics,
                self._probe_topic(link),
                wake,
            )
            for link, topics in subscriptions.items()
        }
        self._control, self._vetting = self._links[Link.CONTROL], Vetting(self._brokers)
        self._outbox: Outbox | None = None
        self._unanswered: set[str] = set()
        self._numbers = itertools.count(1)
        self._restated = False
        self._held: list[Publication] = []
        self._taken_from = self._control

    @property
    def _endpoint(self) -> Endpoint:
        return self._brokers.current

    def _as_client(self, link: Link, links: int, own: Endpoint) -> Endpoint:
        if link is Link.METERS:
            return replace(own, client_id=f"{own.client_id}-meters")
        name = own.client_id if links > 1 else f"{own.client_id}-replay"
        return replace(own, client_id=name, will=presence(self._topics, "offline"))

    def _probe_topic(self, link: Link) -> str | None:
        """Any account may write these under its own name, by the patterns that keep customers apart."""
        name = self._settings.username or ""
        name = name if re.fullmatch(r"[\w@.-]+", name) else "curtaild"
        return self._topics("meters" if link is Link.METERS else "replies", name) if self._settings.probe else None

    @property
    def connected(self) -> bool:
        return self._restated and all(own.session for own in self._links.values())

    def in_words(self) -> str:
        return f"Connected to {self._endpoint}" if self.connected else f"No connection to {self._endpoint}"

    @property
    def overdue(self) -> int:
        return max(len(self._unanswered), 0 if self._outbox is None else self._outbox.overdue)

    def problems(self) -> list[str]:
        """What keeps messages from getting through, although there is a connection."""
        found = self._vetting.problems()
        if overdue := self.overdue:
            found.append(f"The broker has not confirmed {counted(overdue, 'message')}, sent more than once.")
        if refused := [topic for topic in self._refused() if not isinstance(topic, Dispensable)]:
            found.append(f"The broker refused the subscription to {', '.join(refused)}.")
        return found + ([] if self._heard else self._lost_probes())

    def warnings(self) -> list[str]:
        found = self._vetting.warnings() + (self._lost_probes() if self._heard else [])
        refused: list[str] = [topic for topic in self._refused() if isinstance(topic, Dispensable)]
        if (own := self._topics("status", "daemon")) in refused:
            refused.remove(own)
            found.append(f"A former leader's will could leave the status offline. Let the daemon's account read {own}.")
        if refused:
            found.append(
                f"Devices' own state cannot be read. Let the daemon's account subscribe to {', '.join(refused)}."
            )
        if any(own.session and own.round_trip is Trial.NO_CONNECTION for own in self._links.values()):
            found.append(
                "The round trip is not proven: the broker took no connection for the probe. Allow client ids that "
                f"start with {self._endpoint.client_id}, or set mqtt.probe = false."
            )
        return found

    def _refused(self) -> list[str]:
        return sorted(topic for own in self._links.values() if own.session for topic in own.session.refused)

    @property
    def _heard(self) -> bool:
        """Then the prefix is right, and it is only the probe that the access list denies."""
        return any(own.heard for own in self._links.values())

    def _lost_probes(self) -> list[str]:
        failed = (Trial.NO_ANSWER, Trial.HUNG_UP)
        lost = [str(own.probe_topic) for own in self._links.values() if own.session and own.round_trip in failed]
        if not lost:
            return []
        return [
            f"A message to {' and '.join(lost)} did not come back, so others may not get through either. Check "
            "mqtt.prefix against the broker's access list, and let the daemon read and write there."
        ]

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
                self._taken_from = self._links[link]
                return arrivals
        return []

    def acknowledge(self, arrivals: list[Arrival]) -> None:
        """Those that `take` gave last."""
        self._taken_from.acknowledge(arrivals)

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
        yield self._control.keep(self._send, quiet=lambda: False)
        if meters := self._links.get(Link.METERS):
            yield meters.keep(lambda _: asyncio.Future(), quiet=lambda: self._outbox is None)

    async def _send(self, session: Session) -> None:
        await self._caught_up()
        self._outbox = outbox = Outbox(
            next(self._numbers), session, self._vetting, self._unanswered, self._settings.publishes_per_second
        )
        self._control.tell(session, Ready(outbox.connection))
        try:
            await outbox.send()
        except BaseException as error:
            self._vetting.connection_lost([] if isinstance(error, Unanswered) else outbox.unconfirmed_topics())
            raise
        finally:
            self._outbox, self._restated = None, False

    async def _caught_up(self) -> None:
        """Wait, but not for long, until what the broker kept for us has been taken."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_BACKLOG_S):
                while self.backlog or not all(own.caught_up for own in self._links.values()):
                    await asyncio.sleep(_POLL_S)
