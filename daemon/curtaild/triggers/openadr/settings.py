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
    price_levels: tuple[Annotated[float, Field(allow_inf_nan=False)], ...] = ()
    """The prices for a kWh from which level 1, 2 and so on hold. Without it, prices are left aside."""
    price_currency: str | None = None
    """Such as USD. A price in another currency is then left aside."""
    alert_levels: dict[str, Annotated[int, Field(ge=0)]] = Field(default_factory=dict)
    """From an alert's type, such as `ALERT_GRID_EMERGENCY`, to its level. Other alerts are left aside."""
    ven_name: str = Field("curtaild", min_length=1, max_length=128)
    targets: tuple[str, ...] = ()
    """The targets granted to us. One that is no group's or customer's name means the whole fleet."""
    groups: dict[str, str] = Field(default_factory=dict)
    """From a target to the group of customers that it means. A target that is a group's name needs no entry."""
    resources: dict[str, str] = Field(default_factory=dict)
    """From a target to the customer that it means. A target that is a customer's id needs no entry."""
    report_delay_seconds: int = Field(120, ge=0, le=86400)
    """A report waits so long after its last interval, for the readings."""
    insecure: bool = False
    """Allow connections without TLS beyond loopback."""

    @model_validator(mode="after")
    def _levels_exist(self) -> Self:
        if list(self.price_levels) != sorted(set(self.price_levels)):
            raise ValueError("price_levels must rise")
        highest = max([len(self.price_levels), *self.alert_levels.values()])
        if highest and highest >= len(self.levels_kw):
            raise ValueError(f"price_levels or alert_levels reach level {highest}, for which levels_kw has no entry")
        return self

    @property
    def granted(self) -> list[str]:
        """Every target that a setting names."""
        return list(dict.fromkeys((*self.targets, *self.groups, *self.resources)))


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
    target_type: str = "GROUP"
    """Of `targets`, for version 3.0."""
    poll_seconds: float = Field(60, ge=0.1, le=3600)
    """How often events are read again, with MQTT or without."""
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
    registration: int = 1
    """Change this number to register anew, as after the VTN has cancelled the registration."""
    market_contexts: tuple[str, ...] = ()
    """Refuse events of any other. Default: take all. One that is a key of `groups` is taken, for that group only."""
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
        from curtaild.triggers.openadr.ven2 import Ven2

        return Ven2(line, self).run()
