"""When each report that an OpenADR 3 event asks for is due, and which intervals it covers."""

from typing import NamedTuple

from curtaild.calendar import DAY, MINUTE, Calendar
from curtaild.triggers.openadr.v3 import Descriptor, Event, Schedule, Span

_MOST_INTERVALS = 2000
LONGEST_S = 7 * DAY  # of one report
_OWN_PACE_S = 15 * MINUTE


def _span(when: Schedule, index: int, implied: bool) -> Span | None:
    """The event's intervals by number, going round again where they repeat or are only implied."""
    turn, place = divmod(index, len(when.spans))
    period_s = when.period_s or (when.spans[0].end - when.spans[0].start if implied else 0)
    start, end, interval = when.spans[place]
    start, end = start + turn * period_s, end + turn * period_s
    if implied and not when.period_s:
        return Span(start, end, interval.model_copy(update={"id": index}))
    return Span(start, min(end, when.end), interval) if (period_s or not turn) and start < when.end else None


class Due(NamedTuple):
    time: int
    spans: list[Span]
    number: int


def nth_report(event: Event, when: Schedule, asked: Descriptor, number: int) -> Due | None:
    """When a report is due, and its intervals (User Guide, 7.5). None once there are no more."""
    count, implied = len(when.spans), not event.intervals
    size = min(asked.num_intervals if asked.num_intervals > 0 else count, _MOST_INTERVALS)
    every = asked.frequency if asked.frequency > 0 else size
    if 0 <= asked.repeat <= number:
        return None
    if asked.historical:
        # Repeated reports with no first interval named begin as soon as one is full.
        usual = (max(count, size) if asked.repeat == 1 else min(every, size)) - 1
        last = (asked.start_interval if asked.start_interval >= 0 else usual) + number * every
        indices = range(max(last - size + 1, 0), last + 1)
    else:
        first = max(asked.start_interval, 0) + number * every
        indices = range(first, first + size)
    spans = [span for index in indices if (span := _span(when, index, implied))]
    if not spans or (number and asked.historical and _span(when, max(indices[-1] - every + 1, 0), implied) is None):
        return None
    return Due(max(span.end for span in spans) if asked.historical else spans[0].start, spans, number)


def at_own_pace(when: Schedule, asked: Descriptor) -> bool:
    """Where the timing is left to the VEN, or an interval's end is too far off to wait for."""
    return (asked.frequency == 0 and asked.repeat != 1) or any(end - start > LONGEST_S for start, end, _ in when.spans)


def _pace_s(calendar: Calendar) -> int:
    return calendar.interval_s * calendar.count(_OWN_PACE_S)


def first_paced_since(when: Schedule, calendar: Calendar, moment: int) -> int:
    return max((moment - when.start) // _pace_s(calendar) - 1, 0)


def nth_paced_report(when: Schedule, asked: Descriptor, calendar: Calendar, number: int) -> Due | None:
    """One for each quarter-hour or so, under the ids of the intervals that it lies in. It may have none."""
    first = calendar.start(calendar.slot(when.start)) + number * _pace_s(calendar)
    last = min(first + _pace_s(calendar), when.end)
    if first >= when.end or (asked.frequency == 0 and 1 < asked.repeat <= number):
        return None
    turns = {(moment - when.start) // when.period_s for moment in (first, last)} if when.period_s else {0}
    spans = [
        Span(max(start + shift, first), min(end + shift, last), interval)
        for shift in sorted(max(turn, 0) * (when.period_s or 0) for turn in turns)
        for start, end, interval in when.spans
        if start + shift < last and end + shift > first
    ]
    return Due(last if asked.historical else first, spans, number)
