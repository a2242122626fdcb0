"""OpenADR 2.0b events, from the dicts that openleadr makes of them."""

from datetime import timedelta
from typing import Any

from curtaild.parsing.errors import quoted
from curtaild.triggers.openadr.settings import OpenAdr2
from curtaild.triggers.openadr.timeline import FOREVER, KINDS, Kind, Step, Timeline, Unsupported, draw, goal_kw

_SIGNALS: dict[tuple[str, str], Kind] = {
    ("SIMPLE", "level"): "level",
    ("LOAD_DISPATCH", "setpoint"): "cap",
    ("LOAD_DISPATCH", "delta"): "relative",
}
_SCALE_TO_KW = {"none": 1e-3, "m": 1e-6, "k": 1.0, "M": 1e3, "G": 1e6}


def _seconds(length: timedelta | None) -> int:
    return round(length.total_seconds()) if length else 0


def plain(event: dict[str, Any]) -> dict[str, Any]:
    """What matters of an event, in a form that can be stored."""
    about, period, signals = event["event_descriptor"], event["active_period"], event["event_signals"]
    return {
        "id": str(about["event_id"]),
        "modification": int(about["modification_number"]),
        "cancelled": about["event_status"] in ("cancelled", "completed"),
        # Any value but "false" marks a test.
        "test": str(about.get("test_event") or "false").lower() != "false",
        "priority": int(about.get("priority") or 0) or None,  # here 0 means none, and 1 is the highest
        "start": int(period["dtstart"].timestamp()),
        "seconds": _seconds(period.get("duration")),
        "start_after_s": _seconds((period.get("tolerance") or {}).get("tolerate", {}).get("startafter")),
        "signals": [
            {
                "name": str(signal["signal_name"]).upper(),
                "type": str(signal["signal_type"]),
                "unit": [str((signal.get("measurement") or {}).get(key) or "") for key in ("unit", "scale")],
                "intervals": [[_seconds(each.get("duration")), each["signal_payload"]] for each in signal["intervals"]],
            }
            for signal in (signals if isinstance(signals, list) else signals["event_signals"])
        ],
    }


def timeline(event: dict[str, Any], settings: OpenAdr2, seed: str) -> tuple[Timeline, list[str]]:
    """Also gives what was left aside, and why. A duration of 0 is an event with no end."""
    start = event["start"] + round(draw(seed, event["id"]) * event["start_after_s"])
    end = start + event["seconds"] if event["seconds"] else FOREVER
    found: dict[Kind, list[Step]] = {kind: [] for kind in KINDS}
    ignored = []
    for signal in event["signals"]:
        try:
            kind, steps = _steps(signal, start, end, settings)
            found[kind] = steps
        except Unsupported as error:
            ignored.append(str(error))
    steps = found["cap"] or found["relative"] or found["level"]
    if event["test"] and not settings.obey_test_events:
        steps, ignored = [], ["it is a test event, and obey_test_events is off"]
    return Timeline(steps, bool(found["cap"]), start, end, None, event["priority"]), ignored


def _steps(signal: dict[str, Any], start: int, end: int, settings: OpenAdr2) -> tuple[Kind, list[Step]]:
    if (kind := _SIGNALS.get((signal["name"], signal["type"]))) is None:
        raise Unsupported(f"the signal {quoted(signal['name'])} of type {quoted(signal['type'])} is not supported")
    unit, scale = signal["unit"]
    if kind != "level" and (unit != "W" or (scale or "none") not in _SCALE_TO_KW):
        raise Unsupported(f"LOAD_DISPATCH must state real power in W with a scale, not {quoted(scale + unit)}")
    steps = []
    for seconds, value in signal["intervals"]:
        steps.append(
            Step(
                start,
                start + seconds if seconds else end,
                goal_kw(kind, value, _SCALE_TO_KW.get(scale or "none", 1), settings),
            )
        )
        start = steps[-1].end
    return kind, steps
