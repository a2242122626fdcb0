"""The one adapter over aiomqtt: manual acknowledgement, back-pressure and reconnection.

aiomqtt acknowledges a message before the application has seen it, so this reaches the paho client
beneath it. tests/mqtt/test_mqtt.py pins the private names that are used.
"""

import asyncio
import itertools
import random
import socket
import ssl
import struct
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt import client as paho

from curtaild.log import log
from curtaild.mqtt.endpoint import Endpoint
from curtaild.mqtt.outgoing import Publication

_SUBSCRIPTIONS_AT_ONCE = 8  # the most that AWS IoT takes
NO_DELAY = (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.25, 8.0
_READS_AT_ONCE = 200
_PUBACK = struct.Struct("!BBH")


Receiver = Callable[["Session", paho.MQTTMessage], None]


class Session:
    """One connection. Acknowledgements belong to it, and are dropped with it."""

    def __init__(self, endpoint: Endpoint, receive: Receiver) -> None:
        will = endpoint.will and aiomqtt.Will(endpoint.will.topic, endpoint.will.payload, 1, endpoint.will.retain)
        self.client = aiomqtt.Client(
            endpoint.host,
            endpoint.port,
            identifier=endpoint.client_id,
            username=endpoint.username,
            password=endpoint.password,
            tls_context=endpoint.tls,
            keepalive=endpoint.keepalive_s,
            timeout=min(max(endpoint.keepalive_s, 2), 10),
            clean_session=not endpoint.durable,
            will=will,
            max_inflight_messages=0,  # `publish` bounds them; paho's own limit scans its queue on every reply
            socket_options=[NO_DELAY],
            transport="websockets" if endpoint.websocket_path else "tcp",
            websocket_path=endpoint.websocket_path,
        )
        self._loop = asyncio.get_running_loop()
        self.began = self._loop.time()
        self._paho = self.client._client
        self._paho.manual_ack_set(True)
        self._paho.on_message = lambda _client, _data, message: self._received(receive, message)
        self._paho.on_publish = lambda _client, _data, mid, *_: self.on_confirmed(mid)
        self._paho.on_connect = self._connected
        self._paho.on_socket_register_write = self._wants_to_write
        self._permit, self._send = endpoint.permit, self._paho._sock_send
        self._paho._sock_send = self._write_if_permitted  # type: ignore[method-assign]
        self.on_confirmed: Callable[[int], None] = lambda _: None
        self.resumed = False  # the broker still had our subscriptions, and what came for them
        self.refused: set[str] = set()  # subscriptions
        self._paused = self._got_one = False

    def _write_if_permitted(self, buf: bytes | bytearray) -> int:
        """Asked at the last moment, for every byte: a connect, a publish or an acknowledgement."""
        if not self._permit():
            raise ConnectionAbortedError("this daemon no longer leads")
        return self._send(buf)

    def _received(self, receive: Receiver, message: paho.MQTTMessage) -> None:
        self._got_one = True
        receive(self, message)

    def _connected(self, client: paho.Client, data: Any, flags: paho.ConnectFlags, *rest: Any) -> None:
        self.resumed = flags.session_present
        self.client._on_connect(client, data, flags, *rest)

    def _wants_to_write(self, *_: object) -> None:
        self._loop.call_soon_threadsafe(self._watch_for_room)  # connecting is done in another thread

    def _watch_for_room(self) -> None:
        """aiomqtt would watch the socket's number even if it has been closed, or given to another, since."""
        if (channel := self._paho.socket()) and self._paho.want_write():
            self._loop.add_writer(channel.fileno(), self._write)

    def _write(self) -> None:
        try:
            self._paho.loop_write()
        except Exception as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        if not self.client._disconnected.done():
            self.client._disconnected.set_exception(error)

    def _read(self) -> None:
        """Many packets for each turn of the event loop, where aiomqtt reads one."""
        try:
            for _ in range(_READS_AT_ONCE):
                self._got_one = False
                self._paho.loop_read()
                if self._paused or not (self._got_one or self._decrypted_bytes_wait()):
                    break
            if not self._paused and self._decrypted_bytes_wait():
                self._loop.call_soon(self._read)
        except Exception as error:
            self._fail(error)

    def _decrypted_bytes_wait(self) -> bool:
        channel = self._paho.socket()
        return isinstance(channel, ssl.SSLSocket | paho._WebsocketWrapper) and channel.pending() > 0

    def pause(self) -> None:
        """Stop reading, so that the backlog stays with the broker."""
        if (channel := self._paho.socket()) and not self._paused:
            self._paused = True
            self._loop.remove_reader(channel.fileno())

    def resume(self) -> None:
        if channel := self._paho.socket():
            self._paused = False
            self._loop.add_reader(channel.fileno(), self._read)
            self._loop.call_soon(self._read)

    def acknowledge(self, mids: Sequence[int]) -> None:
        if mids and self._paho.socket():
            packets = b"".join(_PUBACK.pack(paho.PUBACK, 2, mid) for mid in mids)
            self._paho._packet_queue(paho.PUBACK, packets, mids[0], 1)

    def publish(self, publication: Publication) -> int:
        """Gives the number that `on_confirmed` will be called with."""
        return self._paho.publish(publication.topic, publication.payload, 1, publication.retain).mid

    def forget(self, mid: int) -> None:
        """Stop waiting for a confirmation, so that its number can be used again."""
        self._paho._out_messages.pop(mid, None)

    async def subscribe(self, topics: Sequence[str]) -> None:
        """Those that the broker refuses are logged and kept in `refused`. The rest work."""
        for first in range(0, len(topics), _SUBSCRIPTIONS_AT_ONCE):
            group = topics[first : first + _SUBSCRIPTIONS_AT_ONCE]
            codes = await self.client.subscribe([(topic, 1) for topic in group])
            for topic, code in zip(group, codes, strict=True):
                self.refused.discard(topic)
                if getattr(code, "is_failure", code == 128):
                    self.refused.add(topic)
                    log.warning(f"The broker refused the subscription to {topic}; check its access list.")

    async def unsubscribe(self, topics: Sequence[str]) -> None:
        for topic in topics:
            self.refused.discard(topic)
            await self.client.unsubscribe(topic)

    async def run(self, topics: Sequence[str], serve: Callable[["Session"], Awaitable[None]]) -> None:
        """Connect, subscribe and `serve`, until that returns or the connection is lost."""
        try:
            await self.client.__aenter__()
            if isinstance(channel := self._paho.socket(), paho._WebsocketWrapper):
                channel._socket.setsockopt(*NO_DELAY)
            self.resume()
            working = asyncio.ensure_future(self._work(topics, serve))
            try:
                either: list[asyncio.Future[None]] = [working, self.client._disconnected]
                done, _ = await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
                for finished in done:
                    finished.result()
            finally:
                working.cancel()
                await asyncio.gather(working, return_exceptions=True)
            self._paho.disconnect()
            self._paho.loop_write()
        finally:
            # Without a DISCONNECT, the broker publishes the will.
            self._paho._sock_close()

    async def _work(self, topics: Sequence[str], serve: Callable[["Session"], Awaitable[None]]) -> None:
        await self.subscribe(topics)
        await serve(self)


def cause(error: BaseException) -> str:
    """Which of the ways to lose a broker this is."""
    words = str(error)
    if isinstance(error, MqttConnectError):
        if any(sign in words.lower() for sign in ("not authori", "password")):
            return "it refused the username, password or certificate (not authorised)"
        return f"it refused the connection ({words})"
    if "CERTIFICATE_VERIFY_FAILED" in words:
        return f"its TLS certificate could not be verified ({words.partition('failed: ')[2].partition(' (')[0]})"
    if "WebSocket" in words:
        return f"it does not take WebSockets at that port and path ({words})"
    if "SSL" in words or isinstance(error, ssl.SSLError):
        return f"TLS failed ({words})"
    if "keep alive" in words.lower() or "timed out" in words.lower():
        return "it does not answer (timed out with the connection open, or a TLS setting is wrong)"
    if "refused" in words.lower():
        return "the connection was refused (is it running?)"
    if isinstance(error, aiomqtt.MqttCodeError):
        return "it closed the connection (restarted, or another client has the same client_id)"
    return words


async def stay_connected(
    endpoint: Callable[[], Awaitable[Endpoint]],
    topics: Callable[[], Sequence[str]],
    receive: Receiver,
    serve: Callable[[Session], Awaitable[None]],
    *,
    quiet: Callable[[], bool] = lambda: False,
    nodes: int = 1,
) -> None:
    """Reconnect with back-off until `serve` returns. The wait grows once each of the `nodes` has been tried."""
    delay_s = _FIRST_RETRY_S
    for tries in itertools.count(1):
        place = await endpoint()
        session = Session(place, receive)
        try:
            await session.run(topics(), serve)
            return
        except Exception as error:
            if not isinstance(error, aiomqtt.MqttError | OSError | ValueError):
                raise
            if asyncio.get_running_loop().time() - session.began > 3 * _LONGEST_RETRY_S:
                delay_s = _FIRST_RETRY_S
            write = log.debug if quiet() else log.warning
            write(f"No connection to the broker at {place}: {cause(error)}. Trying again in {delay_s:g} s.")
        await asyncio.sleep(delay_s * random.uniform(0.8, 1))
        if tries % nodes == 0:
            delay_s = min(2 * delay_s, _LONGEST_RETRY_S / nodes)
