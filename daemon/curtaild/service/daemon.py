"""The control loop. It only carries inputs to the engine's thread, and the engine's output back."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

from curtaild.log import log
from curtaild.mqtt.connections import Connections
from curtaild.mqtt.inbox import Arrival
from curtaild.mqtt.links import AllConfirmed, Incoming
from curtaild.service import systemd
from curtaild.service.engine import Engine, Output
from curtaild.store.sql import OutOfReach
from curtaild.web.backend import EngineVitals, LoopVitals, NotLeading, Role

Result = TypeVar("Result")
_OVER = "this daemon stopped leading before it could confirm that; see whether it was done"
_CHORE_EVERY_S = 0.5  # however busy the loop is
_WATCHDOG_EVERY_S = 0.4
_WHILE_PUBLISHING_S = 0.1
_BUSY_PUBLISHING = 100  # messages that wait, beyond which chores do too


@dataclass(frozen=True)
class _Job:
    work: Callable[[Engine], Any]
    done: asyncio.Future[Any]

    def finish(self, outcome: object) -> None:
        if self.done.cancelled():
            return
        if isinstance(outcome, Exception):
            self.done.set_exception(outcome)
        else:
            self.done.set_result(outcome)


class Daemon:
    role = Role()

    def __init__(self, engine: Engine, permit: Callable[[], bool] = lambda: True) -> None:
        """From here on, the engine is touched only in its own thread. Without the `permit`, nothing is sent."""
        self._permit, self._is_over = permit, False
        self.source_errors = 0
        self.warnings: dict[str, str] = {}  # by subject, of the tasks around the loop
        self._reported: tuple[str, ...] = ()
        self._engine, self._worker = engine, ThreadPoolExecutor(1, "engine")
        self._output = engine.take_output()
        self._wake, self._stopping = asyncio.Event(), False
        self._connections = Connections(engine.config.mqtt, engine.subscriptions(), self._wake.set, permit)
        self._status = self._connections.in_words()
        self._jobs: deque[_Job] = deque()
        self._last_step = self._last_chore = self._last_watchdog = time.monotonic()

    @property
    def engine_vitals(self) -> EngineVitals:
        return self._output.vitals

    @property
    def is_connected(self) -> bool:
        return self._connections.connected

    @property
    def loop_vitals(self) -> LoopVitals:
        return LoopVitals(
            connected=self._connections.connected,
            idle_s=time.monotonic() - self._last_step,
            backlog=self._connections.backlog,
            waiting_jobs=len(self._jobs),
            source_errors=self.source_errors,
            unconfirmed_publishes=self._connections.overdue,
            problems=tuple(self._connections.problems()),
            warnings=(*self._connections.warnings(), *self.warnings.values()),
        )

    async def call(self, job: Callable[[Engine], Result]) -> Result:
        """Run `job` in the engine's thread, between messages. What it changed is committed by the time this returns."""
        if self._is_over:
            raise NotLeading(_OVER)
        done: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._jobs.append(_Job(job, done))
        self._wake.set()
        return await done

    async def resubscribe(self) -> None:
        """After a reload, for sources that are new."""
        await self._connections.subscribe(await self.call(Engine.subscriptions))

    def stop(self) -> None:
        self._stopping = True
        self._wake.set()

    async def run(self, *companions: Coroutine[Any, Any, None]) -> None:
        """Until `stop`. A fault of the store, the engine or a companion ends it with that exception."""
        control_loop = asyncio.create_task(self._control_loop())
        tasks = [control_loop, *map(asyncio.create_task, (*self._connections.tasks(), *companions))]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
            await control_loop
            await self._connections.say_goodbye()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            self._is_over = True
            for job in self._jobs:
                job.finish(NotLeading(_OVER))
            await asyncio.to_thread(self._worker.shutdown)

    async def _control_loop(self) -> None:
        connections, chores_left = self._connections, True
        while not self._stopping:
            if not (connections.backlog or self._jobs or self._output.wants_step):
                if not chores_left:
                    await self._sleep(1.001 - time.time() % 1)
                elif connections.unpublished > _BUSY_PUBLISHING:
                    await self._sleep(_WHILE_PUBLISHING_S)
            self._wake.clear()
            if not self._permit():
                raise OutOfReach("the lease has run out")
            arrivals = connections.take()
            job = self._jobs[0] if self._jobs and not connections.orders_wait else None
            chore_due = not (arrivals or job) or time.monotonic() - self._last_chore > _CHORE_EVERY_S
            await self._step(arrivals, job)
            if chore_due:
                chores_left = await self._chore_if_free()
            self._last_step = time.monotonic()
            self._report()

    async def _sleep(self, at_most_s: float) -> None:
        alarm = asyncio.get_running_loop().call_later(at_most_s, self._wake.set)
        await self._wake.wait()
        alarm.cancel()

    async def _step(self, arrivals: list[Arrival], job: _Job | None) -> None:
        inputs: list[Incoming] = [AllConfirmed()] if self._connections.all_confirmed else []
        inputs += [arrival.incoming for arrival in arrivals]

        def work(engine: Engine) -> object:
            engine.step(inputs)
            return engine.run(job.work) if job else None

        outcome = await self._in_engine(work)
        self._connections.acknowledge(arrivals)
        if job:
            self._jobs.popleft().finish(outcome)

    async def _chore_if_free(self) -> bool:
        """True if there may be more."""
        if self._connections.orders_wait or self._output.wants_step:
            return False
        if self._connections.unpublished > _BUSY_PUBLISHING:
            return True
        found = await self._in_engine(Engine.do_chore)
        self._last_chore = time.monotonic()
        return found

    async def _in_engine(self, work: Callable[[Engine], Result]) -> Result:
        """Run `work` in the engine's thread, and publish what it committed."""

        def with_output() -> tuple[Result, Output]:
            return work(self._engine), self._engine.take_output()

        result, self._output = await asyncio.get_running_loop().run_in_executor(self._worker, with_output)
        self._connections.publish(self._output.connection, self._output.urgent, self._output.later)
        return result

    def _report(self) -> None:
        """Feed the watchdog, and tell systemd and the log what has changed."""
        if self._last_step - self._last_watchdog < _WATCHDOG_EVERY_S:
            return
        self._last_watchdog = self._last_step
        systemd.notify("WATCHDOG=1")
        problems, warnings = self._connections.problems(), self._connections.warnings()
        for words in (*problems, *warnings):
            if words not in self._reported:
                log.log(logging.ERROR if words in problems else logging.WARNING, words)
        self._reported = (*problems, *warnings)
        status = next(iter((*self.engine_vitals.problems, *problems)), self._connections.in_words())
        if status != self._status:
            self._status = status
            systemd.notify(f"STATUS={status}")
