"""An event is its terms, its progress, and what was last worked out from the two."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from curtaild.arrays import Ints, Records, distinct
from curtaild.programme.fleet import Fleet
from curtaild.programme.messages import Status, Trigger
from curtaild.programme.parts import Part
from curtaild.programme.spells import no_spells
from curtaild.programme.states import TRANSITIONS, Cause, State
from curtaild.programme.terms import Terms


@dataclass
class Progress:
    """What has happened. None of it can be worked out again."""

    state: State = "scheduled"
    spells: Records = field(default_factory=no_spells)
    opted_out: set[int] = field(default_factory=set)
    sent: Trigger | None = None  # the latest from the event's sender, where an operator has revised it since
    operator_revision: int = 0
    through_api: bool = False  # its sender came that way
    reviewed_at: int | None = None  # when the plan was last looked at; None until it has been, and after a change
    replanned_at: int | None = None  # when it last changed, under the present terms
    reached: int | None = None  # the latest time it has run to, which a clock that steps back does not undo
    ineligibility_at_start: Ints | None = None  # by customer
    members: Ints | None = None  # its group when it closed, so that a later customers file rewrites no result
    closing_kwh: float | None = None  # delivery as it stood at the end, before any late reading
    learned: bool = False
    taught: int = 0  # how many customers' estimates it changed
    parts: dict[int, Part] | None = None  # of a parent's event, by portfolio


@dataclass
class Cached:
    """What the latest review and settlement found. The next ones replace it."""

    reason: str = ""
    needed_kw: float = 0.0
    expected_kw: float = 0.0
    shortfall_kw: float = 0.0
    spare_kw: float | None = None
    free_load_kw: float | None = None
    status: Status | None = None  # as last published
    status_terms: Terms | None = None  # under which it was published, if that was since the daemon started
    stale: bool = False  # something has happened that the status does not show


class Bulk(NamedTuple):
    """The parts of an event's progress that grow with the fleet."""

    spells: Records
    ineligibility_at_start: Ints | None
    members: Ints | None


@dataclass(eq=False)
class Event:
    id: str
    terms: Terms
    progress: Progress = field(default_factory=Progress)
    cached: Cached = field(default_factory=Cached)
    _fetch: Callable[[], Bulk] | None = None  # while the bulk is out of memory

    def set_aside(self, fetch: Callable[[], Bulk]) -> None:
        """Drop the bulk, which is stored as it stands, until it is needed."""
        progress, self._fetch = self.progress, fetch
        progress.spells, progress.ineligibility_at_start, progress.members = no_spells(), None, None

    def recall(self) -> Progress:
        """The progress, with its bulk."""
        if self._fetch:
            self.progress.spells, self.progress.ineligibility_at_start, self.progress.members = self._fetch()
            self._fetch = None
        return self.progress

    @property
    def holds_anyone(self) -> bool:
        return bool(self.progress.spells["open"].any())

    @classmethod
    def supposed(
        cls, start: int, end: int, group: str | None = None, customers: tuple[str, ...] | None = None
    ) -> "Event":
        """One that is in no book, for asking what would hold if there were an event then."""
        return cls("", Terms(start, start, end, Trigger("", start, end, group=group, customers=customers)))

    def move(self, cause: Cause) -> None:
        self.progress.state = TRANSITIONS[self.state][cause]

    def review_soon(self) -> None:
        self.progress.reviewed_at = None

    def latest(self, now: int) -> int:
        """The present or, if the clock has stepped back, the time that the event had reached."""
        return now if self.progress.reached is None else max(now, self.progress.reached)

    def touches_before(self, moment: float) -> bool:
        """With a lead, a spell may begin before the event, but never before the first command was sent."""
        return self.start < moment or (len(self.spells) > 0 and self.spells["told"][0] < moment)

    @property
    def state(self) -> State:
        return self.progress.state

    @property
    def is_open(self) -> bool:
        return bool(TRANSITIONS[self.state])

    @property
    def spells(self) -> Records:
        return self.recall().spells

    @property
    def served(self) -> Records:
        """The spells, less those taken back before they began."""
        return np.asarray(self.spells[self.spells["end"] > self.spells["start"]])

    @property
    def customers_called(self) -> Ints:
        return distinct(self.spells["customer"][self.spells["end"] > self.spells["start"]])

    @property
    def start(self) -> int:
        return self.terms.start

    @property
    def begins(self) -> int:
        return self.terms.begins

    @property
    def end(self) -> int:
        return self.terms.end

    @property
    def trigger(self) -> Trigger | None:
        return self.terms.trigger

    @property
    def revision(self) -> int:
        """The sender's. An event that came through the API is the operators' own, so theirs count for it too."""
        own = self.progress.operator_revision if self.progress.through_api and self.progress.sent else 0
        return self.trigger.revision + own if self.trigger else 0

    @property
    def is_test(self) -> bool:
        return self.trigger is not None and self.trigger.call_all is not None

    @property
    def is_cap(self) -> bool:
        return self.terms.is_cap

    @property
    def group(self) -> str | None:
        return self.trigger.group if self.trigger else None

    @property
    def named_customers(self) -> tuple[str, ...] | None:
        return self.trigger.customers if self.trigger else None

    def addressed(self, fleet: Fleet) -> Ints:
        """Those of this fleet whom it is for."""
        return fleet.members(self.group, self.named_customers)

    @property
    def priority(self) -> float:
        """Lower wins; an event that states none yields to all that do."""
        return np.inf if self.trigger is None or self.trigger.priority is None else self.trigger.priority

    @property
    def rank(self) -> tuple[float, int, str]:
        return self.priority, self.start, self.id


def members_of(event: Event, fleet: Fleet) -> Ints:
    return event.addressed(fleet) if (members := event.recall().members) is None else members
