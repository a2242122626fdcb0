"""The tables that set the core, which itself knows nothing of pydantic."""

import re
from collections.abc import Container
from datetime import date
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from curtaild.dispatch.portfolio import Policy
from curtaild.files.rule_settings import RuleSettings
from curtaild.parsing.errors import quoted
from curtaild.parsing.settings import Settings
from curtaild.selection import paper
from curtaild.settlement.baseline import BaselineRule

_METHOD = re.compile(r"(\d+)-in-\1|high-(\d+)-of-(\d+)")


def _days(method: str) -> tuple[int, int]:
    match = _METHOD.fullmatch(method)
    keep, of = (int(match[1] or match[2]), int(match[1] or match[3])) if match else (0, 0)
    if not 1 <= keep <= of <= 30:
        raise ValueError(f"{quoted(method)} is not a method such as 10-in-10 or high-4-of-5 (at most 30 days)")
    return keep, of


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

    def rule(self) -> BaselineRule:
        keep, of = _days(self.method)
        weekend_keep, weekend_of = _days(self.weekend_method)
        return BaselineRule(keep, of, weekend_keep, weekend_of, self.lookback_days, self.adjustment, self.ratio_limit)


def _public_holidays(country: str) -> Container[date]:
    import holidays

    code, _, part = country.upper().partition("-")
    try:
        return holidays.country_holidays(code, subdiv=part or None)
    except (NotImplementedError, TypeError):
        raise ValueError(
            f"no holidays are known for {quoted(country)}: give an ISO 3166 code such as US or CA-QC"
        ) from None


class Holidays:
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


class CapacityWindow(Settings):
    lead_minutes: int = Field(60, ge=0, le=10080)
    """The retained capacity status is for a window that starts this far ahead."""
    hours: float = Field(4, ge=0.25, le=24)
    event_kw: float | None = Field(None, gt=0, le=1e9)
    """The status says how many more events of this size the rules leave. Default: the last event's."""
    warn_events_left: int = Field(2, ge=-1, le=366)
    """Health has a warning once no more than this many are left for the month or the year. -1: never."""
