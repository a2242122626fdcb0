"""What comes from the broker's connections, in the order that it happened."""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from curtaild.calendar import MINUTE


class Link(Enum):
    CONTROL = "control"  # triggers and replies in, everything out
    METERS = "meters"  # so that no flood of readings queues ahead of a cancellation


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool = False
    link: Link = Link.CONTROL


@dataclass(frozen=True)
class Connected:
    """The messages that follow are those that the broker kept, up to `BacklogOver`."""

    link: Link
    at: float


@dataclass(frozen=True)
class BacklogOver:
    link: Link


@dataclass(frozen=True)
class Ready:
    """The control link can publish, and what waited at the broker has been handed over."""

    connection: int  # numbers the control link's connections


@dataclass(frozen=True)
class Disconnected:
    link: Link
    at: float


@dataclass(frozen=True)
class AllConfirmed:
    """The broker has confirmed everything that the engine has given out."""


LinkChange = Connected | BacklogOver | Ready | Disconnected | AllConfirmed
Incoming = Message | LinkChange

_LONG_AWAY_S = 2 * MINUTE


class Links:
    """The connections as the engine knows them. It hears of each change in order with the messages."""

    def __init__(self, last_alive: float | None) -> None:
        self.connection: int | None = None  # the one to publish on; None while there is none
        self._lost_at = {} if last_alive is None else dict.fromkeys(Link, last_alive)
        self._with_old_backlog: set[Link] = set()

    def take(self, change: LinkChange) -> None:
        match change:
            case Connected(link, at):
                if at - self._lost_at.get(link, at) > _LONG_AWAY_S:
                    self._with_old_backlog.add(link)
            case BacklogOver(link):
                self._with_old_backlog.discard(link)
            case Ready(connection):
                self.connection = connection
            case Disconnected(link, at):
                self._lost_at[link] = at
                if link is Link.CONTROL:
                    self.connection = None

    def may_be_old(self, message: Message) -> bool:
        return message.retained or message.link in self._with_old_backlog
