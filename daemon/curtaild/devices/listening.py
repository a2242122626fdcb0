"""`curtaild listen`: read meter messages as the daemon would, and store nothing."""

import asyncio
import os
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from paho.mqtt.client import MQTTMessage, topic_matches_sub

from curtaild.devices.meter_messages import MeterMessages
from curtaild.devices.patterns import without_overlap
from curtaild.devices.settings import MeterContext
from curtaild.files.customers import Enrolment
from curtaild.metering.readings import MARK, MEAN, REGISTER
from curtaild.mqtt.endpoint import Endpoint
from curtaild.mqtt.session import Session, stay_connected
from curtaild.parsing.errors import quoted
from curtaild.parsing.times import iso
from curtaild.programme.fleet import Fleet
from curtaild.programme.messages import Refused

_SHOWN_ROWS = 5


class Listener:
    def __init__(self, context: MeterContext, broker: Endpoint, enrolment: Enrolment) -> None:
        self.zone, self.broker, self.fleet = context.zone, broker, Fleet(enrolment.customers)
        self.meters = MeterMessages(context, self.fleet, Counter())

    def explain(self, topic: str, payload: bytes, retained: bool, now: float) -> list[str]:
        intake, lines = self.meters.intake, []
        intake.set_clock(now)
        intake.faults.clear()
        try:
            lines += [f"passed over: {reason}" for reason in self.meters.take(topic, payload, now, retained)]
        except Refused as refusal:
            lines.append(f"refused: {refusal}; the payload is {quoted(payload.decode(errors='replace'), 200)}")
        taken = intake.take()
        rows = taken[taken["kind"] != MARK].tolist()
        for customer, moment, value, seconds, kind, _, channels, sign in rows[-_SHOWN_ROWS:]:
            what = {
                MEAN: f"{value:,g} kW over the {seconds:g} s up to",
                REGISTER: f"{'an export ' if sign < 0 else ''}register at {value:,.3f} kWh at",
            }
            when = iso(int(moment), self.zone)
            line = f"{self.fleet.ids.names[customer]}: {what.get(kind, f'{value:,g} kW at')} {when}"
            lines.append(line + (f" (one of {channels} that are added up)" if channels > 1 else ""))
        if rows and intake.faults["wrong_clock"]:
            lines.append("its clock is wrong, so the time of arrival was used")
        return lines + ([f"and {len(rows) - _SHOWN_ROWS:,} more readings"] if len(rows) > _SHOWN_ROWS else [])

    async def listen(
        self, extra_topics: list[str], show: Callable[[str], None], count: int | None, seconds: float | None
    ) -> None:
        topics = without_overlap(
            [*self.meters.subscriptions, *self.meters.sources.optional_subscriptions, *extra_topics]
        )
        done, heard = asyncio.Event(), 0
        own = self.broker

        async def endpoint() -> Endpoint:
            # Under the daemon's own id, the broker would throw the daemon off.
            return replace(own, client_id=f"{own.client_id}-listen-{os.getpid()}", durable=False)

        def receive(session: Session, message: MQTTMessage) -> None:
            nonlocal heard
            session.acknowledge([message.mid] if message.qos else [])
            # The embedded broker hands a new client what is retained under other clients' subscriptions.
            if not any(topic_matches_sub(topic, message.topic) for topic in topics):
                return
            if not done.is_set():
                for line in self.explain(message.topic, bytes(message.payload), message.retain, time.time()):
                    show(f"{message.topic}  {line}")
            if (heard := heard + 1) == count:
                done.set()

        async def serve(_: Session) -> None:
            show(f"Listening on {', '.join(topics)} at {own}.")
            await done.wait()

        with suppress(TimeoutError):
            await asyncio.wait_for(stay_connected(endpoint, lambda: topics, receive, serve), seconds)
