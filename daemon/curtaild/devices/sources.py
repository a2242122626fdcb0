"""Read the messages of meters that do not speak the contract."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import pydantic_core
from paho.mqtt.client import topic_matches_sub

from curtaild.calendar import DAY, MINUTE
from curtaild.devices.intake import Intake
from curtaild.devices.settings import MeterContext, Source, subscription
from curtaild.metering.readings import MEAN, REGISTER, SAMPLE
from curtaild.parsing import times
from curtaild.parsing.dialect import Dialect
from curtaild.parsing.errors import BadConfig, BadInput, quoted
from curtaild.parsing.units import TO_KILO

_ABSENT = object()
_MOST_CHANNELS = 100
_OLDEST_S = 30 * DAY  # a live meter that says it is further behind has a wrong clock


class Skipped(Exception):
    """Not a reading, and nobody's fault. The text says why."""


def _at(document: Any, path: str) -> Any:
    for option in path.split("|"):
        value = document
        for step in re.findall(r"[^.\[\]]+", option.strip()):
            if isinstance(value, list) and step.isdecimal() and int(step) < len(value):
                value = value[int(step)]
            else:
                value = value.get(step, _ABSENT) if isinstance(value, dict) else _ABSENT
        if value is not _ABSENT:
            return value
    return _ABSENT


class _Sample(NamedTuple):
    time: float
    kw: float


class _Channels(NamedTuple):
    """How many series add up to a customer's load."""

    power: int
    energy: int


@dataclass
class _Meter:
    """One device, or one part of it, and what it said last."""

    customer: str
    channel: int
    export_channel: int
    payload: bytes = b""
    sample: _Sample | None = None


@dataclass
class _Mapped:
    settings: Source
    zone: ZoneInfo
    subscription: str
    levels: list[str]
    meters: dict[tuple[str, str], _Meter] = field(default_factory=dict)  # by device and part


