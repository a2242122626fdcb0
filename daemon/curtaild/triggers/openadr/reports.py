"""What the reports that an OpenADR 3 event asks for say."""

from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from curtaild.arrays import Ints
from curtaild.calendar import DAY, HOUR, Period
from curtaild.dispatch.capacity import available_kw
from curtaild.dispatch.portfolio import Portfolio
from curtaild.parsing.errors import quoted
from curtaild.programme.events import Event as CoreEvent
from curtaild.settlement import delivery
from curtaild.triggers.openadr.metered import Figures, Load, Quality, metered, slots_of
from curtaild.triggers.openadr.settings import OpenAdr3
from curtaild.triggers.openadr.targets import Scope
from curtaild.triggers.openadr.v3 import Descriptor, Event, Span

MOST_RESOURCES = 2000  # beyond this a report is aggregated
_ROLL_OVER_S = 30 * DAY  # of a READING in KWH
_MOST_FORECASTS = 200_000  # customers times spans, beyond which neighbouring spans share a forecast
_QUALITIES = {
    Quality.OK: "OK",
    Quality.ESTIMATED: "ESTIMATED",
    Quality.INCOMPLETE: "MISSING",
    Quality.MISSING: "MISSING",
}


class _Type(NamedTuple):
    """The first of each is the default."""

    units: tuple[str, ...]
    reading_types: tuple[str, ...]
    foretold: bool = False
    signed: bool = True  # the schema allows a value below 0


_AVAILABLE = "LOAD_SHED_DELTA_AVAILABLE"
_TYPES = {
    "DEMAND": _Type(("KW",), ("MEAN", "AVERAGE", "PEAK", "DIRECT_READ", "SUMMED"), signed=False),
    "USAGE": _Type(("KWH",), ("SUMMED", "DIRECT_READ"), signed=False),
    "READING": _Type(("KW", "KWH"), ("DIRECT_READ", "SUMMED")),
    "BASELINE": _Type(("KW", "KWH"), ("ESTIMATED", "FORECAST", "MEAN", "AVERAGE", "SUMMED"), foretold=True),
    _AVAILABLE: _Type(("KW", "KWH"), ("FORECAST", "ESTIMATED", "MEAN", "AVERAGE", "SUMMED"), foretold=True),
}


def unsupported(asked: Descriptor) -> str | None:
    name = quoted(asked.payload_type)
    if (known := _TYPES.get(asked.payload_type)) is None:
        return f"the report {name} is not supported"
    if asked.units and asked.units.upper() not in known.units:
        return f"the report {name} in {quoted(asked.units)} is not supported, only in {' or '.join(known.units)}"
    if asked.reading_type and asked.reading_type not in known.reading_types:
        return f"the report {name} with the readingType {quoted(asked.reading_type)} is not supported"
    if not asked.historical and not known.foretold:
        return f"a forecast of {asked.payload_type} is not supported"
    return None


def as_served(asked: Descriptor) -> Descriptor:
    """What can be shed is only ever known beforehand."""
    return asked.model_copy(update={"historical": False}) if asked.payload_type == _AVAILABLE else asked


class Subject(NamedTuple):
    """What a report is about."""

    scope: Scope
    core: CoreEvent  # whose baseline applies
    since: int  # the start of the VTN's event


