"""OpenADR 2.0b events: from their XML to a form that is stored, and from that to a timeline."""

from enum import IntEnum
from typing import Any

from curtaild.parsing.errors import quoted
from curtaild.programme.fleet import Fleet
from curtaild.triggers.openadr import xml2
from curtaild.triggers.openadr.durations import duration_s
from curtaild.triggers.openadr.settings import OpenAdr2
from curtaild.triggers.openadr.signals import Gathered, Meaning, Signal, Step, Unsupported, price_signal
from curtaild.triggers.openadr.targets import Mismatch, Scope, Sort, narrowed
from curtaild.triggers.openadr.timeline import FOREVER, Timeline, draw, timeline_of
from curtaild.triggers.openadr.xml2 import Element, find_all, required, text


class Code(IntEnum):
    OK = 200
    OUT_OF_SEQUENCE = 450
    INVALID_ID = 452
    NOT_RECOGNISED = 453
    INVALID_DATA = 454
    SIGNAL_NOT_SUPPORTED = 460
    TARGET_MISMATCH = 462
    NOT_REGISTERED = 463


_SIGNALS: dict[tuple[str, str], Meaning] = {
    ("SIMPLE", "level"): "level",
    ("LOAD_DISPATCH", "setpoint"): "cap",
    ("LOAD_DISPATCH", "delta"): "relative",
    ("ELECTRICITY_PRICE", "price"): "price",
    ("ENERGY_PRICE", "price"): "price",
}
_SCALES = {"micro": 1e-6, "m": 1e-3, "c": 1e-2, "d": 0.1, "none": 1.0, "": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
_SORTS = {"groupID": Sort.GROUP, "groupName": Sort.GROUP, "resourceID": Sort.RESOURCE}


def _seconds(element: Element, path: str) -> int:
    seconds = duration_s(text(element, path) or "PT0S") if text(element, path) not in ("0", "P", "PT") else 0
    if seconds < 0:
        raise ValueError(f"the duration {quoted(text(element, path))} is negative")
    return seconds


def _whole(value: str, name: str) -> int:
    if not (value.isascii() and value.removeprefix("+").isdigit() and len(value) < 16):
        raise ValueError(f"the {name} {quoted(value)} is not a whole number")
    return int(value)


def identity(event: Element) -> tuple[str, int]:
    """The id and the modification number of an `oadrEvent`."""
    number = required(event, "eiEvent/eventDescriptor/modificationNumber")
    return required(event, "eiEvent/eventDescriptor/eventID"), _whole(number, "modificationNumber")


def plain(event: Element) -> dict[str, Any]:
    """What matters of an `oadrEvent`. Raises ValueError."""
    (event_id, modification), about = identity(event), find_all(event, "eiEvent/eventDescriptor")[0]
    cancelled = text(about, "eventStatus") in ("cancelled", "completed")
    body = {"id": event_id, "modification": modification, "cancelled": cancelled}
    if cancelled:  # whatever else is wrong with it
        return body
    period = "eiEvent/eiActivePeriod/properties"
    return body | {
        "test": (text(about, "testEvent") or "false").lower() != "false",  # any other value marks a test
        "priority": _whole(text(about, "priority") or "0", "priority") or None,  # 0 is none, and 1 the highest
        "context": text(about, "eiMarketContext/marketContext"),
        "targets": _targets(find_all(event, "eiEvent/eiTarget")),
        "start": xml2.moment(required(event, f"{period}/dtstart/date-time")),
        "seconds": _seconds(event, f"{period}/duration/duration"),
        "start_after_s": _seconds(event, f"{period}/tolerance/tolerate/startafter"),
        "signals": list(map(_plain_signal, find_all(event, "eiEvent/eiEventSignals/eiEventSignal"))),
    }


def _targets(elements: list[Element]) -> dict[str, list[str]]:
    names: dict[str, list[str]] = {}
    for target in (child for element in elements for child in element):
        kind = xml2.name_of(target).replace("groupName", "groupID")
        names.setdefault(kind, []).append(" ".join(part.strip() for part in target.itertext() if part.strip()))
    return names


def _plain_signal(signal: Element) -> dict[str, Any]:
    item = next((child for child in signal if text(child, "itemUnits") is not None), signal)
    intervals = []
    for interval in find_all(signal, "intervals/interval"):
        value, start = text(interval, "signalPayload/payloadFloat/value"), text(interval, "dtstart/date-time")
        try:
            number = float(value or "")
        except ValueError:
            number = float("nan")
        stated = number if abs(number) < 1e15 else value  # the text, for the message if it is ever needed
        intervals.append([_seconds(interval, "duration/duration"), stated, xml2.moment(start) if start else None])
    return {
        "name": required(signal, "signalName").upper(),
        "type": required(signal, "signalType"),
        "item": xml2.name_of(item) if item is not signal else "",
        "unit": [text(item, "itemUnits") or "", text(item, "siScaleCode") or ""],
        "targets": _targets(find_all(signal, "eiTarget")),
        "intervals": intervals,
    }


def scope_of(event: dict[str, Any], settings: OpenAdr2, ven_id: str | None, fleet: Fleet) -> Scope:
    """Raises Mismatch."""
    context, sorts = event.get("context"), _sorts(event.get("targets", {}), settings, ven_id)
    if context in settings.groups:
        sorts.append((Sort.OTHER, [context]))
    elif settings.market_contexts and "context" in event and context not in settings.market_contexts:
        raise Mismatch(f"its market context {quoted(context)} is not in market_contexts")
    return narrowed(sorts, settings, fleet)


def _sorts(targets: dict[str, list[str]], settings: OpenAdr2, ven_id: str | None) -> list[tuple[Sort, list[str]]]:
    vens = targets.get("venID", [])
    if vens and ven_id not in vens:
        raise Mismatch(f"it is for the VEN {quoted(vens[0])}, and we are {quoted(ven_id)}")
    return [(_SORTS.get(kind, Sort.OTHER), names) for kind, names in targets.items() if kind != "venID"]


def timeline(event: dict[str, Any], settings: OpenAdr2, ven_id: str | None, fleet: Fleet) -> tuple[Timeline, Gathered]:
    """Raises Mismatch or ValueError. A duration of 0 is an event with no end."""
    scope = scope_of(event, settings, ven_id, fleet)
    shift_s = round(draw(f"{settings.ven_name} {settings.ven_id}", event["id"]) * event["start_after_s"])
    start = event["start"] + shift_s
    end, found = start + event["seconds"] if event["seconds"] else FOREVER, Gathered()
    scopes, mismatch = set(), None
    for signal in event["signals"]:
        try:
            own_scope = scope.within(
                narrowed(_sorts(signal.get("targets", {}), settings, ven_id), settings, fleet), fleet
            )
            understood = _signal(signal, settings)
            found.add(understood.meaning, _steps(signal, understood, start, shift_s, end, settings))
            scopes.add(own_scope)
        except Mismatch as error:
            found.leave_aside(mismatch := error)
        except Unsupported as error:
            found.leave_aside(error)
    if mismatch and not scopes:
        raise mismatch
    if len(scopes) > 1:
        found = Gathered(ignored=["its signals are for different customers, which is not supported"])
    return timeline_of(found, start, end, None, event["priority"], scopes.pop() if scopes else scope), found


def _signal(signal: dict[str, Any], settings: OpenAdr2) -> Signal:
    name, (unit, scale) = signal["name"], signal["unit"]
    if alert := next((own for own in settings.alert_levels if own.upper() == name), None):
        return Signal(alert, "alert")
    if (meaning := _SIGNALS.get((name, signal["type"]))) is None:
        raise Unsupported(f"the signal {quoted(name)} of type {quoted(signal['type'])} is not supported")
    if meaning == "price":
        item = signal.get("item", "")
        return price_signal(name, _SCALES.get(scale) if item in ("", "currencyPerKWh") else None, item, unit, settings)
    if meaning != "level" and (unit not in ("W", "J/s") or scale not in _SCALES):
        raise Unsupported(f"LOAD_DISPATCH must state real power in W with a scale, not {quoted(scale + unit)}")
    return Signal(name, meaning, _SCALES.get(scale, 1.0) / 1e3)


def _steps(
    signal: dict[str, Any], understood: Signal, start: int, shift_s: int, end: int, settings: OpenAdr2
) -> list[Step]:
    """An interval with no start of its own follows the one before."""
    steps = []
    for seconds, value, *stated in signal["intervals"]:
        if stated and stated[0] is not None:
            start = stated[0] + shift_s
        steps.append(Step(start, start + seconds if seconds else end, understood.goal_kw(value, settings)))
        start = steps[-1].end
    return steps
