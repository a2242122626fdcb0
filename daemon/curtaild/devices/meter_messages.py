"""Send a meter's message to its reader: the contract's, or a source's."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from curtaild.devices.intake import Intake
from curtaild.devices.settings import MeterContext
from curtaild.devices.sources import Skipped, Sources
from curtaild.mqtt import incoming
from curtaild.programme.fleet import Fleet
from curtaild.programme.messages import Refused

MEMORY = "meter"  # the kind of document


class MeterMessages:
    def __init__(
        self, context: MeterContext, fleet: Fleet, faults: Counter[str], memories: Mapping[str, Any] | None = None
    ) -> None:
        self.intake, self.sources = Intake(context, fleet, faults), Sources(context, fleet.numbers, memories)
        self.batch_topic = f"{context.prefix}/meters"
        self.stem = self.batch_topic + "/"

    @property
    def subscriptions(self) -> list[str]:
        return [self.stem + "#", *self.sources.subscriptions]

    def take(self, topic: str, payload: bytes, now: float | None, aged: bool) -> list[str]:
        """Adds rows to `intake`, or raises Refused. Gives the reasons, if it was passed over."""
        if not payload:
            return ["it is empty"]
        incoming.check_size(payload, incoming.MOST_BATCH_BYTES if topic == self.batch_topic else incoming.MOST_BYTES)
        if topic.startswith(self.stem):
            self.intake.single(topic[len(self.stem) :], payload, None if aged else now)
            return []
        if topic == self.batch_topic:
            self.intake.batch(payload, None if aged else now)
            return []
        matches, passed, refusals = list(self.sources.matching(topic)), [], []
        if not matches and self.sources.read_condition(topic, payload, now, aged, self.intake):
            return ["it says whether the device is online or switched on"]
        for source, match in matches:
            try:
                self.sources.read(source, match, payload, now, aged, self.intake)
            except Skipped as skipped:
                passed.append(str(skipped))
            except Refused as refusal:
                refusals.append(str(refusal))
        if refusals:
            raise Refused("; ".join(refusals))
        return (passed or ["no source has this topic"]) if len(passed) == len(matches) else []
