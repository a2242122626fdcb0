"""The reports that an OpenADR 3 event asks for: when each is due, and what it says."""

from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.calendar import DAY, HOUR
from curtaild.dispatch.portfolio import Portfolio
from curtaild.metering.series import overlap
from curtaild.parsing.errors import quoted
from curtaild.programme.events import Event as CoreEvent
from curtaild.settlement import delivery
from curtaild.triggers.openadr.settings import OpenAdr3
from curtaild.triggers.openadr.v3 import Descriptor, Event, Schedule, Span

_UNITS = {"DEMAND": ("KW",), "USAGE": ("KWH",), "BASELINE": ("KW", "KWH")}
_MOST_RESOURCES = 2000  # beyond this a report is aggregated, whatever was asked
_MOST_INTERVALS = 2000
_LONGEST_S = 7 * DAY


def unsupported(asked: Descriptor) -> str | None:
    units = _UNITS.get(asked.payload_type)
    if units is None or (asked.units or units[0]) not in units:
        return (
            f"the report {quoted(asked.payload_type)}"
            + (f" in {quoted(asked.units)}" if units else "")
            + " is not supported"
        )
    if not asked.historical and asked.payload_type != "BASELINE":
        return f"a forecast of {asked.payload_type} is not supported"
    return None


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


def _means(portfolio: Portfolio, kw: Floats, slots: range, spans: list[Span]) -> tuple[Floats, Floats]:
    """Spans x customers: the mean of what is known, and the share of the span that is."""
    starts, ends = np.array([span.start for span in spans]), np.array([span.end for span in spans])
    weights = overlap(portfolio.calendar.edges(slots), starts, ends).T.astype(float)
    known = weights @ ~np.isnan(kw)
    return weights @ np.nan_to_num(kw) / np.maximum(known, 1e-9), known / np.maximum(
        weights.sum(1, keepdims=True), 1e-9
    )


def report(
    portfolio: Portfolio,
    event: Event,
    asked: Descriptor,
    spans: list[Span],
    members: Ints,
    core: CoreEvent,
    settings: OpenAdr3,
) -> dict[str, Any]:
    """`core` is the event whose baseline applies."""
    calendar, first = portfolio.calendar, min(span.start for span in spans)
    spans = [span._replace(end=min(span.end, first + _LONGEST_S)) for span in spans if span.start < first + _LONGEST_S]
    slots = calendar.slots(first, max(span.end for span in spans))
    if asked.payload_type == "BASELINE":
        kw = delivery.baselines(portfolio, core, slots, members).kw
        bridged = np.zeros(kw.shape, bool)
    else:
        kw, bridged = delivery.bridged(portfolio, slots, members, calendar.day(first))
    values, known = _means(portfolio, kw, slots, spans)
    quality = np.where(known == 0, 2, (known < 0.999) | (_means(portfolio, bridged * 1.0, slots, spans)[0] > 0))
    units = asked.units or _UNITS[asked.payload_type][0]
    if units == "KWH":
        values *= np.array([span.end - span.start for span in spans])[:, None] / HOUR
    names = [portfolio.fleet.ids.names[member][:128] for member in members.tolist()]
    if asked.aggregate or not 0 < len(members) <= _MOST_RESOURCES:
        names, values, quality = (
            ["AGGREGATED_REPORT"],
            values.sum(1, keepdims=True),
            quality.max(1, keepdims=True, initial=0),
        )

    def interval(span: Span, value: float, grade: int) -> dict[str, Any]:
        period = {
            "start": datetime.fromtimestamp(span.start, UTC).isoformat(),
            "duration": f"PT{span.end - span.start}S",
        }
        figure = {"type": asked.payload_type, "values": [round(value, 3)]}
        grading = {"type": "DATA_QUALITY", "values": [("OK", "ESTIMATED", "MISSING")[grade]]}
        return {"id": span.interval.id, "intervalPeriod": period, "payloads": [figure, grading]}

    reading = {"DEMAND": "MEAN", "USAGE": "SUMMED", "BASELINE": "ESTIMATED"}[asked.payload_type]
    descriptor = {
        "objectType": "REPORT_PAYLOAD_DESCRIPTOR",
        "payloadType": asked.payload_type,
        "readingType": reading,
        "units": units,
    }
    return {
        **({"programID": event.program_id} if settings.version == "3.0" else {}),
        "eventID": event.id,
        "clientName": settings.ven_name,
        "payloadDescriptors": [descriptor],
        "resources": [
            {"resourceName": name, "intervals": list(map(interval, spans, own, grades))}
            for name, own, grades in zip(names, values.T.tolist(), quality.T.tolist(), strict=True)
        ],
    }
