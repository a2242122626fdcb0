"""The control loop. The event loop only moves messages; one worker thread decides and commits."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any, Literal, TypeVar

from aiomqtt import MqttError
from paho.mqtt.client import MQTTMessage
from pydantic import ValidationError

from curtaild.log import log
from curtaild.mqtt.endpoint import Endpoint
from curtaild.mqtt.outgoing import DaemonPayload, Publication, Topics, encoded
from curtaild.mqtt.queues import Arrival, Inbox, Outbox
from curtaild.mqtt.session import Session, stay_connected
from curtaild.parsing.errors import BadInput
from curtaild.programme.messages import Refused
from curtaild.service import systemd
from curtaild.service.engine import Engine, Message
from curtaild.store.database import StoreError

Result = TypeVar("Result")
_BACKLOG_S = 3  # after connecting, what the broker kept for us arrives within this
_QUIET_S = 0.1
_FLUSH_S = 3
_CHORE_EVERY_S = 0.5  # however busy the loop is


class Daemon:
    def __init__(self, engine: Engine) -> None:
        self.engine, self.topics = engine, engine.topics
        self.endpoint, engine.cut_off = engine.config.mqtt.endpoint(), True
        self.last_step = time.monotonic()
        self.stopping = asyncio.Event()
        self.outbox: Outbox | None = None  # None while there is no connection
        self.meters_connected = engine.external
        self._worker = ThreadPoolExecutor(1, "engine")
        self._wake = asyncio.Event()
        self._orders, self._readings = Inbox(), Inbox()
        self._jobs: deque[tuple[Callable[[Engine], Any], asyncio.Future[Any]]] = deque()
        self._connecting: asyncio.Future[Outbox] | None = None
        self._lost_at: float | None = None
        self._meter_session: Session | None = None
        self._taken = 0
        self._held: list[Publication] = []

    @property
    def connected(self) -> bool:
        return self.outbox is not None and self.meters_connected

    @property
    def waiting_jobs(self) -> int:
        return len(self._jobs)

    @property
    def backlog(self) -> int:
        return len(self._orders) + len(self._readings)

    async def call(self, job: Callable[[Engine], Result]) -> Result:
        """Run `job` in the engine's thread, between messages. What it changed is committed by the time this returns."""
        future: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._jobs.append((job, future))
        self._wake.set()
        return await future

    async def resubscribe(self) -> None:
        """After a reload, for sources that are new."""
        if self._meter_session:
            with suppress(MqttError, OSError):  # the next connection subscribes anyway
                await self._meter_session.subscribe(self.meter_topics())

    def stop(self) -> None:
        self.stopping.set()
        self._wake.set()

    async def run(self, *companions: Coroutine[Any, Any, None]) -> None:
        """Until `stop`. A fault of the store, the engine or a companion ends it with that exception."""
        links = [asyncio.create_task(each) for each in (self._control_link(), *companions)]
        if not self.engine.external:
            links.append(asyncio.create_task(self._meter_link()))
        loop = asyncio.create_task(self._control_loop())
        try:
            done, _ = await asyncio.wait([loop, *links], return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
            await loop
            if self.outbox is not None:
                self.outbox.drop_backlog()
                self.outbox.extend([_presence(self.topics, "offline")])
                with suppress(TimeoutError):
                    await asyncio.wait_for(self.outbox.drained.wait(), _FLUSH_S)
        finally:
            for task in (loop, *links):
                task.cancel()
            await asyncio.gather(loop, *links, return_exceptions=True)
            self._worker.shutdown()

    async def _control_loop(self) -> None:
        loop, engine = asyncio.get_running_loop(), self.engine
        chores_left, last_chore, fed = True, 0.0, 0.0
        while not self.stopping.is_set():
            if not (chores_left or self.backlog or self._jobs or self._connecting or engine.unadvanced):
                alarm = loop.call_later(1.001 - time.time() % 1, self._wake.set)
                await self._wake.wait()
                alarm.cancel()
            self._wake.clear()
            # Triggers, cancellations and opt-outs go before any readings that wait.
            arrivals = self._orders.take() or self._readings.take()
            job = self._jobs.popleft() if self._jobs and not self._orders else None
            chore = not (arrivals or job) or time.monotonic() - last_chore > _CHORE_EVERY_S
            connecting, self._connecting = self._connecting, None
            messages = [arrival.message for arrival in arrivals]
            delivered = self.outbox is not None and self.outbox.drained.is_set()
            work = partial(self._step, messages, job[0] if job else None, bool(connecting), delivered)
            outcome = await loop.run_in_executor(self._worker, work)
            self._deliver(arrivals, connecting)
            if job and not job[1].done():
                (job[1].set_exception if isinstance(outcome, Exception) else job[1].set_result)(outcome)
            if chore and not (self._orders or engine.unadvanced or (self.outbox and len(self.outbox) > 100)):
                chores_left, last_chore = (await loop.run_in_executor(self._worker, engine.do_chore), time.monotonic())
                self._deliver([], None)
            elif chore:
                chores_left = False
            self.last_step = time.monotonic()
            if self.last_step - fed > 0.4:
                fed = self.last_step
                systemd.notify("WATCHDOG=1")

    def _step(
        self, messages: list[Message], job: Callable[[Engine], Any] | None, connecting: bool, delivered: bool
    ) -> Any:
        engine, outcome = self.engine, None
        if delivered:
            engine.relays.confirmed()
        engine.step(messages)
        if job:
            try:
                outcome = job(engine)
            except (Refused, BadInput, ValidationError) as error:
                outcome = error
            except Exception as error:
                # A view that fails has changed nothing, and must not take dispatch down with it.
                if engine.dispatcher.changes or engine.documents or isinstance(error, StoreError):
                    raise
                log.exception("A request failed.")
                outcome = error
            engine.commit()
        if connecting:
            engine.restate()
        return outcome

    def _deliver(self, arrivals: list[Arrival], connecting: "asyncio.Future[Outbox] | None") -> None:
        """The step is committed: acknowledge its inputs and publish its decisions."""
        self._taken += len(arrivals)
        for session, own in groupby(arrivals, lambda arrival: arrival.session):
            session.acknowledge([arrival.mid for arrival in own if arrival.mid])
        out, later, self.engine.out, self.engine.out_later = self.engine.out, self.engine.out_later, [], []
        if connecting and not connecting.done():
            self.outbox = Outbox()
            out.append(_presence(self.topics, "online"))
            connecting.set_result(self.outbox)
        if self.outbox is not None:
            self.outbox.extend(later, urgent=False)
            self.outbox.extend(out + self._held)
            self._held = []
        else:
            # Commands, statuses and relays are restated on connecting. Echoes and refusals wait for that.
            waits = (self.topics("status", "clock"), self.topics("rejected"))
            self._held = [each for each in self._held + out if each.topic in waits][-1000:]

    def _receiver(self, inbox: Inbox) -> Callable[[Session, MQTTMessage], None]:
        loop = asyncio.get_running_loop()

        def receive(session: Session, raw: MQTTMessage) -> None:
            message = Message(raw.topic, bytes(raw.payload), bool(raw.retain), loop.time() - session.began < _BACKLOG_S)
            inbox.put(Arrival(message, session, raw.mid if raw.qos else 0))
            self._wake.set()

        return receive

    def meter_topics(self) -> list[str]:
        return self.engine.meters.subscriptions

    def _control_topics(self) -> list[str]:
        own = [self.topics("events"), self.topics("replies", "#"), self.topics("clock")]
        own += [bridge.topic for bridge in self.engine.bridges.values() if bridge.topic]
        return own + self.meter_topics() if self.engine.external else own

    async def _control_link(self) -> None:
        async def endpoint() -> Endpoint:
            name = self.endpoint.client_id + ("-replay" if self.engine.external else "")
            return replace(self.endpoint, client_id=name, will=_presence(self.topics, "offline"))

        async def serve(session: Session) -> None:
            self._meter_session = session if self.engine.external else self._meter_session
            await self._caught_up()
            self._connecting = connecting = asyncio.get_running_loop().create_future()
            self._wake.set()
            try:
                outbox = await connecting
                log.info(f"Connected to the broker at {self.endpoint}.")
                systemd.notify(f"STATUS=Connected to {self.endpoint}")
                await outbox.send(session)
            finally:
                self.outbox, self.engine.cut_off = None, True
                systemd.notify(f"STATUS=No connection to {self.endpoint}")

        await stay_connected(endpoint, self._control_topics, self._receiver(self._orders), serve)

    async def _caught_up(self) -> None:
        """Wait, but not for long, until every subscription stands and what the broker kept for us has been taken."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_BACKLOG_S):
                while not self.engine.external:
                    taken = self._taken
                    await asyncio.sleep(_QUIET_S)
                    if self.meters_connected and not self.backlog and taken == self._taken:
                        return

    async def _meter_link(self) -> None:
        """Readings have a connection of their own, so that no flood of them queues ahead of a cancellation."""

        async def endpoint() -> Endpoint:
            if self._lost_at is not None:
                self.engine.away_s = time.monotonic() - self._lost_at
            return replace(self.endpoint, client_id=self.endpoint.client_id + "-meters")

        async def serve(session: Session) -> None:
            self.meters_connected, self._meter_session = True, session
            try:
                await asyncio.Future()
            finally:
                self.meters_connected, self._lost_at = False, time.monotonic()

        await stay_connected(
            endpoint, self.meter_topics, self._receiver(self._readings), serve, quiet=lambda: self.outbox is None
        )


def _presence(topics: Topics, state: Literal["online", "offline"]) -> Publication:
    return Publication(topics("status", "daemon"), encoded(DaemonPayload(state=state)))
