"""A daemon on PostgreSQL: it stands by until it has the lease, leads while it keeps it, and then stands by again."""

import asyncio
import os
import socket
import time
from collections import Counter
from collections.abc import Callable
from contextlib import AsyncExitStack, closing, suppress
from dataclasses import replace
from typing import Any, TypeVar

from curtaild.calendar import HOUR
from curtaild.log import log
from curtaild.parsing.errors import BadConfig, BadInput
from curtaild.service import state, systemd
from curtaild.service.daemon import Daemon
from curtaild.service.engine import Engine, Term
from curtaild.service.lines import clients_of
from curtaild.service.reloading import Reloader
from curtaild.store.lease import LENGTH_S, Lease
from curtaild.store.postgres import Rejected
from curtaild.store.sql import OutOfReach, StoreError
from curtaild.web import control_socket
from curtaild.web.api import Api
from curtaild.web.backend import EngineVitals, LoopVitals, NotLeading, Role

Result = TypeVar("Result")
_LOOK_EVERY_S = 0.05
_WARM_EVERY_S = 120
_AFTER_TROUBLE_S = 0.5
_WITHOUT_BROKER_S = 30  # then another gets its turn, since the fault may be in this one's network
_BETWEEN_TURNS_S = 600


class Seat:
    """It stands in for the `Daemon` toward the API, since that lasts only one term."""

    def __init__(self, setup: Reloader, stopping: asyncio.Event) -> None:
        config, self._setup, self._stopping = setup.config, setup, stopping
        server = config.store.server(config.mqtt.prefix)
        assert server is not None
        self._lease = Lease(server, config.store.name or f"{socket.gethostname()}:{os.getpid()}")
        self.api = Api(self, {"/api/reload": setup.reload, "/api/handover": self._hand_over})
        self._socket, self._term = AsyncExitStack(), 0
        self._handing_over = self._has_been_in = False
        self._may_give_way_at = 0.0
        self._warming: asyncio.Task[None] | None = None
        self._warmed_at, self._said = -float(HOUR), ""

    @property
    def role(self) -> Role:
        if self._setup.daemon and self._lease.epoch == self._term:
            return Role("leader", self._lease.name, self._term)
        return Role("standby", self._lease.leader)

    @property
    def engine_vitals(self) -> EngineVitals:
        if daemon := self._setup.daemon:
            return daemon.engine_vitals
        customers = len(self._setup.enrolment.customers)
        return EngineVitals(0, False, customers, 0, None, (), Counter(), Counter(), 0, 0, (), ())

    @property
    def loop_vitals(self) -> LoopVitals:
        daemon, trouble = self._setup.daemon, self._lease.trouble
        own = (
            daemon.loop_vitals if daemon else LoopVitals(False, 0, 0, 0, 0, 0, (), tuple(self._setup.warnings.values()))
        )
        return replace(own, problems=(*own.problems, f"The lease is out of reach: {trouble}")) if trouble else own

    async def call(self, job: Callable[[Any], Result]) -> Result:
        if daemon := self._setup.daemon:
            return await daemon.call(job)
        leader = self._lease.leader
        raise NotLeading("this daemon stands by; " + (f"{leader} leads" if leader else "none leads just now"))

    async def _hand_over(self) -> dict[str, str]:
        if (daemon := self._setup.daemon) is None:
            raise BadInput("this daemon stands by already")
        self._handing_over = True
        daemon.stop()
        for _ in range(round(4 * LENGTH_S / _LOOK_EVERY_S)):
            await asyncio.sleep(_LOOK_EVERY_S)
            if not self._handing_over and (leader := self._lease.leader):
                if self._lease.is_anothers:
                    return {"leader": leader}
                if self._setup.daemon:
                    break
        raise BadInput("no standby took over, so this daemon leads again")

    async def run(self) -> None:
        """Until it is told to stop. A fault that waiting cannot mend ends it with that exception."""
        with self._lease:
            async with self._socket:
                minding = asyncio.create_task(self._mind())
                try:
                    while not self._stopping.is_set():
                        if epoch := self._lease.epoch:
                            await self._lead_while_able(epoch)
                        else:
                            await self._stand_by()
                finally:
                    minding.cancel()

    async def _mind(self) -> None:
        while True:
            self._lease.abort_if_stalled()
            if self._setup.daemon is None:  # or else its control loop feeds the watchdog
                systemd.notify("WATCHDOG=1")
            await asyncio.sleep(1)

    async def _serve_socket(self) -> None:
        await self._socket.aclose()
        await self._socket.enter_async_context(control_socket.serving(self.api, self._setup.config.state_dir))

    def _say(self, words: str, write: Callable[[str], None]) -> None:
        if words != self._said:
            self._said = words
            write(words)
            systemd.notify(f"STATUS={words}")

    async def _stand_by(self) -> None:
        lease, trouble = self._lease, self._lease.trouble
        self._has_been_in |= lease.looked and trouble is None
        if isinstance(trouble, Rejected) and not self._has_been_in:
            raise BadConfig(f"store.url: {trouble}")
        if trouble and not isinstance(trouble, OutOfReach):
            raise trouble
        if trouble:
            self._say(f"Standing by, with the database out of reach: {trouble}", log.warning)
        elif lease.leader and lease.is_anothers:
            self._say(f"Standing by; {lease.leader} leads.", log.info)
            if time.monotonic() > self._warmed_at + _WARM_EVERY_S and (self._warming is None or self._warming.done()):
                self._warmed_at, self._warming = time.monotonic(), asyncio.create_task(asyncio.to_thread(self._warm))
        if lease.looked and not control_socket.is_served(self._setup.config.state_dir):
            await self._serve_socket()
        await asyncio.sleep(_LOOK_EVERY_S)

    def _warm(self) -> None:
        def goes_on() -> bool:
            return self._lease.epoch is None and not self._stopping.is_set()

        try:
            state.shelve_profiles(self._setup.config, self._setup.enrolment.customers, goes_on)
            self._setup.warnings.pop("warming", None)
        except (StoreError, BadInput) as error:
            self._setup.warnings["warming"] = f"This standby could not read the state: {error}"

    async def _lead_while_able(self, epoch: int) -> None:
        leading = asyncio.create_task(self._lead(epoch))
        connected_at = time.monotonic()
        while not leading.done() and self._lease.epoch == epoch:
            daemon, now = self._setup.daemon, time.monotonic()
            if daemon is None or daemon.is_connected:
                connected_at = now
            elif now > max(connected_at + _WITHOUT_BROKER_S, self._may_give_way_at):
                log.warning("There is still no broker, so a standby may take over.")
                self._may_give_way_at, self._handing_over = now + _BETWEEN_TURNS_S, True
                daemon.stop()
            if self._stopping.is_set() and self._setup.daemon:
                self._setup.daemon.stop()
            await asyncio.wait([leading], timeout=_LOOK_EVERY_S)
        if not leading.done():
            self._lease.abort_database()  # whatever the engine waits for, it now fails
        try:
            await leading
            if not self._handing_over:
                self._stopping.set()
        except OutOfReach as error:
            self._say(f"No longer leading: {error}. Commands in force stay.", log.warning)
            await asyncio.sleep(_AFTER_TROUBLE_S if self._lease.epoch == epoch else 0)
        finally:
            self._setup.daemon = None
            self._lease.give_up(to_another=self._handing_over)
            self._handing_over = False

    async def _lead(self, epoch: int) -> None:
        setup, lease = self._setup, self._lease

        def opened() -> Engine:
            return Engine(setup.config, setup.enrolment, time.time, Term(lease.name, epoch, lease.database(epoch)))

        async with setup.one_at_a_time:
            engine = await asyncio.to_thread(opened)
            daemon = Daemon(engine, lambda: lease.epoch == epoch)
            setup.daemon, daemon.warnings, self._term = daemon, setup.warnings, epoch
        with closing(engine):
            self._say(f"Leading as {lease.name}, in term {epoch}.", log.info)
            with suppress(OSError):
                await self._serve_socket()
            await daemon.run(*clients_of(daemon, setup.config))
