"""Read the payloads that come in over MQTT, or refuse them with the cause."""

import re
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any, TypeVar

import pydantic_core
from pydantic import (
    BaseModel,
    TypeAdapter,
    ValidationError,
)

from curtaild.mqtt.leniency import Fields, as_flag, as_number, as_text, as_time, as_whole, check_unit, parsed, squeezed
from curtaild.mqtt.schemas import BatchReading, EventMessage, Reading, ReplyMessage, Tick
from curtaild.parsing.errors import quoted, summarised
from curtaild.parsing.times import EARLIEST
from curtaild.programme.messages import Refused

MOST_BATCH_BYTES = 32 << 20
MOST_BYTES = 256 << 10  # for anything but a batch
MOST_IN_BATCH = 200_000
MOST_BATCH_DAYS = 400


class Malformed(Refused):
    """It could not be read, whatever the state of things."""


def check_size(payload: bytes, limit: int = MOST_BYTES) -> None:
    if len(payload) > limit:
        raise Refused(f"the payload has {len(payload):,} bytes, and the limit is {limit:,}")


READING_ADAPTER = TypeAdapter(Reading)
BATCH_ITEM_ADAPTER = TypeAdapter(BatchReading)
BATCH_ADAPTER = TypeAdapter(list[BatchReading])


_EVENT_FIELDS = Fields(
    {
        "id": as_text, "start": as_time, "end": as_time, "target_kw": as_number, "target_kwh": as_number,
        "limit_kw": as_number, "revision": as_whole, "operator_revision": as_whole, "priority": as_whole,
        "group": as_text, "cancelled": as_flag, "canceled": as_flag, "itemised": as_flag,
        "only_customers": lambda value: value, "call_all": lambda value: value, "parent_mode": as_text,
    },
    synonyms={
        "id": "event(id|name)?",
        "start": "(event|dt)?(start|begin)(s|ning)?(at|time|date|datetime|timestamp|ts|utc|local)*|(valid)?from|at",
        "end": "(event|dt)?(end|stop|finish)s?(at|time|date|datetime|timestamp|ts|utc|local)*|(valid)?(to|until)",
        "target_kw": "(target|reduction|shed|curtail(ment)?|power)?[kmg]?wh?|target|reduction",
        "limit_kw": "(limit|cap|max)([kmg]?w)?",
        "revision": "rev|revision(no|number)|modification(number)?",
        "group": "(target)?(group|customer|site|resource)s?(ids?|names?)?|targets",
        "cancelled": "(is)?(cancell?(ed|ation)?|deleted?|abort(ed)?|revoked?|withdrawn)",
    },
)  # fmt: skip
_GOALS = {"target_kw": "kW", "target_kwh": "kWh", "limit_kw": "kW"}
_READING_FIELDS = Fields(
    {"customer": as_text, "time": as_time, "kw": as_number, "seconds": as_number, "kwh_total": as_number},
    synonyms={
        "time": "t|epoch|(measured|read|sampled|recorded|observed)at|(interval|period)?(start|end)(time)?|"
        "(reading|read|measurement|sample|meter|utc|local)?(ts|time|timestamp|date|datetime)(utc|local|iso|epoch|ms)?",
        "seconds": "secs?|minutes|(duration|period|interval)(s|secs?|seconds|ms|min|minutes)?",
    },
)
READING_NAMES = _READING_FIELDS.names
_REPLY_FIELDS = Fields({"event": as_text, "reply": lambda value: value}, synonyms={})
_TICK_FIELDS = Fields({"time": as_time, "tick": lambda value: value}, synonyms={})
_SAME_TIME_S = 120
Model = TypeVar("Model", bound=BaseModel)


def _read(model: type[Model], payload: bytes, respell: Callable[[Any], dict[str, Any]]) -> Model:
    check_size(payload)
    try:
        return model.model_validate_json(pydantic_core.to_json(respell(parsed(payload))))
    except ValidationError as error:
        raise Malformed(summarised(error)) from None
    except ValueError as error:
        raise Malformed(str(error)) from None


def read_event(payload: bytes) -> EventMessage:
    return _read(EventMessage, payload, _event_fields)


def read_reply(payload: bytes) -> ReplyMessage:
    return _read(ReplyMessage, payload, lambda content: _REPLY_FIELDS.respelled(content).ours)


def read_tick(payload: bytes) -> Tick:
    return _read(Tick, payload, lambda content: _TICK_FIELDS.respelled(content).ours)


