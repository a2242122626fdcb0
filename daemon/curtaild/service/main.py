"""`curtaild run`: start everything, answer signals, and stop cleanly."""

import asyncio
import gc
import signal
import time
from collections.abc import AsyncIterator, Coroutine, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from pathlib import Path
from typing import Any

from curtaild import __version__
from curtaild.config.model import Config
from curtaild.files.customers import Enrolment
from curtaild.log import log
from curtaild.mqtt.embedded import embedded_broker
from curtaild.parsing.errors import BadConfig
from curtaild.programme.words import counted
from curtaild.service import systemd
from curtaild.service.daemon import Daemon
from curtaild.service.engine import Engine
from curtaild.service.lines import SourceLine
from curtaild.service.reloading import Reloader
from curtaild.store.database import sole_daemon
from curtaild.web import control_socket
from curtaild.web.api import Api


@asynccontextmanager
async def started(
    config: Config, enrolment: Enrolment, path: Path | None = None, hung_up: asyncio.Event | None = None
) -> AsyncIterator[Daemon]:
    """A daemon that is ready to `run`. With the configuration's `path`, it can be reloaded."""
    # A missing password or certificate is named before any state is made.
    for secret in config.secrets():
        secret.read()
    for settings in config.tls_settings():
        settings.check_files()
    async with AsyncExitStack() as stack:
        stack.enter_context(sole_daemon(config.state_dir))
        if config.mqtt.embedded:
            await stack.enter_async_context(embedded_broker(config.mqtt.host, config.mqtt.port))
        engine = stack.enter_context(closing(await asyncio.to_thread(Engine, config, enrolment, time.time)))
        daemon = Daemon(engine)
        reloader = Reloader(daemon, path, config) if path else None
        if reloader and hung_up:
            stack.callback(asyncio.create_task(_reload_on(hung_up, reloader)).cancel)
        api = Api(daemon, reloader.reload if reloader else None)
        await stack.enter_async_context(control_socket.serving(api, config.state_dir))
        if config.http:
            from curtaild.web.server import serving

            await stack.enter_async_context(serving(api, config.http, daemon.warnings))
        yield daemon


async def serve(path: Path, config: Config, enrolment: Enrolment) -> None:
    loop, stopping, hung_up = asyncio.get_running_loop(), asyncio.Event(), asyncio.Event()
    for number, flag in ((signal.SIGTERM, stopping), (signal.SIGINT, stopping), (signal.SIGHUP, hung_up)):
        loop.add_signal_handler(number, flag.set)
    for note in enrolment.notes:
        log.warning(note)
    async with started(config, enrolment, path, hung_up) as daemon:
        gc.freeze()  # the fleet's objects stay, so collections need not visit them
        log.info(
            f"curtaild {__version__} started with {counted(len(enrolment.customers))}, on the {config.clock} clock."
        )
        systemd.notify("READY=1")
        stopper = asyncio.create_task(stopping.wait())
        stopper.add_done_callback(lambda _: daemon.stop())
        try:
            await daemon.run(*_clients(daemon, config))
        finally:
            systemd.notify("STOPPING=1")
            stopper.cancel()
    log.info("Stopped. Commands in force end by themselves at their `until`.")


def _clients(daemon: Daemon, config: Config) -> Iterator[Coroutine[Any, Any, None]]:
    for name, source in config.trigger_sources().items():
        if client := source.client(SourceLine(daemon, name)):
            yield client


async def _reload_on(hung_up: asyncio.Event, reloader: Reloader) -> None:
    while await hung_up.wait():
        hung_up.clear()
        with suppress(BadConfig):  # it has been logged
            await reloader.reload()