class Sources:
    def __init__(self, context: MeterContext, customers: Mapping[str, object]) -> None:
        self.mapped: list[_Mapped] = []
        self.customers, faults = customers, list[str]()
        self._power_channels, self._energy_channels = Counter[str](), Counter[str]()
        self._feeding: dict[tuple[str, bool], _Mapped] = {}  # by customer, and whether with power
        for index, source in enumerate(context.tables.sources):
            levels = source.topic.replace("{customer}", "{device}").split("/")
            own = _Mapped(
                source,
                ZoneInfo(source.timezone) if source.timezone else context.zone,
                subscription(source.topic),
                levels,
            )
            self.mapped.append(own)
            contract = (f"{context.prefix}/{name}/" for name in ("meters", "events", "replies", "clock"))
            if (source.topic + "/").startswith(tuple(contract)):
                faults.append(
                    f"sources[{index}]: {quoted(source.topic)} is read as the contract says, never as a source"
                )
            for device, customer in ({"": source.customer} if source.customer else source.devices).items():
                if customer not in customers:
                    faults.append(f"sources[{index}]: customer {quoted(customer)} is not in the customers file")
                self._enlist(own, device, customer)
        faults += [
            f"sources: customer {quoted(c)} has over {_MOST_CHANNELS} meters"
            for c, n in self._power_channels.items()
            if n > _MOST_CHANNELS
        ]
        if faults:
            raise BadConfig(*faults)

    def _enlist(self, own: _Mapped, device: str, customer: str) -> None:
        """A customer's load is known only when all its channels are, so each meter gets a number."""
        for part in own.settings.parts or ("",):
            channel = self._power_channels[customer]
            own.meters[device, part] = _Meter(customer, channel, _MOST_CHANNELS + channel)
            self._power_channels[customer] += 1
            self._energy_channels[customer] += 1 + bool(own.settings.export_energy)

    @property
    def subscriptions(self) -> list[str]:
        return list(dict.fromkeys(own.subscription for own in self.mapped))

    def matching(self, topic: str) -> list[_Mapped]:
        return [own for own in self.mapped if topic_matches_sub(own.subscription, topic)]

    def read(self, own: _Mapped, topic: str, payload: bytes, now: float | None, aged: bool, intake: Intake) -> None:
        """Add the message's rows to `intake`, or raise Refused or Skipped. An `aged` one may be old."""
        source = own.settings
        meter, channels = self._meter(own, topic, intake)
        try:
            document = pydantic_core.from_json(payload)
        except ValueError:
            document = payload.decode(errors="replace")
        last_sample, meter.sample = meter.sample, None  # nothing is held across an error, or our own absence
        kw, export_kw, kwh, export_kwh = (
            _total(document, paths, source, intake)
            for paths in (source.power, source.export_power, source.energy, source.export_energy)
        )
        meter.sample = None if aged else last_sample
        if kw == 0 and source.export_power and export_kw is None and kwh is None:
            raise Skipped("it shows no import and says nothing of export")
        if kw is None and kwh is None:
            reason = f"there is no {source.power or source.energy} in the payload"
            raise Skipped(reason) if source.skip_missing else intake.refusal("unreadable", reason)
        repeated, meter.payload = source.skip_repeats and payload == meter.payload, payload[:4096]
        moment = _moment(document, own, now, intake)
        if moment is None and not aged:
            moment = now
        if repeated or moment is None:
            intake.faults["stale_value"] += 1
            raise Skipped(
                "it repeats the last message" if repeated else "it has no time, and is retained or was queued"
            )
        number = intake.number(meter.customer)
        if kw is not None:
            kw = (kw - (export_kw or 0)) * TO_KILO[source.power_unit or "kW"] * source.scale
            intake.check_power(number, kw)
            for at, value, seconds in self._held(source, meter, moment, kw, intake):
                intake.rows.append(
                    (number, at, value, seconds, MEAN if source.seconds else SAMPLE, meter.channel, channels.power, 1)
                )
        scale, sign = TO_KILO[source.energy_unit or "kWh"] * abs(source.scale), 1 if source.scale > 0 else -1
        for count, channel, direction in ((kwh, meter.channel, sign), (export_kwh, meter.export_channel, -sign)):
            if count is not None:
                intake.rows.append((number, moment, count * scale, 0, REGISTER, channel, channels.energy, direction))

    def _meter(self, own: _Mapped, topic: str, intake: Intake) -> tuple[_Meter, _Channels]:
        """The meter, and how many power and register channels its customer has."""
        source, named = own.settings, dict(zip(own.levels, topic.split("/"), strict=False))
        device, part = "" if source.customer else named.get("{device}", ""), named.get("{part}", "")
        if part not in (source.parts or ("",)):
            raise Skipped(f"the part {quoted(part)} is not listed in parts")
        if source.customer or source.devices:
            if (meter := own.meters.get((device, part))) is None:
                raise Skipped(f"the device {quoted(device)} is not listed in devices")
            return meter, _Channels(self._power_channels[meter.customer], self._energy_channels[meter.customer])
        if device not in self.customers and source.skip_missing:
            raise Skipped(f"{quoted(device)} is not a customer's id; map it with devices")
        intake.number(device)
        if self._power_channels[device] or self._feeding.setdefault((device, bool(source.power)), own) is not own:
            raise intake.refusal(
                "unreadable",
                f"another source feeds customer {quoted(device)}: list it under devices in both, to add them up",
            )
        channel, parts = source.parts.index(part) if source.parts else 0, max(len(source.parts), 1)
        meter = own.meters.setdefault((device, part), _Meter(device, channel, _MOST_CHANNELS + channel))
        return meter, _Channels(parts, parts * (1 + bool(source.export_energy)))

    def _held(
        self, source: Source, meter: _Meter, moment: float, kw: float, intake: Intake
    ) -> Iterator[tuple[float, float, float]]:
        """Time, kW and seconds. An unchanged value is filled in once the next report shows that the meter lived."""
        if (
            source.on_change
            and meter.sample
            and intake.hold_s < moment - meter.sample.time <= source.hold_minutes * MINUTE
        ):
            intake.faults["held_value"] += 1
            for step in range(1, math.ceil((moment - meter.sample.time) / intake.interval_s)):
                yield meter.sample.time + step * intake.interval_s, meter.sample.kw, intake.hold_s
        if meter.sample is None or moment >= meter.sample.time:
            meter.sample = _Sample(moment, kw)
        yield moment, kw, source.seconds or intake.hold_s


def _total(document: Any, paths: str | tuple[str, ...] | None, source: Source, intake: Intake) -> float | None:
    """None where the message lacks the value."""
    found = [_at(document, path) for path in ((paths,) if isinstance(paths, str) else paths or ())]
    if not found or any(value is _ABSENT for value in found):
        return None
    total = 0.0
    for value in (each for own in found for each in (own if isinstance(own, list) and own else [own])):
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not abs(number) < 1e15 or number in source.error_values:
            raise intake.refusal("error_marker", f"{quoted(value)} is not a reading")
        total += number
    return total


def _moment(document: Any, own: _Mapped, now: float | None, intake: Intake) -> float | None:
    """The time that the message states, if it can be believed."""
    stamp = _at(document, own.settings.time) if own.settings.time else None
    if stamp is None or stamp is _ABSENT:
        return None
    try:
        found = times.instants(times.parse_all([str(stamp)[:100]], [""], Dialect()), own.zone)
        early, late = float(found.early[0]), float(found.late[0])
    except BadInput:
        early = late = math.nan
    intake.faults["repeated_hour"] += late > early
    moment = late if now is not None and abs(late - now) < abs(early - now) else early
    # Only the external clock may lag its readings, and by no more than a replay would.
    if moment <= intake.latest and (now is None or abs(moment - now) <= _OLDEST_S):
        return moment
    intake.faults["wrong_clock"] += 1
    return None
