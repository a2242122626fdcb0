"""Programme rules as users write them: in `[rules]`, and as columns of the customers file."""

import re
from datetime import date
from typing import Annotated

from pydantic import AfterValidator, Field

from curtaild.calendar import DAY, HOUR, MINUTE, Hours
from curtaild.parsing.errors import quoted
from curtaild.parsing.settings import Settings
from curtaild.parsing.times import clock_seconds
from curtaild.programme.fleet import Rules

_WEEK = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_DAY_SETS = {"all": "mon-sun", "daily": "mon-sun", "weekdays": "mon-fri", "weekends": "sat-sun"}
_MOMENT = r"(\d{4}-\d\d-\d\d)(?:[ T](\d\d?:\d\d)(?::00)?)?"
_DASH = r"\s*(?:[-\u2013\u2014]|\bto\b)\s*"


def hours_of(text: str) -> Hours:
    ends = [clock_seconds(f"{end}:00" if end.isdigit() else end) for end in re.split(_DASH, text.strip())]
    if len(ends) != 2 or ends[0] is None or ends[1] is None or ends[0] % MINUTE or ends[1] % MINUTE:
        raise ValueError(f"{quoted(text)} is not a span of hours such as 08:00-18:00")
    return Hours(ends[0], ends[1])


def days_of(text: str) -> int:
    mask = 0
    for part in re.split(r"[\s,;|]+", re.sub(_DASH, "-", text.strip().lower())):
        ends = [end[:3] for end in _DAY_SETS.get(part, part).split("-")]
        if len(ends) > 2 or not set(ends) <= set(_WEEK):
            raise ValueError(f"{quoted(text)} is not a list of days such as mon-fri or sat sun")
        first, last = _WEEK.index(ends[0]), _WEEK.index(ends[-1])
        for step in range((last - first) % 7 + 1):
            mask |= 1 << (first + step) % 7
    return mask


def blackouts_of(text: str) -> tuple[tuple[int, int], ...]:
    """Dates, or spans whose ends may have a time. A last day with none counts whole."""
    found = []
    for part in filter(None, (part.strip() for part in re.split("[|;,]", text))):
        match = re.fullmatch(rf"{_MOMENT}(?:\s*(?:\.\.|/|\bto\b|[-\u2013\u2014])\s*{_MOMENT})?", part)
        try:
            if match is None or (match[2] not in (None, "00:00") and not match[3]):
                raise ValueError
            first_day, first_time, last_day, last_time = match.groups()
            start = _wall_s(first_day, first_time or "00:00")
            end = _wall_s(last_day, last_time) if last_time else _wall_s(last_day or first_day, "00:00") + DAY
        except ValueError:
            raise ValueError(
                f"{quoted(part)} is not a date such as 2027-07-20, or a span such as 2027-07-20 13:00..2027-07-22"
            ) from None
        if end <= start:
            raise ValueError(f"{quoted(part)} ends before it begins")
        found.append((start, end))
    return tuple(found)


def _wall_s(day: str, clock: str) -> int:
    if (seconds := clock_seconds(clock)) is None:
        raise ValueError
    return date.fromisoformat(day).toordinal() * DAY + seconds


def _valid_blackouts(text: str) -> str:
    blackouts_of(text)
    return text


def _valid_hours(text: str) -> str:
    hours_of(text)
    return text


def _valid_days(text: str) -> str:
    days_of(text)
    return text


class RuleSettings(Settings):
    min_on_minutes: float = Field(30, ge=0, le=1440)
    """A customer keeps a strategy at least this long. The event's end, opt-outs and operators override it."""
    min_off_minutes: float = Field(30, ge=0, le=10080)
    """A released customer is left alone at least this long."""
    notice_minutes: float = Field(0, ge=0, le=10080)
    """A curtail command is sent at least this long before it takes effect."""
    lead_minutes: float = Field(0, ge=0, le=240)
    """A customer may be curtailed up to this long before an event starts, so that it is at full strength by then.
    That time counts against its limits, and not toward delivery."""
    available_hours: Annotated[str, AfterValidator(_valid_hours)] = "00:00-24:00"
    """By the local clock. May run over midnight."""
    available_days: Annotated[str, AfterValidator(_valid_days)] = "mon-sun"
    blackouts: Annotated[str, AfterValidator(_valid_blackouts)] = ""
    """When nobody is called, by the local clock: `2027-07-20 | 2027-08-02 13:00..2027-08-06`.
    A customer's own add to these."""
    max_call_minutes: float | None = Field(None, gt=0, le=100_000)
    """Limits both the time served for one event, and the time served without a break."""
    max_events_per_day: int | None = Field(None, ge=0, le=100_000)
    max_events_per_month: int | None = Field(None, ge=0, le=100_000)
    max_hours_per_year: float | None = Field(None, ge=0, le=100_000)
    """By calendar year."""
    rest_hours: float = Field(0, ge=0, le=8784)
    """Between serving one event and the next."""
    tier: int = Field(1, ge=0, le=1000)
    """A higher tier is called only when the lower ones cannot meet the target."""

    def rules(self) -> Rules:
        def limit(value: float | None, unit: int = 1) -> float:
            return float("inf") if value is None else value * unit

        opens, closes = hours_of(self.available_hours)
        return Rules(
            min_on_s=round(self.min_on_minutes * MINUTE),
            min_off_s=round(self.min_off_minutes * MINUTE),
            notice_s=round(self.notice_minutes * MINUTE),
            lead_s=round(self.lead_minutes * MINUTE),
            available_from_s=opens % DAY,
            available_to_s=closes,
            available_days=days_of(self.available_days),
            max_call_s=limit(self.max_call_minutes, MINUTE),
            max_events_per_day=limit(self.max_events_per_day),
            max_events_per_month=limit(self.max_events_per_month),
            max_per_year_s=limit(self.max_hours_per_year, HOUR),
            rest_s=round(self.rest_hours * HOUR),
            tier=self.tier,
            blackouts=blackouts_of(self.blackouts),
        )
