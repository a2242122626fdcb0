"""The `[mqtt]` table."""

from collections.abc import Callable
from typing import Self

from pydantic import Field, field_validator, model_validator

from curtaild.mqtt.endpoint import Address, Brokers, Endpoint, address_of, listed_address
from curtaild.parsing.ids import checked_id
from curtaild.parsing.settings import FilePath, Secret, Tls, is_loopback, refuse_shared


class Mqtt(Tls):
    host: str = Field("127.0.0.1", min_length=1)
    """A name or an address; or a URL that starts with `mqtt://`, `mqtts://`, `ws://` or `wss://`."""
    hosts: tuple[str, ...] = ()
    """In place of `host`: the nodes of one clustered broker, each perhaps as `name:port`. They are tried in turn."""
    port: int = Field(1883, ge=1, le=65535)
    """With a URL, the default is its port or its scheme's."""
    prefix: str = "dr"
    """Starts every topic. Give each portfolio on a broker its own."""
    embedded: bool = False
    """Start a broker inside the daemon, on loopback. For trials: it has no passwords, and stores nothing."""
    client_id: str | None = None
    """Default: `curtaild-` and the prefix. The broker queues messages under it while the daemon is away."""
    username: str | None = None
    password_file: FilePath | None = None
    password_env: str | None = None
    """The name of an environment variable that holds the password."""
    password_credential: str | None = None
    """The name of a systemd credential that holds the password."""
    tls: bool = False
    """Implied by `ca_file` or `cert_file`. The broker's certificate and name are always verified."""
    keepalive_seconds: int = Field(10, ge=1, le=600)
    """A broker that hangs is noticed within twice this."""
    publishes_per_second: float | None = Field(None, ge=1)
    """For a broker that discards what comes faster: AWS IoT does above 100. Default: no limit."""
    probe: bool = True
    """Prove that messages get through, with one that the daemon sends to itself over a connection of its own."""

    @field_validator("host")
    @classmethod
    def _reachable(cls, host: str) -> str:
        address_of(host)
        return host

    @field_validator("hosts")
    @classmethod
    def _all_reachable(cls, hosts: tuple[str, ...]) -> tuple[str, ...]:
        if len({listed_address(entry).encrypted for entry in hosts}) > 1:
            raise ValueError("some are encrypted and some are not")
        return hosts

    @field_validator("prefix")
    @classmethod
    def _topic_levels(cls, prefix: str) -> str:
        refuse_shared(prefix + "/")
        return "/".join(checked_id(level) for level in prefix.split("/"))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        address = self.address
        if self.hosts and ("host" in self.model_fields_set or self.embedded):
            raise ValueError("hosts takes the place of host, and is not for the embedded broker")
        if (
            not self.hosts
            and address.stated_port
            and "port" in self.model_fields_set
            and address.stated_port != self.port
        ):
            raise ValueError("host and port name different ports")
        if address.scheme in ("mqtt", "tcp", "ws") and self.uses_tls:
            raise ValueError(f"{address.scheme}:// is not encrypted, but TLS is set: use mqtts:// or wss://")
        if self.embedded and (not is_loopback(self.host) or self.uses_tls):
            raise ValueError("the embedded broker listens on loopback only, without TLS: use Mosquitto for more")
        if self.password.given and not self.username:
            raise ValueError("a password needs a username")
        return self

    @property
    def uses_tls(self) -> bool:
        return self.tls or self.address.encrypted or bool(self.ca_file or self.cert_file)

    @property
    def address(self) -> Address:
        return self.addresses[0]

    @property
    def addresses(self) -> list[Address]:
        return list(map(listed_address, self.hosts)) or [address_of(self.host)]

    @property
    def password(self) -> Secret:
        return Secret("password", self.password_file, self.password_env, self.password_credential)

    def endpoint(self) -> Endpoint:
        return self.brokers().current

    def brokers(self, permit: Callable[[], bool] = lambda: True) -> Brokers:
        password, tls = self.password.read(), self.tls_context() if self.uses_tls else None
        nodes = [
            Endpoint(
                address.name,
                address.stated_port or (self.port if "port" in self.model_fields_set else address.port),
                websocket_path=address.websocket_path,
                client_id=self.client_id or f"curtaild-{self.prefix}",
                username=self.username,
                password=password,
                tls=tls,
                keepalive_s=self.keepalive_seconds,
                permit=permit,
            )
            for address in self.addresses
        ]
        return Brokers(nodes)
