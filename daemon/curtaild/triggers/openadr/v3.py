"""OpenADR 3.0 and 3.1 events and notifications, in camelCase or snake_case."""

from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Any, NamedTuple
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict, Field, model_validator
from pydantic.alias_generators import to_snake

from curtaild.calendar import DAY
from curtaild.parsing.errors import quoted
from curtaild.programme.fleet import Fleet
from curtaild.triggers.openadr.durations import duration_s
from curtaild.triggers.openadr.settings import OpenAdr3
from curtaild.triggers.openadr.signals import Gathered, Meaning, Signal, Step, Unsupported, price_signal
from curtaild.triggers.openadr.targets import Scope, Sort, narrowed
from curtaild.triggers.openadr.timeline import FOREVER, Timeline, draw, timeline_of

_SIGNALS: dict[str, Meaning] = {
    "IMPORT_CAPACITY_LIMIT": "cap",
    "DISPATCH_SETPOINT": "cap",
    "DISPATCH_SETPOINT_RELATIVE": "relative",
    "SIMPLE": "level",
}
_TO_KW = {"KW": 1.0, "W": 1e-3, "MW": 1e3}
_PER_KWH = {"KWH": 1.0, "WH": 1e3, "MWH": 1e-3}
_SORTS = {"": Sort.UNTYPED, "GROUP": Sort.GROUP, "RESOURCE_NAME": Sort.RESOURCE}
_NOT_OF_CUSTOMERS = ("VEN_NAME", "PROGRAM_NAME", "EVENT_NAME")
_Text = Annotated[str, Field(max_length=256)]


class _Object(BaseModel):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _either_spelling(cls, content: Any) -> Any:
        if not isinstance(content, dict):
            return content
        return {to_snake(key): value for key, value in content.items() if value is not None}


class Period(_Object):
    start: _Text | None = None
    duration: _Text | None = None
    randomize_start: _Text | None = None


class Payload(_Object):
    type: _Text
    values: list[Any] = Field([], max_length=10_000)


class Interval(_Object):
    id: int = 0
    interval_period: Period | None = None
    payloads: list[Payload] = []


class Descriptor(_Object):
    """Of a payload, or of a report that is asked for."""

    object_type: _Text | None = None
    payload_type: _Text
    units: _Text | None = None
    currency: _Text | None = None
    reading_type: _Text | None = None
    targets: list[Any] = []
    aggregate: bool = False
    start_interval: int = -1
    num_intervals: int = -1
    historical: bool = True
    frequency: int = -1
    repeat: int = 1


class Event(_Object):
    id: Annotated[str, Field(min_length=1, max_length=128)]
    program_id: _Text | None = None
    created_date_time: _Text | None = None
    modification_date_time: _Text | None = None
    priority: Annotated[int, Field(ge=0, lt=2**53)] | None = None
    targets: list[Any] = []
    duration: _Text | None = None
    interval_period: Period | None = None
    intervals: list[Interval] = Field([], max_length=10_000)
    payload_descriptors: list[Descriptor] = []
    report_descriptors: list[Descriptor] = Field([], max_length=20)


class Programme(_Object):
    """Its descriptors are its events' defaults."""

    id: Annotated[str, Field(min_length=1, max_length=256)]
    payload_descriptors: list[Descriptor] = Field([], max_length=200)
    report_descriptors: list[Descriptor] = Field([], max_length=20)


class Notification(_Object):
    object_type: str
    operation: str
    object: dict[str, Any]

    @property
    def deletes(self) -> bool:
        return self.operation.upper() == "DELETE"


def moment(text: str | None, settings: OpenAdr3) -> float | None:
    """None for the beginning of time, which stands for "now" or "next"."""
    if text is None or text == "0" or text.startswith(("0001-01-01", "0000-")):
        return None
    try:
        stamp = datetime.fromisoformat(text.upper())
    except ValueError:
        raise ValueError(f"{quoted(text)} is not a date and time") from None
    return (stamp if stamp.tzinfo else stamp.replace(tzinfo=ZoneInfo(settings.timezone))).timestamp()


class Span(NamedTuple):
    start: int
    end: int
    interval: Interval


@dataclass(frozen=True)
class Schedule:
    """When an event's intervals fall."""

    spans: list[Span]
    start: int
    end: int
    period_s: int | None


def is_cancelled(event: Event, settings: OpenAdr3) -> bool:
    """The same start means "now", so it is the duration that tells. Intervals with times of their own go too."""
    period = event.interval_period
    emptied = period is not None and period.duration is not None and not duration_s(period.duration)
    return emptied and period is not None and period.start is not None and moment(period.start, settings) is None


def has_no_length(event: Event) -> bool:
    """Whatever its start. As an update, that cancels too."""
    default = (event.interval_period or Period()).duration
    lengths = [(interval.interval_period or Period()).duration or default for interval in event.intervals] or [default]
    return all(length is not None and not duration_s(length) for length in lengths)


def with_defaults(event: Event, programme: Programme | None) -> Event:
    if programme is None:
        return event
    # A programme lists the descriptors of reports' payloads among those of events'.
    of_reports = [own for own in programme.payload_descriptors if own.object_type == "REPORT_PAYLOAD_DESCRIPTOR"]
    of_events = [own for own in programme.payload_descriptors if own not in of_reports]

    def completed(own: Descriptor, defaults: list[Descriptor]) -> Descriptor:
        default = next((each for each in defaults if each.payload_type == own.payload_type), own)
        unstated = [name for name in ("units", "currency", "reading_type") if getattr(own, name) is None]
        return own.model_copy(update={name: getattr(default, name) for name in unstated})

    payloads = [*of_events, *(completed(own, of_events) for own in event.payload_descriptors)]
    reports = [completed(own, of_reports) for own in event.report_descriptors or programme.report_descriptors]
    return event.model_copy(update={"payload_descriptors": payloads, "report_descriptors": reports})


