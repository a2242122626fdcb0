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
    link: Link
    at: float
    resumed: bool = True  # the broker had kept our session


@dataclass(frozen=True)
class CaughtUp:
    """Every message that follows on this link was published after `as_of`."""

    link: Link
    as_of: float


@dataclass(frozen=True)
class Ready:
    """The control link can publish, and what waited at the broker has been handed over."""

    connection: int  # numbers the control link's connections


@dataclass(frozen=True)
class Disconnected:
    link: Link


@dataclass(frozen=True)
class AllConfirmed:
    """The broker has confirmed everything that the engine has given out."""


LinkChange = Connected | CaughtUp | Ready | Disconnected | AllConfirmed
Incoming = Message | LinkChange

_FRESH_S = 2 * MINUTE


class Links:
    """The connections as the engine knows them. It hears of each change in order with the messages."""

    def __init__(self, caught_up: dict[Link, float]) -> None:
        self.connection: int | None = None  # the one to publish on; None while there is none
        self.caught_up = caught_up

    def take(self, change: LinkChange) -> None:
        match change:
            case Connected(link, at, resumed):
                if not resumed or link not in self.caught_up:  # then nothing waits
                    self.caught_up[link] = at
            case CaughtUp(link, as_of):
                self.caught_up[link] = as_of
            case Ready(connection):
                self.connection = connection
            case Disconnected(Link.CONTROL):
                self.connection = None

    def may_be_old(self, message: Message, now: float) -> bool:
        """MQTT does not say when a message was published, only that it was after the last sign of having caught up."""
        return message.retained or not self.was_recent(message.link, now)

    def was_recent(self, link: Link, now: float) -> bool:
        """Whether it had caught up just now."""
        return now - self.caught_up.get(link, now) <= _FRESH_S


class Dispensable(str):
    """A topic filter that the daemon can do without, if the broker refuses it."""
