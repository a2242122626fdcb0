"""Read the messages of meters that do not speak the contract."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any
from zoneinfo import ZoneInfo

from curtaild.calendar import DAY
from curtaild.devices import patterns
from curtaild.devices.fields import Fields
from curtaild.devices.intake import Intake
from curtaild.devices.meter import MOST_CHANNELS, Channels, Meter
from curtaild.devices.payloads import ABSENT, document_of, find, flag_in, is_online
from curtaild.devices.settings import MeterContext, Source
from curtaild.metering.readings import Doubt
from curtaild.metering.trust import FAULT_WORDS
from curtaild.parsing import times
from curtaild.parsing.dialect import Dialect
from curtaild.parsing.errors import BadConfig, BadInput, quoted
from curtaild.programme.messages import Refused

_OLDEST_S = 30 * DAY  # a live meter that says it is further behind has a wrong clock


class Skipped(Exception):
    """Not a reading, and nobody's fault. The text says why."""


@dataclass
class _Mapped:
    settings: Source
    zone: ZoneInfo
    topic: re.Pattern[str]
    availability: list[re.Pattern[str]]
    states: list[tuple[re.Pattern[str], str]]
    meters: dict[tuple[str, str], Meter] = field(default_factory=dict)  # by device and part


def _mapped(source: Source, zone: ZoneInfo) -> _Mapped:
    return _Mapped(
        source,
        ZoneInfo(source.timezone) if source.timezone else zone,
        patterns.matcher(source.topic, source.devices),
        [patterns.matcher(topic, source.devices) for topic in source.availability],
        [(patterns.matcher(topic, source.devices), path) for topic, path in source.state_topics.items()],
    )


