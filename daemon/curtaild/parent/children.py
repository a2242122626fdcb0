"""What a parent hears from its portfolios, and what it sends them."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
from pydantic import ConfigDict, TypeAdapter

from curtaild.arrays import Records
from curtaild.dispatch.changes import Changes
from curtaild.dispatch.delegation import children_of
from curtaild.dispatch.dispatcher import Dispatcher
from curtaild.metering.readings import READING
from curtaild.mqtt.incoming import check_size
from curtaild.mqtt.outgoing import CapacityPayload, DaemonPayload, LoadPayload, Publication, StatusPayload, encoded
from curtaild.parent.settings import ChildSettings
from curtaild.parsing.times import iso
from curtaild.programme.messages import Cancel, Items, Refused, Status, Trigger
from curtaild.programme.words import counted

_HEARD = ("daemon", "capacity", "load", "events/+")
_MOST_BYTES = 4 << 20


def _reader(payload: type) -> TypeAdapter[Any]:
    """In a list, since the adapter's settings do not reach a TypedDict at the top."""
    return TypeAdapter(tuple[payload], config=ConfigDict(allow_inf_nan=False))  # type: ignore[valid-type]


_READERS = {"daemon": DaemonPayload, "capacity": CapacityPayload, "load": LoadPayload, "events": StatusPayload}
_ADAPTERS = {name: _reader(payload) for name, payload in _READERS.items()}


class Children:
    def __init__(self, settings: Sequence[ChildSettings], dispatcher: Dispatcher, former: Sequence[str] = ()) -> None:
        """`former` are prefixes that were once in the file. One of them may still have a part to give back."""
        self._dispatcher, self._portfolio = dispatcher, dispatcher.portfolio
        self._prefixes = {self._portfolio.fleet.numbers[own.id]: own.prefix for own in settings}
        self._stems = {f"{prefix}/status/": number for number, prefix in self._prefixes.items()}
        numbers = self._portfolio.fleet.ids.numbers
        self._prefixes = {numbers[ChildSettings(prefix=own).id]: own for own in former} | self._prefixes
        self.subscriptions = [stem + rest for stem in self._stems for rest in _HEARD]

    def sender_of(self, topic: str) -> tuple[int, str] | None:
        """The portfolio, and the kind of message."""
        for stem, number in self._stems.items():
            if topic.startswith(stem) and (kind := topic[len(stem) :].partition("/")[0]) in _READERS:
                return number, kind
        return None

    def take(self, number: int, kind: str, payload: bytes) -> Records | None:
        """Gives the portfolio's load as readings, where it has all its meters'. Raises Refused or ValidationError."""
        check_size(payload, _MOST_BYTES)
        (content,), child = _ADAPTERS[kind].validate_json(b"[%s]" % payload), children_of(self._portfolio)[number]
        if kind == "daemon":
            child.online = content["state"] == "online"
            child.offline_since = None if child.online else child.offline_since
        elif kind == "capacity":
            child.firm_kw, child.expected_kw = max(content["firm_kw"], 0), content["expected_kw"]
            child.committed_kw, child.customers = max(content["committed_kw"], 0), content["customers"]
        elif kind == "load":
            child.load_kw = _fullest_kw(content)
            return self._readings(number, content)
        else:
            self._take_status(number, content)
        return None

    def _readings(self, number: int, load: LoadPayload) -> Records:
        self._check_interval(number, load["seconds"])
        kw, start = np.array(load["kw"], float), _moment(load["start"])
        whole = np.flatnonzero([not silent for silent in load["silent_meters"][: len(kw)]])
        readings = np.zeros(len(whole), READING)
        readings["customer"], readings["time"], readings["value"] = (
            number,
            start + (whole + 1) * load["seconds"],
            kw[whole],
        )
        readings["seconds"], readings["channels"], readings["sign"] = load["seconds"], 1, 1
        return np.asarray(readings[~np.isnan(readings["value"])])

    def _check_interval(self, number: int, seconds: int) -> None:
        if seconds != self._portfolio.calendar.interval_s:
            children_of(self._portfolio)[number].fault = words = (
                f"its intervals last {counted(seconds // 60, 'minute')}, and a parent's must be the same"
            )
            raise Refused(f"portfolio {self._prefixes[number]}: {words}")
        children_of(self._portfolio)[number].fault = ""

    def _take_status(self, number: int, told: StatusPayload) -> None:
        for event in self._portfolio.book.events.values():
            part = (event.progress.parts or {}).get(number)
            if part and part.sent and part.sent.id == told["id"] and self._dispatcher.delegation:
                self._dispatcher.delegation.hear(event, number, _status_of(told), told["revision"])
            elif part and told["id"] in part.earlier:
                part.earlier[told["id"]] = _status_of(told)
                self._dispatcher.changes.outdate(event)

    def warnings(self) -> list[str]:
        found = []
        for number, child in children_of(self._portfolio).items():
            if child.fault or not child.online:
                found.append(f"Portfolio {self._prefixes[number]}: {child.fault or 'it is not online'}.")
        return found

    def publications(self, changes: Changes) -> list[Publication]:
        return [
            Publication(topic, encoded(self._message(order)), retain=False, replaces=f"{topic} {order.id}")
            for number, order in changes.to_children
            if number in self._prefixes and (topic := f"{self._prefixes[number]}/events")
        ]

    def _message(self, order: Trigger | Cancel) -> dict[str, Any]:
        if isinstance(order, Cancel):
            return {"id": order.id, "cancelled": True}
        zone = self._portfolio.calendar.zone
        fields = {
            "id": order.id,
            "start": iso(order.start or 0, zone),
            "end": iso(order.end, zone),
            "target_kw": order.target_kw,
            "limit_kw": order.limit_kw,
            "revision": order.revision,
            "priority": order.priority,
            "itemised": True,
            "parent_mode": order.parent_mode,
        }
        return {name: value for name, value in fields.items() if value is not None}


def _moment(stamp: str) -> int:
    try:
        return int(datetime.fromisoformat(stamp).timestamp())
    except ValueError:
        raise Refused("start is not a time") from None


def _fullest_kw(load: LoadPayload) -> float | None:
    """The latest interval, or the one before if that one's readings are still on their way."""
    latest = [(silent, kw) for silent, kw in zip(load["silent_meters"], load["kw"], strict=False) if kw is not None][
        -2:
    ]
    return min(reversed(latest), key=lambda each: each[0])[1] if latest else None


def _status_of(told: StatusPayload) -> Status:
    items = None
    if own := told.get("items"):
        items = Items(
            start=_moment(own["start"]),
            interval_s=own["seconds"],
            baseline_kw=tuple(own["baseline_kw"]),
            metered_kw=tuple(own["metered_kw"]),
            load_kw=tuple(own["load_kw"]),
            silent=tuple(own["silent_meters"]),
            is_short=own["is_short"],
            spare_kw=own["spare_kw"],
            free_load_kw=own["free_load_kw"],
        )
    return Status(
        state=told["state"],
        reason=told["reason"],
        target_kw=told["target_kw"],
        expected_kw=told["expected_kw"],
        delivered_kw=told["delivered_kw"],
        delivered_kwh=told["delivered_kwh"],
        shortfall_kw=told["shortfall_kw"],
        customers=told["customers"],
        customers_called=told["customers_called"],
        silent_meters=told["silent_meters"],
        without_baseline=told["without_baseline"],
        items=items,
    )
