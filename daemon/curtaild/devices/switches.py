"""Which device each customer's strategy switches, and the messages that do it."""

import json
import re
from dataclasses import dataclass

from curtaild.devices.settings import DeviceTables, Relay, presets
from curtaild.files.customers import Enrolment
from curtaild.mqtt.outgoing import Publication
from curtaild.parsing.errors import BadConfig, quoted
from curtaild.parsing.ids import checked_id


@dataclass(frozen=True)
class Switch:
    """One relay. The templates have only the timer's length left to fill in."""

    name: str
    topic: str
    shed: str
    restore_topic: str
    restore: str
    lease_s: int
    has_timer: bool

    @property
    def key(self) -> str:
        return f"{self.restore_topic} {self.restore}"

    def shedding(self, seconds: int) -> Publication:
        # Never retained: a timer is relative, so a late copy would run its whole length again.
        payload = self.shed.replace("{seconds}", str(seconds)).replace("{milliseconds}", str(1000 * seconds))
        return Publication(self.topic, payload.encode(), retain=False, replaces=self.key)


def read_switches(config: DeviceTables, enrolment: Enrolment) -> dict[tuple[str, str], list[Switch]]:
    """By customer and strategy. Raises BadConfig."""
    kinds = {name: Relay.model_validate({"preset": name}) for name in presets("relays")} | config.relays
    switches: dict[tuple[str, str], list[Switch]] = {}
    owners: dict[str, str] = {}
    faults = []
    for (customer, strategy), (place, cells) in enrolment.relay_cells.items():
        try:
            own = switches[customer, strategy] = _switches(kinds, customer, cells)
            if taken := [switch for switch in own if owners.setdefault(switch.key, customer) != customer]:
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
            values = {"device": device, "channel": channel, "customer": customer}
            topic, restore_topic = _filled(kind.topic, values), _filled(kind.restore_topic or kind.topic, values)
            shed, restore = (_filled(payload, values) for payload in (kind.shed, kind.restore))
            label = f"{name} device {quoted(device)}, channel {channel}"
            switches.append(Switch(label, topic, shed, restore_topic, restore, kind.lease_seconds, kind.has_timer))
    return switches


def _filled(template: str, values: dict[str, str]) -> str:
    in_json = re.match(r'\s*(\{\s*"|\[)', template)
    return re.sub(
        r"\{(device|channel|customer)\}",
        lambda match: json.dumps(values[match[1]])[1:-1] if in_json else values[match[1]],
        template,
    )