class Sources:
    def __init__(
        self, context: MeterContext, customers: Mapping[str, object], memories: Mapping[str, Any] | None = None
    ) -> None:
        self.mapped = [_mapped(source, context.zone) for source in context.tables.sources]
        self.customers, self._memories, faults = customers, dict(memories or {}), list[str]()
        self.is_shed: Callable[[str], bool] = lambda _device: False
        self._watches_clocks = context.on_system_clock
        self._to_remember: dict[str, Meter] = {}
        self._power_channels, self._energy_channels = Counter[str](), Counter[str]()
        self._feeding: dict[tuple[str, bool], _Mapped] = {}  # by customer, and whether with power
        contract = tuple(f"{context.prefix}/{name}/" for name in ("meters", "events", "replies", "clock"))
        for index, own in enumerate(self.mapped):
            source = own.settings
            if (source.topic + "/").startswith(contract):
                faults.append(
                    f"sources[{index}]: {quoted(source.topic)} is read as the contract says, never as a source"
                )
            for device, customer in ({"": source.customer} if source.customer else source.devices).items():
                if customer not in customers:
                    faults.append(f"sources[{index}]: customer {quoted(customer)} is not in the customers file")
                if "/" in device and re.search("[+#]", device):
                    faults.append(f"sources[{index}]: no topic can name the device {quoted(device)}")
                self._enlist(own, device, customer)
        faults += [
            f"sources: customer {quoted(c)} has over {MOST_CHANNELS} meters"
            for c, n in self._power_channels.items()
            if n > MOST_CHANNELS
        ]
        if faults:
            raise BadConfig(*faults)

    def _enlist(self, own: _Mapped, device: str, customer: str) -> None:
        """A customer's load is known only when all its channels are, so each meter gets a number."""
        for part in own.settings.parts or ("",):
            self._add_meter(own, device, part, customer, self._power_channels[customer])
            self._power_channels[customer] += 1
            self._energy_channels[customer] += 1 + bool(own.settings.export_energy)

    def _add_meter(self, own: _Mapped, device: str, part: str, customer: str, channel: int) -> Meter:
        source = own.settings
        # With anything here changed, what was remembered would mean something else.
        key = f"{customer} {device} {part} {source.topic} {source.power} {source.power_unit} {source.scale}"
        meter = own.meters[device, part] = Meter(source, customer, device, channel, key)
        if key in self._memories:
            meter.recall(self._memories.pop(key))
        return meter

    @property
    def subscriptions(self) -> list[str]:
        return [
            each for own in self.mapped for each in patterns.subscriptions(own.settings.topic, own.settings.devices)
        ]

    @property
    def optional_subscriptions(self) -> list[str]:
        """Readings are taken without these, but with less to hold them against."""
        return [
            each
            for source in (own.settings for own in self.mapped)
            for topic in (*source.availability, *source.state_topics)
            for each in patterns.subscriptions(topic, source.devices)
        ]

    def take_memories(self) -> dict[str, Any]:
        """Of the meters for which they have changed."""
        changed, self._to_remember = self._to_remember, {}
        return {key: meter.memory() for key, meter in changed.items()}

    def interrupted(self) -> None:
        """Messages may have been missed."""
        for memory in self._memories.values():
            memory["hold"]["sure"] = False
        for own in self.mapped:
            for meter in own.meters.values():
                meter.hold.sure = False
                meter.terms.clear()

    def matching(self, topic: str) -> Iterator[tuple[_Mapped, re.Match[str]]]:
        return ((own, match) for own in self.mapped if (match := own.topic.fullmatch(topic)))

    def read_condition(self, topic: str, payload: bytes, now: float | None, aged: bool, intake: Intake) -> bool:
        """Whether a device is online, or switched on. False if no source has the topic for that."""
        known = False
        for own in self.mapped:
            for match in filter(None, (pattern.fullmatch(topic) for pattern in own.availability)):
                known, online = True, is_online(payload)
                for meter in self._meters_of(own, match, intake) if online is not None else ():
                    meter.hear_availability(topic, now, intake, online=bool(online), aged=aged)
                    self._to_remember[meter.key] = meter
            for pattern, path in own.states:
                if named := pattern.fullmatch(topic):
                    known, is_on = True, flag_in(find(document_of(payload), path))
                    for meter in self._meters_of(own, named, intake):
                        if is_on not in (None, meter.witnesses.is_on):
                            meter.witnesses.is_on, self._to_remember[meter.key] = is_on, meter
        return known

    def _meters_of(self, own: _Mapped, match: re.Match[str], intake: Intake) -> list[Meter]:
        device = match.groupdict().get("device")
        if device is None:
            return list(own.meters.values())
        if own.settings.customer or not (device in own.settings.devices or device in self.customers):
            return []
        try:
            return [self._meter(own, device, part, intake)[0] for part in own.settings.parts or ("",)]
        except (Skipped, Refused):
            return []

    def read(
        self, own: _Mapped, match: re.Match[str], payload: bytes, now: float | None, aged: bool, intake: Intake
    ) -> None:
        """Add the message's rows to `intake`, or raise Refused or Skipped. An `aged` one may be old."""
        named = match.groupdict()
        meter, channels = self._meter(own, named.get("device", ""), named.get("part", ""), intake)
        source, document = own.settings, document_of(payload)
        standing = source.on_change or meter.standing()
        is_news, meter.payload = payload != meter.payload, payload[:4096]
        try:
            if source.skip_repeats and not is_news:
                intake.faults["stale_value"] += 1
                raise Skipped("it repeats the last message")
            meter.hold.sure &= not aged
            moment = self._moment(own, meter, document, now, intake, aged=aged, is_news=is_news)
            self._read(meter, channels, document, moment, intake)
        finally:
            if source.on_change or standing != meter.standing():
                self._to_remember[meter.key] = meter

    def _read(self, meter: Meter, channels: Channels, document: Any, moment: float | None, intake: Intake) -> None:
        source, fields = meter.source, Fields(meter, document, moment or 0, intake)
        said = fields.said()
        has_value = any(value is not None for value in (said.kw, said.kwh, said.export_kwh))
        intake.faults["error_marker"] += bool(fields.faults)
        if fields.power_is_faulty and source.on_change:
            meter.lose(Doubt.UNAVAILABLE, moment, intake)
        elif fields.faults and moment is not None:
            meter.note(Doubt.ERROR_MARKER, moment, intake)
        if fields.faults and not has_value:
            raise Refused(fields.faults[0])
        if moment is None and (has_value or fields.is_partial):
            intake.faults["stale_value"] += 1
            if said.kw != meter.hold.kw:  # it has changed, and nobody knows when
                meter.hold.drop()
            meter.terms.clear()
            raise Skipped("it has no time, and is retained or was queued")
        if moment is not None:
            names = [meter.device] if meter.device else source.topic.split("/")
            if doubt := meter.contradiction(said, shed_by_us=any(map(self.is_shed, names))):
                intake.faults[doubt.name.lower()] += 1
                meter.lose(doubt, moment, intake)
                raise Skipped(FAULT_WORDS[doubt.name.lower()])
            try:
                intake.check_power(intake.number(meter.customer), said.kw or 0)
            except Refused:
                meter.hold.drop()
                raise
            if meter.take(said, moment, channels, intake):
                return
        if fields.is_partial:
            raise Skipped("it has only a part of the load, and the rest has not been heard")
        reason = f"there is no {source.power or source.energy} in the payload"
        raise Skipped(reason) if source.skip_missing else intake.refusal("unreadable", reason)

    def _meter(self, own: _Mapped, device: str, part: str, intake: Intake) -> tuple[Meter, Channels]:
        """The meter, and how many power and register channels its customer has."""
        source = own.settings
        if part not in (source.parts or ("",)):
            raise Skipped(f"the part {quoted(part)} is not listed in parts")
        if source.customer or source.devices:
            if (meter := own.meters.get((device, part))) is None:
                raise Skipped(f"the device {quoted(device)} is not listed in devices")
            return meter, Channels(self._power_channels[meter.customer], self._energy_channels[meter.customer])
        if device not in self.customers and source.skip_missing:
            raise Skipped(f"{quoted(device)} is not a customer's id; map it with devices")
        intake.number(device)
        if self._power_channels[device] or self._feeding.setdefault((device, bool(source.power)), own) is not own:
            raise intake.refusal(
                "unreadable",
                f"another source feeds customer {quoted(device)}: list it under devices in both, to add them up",
            )
        channel, parts = source.parts.index(part) if source.parts else 0, max(len(source.parts), 1)
        meter = own.meters.get((device, part)) or self._add_meter(own, device, part, device, channel)
        return meter, Channels(parts, parts * (1 + bool(source.export_energy)))

    def _moment(
        self, own: _Mapped, meter: Meter, document: Any, now: float | None, intake: Intake, *, aged: bool, is_news: bool
    ) -> float | None:
        """When the message was true: by its stamp where that can be believed, and else by its arrival."""
        arrival, source = None if aged else now, own.settings
        if (stamp := _stamp(document, own, now, intake)) is None:
            return arrival
        # The external clock may lag its readings, or lead them, as a replay does.
        is_near = now is None or abs(stamp - now) <= _OLDEST_S
        if is_near and self._watches_clocks and not (source.seconds or source.delayed):
            is_near = arrival is None or not meter.clock.has_stopped(stamp, arrival, is_news=is_news)
            for misdated in meter.clock.watch(stamp, arrival) if is_near and arrival is not None else ():
                meter.take_back(misdated, intake)
            stamp += meter.clock.behind_s
        believed = is_near and stamp <= intake.latest
        if meter.clock.behind_s or not believed:
            intake.faults["wrong_clock"] += 1
            if now is not None:
                meter.note(Doubt.WRONG_CLOCK, now, intake)
        return stamp if believed else arrival


def _stamp(document: Any, own: _Mapped, now: float | None, intake: Intake) -> float | None:
    """NaN for one that is no time."""
    stamp = find(document, own.settings.time) if own.settings.time else None
    if stamp is None or stamp is ABSENT:
        return None
    try:
        found = times.instants(times.parse_all([str(stamp)[:100]], [""], Dialect()), own.zone)
    except BadInput:
        return math.nan
    early, late = float(found.early[0]), float(found.late[0])
    intake.faults["repeated_hour"] += late > early
    return late if now is not None and abs(late - now) < abs(early - now) else early
