"""What an event asks: when, of whom, and how much."""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import Bools, Floats, Ints
from curtaild.calendar import DAY, HOUR, Calendar
from curtaild.metering.series import overlap
from curtaild.programme.messages import Refused, Trigger

LONGEST_EVENT_S = 7 * DAY


@dataclass(frozen=True)
class Goal:
    """It holds until the next."""

    since: int
    kw: float | None  # a reduction, or a limit on the load; None is no limit


@dataclass(frozen=True)
class Pause:
    """Where a running event was put off."""

    since: int
    until: int


@dataclass(frozen=True)
class Terms:
    start: int  # settlement runs from here
    begins: int  # dispatch runs from here, which is later than `start` when a running event was put off
    end: int
    trigger: Trigger | None = None  # None for an imported event, and for a cancellation that came first
    goals: tuple[Goal, ...] = ()
    pauses: tuple[Pause, ...] = ()

    @property
    def is_cap(self) -> bool:
        return self.trigger is not None and self.trigger.is_cap

    def paused(self, edges: Ints) -> Bools:
        """The steps that lie wholly where the event was put off."""
        since, until = np.array([each.since for each in self.pauses]), np.array([each.until for each in self.pauses])
        return np.asarray(overlap(edges, since, until).sum(1) > 1 - 1e-5)

    @property
    def running_s(self) -> int:
        put_off_s = sum(max(min(each.until, self.end) - each.since, 0) for each in self.pauses)
        return self.end - self.start - put_off_s

    def capped_s(self, edges: Ints) -> Floats:
        """How much of each step lies under a limit."""
        times = np.minimum([*(goal.since for goal in self.goals), self.end], self.end)
        limited = np.array([goal.kw is not None for goal in self.goals])
        return np.asarray(overlap(edges, times[:-1], times[1:]) @ limited * np.diff(edges))

    def goal_kw(self, edges: Ints) -> Floats:
        """The mean target in each step or, under a cap, the lowest limit (infinite for none)."""
        times = np.minimum([*(goal.since for goal in self.goals), self.end], self.end)
        shares = overlap(edges, times[:-1], times[1:])
        goals_kw = np.array([np.inf if goal.kw is None else goal.kw for goal in self.goals])
        if self.is_cap:
            return np.asarray(np.where(shares > 0, goals_kw, np.inf).min(1, initial=np.inf))
        return np.asarray(shares @ goals_kw)


def terms_of(trigger: Trigger, earlier: Terms | None, now: int, calendar: Calendar) -> Terms:
    """A trigger's terms, or raises Refused. What has already run under `earlier` keeps its start and its goals."""
    begun = earlier if earlier and earlier.start <= now else None
    if trigger.start is not None:
        begins = trigger.start
    else:
        begins = min(begun.begins, now) if begun else now
    goals, end = _goals(trigger, begins, calendar), max(trigger.end, now)
    if begun and begun.is_cap != trigger.is_cap:
        raise Refused("a running event cannot change between a target and limit_kw: cancel it and send a new one")
    if begun and trigger.end - begun.start > LONGEST_EVENT_S:
        raise Refused(f"an event may last at most {LONGEST_EVENT_S // DAY} days from its first start")
    if begun is None or begun.start == now:
        return Terms(begins, begins, end, trigger, tuple(goals))

    pauses = [Pause(pause.since, min(pause.until, now)) for pause in begun.pauses]
    if begins > now:
        pauses.append(Pause(now, begins))
        present = Goal(now, None if trigger.is_cap else 0.0)
    else:
        present = Goal(now, [goal for goal in goals if goal.since <= now][-1].kw)
    past, future = [goal for goal in begun.goals if goal.since < now], [goal for goal in goals if goal.since > now]
    return Terms(begun.start, begins, end, trigger, (*past, present, *future), tuple(pauses))


def _goals(trigger: Trigger, start: int, calendar: Calendar) -> list[Goal]:
    if trigger.end - start > LONGEST_EVENT_S:
        raise Refused(f"an event may last at most {LONGEST_EVENT_S // DAY} days")
    if trigger.target_kwh is not None:
        return [Goal(start, trigger.target_kwh * HOUR / max(trigger.end - start, 1))]
    values, slots = trigger.target_kw or trigger.limit_kw or (), calendar.slots(start, trigger.end)
    if len(values) == len(slots):
        times = [start, *calendar.edges(slots)[1:-1].tolist()]
    elif len(values) in (1, calendar.count(trigger.end - start)):
        times = [start + step * calendar.interval_s for step in range(len(values))]
    else:
        raise Refused(
            f"the list has {len(values)} values, but the event covers {len(slots)} intervals "
            f"of {calendar.interval_s // 60} minutes"
        )
    return [Goal(since, kw) for since, kw in zip(times, values, strict=True)]
