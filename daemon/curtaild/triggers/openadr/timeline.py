"""What both versions of OpenADR come down to: goals over time, cut into triggers of at most a day."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from curtaild.calendar import DAY, Calendar
from curtaild.parsing.times import LATEST
from curtaild.programme.messages import Trigger
from curtaild.triggers.openadr.signals import Gathered, Step, Unsupported
from curtaild.triggers.openadr.targets import Scope

FOREVER = 2**40
_MOST_STEPS_A_DAY = 1440
_AHEAD_S = 2 * DAY


def draw(*names: object) -> float:
    """From 0 to 1: random across VENs and events, and the same after a restart."""
    return int.from_bytes(hashlib.sha256(repr(names).encode()).digest()[:6]) / 2**48


@dataclass(frozen=True)
class Timeline:
    steps: list[Step]  # where two overlap, the later in the list holds
    is_cap: bool
    start: int
    end: int
    period_s: int | None = None  # the steps repeat after this long
    priority: int | None = None
    scope: Scope = field(default_factory=Scope)
    is_order: bool = True  # or else it only tells of a price or an alert, which a setting maps to a level
    is_understood: bool = True  # some signal was, though it may ask for nothing

    def __post_init__(self) -> None:
        if self.start >= LATEST:
            raise ValueError("it starts after the year 2200")
        if self.period_s is not None and len(self.steps) * DAY > _MOST_STEPS_A_DAY * self.period_s:
            raise Unsupported(f"its intervals repeat to more than {_MOST_STEPS_A_DAY:,} values a day")

    def _between(self, first: int, last: int) -> Iterator[Step]:
        if not self.steps:
            return
        turns = (
            range((first - self.start) // self.period_s, (last - self.start) // self.period_s + 1)
            if self.period_s
            else (0,)
        )
        for shift in (turn * (self.period_s or 0) for turn in turns):
            for start, end, kw in self.steps:
                if (own := Step(max(start + shift, first), min(end + shift, last), kw)).end > own.start:
                    yield own

    def windows(self, now: int) -> range:
        """The days of the event, counted from its start, that are running or come next."""
        if not self.is_order and self.start > now + _AHEAD_S:
            return range(0)  # prices come by the thousand
        first = max((now - self.start) // DAY, 0)
        return range(
            first, min(max(first, (now + _AHEAD_S - self.start) // DAY) + 1, math.ceil((self.end - self.start) / DAY))
        )

    def outranks(self, other: "Timeline") -> bool:
        """One with no priority yields to any that has one."""
        return self.priority is not None and (other.priority is None or self.priority < other.priority)

    def trigger(
        self, window: int, calendar: Calendar, not_before: int | None = None, superseding: Sequence["Timeline"] = ()
    ) -> Trigger | None:
        """With no id yet. None if nothing is asked on that day, outside the steps of those `superseding` it."""
        first = self.start + window * DAY
        first, last = max(first, not_before or first), min(first + DAY, self.end)
        steps = list(self._between(first, last))
        if not steps:
            return None
        nothing = np.inf if self.is_cap else 0.0
        for other in superseding:
            steps += [
                step._replace(kw=nothing) for step in other._between(max(first, other.start), min(last, other.end))
            ]
        by_second = np.full(last - first, nothing)
        for step in steps:
            by_second[step.start - first : step.end - first] = step.kw
        asking = np.flatnonzero(by_second != nothing)
        if not len(asking):
            return None
        start, end = first + int(asking[0]), first + int(asking[-1]) + 1
        parts = np.split(
            by_second[start - first : end - first], calendar.edges(calendar.slots(start, end))[1:-1] - start
        )
        goals = [round(float(part.min() if self.is_cap else part.mean()), 6) for part in parts]
        goals = goals[:1] if len(set(goals)) == 1 else goals
        return Trigger(
            id="",
            start=start,
            end=end,
            target_kw=None if self.is_cap else tuple(goals),
            limit_kw=tuple(None if goal == np.inf else goal for goal in goals) if self.is_cap else None,
            priority=self.priority,
            group=self.scope.group,
            customers=self.scope.customers,
        )


def timeline_of(
    found: Gathered, start: int, end: int, period_s: int | None, priority: int | None, scope: Scope
) -> Timeline:
    """Of several signals for one time, the most exact counts."""
    caps, orders = found.of("cap"), found.of("level", "relative")
    # A low price is no order to do nothing, so it holds nothing back.
    mapped = sorted((step for step in found.of("price", "alert") if step.kw), key=lambda step: step.kw)
    if caps and (orders or mapped):
        found.leave_aside("its reductions are left aside, since it also has a limit")
    return Timeline(
        caps or mapped + orders,
        bool(caps),
        start,
        end,
        period_s,
        priority,
        scope,
        bool(caps or orders),
        bool(found.steps),
    )
