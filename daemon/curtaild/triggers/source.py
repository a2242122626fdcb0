"""What a source of triggers provides, and what the daemon lends it."""

from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from curtaild.dispatch.dispatcher import Dispatcher
from curtaild.parsing.settings import Secret, Tls

Result = TypeVar("Result")


class Documents(Protocol):
    def all(self, kind: str) -> dict[str, Any]: ...


@dataclass(frozen=True)
class Host:
    """The engine's side. It is for use in the engine's thread only."""

    dispatcher: Dispatcher
    stored: Documents  # may be read only while a bridge is being opened
    save: Callable[[str, str, object], None]  # kind, key, body; with the next commit
    refuse: Callable[[str, str], None]  # topic, reason
    installation: str  # tells this daemon from others that have the same settings for the source


class Bridge:
    """A source's state, which lives in the engine's thread and is committed with the decisions."""

    topic: str | None = None  # a filter on our own broker

    def receive(self, payload: bytes, *, retained: bool, waited: bool) -> None:
        """Take a message on `topic`, or raise Refused. One that `waited` was kept by the broker for a while."""

    def catch_up(self) -> None:
        """Do what has fallen due. Called whenever the time has moved."""

    def warnings(self) -> list[str]:
        """For the daemon's health."""
        return []


class Line(Protocol):
    """From a source's task on the event loop to its bridge."""

    async def change(self, work: Callable[[Any], Result]) -> Result:
        """Run `work` on the bridge. What it changed is committed by the time this returns."""

    async def read(self, work: Callable[[Any], Result]) -> Result: ...

    def count_error(self) -> None: ...


class TriggerSource(Tls):
    """A source's table of the configuration, which also says how to start it."""

    def secrets(self) -> list[Secret]:
        return []

    def open_bridge(self, host: Host) -> Bridge:
        raise NotImplementedError

    def client(self, line: Line) -> Coroutine[Any, Any, None] | None:
        """A task that talks to the utility until it is cancelled, if the source has one."""
        return None
