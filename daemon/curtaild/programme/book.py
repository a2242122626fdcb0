"""All events, and the spells in them."""

from collections.abc import Iterable

import numpy as np

from curtaild.arrays import Bools, Records
from curtaild.calendar import HOUR, Calendar
from curtaild.programme.events import Event
from curtaild.programme.spells import SPELL


class Book:
    """All events, by id."""

    def __init__(self, calendar: Calendar, events: Iterable[Event] = ()) -> None:
        self.calendar = calendar
        self.events = {event.id: event for event in events}

    def open(self) -> list[Event]:
        """The scheduled and the active, the first claim on customers first."""
        return sorted((event for event in self.events.values() if event.is_open), key=lambda event: event.rank)

    def unused_id(self, stem: str) -> str:
        name, number = stem, 1
        while name in self.events:
            name = f"{stem}.{(number := number + 1)}"
        return name

    def near(self, start: float, end: float) -> list[Event]:
        """The events that may have a spell within [start, end), in order of start."""
        found = (event for event in self.events.values() if event.end + HOUR > start and event.touches_before(end))
        return sorted(found, key=lambda event: (event.start, event.id))

    def spells(self, start: float, end: float) -> Records:
        spells = np.concatenate([np.empty(0, SPELL), *(event.served for event in self.near(start, end))])
        within: Records = spells[(spells["start"] < end) & (spells["end"] > start)]
        return within

    def called_on(self, day: int, customers: int) -> Bools:
        called = np.zeros(customers, bool)
        called[self.spells(self.calendar.midnight(day), self.calendar.midnight(day + 1))["customer"]] = True
        return called
