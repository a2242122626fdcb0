"""Where and how to connect."""

import ipaddress
import re
import ssl
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from curtaild.mqtt.outgoing import Publication


@dataclass(frozen=True)
class Endpoint:
    host: str
    port: int
    client_id: str
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    keepalive_s: int = 10
    durable: bool = True
    will: Publication | None = None
    websocket_path: str | None = None  # None for plain MQTT
    permit: Callable[[], bool] = lambda: True  # without it, nothing goes out: another daemon may be leading

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


class Brokers:
    """The nodes of one broker. All our connections go to one, until that fails."""

    def __init__(self, nodes: Sequence[Endpoint]) -> None:
        self._nodes, self._turn = nodes, 0

    def __len__(self) -> int:
        return len(self._nodes)

    @property
    def current(self) -> Endpoint:
        return self._nodes[self._turn]

    def move_on_from(self, node: Endpoint) -> None:
        if node is self.current:
            self._turn = (self._turn + 1) % len(self._nodes)


_PORTS = {"": 1883, "mqtt": 1883, "tcp": 1883, "mqtts": 8883, "ssl": 8883, "ws": 80, "wss": 443}


@dataclass(frozen=True)
class Address:
    name: str
    scheme: str = ""
    stated_port: int | None = None
    websocket_path: str | None = None

    @property
    def port(self) -> int:
        return self.stated_port or _PORTS[self.scheme]

    @property
    def encrypted(self) -> bool:
        return self.scheme in ("mqtts", "ssl", "wss")


def address_of(host: str) -> Address:
    """Raises ValueError for what could never be connected to. It is not shown, since a URL may hold a password."""
    if "://" not in host:
        return Address(_checked_name(host))
    url = urlsplit(host)
    if url.scheme not in _PORTS or not url.scheme:
        raise ValueError("a URL should start with mqtt://, mqtts://, ws:// or wss://")
    if url.username or url.password:
        raise ValueError("credentials stay out of the URL: use username and password_file")
    path = url.path + (f"?{url.query}" if url.query else "")
    if url.scheme.startswith("ws"):
        return Address(_checked_name(url.hostname or ""), url.scheme, url.port, path or "/mqtt")
    if path.strip("/"):
        raise ValueError("only a ws:// or wss:// URL has a path; for topics, set prefix")
    return Address(_checked_name(url.hostname or ""), url.scheme, url.port)


def _checked_name(name: str) -> str:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        if not re.fullmatch(r"([\w-]{1,63}\.)*[\w-]{1,63}\.?", name):
            raise ValueError("is not a host's name or address; a port goes in port, or in a URL") from None
    return name


def listed_address(entry: str) -> Address:
    """In a list, a host may bring its port: `name:port`, or `[address]:port`."""
    if "://" not in entry and re.fullmatch(r"([^:]+|\[.+\]):\d+", entry):
        url = urlsplit("//" + entry)
        return Address(_checked_name(url.hostname or ""), "", url.port)
    return address_of(entry)
