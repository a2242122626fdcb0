"""The configuration's keys. Each attribute's docstring is also its entry in the schema and the docs."""

import re
from collections.abc import Container
from datetime import date
from pathlib import Path
from typing import Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator, model_validator

from curtaild.calendar import DAY, MINUTE, Calendar
from curtaild.devices.settings import Relay, Source
from curtaild.dispatch.portfolio import Policy
from curtaild.files.rule_settings import RuleSettings
from curtaild.parsing.errors import quoted
from curtaild.parsing.ids import checked_id
from curtaild.parsing.settings import FilePath, Secret, Settings, Tls, Zone, is_loopback
from curtaild.selection import paper
from curtaild.settlement.baseline import BaselineRule
from curtaild.triggers.openadr.settings import OpenAdr2, OpenAdr3

_METHOD = re.compile(r"(\d+)-in-\1|high-(\d+)-of-(\d+)")


def _days(method: str) -> tuple[int, int]:
    match = _METHOD.fullmatch(method)
    keep, of = (int(match[1] or match[2]), int(match[1] or match[3])) if match else (0, 0)
    if not 1 <= keep <= of <= 30:
        raise ValueError(f"{quoted(method)} is not a method such as 10-in-10 or high-4-of-5 (at most 30 days)")
    return keep, of


class Mqtt(Tls):
    host: str = Field("127.0.0.1", min_length=1)
    port: int = Field(1883, ge=1, le=65535)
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

    @field_validator("prefix")
    @classmethod
    def _topic_levels(cls, prefix: str) -> str:
        return "/".join(checked_id(level) for level in prefix.split("/"))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.embedded and (not is_loopback(self.host) or self.uses_tls):
            raise ValueError("the embedded broker listens on loopback only, without TLS: use Mosquitto for more")
        if self.password.given and not self.username:
            raise ValueError("a password needs a username")
        return self

    @property
    def uses_tls(self) -> bool:
        return self.tls or bool(self.ca_file or self.cert_file)

    @property
    def password(self) -> Secret:
        return Secret("password", self.password_file, self.password_env, self.password_credential)


class Http(Settings):
    host: str = Field("127.0.0.1", min_length=1)
    """Beyond loopback, a token is required, and reads need it too."""
    port: int = Field(8484, ge=1, le=65535)
    token_file: FilePath | None = None
    """Writes need the token, and are refused where there is none."""
    token_env: str | None = None
    token_credential: str | None = None
    cert_file: FilePath | None = None
    """Serve HTTPS with this certificate."""
    key_file: FilePath | None = None

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        if not self.token.given and not is_loopback(self.host):
            raise ValueError("a host beyond loopback needs one of token_file, token_env and token_credential")
        return self

    @property
    def token(self) -> Secret:
        return Secret("token", self.token_file, self.token_env, self.token_credential)


class Baseline(Settings):
    method: str = "10-in-10"
    """`N-in-N`, or `high-X-of-Y`: the X days with the most load in the event's hours, of the last Y."""
    weekend_method: str = "4-in-4"
    """The same, for weekends and holidays."""
    lookback_days: int = Field(45, ge=1, le=120)
    adjustment: Literal["ratio", "additive", "none"] = "ratio"
    ratio_limit: float = Field(0.2, ge=0, le=1)
    """The ratio is held within 1 plus or minus this."""
    holidays: tuple[date, ...] = ()
    """Dates that count as weekend days."""
    country: str | None = None
    """Adds a country's public holidays: `US`, or with a subdivision, `CA-QC`."""
    settlement: Literal["called", "portfolio"] = "called"
    """Whose reductions count: those called so far, or every customer of the event's group."""

    @field_validator("method", "weekend_method")
    @classmethod
    def _known_method(cls, method: str) -> str:
        _days(method)
        return method

    @field_validator("country")
    @classmethod
    def _known_country(cls, country: str) -> str:
        _public_holidays(country)
        return country


def _public_holidays(country: str) -> Container[date]:
    import holidays

    code, _, part = country.upper().partition("-")
    try:
        return holidays.country_holidays(code, subdiv=part or None)
    except (NotImplementedError, TypeError):
        raise ValueError(
            f"no holidays are known for {quoted(country)}: give an ISO 3166 code such as US or CA-QC"
        ) from None


class _Holidays:
    def __init__(self, baseline: Baseline) -> None:
        self.listed = set(baseline.holidays)
        self.public = _public_holidays(baseline.country) if baseline.country else ()

    def __contains__(self, day: object) -> bool:
        return day in self.listed or day in self.public


class FleetRules(RuleSettings):
    fair: bool = False
    """Prefer the customers who have served the fewest hours this year."""
    stagger_minutes: float = Field(0, ge=0, le=30)
    """Spread releases over this long after an event's end, to flatten the rebound."""
    rest_after_misses: int = Field(3, ge=1)
    """After so many calls in a row with no response, a customer is called only as a last resort."""
    rest_days: float = Field(14, ge=0, le=366)
    """For how long. Then it is tried again."""


