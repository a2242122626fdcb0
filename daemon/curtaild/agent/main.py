"""The agent's process: its link to the broker, its meter, and its signals."""

import asyncio
import signal
import time
from collections import deque
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime

from paho.mqtt.client import MQTTMessage
from pydantic import ValidationError

from curtaild.agent.equipment import Equipment, Failed
from curtaild.agent.holder import Holder
from curtaild.agent.memory import Order
from curtaild.agent.settings import AgentConfig, Meter
from curtaild.log import log
from curtaild.mqtt.endpoint import Endpoint
from curtaild.mqtt.outgoing import Publication, Topics, encoded
from curtaild.mqtt.session import Session, stay_connected
from curtaild.parsing.errors import summarised

_MOST_WAITING = 20_000  # readings, while there is no broker
_CONFIRMED_WITHIN_S = 20


class Agent:
    def __init__(self, config: AgentConfig) -> None:
        self._config, self._topics, self._brokers = config, Topics(config.mqtt.prefix), config.mqtt.brokers()
        self._equipment = Equipment(config)
        self._replies: deque[Publication] = deque()
        self._holder = Holder(config, self._equipment, self._opt_out)
        self._readings: deque[Publication] = deque(maxlen=_MOST_WAITING)
        self._node: Endpoint | None = None

    async def run(self, each_look: Callable[[], None]) -> bool:
        """Until SIGTERM. False if something could not be restored."""
        stopping = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stopping.set)
        topics = [self._topics("commands", self._config.customer)]
        link = stay_connected(self._next_node, lambda: topics, self._receive, self._send, nodes=len(self._brokers))
        tasks = [asyncio.create_task(link)]
        tasks += [asyncio.create_task(self._meter(meter))] if (meter := self._config.meter) else []
        for task in tasks:
            task.add_done_callback(lambda _: stopping.set())
        with closing(self._equipment):
            restored = await self._holder.hold(stopping, each_look)
        for task in tasks:
            if task.done():
                task.result()
            task.cancel()
        return restored

    async def _next_node(self) -> Endpoint:
        """The session need not last: the command is retained."""
        if self._node:
            self._brokers.move_on_from(self._node)
        self._node, mqtt = self._brokers.current, self._config.mqtt
        client_id = mqtt.client_id or f"curtaild-agent-{mqtt.prefix}-{self._config.customer}"
        return replace(self._node, client_id=client_id, durable=False)

    def _receive(self, session: Session, message: MQTTMessage) -> None:
        try:
            if message.payload:
                self._holder.take(Order.model_validate_json(message.payload))
        except ValidationError as error:
            log.warning(f"Refused a command: {summarised(error)}")
        session.acknowledge([message.mid] if message.qos else [])

    def _opt_out(self, event: str) -> None:
        reply = encoded({"event": event, "reply": "opt_out"})
        self._replies.append(Publication(self._topics("replies", self._config.customer), reply, retain=False))

    async def _send(self, session: Session) -> None:
        log.info(f"Connected to the broker at {self._node}.")
        confirmed = asyncio.Event()
        session.on_confirmed = lambda _: confirmed.set()
        while True:
            if not (queue := self._replies or self._readings):
                await asyncio.sleep(0.1)
                continue
            confirmed.clear()
            session.publish(publication := queue[0])
            await asyncio.wait_for(confirmed.wait(), _CONFIRMED_WITHIN_S)
            if queue and queue[0] is publication:
                queue.popleft()

    async def _meter(self, meter: Meter) -> None:
        """What cannot be read is not sent, and so is a gap."""
        trouble = None
        while True:
            try:
                reading = {meter.reads: await self._equipment.read(meter), "time": datetime.now(UTC).isoformat()}
                self._readings.append(
                    Publication(self._topics("meters", self._config.customer), encoded(reading), False)
                )
                if trouble:
                    log.info("The meter can be read again.")
                trouble = None
            except Failed as failure:
                if trouble != str(failure):
                    log.warning(f"The meter cannot be read: {failure}.")
                trouble = str(failure)
            await asyncio.sleep(meter.every_seconds - time.time() % meter.every_seconds)
