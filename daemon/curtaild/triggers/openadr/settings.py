"""The `[openadr3]` and `[openadr2]` tables."""

from collections.abc import Coroutine
from importlib.util import find_spec
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from curtaild.mqtt.schemas import MOST_TARGET_KW
from curtaild.parsing.errors import quoted
from curtaild.parsing.settings import FilePath, Secret, Zone, is_loopback, valid_filter
from curtaild.triggers.source import Bridge, Host, Line, TriggerSource


def checked_url(url: str, *, insecure: bool, schemes: tuple[str, str] = ("https", "http")) -> str:
    """OpenADR requires TLS, and secrets travel over these connections. `schemes` are with TLS and without."""
    parts, (encrypted, plain) = urlsplit(url), schemes
    if parts.scheme not in schemes or not parts.hostname or parts.port == 0 or parts.username:
        raise ValueError(f"should be a URL that starts with {encrypted}://, with no credentials in it")
    if parts.scheme == plain and not insecure and not is_loopback(parts.hostname):
        raise ValueError(f"{quoted(url, 200)} is not encrypted: use {encrypted}, or set insecure = true")
    return url


class Ven(TriggerSource):
    levels_kw: tuple[Annotated[float, Field(ge=0, le=MOST_TARGET_KW)], ...] = ()
    """The reduction for each SIMPLE level, from level 0 up."""
    shed_sign: Literal["negative", "positive"] = "negative"
    """The sign of a relative setpoint that asks for less load. The standard leaves it open."""
    ven_name: str = Field("curtaild", min_length=1, max_length=128)
    insecure: bool = False
    """Allow connections without TLS beyond loopback."""


class OpenAdr3(Ven):
    topic: Annotated[str, AfterValidator(valid_filter)] | None = None
    """Where notifications arrive on our own broker. Give this, `url`, or both."""
    url: str | None = None
    """The VTN's base URL, which makes the daemon a VEN."""
    version: Literal["3.1", "3.0"] = "3.1"
    client_id: str | None = None
    """For OAuth. A public VTN needs none."""
    client_secret_file: FilePath | None = None
    client_secret_env: str | None = None
    client_secret_credential: str | None = None
    token_url: str | None = None
    """Default: what the VTN names at `/auth/server`, or else its `/auth/token`."""
    scope: str | None = None
    program_id: str | None = None
    """Default: every programme."""
    targets: tuple[str, ...] = ()
    """The targets granted to us. A targeted event that names none of them is passed over."""
    target_type: str = "GROUP"
    """Of those targets, for version 3.0."""
    groups: dict[str, str] = Field(default_factory=dict)
    """From a target to the group of customers that it means. A target that is a group's name needs no entry."""
    poll_seconds: float = Field(60, ge=0.1, le=3600)
    """How often events are read again, with MQTT or without."""
    report_delay_seconds: int = Field(120, ge=0, le=86400)
    """A report waits so long after its last interval, for the readings."""
    timezone: Zone = "UTC"
    """For times with no offset."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.topic and not self.url:
            raise ValueError("give topic, url, or both")
        for url in filter(None, (self.url, self.token_url)):
            checked_url(url, insecure=self.insecure)
        if bool(self.client_id) != self.client_secret.given:
            raise ValueError("client_id goes with one of client_secret_file, _env and _credential")
        return self

    @property
    def client_secret(self) -> Secret:
        return Secret("client_secret", self.client_secret_file, self.client_secret_env, self.client_secret_credential)

    def secrets(self) -> list[Secret]:
        return [self.client_secret]

    def open_bridge(self, host: Host) -> Bridge:
        from curtaild.triggers.openadr.bridge3 import Bridge3

        return Bridge3(host, self)

    def client(self, line: Line) -> Coroutine[Any, Any, None] | None:
        if not self.url:
            return None
        from curtaild.triggers.openadr.ven3 import Ven3

        return Ven3(line, self).run()


class OpenAdr2(Ven):
    url: str
    """The VTN's, usually ending in `/OpenADR2/Simple/2.0b`."""
    ven_id: str | None = None
    """Where the VTN has given one in advance."""
    vtn_fingerprint: str | None = None
    """Accept only messages that are signed by this certificate."""
    sign_messages: bool = False
    """Sign our messages with the client certificate, as well as using it for TLS."""
    obey_test_events: bool = False
    poll_seconds: float | None = Field(None, ge=0.1, le=3600)
    """Default: as often as the VTN asks."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        checked_url(self.url, insecure=self.insecure)
        if find_spec("openleadr") is None:
            raise ValueError("needs the openadr2 extra: in the source folder, pip install '.[openadr2]'")
        if self.sign_messages and not self.key_file:
            raise ValueError("sign_messages needs cert_file and key_file")
        return self

    def open_bridge(self, host: Host) -> Bridge:
        from curtaild.triggers.openadr.bridge2 import Bridge2

        return Bridge2(host, self)

    def client(self, line: Line) -> Coroutine[Any, Any, None]:
        from curtaild.triggers.openadr import ven2

        return ven2.run(line, self)