def _event_fields(content: Any) -> dict[str, Any]:
    ours, others = _EVENT_FIELDS.respelled(content)
    if "canceled" in ours:
        ours.setdefault("cancelled", ours.pop("canceled"))
    if ours.get("cancelled") is True and "id" in ours:
        return {name: ours[name] for name in ("id", "revision", "cancelled") if name in ours}
    check_unit(others, sorted({unit for goal, unit in _GOALS.items() if goal in ours}))
    for name, value in others.items():
        meant = _EVENT_FIELDS.meant_by(name)
        if meant in ("cancelled", "canceled") or _says_cancelled(name, value):
            if as_flag(value) is not False:
                raise ValueError(f'{quoted(name)} is not a field; to cancel, send "cancelled": true')
        elif meant and not _stated(meant, ours):
            raise ValueError(
                f"{quoted(name)} is not a field, and the event would differ without it; did you mean {meant}?"
            )
        elif meant and squeezed(name) == squeezed(meant) and value != content.get(meant):
            raise ValueError(f"{quoted(name)} and {meant} disagree")
        elif "start" not in ours and _holds_a_start(name, value):
            raise ValueError(f"{quoted(name)} is not a field, and the event would start at once; did you mean start?")
        elif _says_not_for_real(name, value):
            raise ValueError(f"{quoted(name)} is not a field: every event here curtails real customers")
        elif re.fullmatch("duration.*|hours|minutes", squeezed(name)) and not {"start", "end"} <= ours.keys():
            raise ValueError(f"{quoted(name)} is not a field: give start and end")
    return ours


def _stated(name: str, ours: dict[str, Any]) -> bool:
    """Any one goal stands for all three."""
    return bool(ours.keys() & _GOALS.keys()) if name in _GOALS else name in ours


def _holds_a_start(name: str, value: Any, depth: int = 3) -> bool:
    if isinstance(value, dict | list):
        inner = value.items() if isinstance(value, dict) else ((name, each) for each in value)
        return depth > 0 and any(_holds_a_start(key, each, depth - 1) for key, each in inner)
    named_so = re.search("start|begin|from$|notbefore|effective|scheduled", squeezed(name))
    return bool(named_so) and bool(re.search("[0-9]", str(value)))


def _says_not_for_real(name: str, value: Any) -> bool:
    rehearsal, plain = "(is)?test(event|mode|only)?|dryrun|simulat(e|ed|ion)", squeezed(name)
    if re.fullmatch("(is)?(active|enabled|live)", plain):
        return as_flag(value) is False
    if re.fullmatch("(event)?(mode|type|status)", plain):
        return bool(re.fullmatch(rehearsal, squeezed(str(value))))
    return bool(re.fullmatch(rehearsal, plain) and as_flag(value))


def _says_cancelled(name: str, value: Any) -> bool:
    about_state = re.fullmatch("(event)?(status|state|action|type|operation)", squeezed(name))
    return bool(about_state) and isinstance(value, str) and _EVENT_FIELDS.meant_by(value) in ("cancelled", "canceled")


def respelled_reading(content: Any, adapter: TypeAdapter[Any]) -> Any:
    """For a reading that the quick, strict way has refused. Raises ValueError."""
    ours, others = _READING_FIELDS.respelled(content)
    try:
        return adapter.validate_json(pydantic_core.to_json(ours)) | others
    except ValidationError as error:
        raise ValueError(summarised(error)) from None


def check_other_fields(reading: Mapping[str, Any], now: float | None) -> None:
    """Raises ValueError if a field that is not ours would change what the reading means."""
    others = {name: value for name, value in reading.items() if name not in READING_NAMES and value is not None}
    check_unit(others, [unit for name, unit in (("kw", "kW"), ("kwh_total", "kWh")) if reading.get(name) is not None])
    for name, value in others.items():
        meant = _READING_FIELDS.meant_by(name)
        if meant == "time" and reading.get("time") is None and _is_another_time(value, now):
            raise ValueError(f"{quoted(name)} is not a field, and the reading would count as now; did you mean time?")
        if meant == "seconds" and reading.get("seconds") is None and reading.get("kw") is not None:
            raise ValueError(f"{quoted(name)} is not a field, and kw would count as a sample; did you mean seconds?")


def _is_another_time(value: Any, now: float | None) -> bool:
    """A stamp that says now changes nothing, and a small number is no time: it may be a temperature."""
    number = as_number(value)
    if isinstance(number, int | float) and number < EARLIEST:
        return False
    try:
        stamp = datetime.fromisoformat(as_time(value))
    except (TypeError, ValueError):
        return True
    return now is None or stamp.tzinfo is None or abs(stamp.timestamp() - now) > _SAME_TIME_S