def report(
    portfolio: Portfolio, event: Event, asked: Descriptor, spans: list[Span], subject: Subject, settings: OpenAdr3
) -> dict[str, Any]:
    known = _TYPES[asked.payload_type]
    units, members = (asked.units or known.units[0]).upper(), subject.scope.members(portfolio.fleet)
    names = [portfolio.fleet.ids.names[member][:128] for member in members.tolist()]
    if aggregate := asked.aggregate or not 0 < len(members) <= MOST_RESOURCES:
        names = ["AGGREGATED_REPORT"]

    periods = [Period(span.start, span.end) for span in spans]
    if (asked.payload_type, units) == ("READING", "KWH"):
        values, quality = _counts(portfolio, periods, members, subject.since, aggregate=aggregate)
    else:
        values, quality = _power(portfolio, asked, periods, subject, aggregate=aggregate)
        if units == "KWH":
            values *= np.array([end - start for start, end in periods])[:, None] / HOUR
    if not known.signed:
        values = values.clip(0)  # what is exported is no demand

    def interval(span: Span, value: float, grade: Quality) -> dict[str, Any]:
        period = {
            "start": datetime.fromtimestamp(span.start, UTC).isoformat(),
            "duration": f"PT{span.end - span.start}S",
        }
        figure = {"type": asked.payload_type, "values": [round(value, 3) + 0.0]}
        grading = {"type": "DATA_QUALITY", "values": [_QUALITIES[grade]]}
        return {"id": span.interval.id, "intervalPeriod": period, "payloads": [figure, grading]}

    descriptor = {
        "objectType": "REPORT_PAYLOAD_DESCRIPTOR",
        "payloadType": asked.payload_type,
        "readingType": asked.reading_type or known.reading_types[0],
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


def _power(
    portfolio: Portfolio, asked: Descriptor, spans: list[Period], subject: Subject, *, aggregate: bool
) -> Figures:
    members, slots = subject.scope.members(portfolio.fleet), slots_of(portfolio.calendar, spans)
    if asked.payload_type == _AVAILABLE:
        return _available(portfolio, spans, subject, aggregate=aggregate)
    if asked.payload_type == "BASELINE":
        load = Load.of(slots, delivery.baselines(portfolio, subject.core, slots, members).kw)
    else:
        load = metered(portfolio, spans, members)
    how = "last" if asked.payload_type == "READING" else "peak" if asked.reading_type == "PEAK" else "mean"
    return (load.summed() if aggregate else load).figures(portfolio.calendar, spans, how)


def _counts(portfolio: Portfolio, spans: list[Period], members: Ints, since: int, *, aggregate: bool) -> Figures:
    """At each span's end, as a register that starts with the event, and rolls over."""
    shape = len(spans), 1 if aggregate else len(members)
    counts = Figures(np.zeros(shape), np.zeros(shape, int))
    counted_to, kwh, worst = -1, np.zeros(shape[1]), np.zeros(shape[1], int)
    for row, span in sorted(enumerate(spans), key=lambda each: each[1].end):
        zero = since + (span.end - 1 - since) // _ROLL_OVER_S * _ROLL_OVER_S
        if counted_to <= zero:
            counted_to, kwh[:], worst[:] = zero, 0, Quality.OK
        for start in range(counted_to, span.end, DAY):
            day = Period(start, min(start + DAY, span.end))
            load = metered(portfolio, [day], members)
            mean_kw, quality = (load.summed() if aggregate else load).figures(portfolio.calendar, [day])
            kwh += mean_kw[0] * (day.end - day.start) / HOUR
            worst = np.maximum(worst, quality[0])
        counted_to, counts.values[row], counts.quality[row] = span.end, kwh, worst
    return counts


def _available(portfolio: Portfolio, spans: list[Period], subject: Subject, *, aggregate: bool) -> Figures:
    """For a span that is already over, nothing is known."""
    scope, members = subject.scope, subject.scope.members(portfolio.fleet)
    kw, at_once = np.zeros((len(spans), len(members))), 1 + len(members) * len(spans) // _MOST_FORECASTS
    for first in range(0, len(spans), at_once):
        start, end = spans[first].start, max(span.end for span in spans[first : first + at_once])
        supposed = CoreEvent.supposed(start, end, scope.group, scope.customers)
        kw[first : first + at_once] = available_kw(portfolio, supposed)[members]
    over = np.array([span.end <= portfolio.now for span in spans])[:, None]
    kw = np.where(over, 0, kw.sum(1, keepdims=True) if aggregate else kw)
    return Figures(kw, np.broadcast_to(np.where(over, Quality.MISSING, Quality.ESTIMATED), kw.shape))
