"""TELEMETRY_USAGE and TELEMETRY_STATUS for a 2.0b VTN: what is on offer, what it asked for, and the values."""

import hashlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from curtaild.calendar import DAY, HOUR, Period
from curtaild.dispatch.portfolio import Portfolio
from curtaild.parsing.errors import quoted
from curtaild.triggers.openadr import xml2
from curtaild.triggers.openadr.durations import duration_s
from curtaild.triggers.openadr.metered import Quality, metered
from curtaild.triggers.openadr.timeline import FOREVER
from curtaild.triggers.openadr.xml2 import Element, required, text

METADATA, USAGE, STATUS = "METADATA", "usage", "status"  # the ids of the report specifiers
LONGEST_PERIOD_S = DAY
KEPT_S = 7 * DAY  # how far back a report may reach
_MOST_SITES = 200  # a larger fleet offers only its sum
_MOST_VALUES = 20_000  # in one message
_SILENT_S = HOUR
_QUALITIES = {
    Quality.OK: "Quality Good - Non Specific",
    Quality.ESTIMATED: "Quality Uncertain - Non Specific",
    Quality.INCOMPLETE: "Quality Bad - Comm Failure",
    Quality.MISSING: "No Quality - No Value",
}


class Point(NamedTuple):
    """One rID."""

    specifier: str
    quantity: str  # kw, kwh or status
    customer: str | None  # None for the whole fleet

    @property
    def id(self) -> str:
        return f"fleet-{self.quantity}" if self.customer is None else f"site-{self.customer}-{self.quantity}"


def points_on_offer(portfolio: Portfolio) -> list[Point]:
    sites = sorted(portfolio.fleet.numbers) if len(portfolio.fleet.numbers) <= _MOST_SITES else []
    quantities = ((USAGE, "kw"), (USAGE, "kwh"), (STATUS, "status"))
    return [Point(specifier, quantity, site) for site in (None, *sites) for specifier, quantity in quantities]


def digest_of(points: list[Point]) -> str:
    return hashlib.sha256(repr([point.id for point in points]).encode()).hexdigest()[:16]


class UnknownId(ValueError):
    pass


@dataclass
class Request:
    id: str
    specifier: str
    point_ids: list[str]
    granularity_s: int
    back_s: int  # between reports; 0 for just one
    through: int  # what lies before this has been reported
    end: int

    def document(self) -> dict[str, Any]:
        return {
            "id": self.id,
            "specifier": self.specifier,
            "point_ids": self.point_ids,
            "granularity_s": self.granularity_s,
            "back_s": self.back_s,
            "through": self.through,
            "end": self.end,
        }

    @classmethod
    def of_document(cls, stored: dict[str, Any]) -> "Request":
        names = ("id", "specifier", "point_ids", "granularity_s", "back_s", "through", "end")
        return cls(*(stored[name] for name in names))


def request_of(asked: Element, portfolio: Portfolio, delay_s: int) -> tuple[Request, str | None]:
    """From an `oadrReportRequest`. Also gives how it is served, if not as asked. Raises ValueError or UnknownId."""
    calendar, now = portfolio.calendar, portfolio.now
    request_id, specifier = required(asked, "reportRequestID"), required(asked, "reportSpecifier/reportSpecifierID")
    granularity_s, back_s, length_s = (
        duration_s(text(asked, f"reportSpecifier/{path}/duration") or "PT0S")
        for path in ("granularity", "reportBackDuration", "reportInterval/properties/duration")
    )
    if min(granularity_s, back_s, length_s) < 0 or granularity_s > LONGEST_PERIOD_S:
        raise ValueError("a duration is negative, or the granularity is over a day")
    stated = text(asked, "reportSpecifier/reportInterval/properties/dtstart/date-time")
    start = xml2.moment(stated) if stated else now
    end = start + length_s if length_s else FOREVER
    if specifier != USAGE:
        point_ids = [] if specifier == METADATA else _point_ids(asked, specifier, portfolio)
        once_each = "it gets one status in each report" if specifier == STATUS and 0 < granularity_s < back_s else None
        return Request(
            request_id, specifier, point_ids, granularity_s, back_s, max(start, now) - back_s, end
        ), once_each
    if end <= now - KEPT_S:
        raise ValueError(f"reports reach back at most {KEPT_S // DAY} days")

    step_s = calendar.interval_s * max(calendar.count(granularity_s), 1)
    if not back_s and not length_s:  # what is known now
        end = calendar.start(calendar.slot(now - delay_s))
        start = min(start, end - step_s)
    through = calendar.start(calendar.slot(max(start, now - KEPT_S)))
    point_ids = _point_ids(asked, specifier, portfolio)
    coarser = f"it gets values for {step_s // 60} minutes each, as the meters' intervals allow"
    return (
        Request(request_id, specifier, point_ids, step_s, back_s, through, end),
        coarser if granularity_s not in (0, step_s) else None,
    )