class Selection(Settings):
    representative: paper.Representative = paper.Method.representative
    unit_value: paper.UnitValue = paper.Method.unit_value
    coins: tuple[float, ...] = paper.US_COINS
    refine: bool = True
    """Off: the paper's plan as it is, which only ever adds customers."""
    tolerance: float = Field(0.01, ge=0, lt=1)
    """For `curtaild plan`. The daemon weighs expected error against `control.call_cost` instead."""

    @model_validator(mode="after")
    def _valid_coins(self) -> Self:
        self.method()
        return self

    def method(self) -> paper.Method:
        return paper.Method(self.representative, self.unit_value, self.coins)


class Control(Settings):
    reselect: bool = True
    """Off: call once, and only watch."""
    deadband: float = Field(Policy.deadband, ge=0, le=0.5)
    """The plan stands while expected delivery is within this share of the target."""
    review_seconds: int = Field(Policy.review_s, ge=10, le=3600)
    """How often a running event is looked at."""
    make_up: float = Field(Policy.make_up, ge=0, le=0.5)
    """The share by which the aim may leave the target, to even out the event's energy."""
    call_cost: float = Field(Policy.call_cost, gt=0, le=100)
    """Higher: fewer customers and commands. Lower: closer tracking."""


class Meters(Settings):
    max_kw: float = Field(1_000_000, gt=0, le=1e9)
    """A reading beyond this, either way, is refused. The customers file can set it for each."""
    max_gap_minutes: int = Field(90, ge=5, le=360)
    """Two counts of a register further apart than this say nothing about the time between."""


class CapacityWindow(Settings):
    lead_minutes: int = Field(60, ge=0, le=10080)
    """The retained capacity status is for a window that starts this far ahead."""
    hours: float = Field(4, ge=0.25, le=24)


class Retention(Settings):
    readings_days: int = Field(400, ge=1)
    """Older readings are deleted, but for those that a baseline or an event's settlement may use."""
    status_days: int = Field(30, ge=1)
    """So long after an event's end, its retained status is cleared from the broker."""


class Log(Settings):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["auto", "json", "text"] = "auto"
    """`auto`: text on a terminal, and JSON elsewhere."""


class Config(Settings):
    timezone: Zone
    """The portfolio's IANA zone, for days, available hours and display."""
    customers: FilePath
    """The customers file."""
    customers_encoding: str | None = None
    """Only for a customers file that is misread without it."""
    customers_decimal: Literal["point", "comma"] | None = None
    """Likewise."""
    state_dir: FilePath = Field(Path("state"), validate_default=True)
    """Holds the database, the lock and the control socket."""
    clock: Literal["system", "external"] = "system"
    """With `external`, time moves only with `dr/clock`."""
    interval_minutes: Literal[1, 2, 3, 5, 10, 15, 20, 30, 60] = 15
    """Fixed once the state has readings."""
    mqtt: Mqtt = Mqtt()
    http: Http | None = None
    """Without this table, no port is opened."""
    baseline: Baseline = Baseline()
    rules: FleetRules = FleetRules()
    selection: Selection = Selection()
    control: Control = Control()
    meters: Meters = Meters()
    sources: tuple[Source, ...] = ()
    relays: dict[str, Relay] = Field(default_factory=dict)
    openadr3: OpenAdr3 | None = None
    openadr2: OpenAdr2 | None = None
    capacity: CapacityWindow = CapacityWindow()
    retention: Retention = Retention()
    log: Log = Log()

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    def secrets(self) -> list[Secret]:
        return [
            secret
            for secret in (
                self.mqtt.password,
                self.http and self.http.token,
                self.openadr3 and self.openadr3.client_secret,
            )
            if secret
        ]

    def tls_settings(self) -> list[Tls]:
        return [own for own in (self.mqtt, self.openadr3, self.openadr2) if own]

    def calendar(self) -> Calendar:
        return Calendar(self.zone, self.interval_minutes * MINUTE, _Holidays(self.baseline))

    def policy(self) -> Policy:
        own = self.baseline
        days = (*_days(own.method), *_days(own.weekend_method))
        return Policy(
            baseline=BaselineRule(*days, own.lookback_days, own.adjustment, own.ratio_limit),
            settle_portfolio=own.settlement == "portfolio",
            method=self.selection.method(),
            refine=self.selection.refine,
            reselect=self.control.reselect,
            deadband=self.control.deadband,
            review_s=self.control.review_seconds,
            make_up=self.control.make_up,
            call_cost=self.control.call_cost,
            stagger_s=round(self.rules.stagger_minutes * MINUTE),
            fair=self.rules.fair,
            rest_after_misses=self.rules.rest_after_misses,
            rest_for_s=round(self.rules.rest_days * DAY),
        )
