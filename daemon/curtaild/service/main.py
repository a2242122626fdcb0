"""`curtaild run`: start everything, answer signals, and stop cleanly."""

import asyncio
import gc
import signal
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing
from pathlib import Path

from curtaild import __version__
from curtaild.config.checks import server_notes
from curtaild.config.model import Config
from curtaild.files.customers import Enrolment
from curtaild.log import log
from curtaild.mqtt.embedded import embedded_broker
from curtaild.programme.words import counted
from curtaild.service import systemd
from curtaild.service.daemon import Daemon
from curtaild.service.engine import Engine
from curtaild.service.lines import clients_of
from curtaild.service.reloading import Reloader
from curtaild.store.database import FILE_NAME, sole_daemon
from curtaild.web import control_socket
from curtaild.web.api import Api


@asynccontextmanager
async def started(
    config: Config, enrolment: Enrolment, path: Path | None = None, hung_up: asyncio.Event | None = None
) -> AsyncIterator[Daemon]:
    """A daemon that is ready to `run`. With the configuration's `path`, it can be reloaded."""
    _check_secrets(config)
    async with AsyncExitStack() as stack:
        stack.enter_context(sole_daemon(config.state_dir))
        if config.mqtt.embedded:
            await stack.enter_async_context(embedded_broker(config.mqtt.host, config.mqtt.port))
        engine = stack.enter_context(closing(await asyncio.to_thread(Engine, config, enrolment, time.time)))
        daemon = Daemon(engine)
        actions = {}
        if path and hung_up:
            reloader = Reloader(path, config, enrolment)
            reloader.daemon, reloader.warnings, actions["/api/reload"] = daemon, daemon.warnings, reloader.reload
            stack.callback(asyncio.create_task(reloader.reload_on(hung_up)).cancel)
        api = Api(daemon, actions)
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
    if config.store.url:
        await _serve_with_standbys(Reloader(path, config, enrolment), stopping, hung_up)
    else:
        async with started(config, enrolment, path, hung_up) as daemon:
            _say_started(config, enrolment)
            stopper = asyncio.create_task(stopping.wait())
            stopper.add_done_callback(lambda _: daemon.stop())
            try:
                await daemon.run(*clients_of(daemon, config))
            finally:
                systemd.notify("STOPPING=1")
                stopper.cancel()
    log.info("Stopped. Commands in force end by themselves at their `until`.")


async def _serve_with_standbys(setup: Reloader, stopping: asyncio.Event, hung_up: asyncio.Event) -> None:
    from curtaild.service.standby import Seat

    config = setup.config
    _check_secrets(config)
    if (config.state_dir / FILE_NAME).exists():
        await asyncio.to_thread(server_notes, config)
    config.state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    async with AsyncExitStack() as stack:
        if config.mqtt.embedded:
            await stack.enter_async_context(embedded_broker(config.mqtt.host, config.mqtt.port))
        stack.callback(asyncio.create_task(setup.reload_on(hung_up)).cancel)
        seat = Seat(setup, stopping)
        if config.http:
            from curtaild.web.server import serving

            await stack.enter_async_context(serving(seat.api, config.http, setup.warnings))
        _say_started(config, setup.enrolment)
        try:
            await seat.run()
        finally:
            systemd.notify("STOPPING=1")


def _check_secrets(config: Config) -> None:
    """A missing password or certificate is named before any state is made."""
    for secret in config.secrets():
        secret.read()
    for settings in config.tls_settings():
        settings.check_files()
    if config.http:
        config.http.holders()


def _say_started(config: Config, enrolment: Enrolment) -> None:
    gc.freeze()  # the fleet's objects stay, so collections need not visit them
    gc.enable()
    log.info(f"curtaild {__version__} started with {counted(len(enrolment.customers))}, on the {config.clock} clock.")
    systemd.notify("READY=1")