def _point_ids(asked: Element, specifier: str, portfolio: Portfolio) -> list[str]:
    offered = {point.id: point for point in points_on_offer(portfolio) if point.specifier == specifier}
    if not offered:
        raise UnknownId(f"the report {quoted(specifier)} is not on offer")
    found: list[str] = []
    for payload in xml2.find_all(asked, "reportSpecifier/specifierPayload"):
        if (point_id := text(payload, "rID") or "") in offered:
            found.append(point_id)
        elif text(payload, "readingType") == "x-notApplicable":  # the schema wants an rID even where none is meant
            found += [point.id for point in offered.values() if point.customer is None]
        else:
            raise UnknownId(f"the rID {quoted(point_id)} is not on offer")
    return list(dict.fromkeys(found))


def take_due(
    request: Request, offered: list[Point], portfolio: Portfolio, delay_s: int, *, final: bool = False
) -> dict[str, Any] | None:
    """The next report that has fallen due, which moves `request.through`. A `final` one does not wait."""
    now, asked = portfolio.now, set(request.point_ids)
    points = [point for point in offered if point.id in asked]
    if request.through >= request.end:
        return None
    if request.specifier != USAGE:
        if now < request.through + request.back_s and not final:
            return None
        on_schedule = now - (now - request.through) % request.back_s if request.back_s else request.end
        request.through = request.end if on_schedule + request.back_s > request.end else on_schedule
        values = [{"id": point.id, "start": now, "seconds": 0} | _status(portfolio, point) for point in points]
    else:
        step_s, known_to = request.granularity_s, now - delay_s
        request.through += max((now - KEPT_S - request.through) // step_s, 0) * step_s
        known_to = request.end + step_s - 1 if known_to >= request.end else known_to  # the last may be a short one
        whole = known_to - (known_to - request.through) % step_s
        waits_for = min(request.through + request.back_s if request.back_s else request.end, request.end)
        if final and whole <= request.through:  # one was promised, so it has the latest again
            whole, request.through = request.through, request.through - step_s
        if whole <= request.through or (whole < waits_for and not final):
            return None
        starts = range(request.through, whole, step_s)[: max(_MOST_VALUES // max(len(points), 1), 1)]
        request.through = starts[-1] + step_s
        spans = [Period(start, min(start + step_s, request.end)) for start in starts]
        values = [value for point in points for value in _usage(portfolio, point, spans)]
    return {"type": "report", "request": request.id, "specifier": request.specifier, "time": now, "values": values}


def _members(portfolio: Portfolio, point: Point) -> np.ndarray:
    return portfolio.fleet.members(None, None if point.customer is None else [point.customer])


def _usage(portfolio: Portfolio, point: Point, spans: list[Period]) -> list[dict[str, Any]]:
    kw, quality = metered(portfolio, spans, _members(portfolio, point)).summed().figures(portfolio.calendar, spans)
    return [
        {
            "id": point.id,
            "start": start,
            "seconds": end - start,
            "value": round(value * ((end - start) / HOUR if point.quantity == "kwh" else 1), 3),
            "quality": _QUALITIES[grade],
        }
        for (start, end), value, grade in zip(spans, kw[:, 0].tolist(), quality[:, 0].tolist(), strict=True)
    ]


def _status(portfolio: Portfolio, point: Point) -> dict[str, Any]:
    """Online is with a meter that has been heard lately. An operator's pause or exclusion is a manual override."""
    calendar, controls, members = portfolio.calendar, portfolio.controls, _members(portfolio, point)
    slots = calendar.slots(portfolio.now - max(_SILENT_S, 2 * calendar.interval_s), portfolio.now)
    online = point.customer is None or not np.isnan(portfolio.history.read(slots, members)).all()
    excluded = point.customer is not None and members[0] in controls.excluded
    return {"online": bool(online), "overridden": bool(excluded or controls.mode != "running")}
