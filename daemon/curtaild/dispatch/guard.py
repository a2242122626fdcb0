"""Where a fault of our own stops."""

from contextlib import AbstractContextManager, nullcontext
from typing import Protocol


class Guard(Protocol):
    def __call__(self, work: str) -> AbstractContextManager[object]:
        """Runs `work`, such as "Planning event 'a'". It may swallow an exception, and must then make that known."""


def unguarded(work: str) -> AbstractContextManager[object]:
    """For simulations and commands, where a fault should be seen at once."""
    return nullcontext()