def schedule(event: Event, settings: OpenAdr3, anchor: int, seed: str) -> Schedule | None:
    """`anchor` is what "now" means for this event. None if it has no time at all, as a cancelled one."""
    default, spans = event.interval_period or Period(), list[Span]()
    if is_cancelled(event, settings) or has_no_length(event):
        return None
    follows = int(moment(default.start, settings) or anchor)
    shift_s = 0
    # With no intervals, the event's own period implies one, for reports.
    implied = [Interval()] if default.duration else []
    for number, interval in enumerate(event.intervals or implied):
        own = interval.interval_period or Period()
        if (length := own.duration or default.duration) is None:
            raise ValueError(f"intervals[{number}] has no duration, and neither has the event")
        if own.start is None and default.start is None and not spans:
            raise ValueError("the event has no start")
        if spread := own.randomize_start or (None if spans else default.randomize_start):
            bound_s = min(abs(duration_s(spread)), DAY)
            shift_s = round((2 * draw(seed, event.id, number) - 1) * bound_s) if bound_s or not spans else shift_s
        stated = moment(own.start, settings)
        start = follows if stated is None else int(stated)
        if duration_s(length) < 0:
            raise ValueError(f"the duration {quoted(length)} is negative")
        follows = min(start + duration_s(length), FOREVER)
        if follows > start:
            spans.append(Span(start + shift_s, follows + shift_s, interval))
    if not spans:
        return None
    start, end = min(span.start for span in spans), max(span.end for span in spans)
    stated_s = duration_s(event.duration) if event.duration else 0  # its default, PT0S, says nothing
    return Schedule(
        spans, start, start + stated_s if stated_s > 0 else end, end - start if stated_s > end - start else None
    )


def targets_by_type(targets: list[Any]) -> dict[str, list[str]]:
    """3.0 has a type with values. 3.1 has strings, whose type is "" here."""
    names: dict[str, list[str]] = {}
    for target in targets:
        kind, values = (target.get("type"), target.get("values")) if isinstance(target, dict) else ("", [target])
        names.setdefault(str(kind or "").upper(), []).extend(map(str, values if isinstance(values, list) else [values]))
    return names


def is_for_us(targets: list[Any], settings: OpenAdr3) -> bool:
    """False for what is plainly another VEN's, which a VTN may show to all."""
    by_type, granted = targets_by_type(targets), {*settings.granted, settings.ven_name}
    if "VEN_NAME" in by_type:
        return not granted.isdisjoint(by_type["VEN_NAME"])
    names = [name for kind, own in by_type.items() if kind not in _NOT_OF_CUSTOMERS for name in own]
    return not names or not settings.targets or not granted.isdisjoint(names)


def scope_of(targets: list[Any], settings: OpenAdr3, fleet: Fleet) -> Scope:
    """Raises Mismatch."""
    by_type = targets_by_type(targets)
    sorts = [(_SORTS.get(kind, Sort.OTHER), own) for kind, own in by_type.items() if kind not in _NOT_OF_CUSTOMERS]
    if mapped := [
        name for name in by_type.get("VEN_NAME", ()) if name in settings.groups or name in settings.resources
    ]:
        sorts.append((Sort.OTHER, mapped))
    return narrowed(sorts, settings, fleet)


def rests_on_defaults(event: Event) -> bool:
    """Whether a unit that its programme states could change what it means."""
    stated = {own.payload_type for own in event.payload_descriptors if own.units}
    types = {payload.type for interval in event.intervals for payload in interval.payloads}
    return any(name == "PRICE" or _SIGNALS.get(name) in ("cap", "relative") for name in types - stated)


def timeline(event: Event, when: Schedule, settings: OpenAdr3, scope: Scope) -> tuple[Timeline, list[str]]:
    """Also gives what was left aside, and why."""
    descriptors, found = {own.payload_type: own for own in event.payload_descriptors}, Gathered()
    for start, end, interval in when.spans:
        for payload in sorted(interval.payloads, key=lambda each: each.type == "IMPORT_CAPACITY_LIMIT"):
            is_alert = payload.type in settings.alert_levels
            values = [None] if is_alert else payload.values
            if not values and payload.type in _SIGNALS:
                found.leave_aside(f"a {payload.type} has no value")
            for part, value in enumerate(values):
                try:
                    signal = _signal(descriptors.get(payload.type, Descriptor(payload_type=payload.type)), settings)
                    edges = (start + (end - start) * (part + side) // len(values) for side in (0, 1))
                    found.add(signal.meaning, [Step(next(edges), next(edges), signal.goal_kw(value, settings))])
                except Unsupported as error:
                    found.leave_aside(error)
    return timeline_of(found, when.start, when.end, when.period_s, event.priority, scope), found.ignored


def _signal(descriptor: Descriptor, settings: OpenAdr3) -> Signal:
    name, units = descriptor.payload_type, (descriptor.units or "").upper()
    if name in settings.alert_levels:
        return Signal(name, "alert")
    if name == "PRICE":
        return price_signal(name, _PER_KWH.get(units or "KWH"), units, descriptor.currency, settings)
    if (meaning := _SIGNALS.get(name)) is None:
        without = " without an entry in alert_levels" if name.startswith("ALERT_") else ""
        raise Unsupported(f"the signal {quoted(name)} is not supported{without}")
    if meaning != "level" and (units or "KW") not in _TO_KW:
        raise Unsupported(f"{name} in {quoted(descriptor.units)} is not supported, only in KW")
    return Signal(name, meaning, _TO_KW.get(units, 1.0))
