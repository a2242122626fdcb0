"""What both versions of OpenADR come down to: goals over time, cut into triggers of at most a day."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from curtaild.calendar import DAY, Calendar
from curtaild.mqtt.schemas import MOST_TARGET_KW
from curtaild.parsing.errors import quoted
from curtaild.parsing.times import LATEST
from curtaild.programme.messages import Trigger
from curtaild.triggers.openadr.settings import Ven

FOREVER = 2**40
Kind = Literal["cap", "relative", "level"]
KINDS: tuple[Kind, ...] = ("cap", "relative", "level")  # of several signals for one time, the most exact counts
_MOST_STEPS_A_DAY = 1440
_AHEAD_S = 2 * DAY


class Unsupported(ValueError):
    """A valid signal that we do not act on, and will not guess at."""


class Step(NamedTuple):
    start: int
    end: int
    kw: float  # a reduction, or a limit


def goal_kw(kind: Kind, value: object, to_kw: float, settings: Ven) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e15:
        raise ValueError(f"the value {quoted(value)} is not a number")
    if kind == "level":
        if value not in range(len(settings.levels_kw)) and value != 0:
            raise Unsupported(f"levels_kw has no entry for SIMPLE level {value:g}")
        return settings.levels_kw[int(value)] if settings.levels_kw else 0
    kw = value * to_kw * (-1 if kind == "relative" and settings.shed_sign == "negative" else 1)
    if kind == "relative" and kw < 0:
        raise Unsupported(f"the relative setpoint {value:g} asks for more load, as shed_sign is {settings.shed_sign}")
    if abs(kw) > MOST_TARGET_KW:
        raise ValueError(f"{kw:g} kW is beyond the limit of {MOST_TARGET_KW:,}")
    return kw + 0.0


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
    group: str | None = None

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
        first = max((now - self.start) // DAY, 0)
        return range(
            first, min(max(first, (now + _AHEAD_S - self.start) // DAY) + 1, math.ceil((self.end - self.start) / DAY))
        )

    def trigger(self, window: int, calendar: Calendar, not_before: int | None = None) -> Trigger | None:
        """With no id yet. None if nothing is asked on that day."""
        first = self.start + window * DAY
        steps = list(self._between(max(first, not_before or first), min(first + DAY, self.end)))
        asking = [step for step in steps if self.is_cap or step.kw]
        if not asking:
            return None
        start, end = min(step.start for step in asking), max(step.end for step in asking)
        by_second = np.full(end - start, np.inf if self.is_cap else 0.0)
        for step in steps:
            by_second[max(step.start - start, 0) : max(step.end - start, 0)] = step.kw
        parts = np.split(by_second, calendar.edges(calendar.slots(start, end))[1:-1] - start)
        goals = [round(float(part.min() if self.is_cap else part.mean()), 6) for part in parts]
        goals = goals[:1] if len(set(goals)) == 1 else goals
        limits = tuple(None if goal == np.inf else goal for goal in goals) if self.is_cap else None
        targets = None if self.is_cap else tuple(goals)
        return Trigger("", start, end, targets, limit_kw=limits, priority=self.priority, group=self.group)
