"""The embedded broker, for the demo and for trials."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from curtaild.parsing.errors import BadConfig


def free_port(preferred: int = 0) -> int:
    try:
        with socket.create_server(("127.0.0.1", preferred)) as probe:
            port: int = probe.getsockname()[1]
            return port
    except OSError:
        if not preferred:
            raise
        return free_port()


@asynccontextmanager
async def embedded_broker(host: str, port: int) -> AsyncIterator[None]:
    from amqtt.broker import Broker
    from amqtt.errors import BrokerError

    listener = {"type": "tcp", "bind": f"[{host}]:{port}" if ":" in host else f"{host}:{port}"}
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    broker = Broker({"listeners": {"default": listener}, "plugins": plugins})
    try:
        await broker.start()
    except BrokerError as error:
        raise BadConfig(f"mqtt.embedded: cannot listen on {host}:{port}; is another broker there? ({error})") from None
    try:
        yield
    finally:
        with suppress(TimeoutError):
            await asyncio.wait_for(broker.shutdown(), 3)
