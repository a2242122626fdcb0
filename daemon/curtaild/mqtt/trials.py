"""Publish over a short connection of its own, where a broker that hangs up in answer does no harm."""

import asyncio
import re
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from enum import Enum
from urllib.parse import quote

import aiomqtt
from paho.mqtt.client import MQTTMessage

from curtaild.mqtt.endpoint import Brokers, Endpoint
from curtaild.mqtt.outgoing import Publication
from curtaild.mqtt.session import Session

_PATIENCE_S = 2
_DROPS = 2  # with a topic unconfirmed, which make it doubtful; and of trials, which make it refused
_REFUSED_FOR_S = 30
_SPACES = " "  # stands for all topics with white space, which a broker takes or refuses alike: NATS refuses them


class Trial(Enum):
    PASSED = "passed"
    NO_ANSWER = "no answer"
    HUNG_UP = "hung up"
    NO_CONNECTION = "no connection"


async def try_publishing(endpoint: Endpoint, name: str, publication: Publication, *, round_trip: bool) -> Trial:
    """It passes once the broker has confirmed it or, for a `round_trip`, has sent it back."""
    passed, outcome = asyncio.Event(), Trial.NO_CONNECTION

    def receive(_: Session, message: MQTTMessage) -> None:
        if message.payload == publication.payload:
            passed.set()

    async def serve(session: Session) -> None:
        nonlocal outcome
        outcome = Trial.HUNG_UP  # unless this gets to its end
        if not round_trip:
            session.on_confirmed = lambda _: passed.set()
        session.publish(publication)
        with suppress(TimeoutError):
            await asyncio.wait_for(passed.wait(), _PATIENCE_S)
        outcome = Trial.PASSED if passed.is_set() else Trial.NO_ANSWER

    own = replace(endpoint, client_id=f"{endpoint.client_id}-{name}", durable=False, will=None)
    with suppress(aiomqtt.MqttError, OSError, ValueError):
        await Session(own, receive).run([publication.topic] if round_trip else [], serve)
    return outcome


class Vetting:
    """Keeps a message that the broker hangs up on from doing that to every new connection."""

    def __init__(self, brokers: Brokers) -> None:
        self._brokers = brokers
        self._drops: dict[str, int] = {}  # by topic: how many connections in a row were lost with it unconfirmed
        self._spaces_pass = False
        self._refused_until: dict[str, float] = {}

    def connection_lost(self, unconfirmed: Iterable[str]) -> None:
        doubtful = {topic: drops for topic, drops in self._drops.items() if drops >= _DROPS}
        self._drops = doubtful | {topic: self._drops.get(topic, 0) + 1 for topic in unconfirmed}

    def _kind(self, topic: str) -> str:
        return _SPACES if not self._spaces_pass and _has_space(topic) else topic

    def is_doubtful(self, topic: str) -> bool:
        return self._kind(topic) == _SPACES or self._drops.get(topic, 0) >= _DROPS

    async def vet(self, publication: Publication) -> Publication | None:
        """What is left to publish of a doubtful one: itself, a stand-in, or nothing."""
        kind = self._kind(publication.topic)
        if not self.is_refused(kind):
            outcome = await self._try(publication)
            if outcome is not Trial.HUNG_UP:
                self._spaces_pass |= kind == _SPACES
                self._drops.pop(publication.topic, None)
                self._refused_until.pop(kind, None)
                return None if outcome is Trial.PASSED else publication
            self._refused_until[kind] = time.monotonic() + _REFUSED_FOR_S
        if kind != _SPACES:
            return None
        return publication._replace(topic=re.sub(r"\s", lambda space: quote(space[0]), publication.topic))

    async def _try(self, publication: Publication) -> Trial:
        for _ in range(_DROPS):
            outcome = await try_publishing(self._brokers.current, "trial", publication, round_trip=False)
            if outcome is not Trial.HUNG_UP:
                break
        return outcome

    def is_refused(self, topic: str, grace_s: float = 0) -> bool:
        return topic in self._refused_until and time.monotonic() < self._refused_until[topic] + grace_s

    def problems(self) -> list[str]:
        """A problem outlasts its refusal, until the next trial has had its say."""
        refused = [kind for kind in self._refused_until if kind != _SPACES and self.is_refused(kind, _REFUSED_FOR_S)]
        return [_in_words(kind) for kind in refused[:5]]

    def warnings(self) -> list[str]:
        return [_in_words(_SPACES)] if _SPACES in self._refused_until else []


def _has_space(topic: str) -> bool:
    return len(topic.split()) > 1 or topic[-1].isspace()


def _in_words(kind: str) -> str:
    if kind == _SPACES:
        return "The broker hangs up on topics with a space, so ids are published with %20 in its place."
    return f"The broker hangs up on what is published to {kind}, so that is not sent; check its access list and limits."
