"""Where and how to connect."""

import ssl
from dataclasses import dataclass, field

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

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"
