"""Faults of our own, kept from taking control away and made known instead."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from curtaild.calendar import HOUR, MINUTE
from curtaild.log import log
from curtaild.mqtt.links import Message
from curtaild.parsing.errors import printable
from curtaild.store.sql import STORE_ERRORS

_PROBLEM_S = 5 * MINUTE  # so long after work last failed, unless it succeeds first
_WARNING_S = HOUR
_MOST_SET_ASIDE = 100


class _Known(NamedTuple):
    words: str
    until: float


class Faults:
    def __init__(self, state_dir: Path) -> None:
        self.total = 0
        self._folder = state_dir / "set-aside"
        self._problems: dict[str, _Known] = {}
        self._warnings: dict[str, _Known] = {}

    @contextmanager
    def __call__(self, work: str) -> Iterator[None]:
        """A fault of the store is let through: nothing may go on that cannot be committed."""
        try:
            yield
        except STORE_ERRORS:
            raise
        except Exception as error:
            self.total += 1
            words = f"{work} failed through a fault in curtaild ({_named(error)})."
            if words not in self.problems():
                log.exception(words)
            self._problems[work] = _Known(words, time.monotonic() + _PROBLEM_S)
        else:
            self._problems.pop(work, None)

    def is_failing(self, work: str) -> bool:
        return work in self._problems and time.monotonic() < self._problems[work].until

    def set_aside(self, message: Message, error: Exception) -> str:
        """Keep a message that could not be handled, and give the reason for its sender."""
        path = self._folder / f"{self.total % _MOST_SET_ASIDE:02}.txt"
        self.total += 1
        with suppress(OSError):
            self._folder.mkdir(exist_ok=True)
            path.write_bytes(message.topic.encode() + b"\n" + message.payload)
        words = f"A message on {message.topic} was set aside in {path}, through a fault in curtaild ({_named(error)})."
        if not self._warnings.get("set aside") or self.total % _MOST_SET_ASIDE == 1:
            log.exception(words)
        self.warn("set aside", words)
        return f"set aside through a fault in curtaild ({type(error).__name__}), and not acted on"

    def warn(self, subject: str, words: str) -> None:
        self._warnings[subject] = _Known(words, time.monotonic() + _WARNING_S)

    def problems(self) -> tuple[str, ...]:
        return _current(self._problems)

    def warnings(self) -> tuple[str, ...]:
        return _current(self._warnings)


def _current(known: dict[str, _Known]) -> tuple[str, ...]:
    for key in [key for key, own in known.items() if own.until < time.monotonic()]:
        del known[key]
    return tuple(own.words for own in known.values())


def _named(error: Exception) -> str:
    return printable(f"{type(error).__name__}: {error}"[:200])
