"""An event: what was asked, who has served when, and where it stands."""

import base64
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from curtaild.arrays import Bools, Floats, Ints, Records
from curtaild.calendar import DAY, HOUR, Calendar
from curtaild.metering.series import overlap
from curtaild.programme.messages import Refused, State, Status, Trigger

LONGEST_EVENT_S = 7 * DAY

# One customer under one command. Stored as is: changing this needs a migration.
SPELL = np.dtype(
    [
        ("customer", "<i4"),
        ("strategy", "<i4"),
        ("told", "<i8"),
        ("start", "<i8"),
        ("end", "<i8"),  # the command's `until`, brought forward by a release
        ("expected_kw", "<f4"),
        ("open", "?"),  # still the customer's latest command
    ]
)


@dataclass(eq=False)
class Event:
    id: str
    state: State
    start: int  # settlement runs from here
    end: int
    begins: int = 0  # later than `start` when a running event was put off
    trigger: Trigger | None = None  # None for an imported event, and for a cancellation that came first
    goal_times: list[int] = field(default_factory=list)  # the goal holds from each of these to the next
    goals_kw: list[float | None] = field(default_factory=list)  # reductions, or limits on the load
    opted_out: set[int] = field(default_factory=set)
    status: Status | None = None
    reviewed: int = 0  # when the plan was last looked at; 0 asks for a look now
    reached: int = 0  # the latest time it has run to, which a clock that steps back does not undo
    pauses: list[list[int]] = field(default_factory=list)  # from and to, where it was put off mid-run
    replanned: int = 0  # when it last changed
    expected_kw: float = 0.0
    needed_kw: float = 0.0
    shortfall_kw: float = 0.0
    reason: str = ""
    stale: bool = False  # readings have come that the status does not show
    closing_kwh: float | None = None  # delivery as it stood at the end, before any late reading
    packed_bars: str = ""
    learned: bool = False
    taught: int = 0  # how many customers' estimates it changed
    spells: Records = field(default_factory=lambda: np.empty(0, SPELL))

    @property
    def is_open(self) -> bool:
        return self.state in ("scheduled", "active")

    @property
    def is_cap(self) -> bool:
        return self.trigger is not None and self.trigger.limit_kw is not None

    @property
    def group(self) -> str | None:
        return self.trigger.group if self.trigger else None

    @property
    def priority(self) -> float:
        """Lower wins; an event that states none yields to all that do."""
        return np.inf if self.trigger is None or self.trigger.priority is None else self.trigger.priority

    @property
    def rank(self) -> tuple[float, int, str]:
        return self.priority, self.start, self.id

    @property
    def served(self) -> Records:
        """The spells, less those taken back before they began."""
        spells: Records = self.spells[self.spells["end"] > self.spells["start"]]
        return spells

    @property
    def bars_at_start(self) -> Ints:
        """Why each customer could not be called when the event began, or OFF. Empty until then."""
        return np.frombuffer(zlib.decompress(base64.b64decode(self.packed_bars)) if self.packed_bars else b"", np.int8)

    @bars_at_start.setter
    def bars_at_start(self, bars: Ints) -> None:
        self.packed_bars = base64.b64encode(zlib.compress(bars.astype(np.int8).tobytes())).decode()

    def goal_kw(self, edges: Ints) -> Floats:
        """The mean target in each step or, under a cap, the lowest limit (infinite for none)."""
        times = np.minimum([*self.goal_times, self.end], self.end)
        shares = overlap(edges, times[:-1], times[1:])
        goals = np.array([np.inf if goal is None else goal for goal in self.goals_kw])
        goal: Floats = np.where(shares > 0, goals, np.inf).min(1, initial=np.inf) if self.is_cap else shares @ goals
        return goal

    def adopt(self, trigger: Trigger, now: int, calendar: Calendar) -> None:
        """Take a trigger's terms. What has already run keeps its start and its goals."""
        begun = self.trigger is not None and self.start <= now and now > 0
        begins = trigger.start if trigger.start is not None else self.begins if begun and self.begins <= now else now
        times, goals = _goals(trigger, begins, calendar)
        if begun and self.is_cap != (trigger.limit_kw is not None):
            raise Refused("a running event cannot change between a target and limit_kw: cancel it and send a new one")
        if begun and trigger.end - self.start > LONGEST_EVENT_S:
            raise Refused(f"an event may last at most {LONGEST_EVENT_S // DAY} days from its first start")
        if begun and self.start < now:
            self.pauses = [[since, min(until, now)] for since, until in self.pauses] + [[now, begins]] * (begins > now)
            past = sum(time < now for time in self.goal_times)
            if begins > now:
                times, goals = [now, *times], [None if self.is_cap else 0.0, *goals]
            current = sum(time <= now for time in times) - 1
            times = [*self.goal_times[:past], now, *times[current + 1 :]]
            goals = self.goals_kw[:past] + goals[current:]
        else:
            self.start = begins
        self.trigger, self.begins, self.end = trigger, begins, max(trigger.end, now)
        self.goal_times, self.goals_kw, self.reviewed, self.replanned = times, goals, 0, 0


def _goals(trigger: Trigger, start: int, calendar: Calendar) -> tuple[list[int], list[float | None]]:
    if trigger.end - start > LONGEST_EVENT_S:
        raise Refused(f"an event may last at most {LONGEST_EVENT_S // DAY} days")
    if trigger.target_kwh is not None:
        return [start], [trigger.target_kwh * HOUR / max(trigger.end - start, 1)]
    goals: list[float | None] = list(trigger.target_kw or trigger.limit_kw or ())
    slots = calendar.slots(start, trigger.end)
    if len(goals) == len(slots):
        return [start, *calendar.edges(slots)[1:-1].tolist()], goals
    if len(goals) in (1, calendar.count(trigger.end - start)):
        return [start + step * calendar.interval_s for step in range(len(goals))], goals
    raise Refused(
        f"the list has {len(goals)} values, but the event covers {len(slots)} intervals "
        f"of {calendar.interval_s // 60} minutes"
    )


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
        found = (event for event in self.events.values() if event.start < end and event.end + HOUR > start)
        return sorted(found, key=lambda event: (event.start, event.id))

    def spells(self, start: float, end: float) -> Records:
        spells = np.concatenate([np.empty(0, SPELL), *(event.served for event in self.near(start, end))])
        within: Records = spells[(spells["start"] < end) & (spells["end"] > start)]
        return within

    def called_on(self, day: int, customers: int) -> Bools:
        called = np.zeros(customers, bool)
        called[self.spells(self.calendar.midnight(day), self.calendar.midnight(day + 1))["customer"]] = True
        return called
