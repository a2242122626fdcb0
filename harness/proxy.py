"""A TCP proxy on loopback that makes a broker misbehave, one MQTT packet at a time."""

import socket
import threading
from contextlib import suppress

PUBLISH, PUBACK, SUBSCRIBE, SUBACK = 3, 4, 8, 9


class HangUp(Exception):
    pass


def topic_of(packet):
    """Of a PUBLISH; None for any other packet."""
    body = _body(packet)
    return body[2 : 2 + int.from_bytes(body[:2])].decode() if packet[0] >> 4 == PUBLISH else None


def filters_of(packet):
    body, filters = _body(packet)[2:], []
    while body and packet[0] >> 4 == SUBSCRIBE:
        length = int.from_bytes(body[:2])
        filters.append(body[2 : 2 + length].decode())
        body = body[length + 3 :]
    return filters


def _body(packet):
    return packet[next(n for n in range(1, 5) if packet[n] < 128) + 1 :]


class Proxy:
    """`to_broker` and `to_client` take a packet, and give it, another or None; or they raise HangUp."""

    def __init__(self, broker):
        self.upstream, self.server = broker.port, socket.create_server(("127.0.0.1", 0))
        self.port = self.server.getsockname()[1]
        self.to_broker = self.to_client = lambda packet: packet

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.server.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self.server.accept()
                broker = socket.create_connection(("127.0.0.1", self.upstream))
                for way in ((client, broker, "to_broker"), (broker, client, "to_client")):
                    threading.Thread(target=self._pass_on, args=way, daemon=True).start()

    def _pass_on(self, source, target, way):
        target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError, HangUp, IndexError), source.makefile("rb") as stream:
            while True:
                head = stream.read(2)
                while head[-1] >= 128 and len(head) < 5:
                    head += stream.read(1)
                length = sum((byte & 127) << 7 * place for place, byte in enumerate(head[1:]))
                target.sendall(getattr(self, way)(head + stream.read(length)) or b"")
        for end in (source, target):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        source.close()
