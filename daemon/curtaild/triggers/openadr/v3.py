"""OpenADR 3.0 and 3.1 events and notifications, in camelCase or snake_case."""

import re
from collections.abc import Container
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Any, NamedTuple
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict, Field, model_validator
from pydantic.alias_generators import to_snake

from curtaild.calendar import DAY, HOUR, MINUTE
from curtaild.parsing.errors import quoted
from curtaild.triggers.openadr.settings import OpenAdr3
from curtaild.triggers.openadr.timeline import FOREVER, KINDS, Kind, Step, Timeline, Unsupported, draw, goal_kw

_SIGNALS: dict[str, Kind] = {
    "IMPORT_CAPACITY_LIMIT": "cap",
    "DISPATCH_SETPOINT": "cap",
    "DISPATCH_SETPOINT_RELATIVE": "relative",
    "SIMPLE": "level",
}
_TO_KW = {"KW": 1.0, "W": 1e-3, "MW": 1e3}
_DURATION = re.compile(
    r"(-?)P(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)W)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?)?"
)
_PART_S = (365 * DAY, 30 * DAY, 7 * DAY, DAY, HOUR, MINUTE, 1)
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
    values: list[Any] = Field(min_length=1, max_length=10_000)


class Interval(_Object):
    id: int = 0
    interval_period: Period | None = None
    payloads: list[Payload] = []


class Descriptor(_Object):
    """Of a payload, or of a report that is asked for."""

    payload_type: _Text
    units: _Text | None = None
    reading_type: _Text | None = None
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

    @property
    def target_names(self) -> list[str]:
        """3.1 has strings, and 3.0 has a type with values."""
        lists = (target.get("values") if isinstance(target, dict) else [target] for target in self.targets)
        return [str(name) for names in lists if isinstance(names, list) for name in names]


class Notification(_Object):
    object_type: str
    operation: str
    object: dict[str, Any]

    @property
    def deletes(self) -> bool:
        return self.operation.upper() == "DELETE"


def duration_s(text: str) -> int:
    if not (match := _DURATION.fullmatch(text.upper())) or not any(match.groups()[1:]):
        raise ValueError(f"{quoted(text)} is not an ISO 8601 duration")
    seconds = sum(float(part or 0) * unit for part, unit in zip(match.groups()[1:], _PART_S, strict=True))
    return (-1 if match[1] else 1) * (FOREVER if seconds > 100 * _PART_S[0] else round(seconds))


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


def schedule(event: Event, settings: OpenAdr3, anchor: int, seed: str) -> Schedule | None:
    """`anchor` is what "now" means for this event. None if it has no time at all, as a cancelled one."""
    default, spans = event.interval_period or Period(), list[Span]()
    if is_cancelled(event, settings):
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


def group_of(event: Event, settings: OpenAdr3, groups: Container[str]) -> str | None:
    """None, the whole fleet, unless every target of ours means a group."""
    ours = [
        name for name in event.target_names if name in settings.targets or name in settings.groups or name in groups
    ]
    meant = [settings.groups.get(name, name if name in groups else None) for name in ours]
    return "|".join(sorted(set(filter(None, meant)))) if meant and all(meant) else None


def is_ours(event: Event, settings: OpenAdr3) -> bool:
    names, granted = set(event.target_names), {*settings.targets, *settings.groups}
    return settings.program_id in (None, event.program_id) and (
        not names or not settings.targets or bool(names & granted)
    )


def timeline(event: Event, when: Schedule, settings: OpenAdr3, group: str | None) -> tuple[Timeline, list[str]]:
    """Also gives what was left aside, and why."""
    units = {descriptor.payload_type: descriptor.units for descriptor in event.payload_descriptors}
    found: dict[Kind, list[Step]] = {kind: [] for kind in KINDS}
    ignored: dict[str, None] = {}
    for start, end, interval in when.spans:
        for payload in sorted(interval.payloads, key=lambda each: each.type == "IMPORT_CAPACITY_LIMIT"):
            for part, value in enumerate(payload.values):
                try:
                    kind, to_kw = _meaning(payload.type, units.get(payload.type))
                    edges = (start + (end - start) * (part + side) // len(payload.values) for side in (0, 1))
                    found[kind].append(Step(next(edges), next(edges), goal_kw(kind, value, to_kw, settings)))
                except Unsupported as error:
                    ignored[str(error)] = None
    if found["cap"] and (found["relative"] or found["level"]):
        ignored["its reductions are left aside, since it also has a limit"] = None
    steps = found["cap"] or found["level"] + found["relative"]
    return Timeline(steps, bool(found["cap"]), when.start, when.end, when.period_s, event.priority, group), list(
        ignored
    )[:5]


def _meaning(payload_type: str, units: str | None) -> tuple[Kind, float]:
    if (kind := _SIGNALS.get(payload_type)) is None:
        raise Unsupported(f"the signal {quoted(payload_type)} is not supported")
    if kind != "level" and (units or "KW").upper() not in _TO_KW:
        raise Unsupported(f"{payload_type} in {quoted(units)} is not supported, only in KW")
    return kind, _TO_KW.get((units or "KW").upper(), 1.0)
