"""The configuration's keys. Each attribute's docstring is also its entry in the schema and the docs."""

from functools import partial
from pathlib import Path
from typing import Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, model_validator

from curtaild.calendar import DAY, MINUTE, Calendar
from curtaild.config.core import Baseline, CapacityWindow, Control, FleetRules, Holidays, Selection
from curtaild.devices.settings import DeviceTables, MeterContext
from curtaild.dispatch.portfolio import Policy
from curtaild.files.customers import Enrolment, read_customers
from curtaild.files.customers_cache import cached
from curtaild.log import Log
from curtaild.mqtt.settings import Mqtt
from curtaild.notices.settings import Notices
from curtaild.parent.settings import ChildSettings
from curtaild.parsing.dialect import Dialect
from curtaild.parsing.settings import FilePath, Secret, Tls, Zone
from curtaild.programme.fleet import Customer
from curtaild.reports.settings import Payments
from curtaild.store.opening import Place
from curtaild.store.settings import Retention, StoreSettings
from curtaild.triggers.registry import TriggerTables
from curtaild.web.settings import Http


class Config(DeviceTables, TriggerTables):
    timezone: Zone
    """The portfolio's IANA zone, for days, available hours and display."""
    customers: FilePath | None = None
    """The customers file. Only a parent has none."""
    customers_encoding: str | None = None
    """Only for a customers file that is misread without it."""
    customers_decimal: Literal["point", "comma"] | None = None
    """Likewise."""
    state_dir: FilePath = Field(Path("state"), validate_default=True)
    """Holds the database unless `store.url` is set, the control socket, and a cache."""
    clock: Literal["system", "external"] = "system"
    """With `external`, time moves only with `dr/clock`."""
    interval_minutes: Literal[1, 2, 3, 5, 10, 15, 20, 30, 60] = 15
    """Fixed once the state has readings."""
    mqtt: Mqtt = Mqtt()
    store: StoreSettings = StoreSettings()
    http: Http | None = None
    """Without this table, no port is opened."""
    baseline: Baseline = Baseline()
    rules: FleetRules = FleetRules()
    selection: Selection = Selection()
    control: Control = Control()
    capacity: CapacityWindow = CapacityWindow()
    retention: Retention = Retention()
    notices: Notices | None = None
    """Without this table, none are sent."""
    payments: Payments = Payments()
    log: Log = Log()
    portfolios: tuple[ChildSettings, ...] = ()
    """With any, the daemon is their parent."""
    portfolio_silent_seconds: int = Field(30, ge=1, le=3600)
    """A parent waits so long for a portfolio that is offline or does not answer, and then moves its kW."""

    @model_validator(mode="after")
    def _customers_or_portfolios(self) -> Self:
        if self.customers is None and not self.portfolios:
            raise ValueError("customers: is required, unless there are [[portfolios]]")
        if self.portfolios and (self.customers or self.sources or self.relays):
            raise ValueError("a parent has portfolios in place of customers, sources and relays")
        prefixes = [self.mqtt.prefix.replace("/", "."), *(own.id for own in self.portfolios)]
        if len(set(prefixes)) < len(prefixes):
            raise ValueError("each of the portfolios needs its own prefix, which is not the parent's")
        return self

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    def place(self) -> Place:
        """Where the state is."""
        return self.store.server(self.mqtt.prefix) or self.state_dir

    def secrets(self) -> list[Secret]:
        found = [self.mqtt.password, self.store.password]
        if self.http:
            found += [self.http.token, *(own.token for own in self.http.tokens)]
        if self.notices:
            found += self.notices.secrets()
        return found + [secret for source in self.trigger_sources().values() for secret in source.secrets()]

    def tls_settings(self) -> list[Tls]:
        return [self.mqtt, *self.trigger_sources().values()]

    def read_customers(self, *, remembering: bool = False) -> Enrolment:
        """`remembering` is for the daemon, whose folder then holds a cache."""
        if self.customers is None:
            portfolios = {own.id: Customer({"all": 0.0}, name=own.name, groups=own.groups) for own in self.portfolios}
            return Enrolment(portfolios, {}, [])
        dialect = Dialect(self.customers_encoding, self.customers_decimal, option="customers_{}")
        read = partial(read_customers, self.customers, dialect, self.rules)
        return cached(self.customers, (dialect, self.rules), self.state_dir, read) if remembering else read()

    def meter_context(self) -> MeterContext:
        return MeterContext(self, self.mqtt.prefix, self.zone, self.interval_minutes * MINUTE, self.clock == "system")

    def calendar(self) -> Calendar:
        return Calendar(self.zone, self.interval_minutes * MINUTE, Holidays(self.baseline))

    def policy(self) -> Policy:
        return Policy(
            in_stages=self.clock == "system",
            baseline=self.baseline.rule(),
            settle_portfolio=self.baseline.settlement == "portfolio",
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
            parent_name=self.mqtt.prefix,
            silent_after_s=self.portfolio_silent_seconds,
        )
