"""Which device each customer's strategy switches, and the messages that do it."""

import json
import re
from dataclasses import dataclass, field
from functools import partial

from curtaild.devices.patterns import subscriptions, without_overlap
from curtaild.devices.settings import DeviceTables, Relay, presets
from curtaild.files.customers import Enrolment
from curtaild.mqtt.outgoing import Publication
from curtaild.parsing.errors import BadConfig, quoted
from curtaild.parsing.ids import checked_id


@dataclass(frozen=True)
class Wiring:
    """How one relay is restored, and how that is confirmed. It is stored while the relay is on record, under these
    names, so that it outlasts the customers file. Format 1 has only the first three."""

    topic: str
    payload: str
    timer: bool
    name: str = ""
    customer: str = ""
    device: str = ""
    states: dict[str, str] = field(default_factory=dict)  # from topic to path
    inverted: bool = False
    availability: list[str] = field(default_factory=list)
    ask: list[str] | None = None  # topic and payload
    clear: list[str] | None = None
    filters: list[str] = field(default_factory=list)  # to subscribe to

    @property
    def key(self) -> str:
        return f"{self.topic} {self.payload}"

    def restoring(self) -> list[Publication]:
        """The timer is cleared second: until then it stands in for a restore that is lost."""
        restore = Publication(self.topic, self.payload.encode(), retain=False, replaces=self.key)
        return [restore, *self._optional(self.clear, "clear")]

    def asking(self) -> list[Publication]:
        return self._optional(self.ask, "ask")

    def _optional(self, message: list[str] | None, what: str) -> list[Publication]:
        return (
            [Publication(message[0], message[1].encode(), retain=False, replaces=f"{self.key} {what}")]
            if message
            else []
        )


@dataclass(frozen=True)
class Switch:
    """One relay. `shed` has only the timer's length left to fill in."""

    topic: str
    shed: str
    lease_s: int
    wiring: Wiring
    needs: str

    def shedding(self, seconds: int) -> Publication:
        # Never retained: a timer is relative, so a late copy would run its whole length again.
        payload = self.shed.replace("{seconds}", str(seconds)).replace("{milliseconds}", str(1000 * seconds))
        return Publication(self.topic, payload.encode(), retain=False, replaces=self.wiring.key)


def read_switches(config: DeviceTables, enrolment: Enrolment) -> dict[tuple[str, str], list[Switch]]:
    """By customer and strategy. Raises BadConfig."""
    kinds = {name: Relay.model_validate({"preset": name}) for name in presets("relays")} | config.relays
    switches: dict[tuple[str, str], list[Switch]] = {}
    owners: dict[str, str] = {}
    faults = []
    for (customer, strategy), (place, cells) in enrolment.relay_cells.items():
        try:
            own = switches[customer, strategy] = _switches(kinds, customer, cells)
            if taken := [each.wiring for each in own if owners.setdefault(each.wiring.key, customer) != customer]:
                raise ValueError(f"{taken[0].name} already belongs to customer {quoted(owners[taken[0].key])}")
        except ValueError as error:
            faults.append(f"{place}: {error}")
    if faults:
        raise BadConfig(*faults)
    return switches


def _switches(kinds: dict[str, Relay], customer: str, cells: dict[str, str]) -> list[Switch]:
    name = cells.get("relay", "")
    if (kind := kinds.get(name) or kinds.get(name.lower())) is None:
        raise ValueError(f"relay: {quoted(name)} is none of {', '.join(kinds)}")
    switches = []
    for device in re.split(r"\s*[|;]\s*", cells.get("relay_device", customer)):
        for channel in re.split(r"\s*[|;]\s*", cells.get("relay_channel", kind.channel)):
            for level in device.split("/"):
                checked_id(level)
            if not re.fullmatch(r"\w+", channel, re.ASCII):
                raise ValueError(f"relay_channel: {quoted(channel)} may hold only letters and digits")
            if channel != kind.channel and "channel}" not in kind.topic + kind.shed:
                raise ValueError(f"relay_channel: {quoted(channel)} would be ignored, since {name} has no {{channel}}")
            if channel != kind.channel and not kind.channels.fullmatch(channel):
                raise ValueError(
                    f"relay_channel: {quoted(channel)} is not one relay of a {name} device, whose channels match "
                    f"{kind.channels.pattern}; leave it empty for a device with one relay"
                )
            switches.append(_switch(name, kind, customer, device, channel))
    return switches


def _switch(name: str, kind: Relay, customer: str, device: str, channel: str) -> Switch:
    suffix = "" if channel == "0" else f"_{channel}"
    filled = partial(_filled, values={"device": device, "channel": channel, "_channel": suffix, "customer": customer})
    heard_on = (*kind.state_topics, *kind.availability)
    wiring = Wiring(
        topic=filled(kind.restore_topic or kind.topic),
        payload=filled(kind.restore),
        timer=kind.has_timer,
        name=f"{name} device {quoted(device)}, channel {channel}",
        customer=customer,
        device=device,
        states={filled(topic): filled(path) for topic, path in kind.state_topics.items()},
        inverted=kind.inverted,
        availability=[filled(topic) for topic in kind.availability],
        ask=[filled(kind.ask_topic), filled(kind.ask)] if kind.ask_topic else None,
        clear=[filled(kind.clear_topic), filled(kind.clear)] if kind.clear_topic else None,
        filters=without_overlap(subscriptions(topic, [device])[-1] for topic in heard_on),
    )
    return Switch(filled(kind.topic), filled(kind.shed), kind.lease_seconds, wiring, kind.needs)


def _filled(template: str, values: dict[str, str]) -> str:
    in_json = re.match(r'\s*(\{\s*"|\[)', template)
    return re.sub(
        r"\{(device|_?channel|customer)\}",
        lambda match: json.dumps(values[match[1]])[1:-1] if in_json else values[match[1]],
        template,
    )
