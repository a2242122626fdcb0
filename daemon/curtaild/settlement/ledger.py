"""What settlement needs to know."""

from typing import Protocol

from curtaild.calendar import Calendar
from curtaild.programme.book import Book
from curtaild.programme.fleet import Fleet
from curtaild.settlement.profiles import Profiles


class Ledger(Protocol):
    fleet: Fleet
    book: Book
    calendar: Calendar
    profiles: Profiles

    @property
    def now(self) -> int: ...

    @property
    def settles_whole_fleet(self) -> bool:
        """True: every customer of an event's group counts. False: only those called."""
