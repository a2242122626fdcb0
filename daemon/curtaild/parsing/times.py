"""Dates and times as people and spreadsheets write them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from curtaild.arrays import Bools, Floats
from curtaild.parsing.dialect import Dialect
from curtaild.parsing.errors import BadInput, quoted

EARLIEST = datetime(2000, 1, 1, tzinfo=UTC).timestamp()
LATEST = datetime(2200, 1, 1, tzinfo=UTC).timestamp()

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONES = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "cet": 1,
    "cest": 2,
    "bst": 1,
    "eet": 2,
    "eest": 3,
    "mez": 1,
    "mesz": 2,
    "aest": 10,
    "aedt": 11,
} | {
    f"{letter}{season}t": hours + (season == "d")
    for letter, hours in (("e", -5), ("c", -6), ("m", -7), ("p", -8))
    for season in "sd"
}
_CLOCK = re.compile(
    r"(?:^|[\st,]+|\sat\s)(\d{1,2})(?::(\d\d)(?::(\d\d)(?:[.,]\d+)?)?|(?=\s*[ap]\.? ?m))\s*(?:([ap])\.? ?m\.?)?"
    rf"\s*({'|'.join(_ZONES)})?\s*(?:([+-])(\d\d?):?(\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s*")
_DATE = re.compile(r"([a-z]+|\d+)(?:st|nd|rd|th)?([-/.,\s]+)([a-z]+|\d+)(?:st|nd|rd|th)?[-/.,\s]+(\d+)\.?")


class _Unordered(Exception):
    """The date reads one way with the day first, and another with the month first."""


def epoch_seconds(number: float) -> float:
    return number / 1000 if number > 1e11 else number


def clock_seconds(text: str) -> int | None:
    """`13:15`, `1:15 PM` or `24:00` as seconds into the day."""
    match = _CLOCK.fullmatch(text.strip().lower())
    return _seconds(match) if match else None


def _seconds(match: re.Match[str]) -> int | None:
    hour, minute, second = (int(part or 0) for part in match.groups()[:3])
    if match[4] and hour <= 12:
        hour = hour % 12 + (12 if match[4] == "p" else 0)
    seconds = hour * 3600 + minute * 60 + second
    return seconds if minute < 60 and second < 60 and seconds <= 86400 else None


def _date(text: str, order: str | None, proven: set[str]) -> datetime | None:
    if re.fullmatch(r"\d{8}", text):
        return datetime(int(text[:4]), int(text[4:6]), int(text[6:]))
    if not (match := _DATE.fullmatch(text)):
        return None
    first, mark, second, last = match.groups()
    if first.isalpha():
        year, month, day = int(last), _MONTHS.index(first[:3]) + 1, int(second)
    elif len(first) == 4:
        year, month, day = (int(first), _MONTHS.index(second[:3]) + 1 if second.isalpha() else int(second), int(last))
    elif second.isalpha():
        year, month, day = int(last), _MONTHS.index(second[:3]) + 1, int(first)
    else:
        year, month, day = int(last), int(second), int(first)
        if (day > 12) != (month > 12):
            proven.add(order := order or ("dmy" if day > 12 else "mdy"))
        elif order is None and day != month and "." not in mark:
            raise _Unordered
        if order == "mdy":
            month, day = day, month
    return datetime(year + 2000 if year < 100 else year, month, day)


def _parse(text: str, order: str | None, proven: set[str]) -> datetime | None:
    text = text.strip().strip("'")
    try:
        if re.fullmatch(r"20\d{10}(\d\d)?", text):
            return datetime.strptime(text.ljust(14, "0"), "%Y%m%d%H%M%S")
        if re.fullmatch(r"\d{9,13}(\.\d+)?", text):
            return datetime.fromtimestamp(epoch_seconds(float(text)), UTC)
        if re.fullmatch(r"\d{16}|\d{19}", text):  # microseconds or nanoseconds
            return datetime.fromtimestamp(int(text[:13]) / 1000, UTC)
        if re.fullmatch(r"\d{5}([.,]\d+)?", text):  # a spreadsheet's count of days
            return datetime(1899, 12, 30) + timedelta(seconds=round(float(text.replace(",", ".")) * 86400))
        try:
            return datetime.fromisoformat(text)
        except ValueError:
            pass
        text = _WEEKDAY.sub("", " ".join(text.lower().split()))
        clock = _CLOCK.search(text)
        seconds = _seconds(clock) if clock else 0
        day = _date(text[: clock.start()] if clock else text, order, proven)
        if day is None or seconds is None:
            return None
        if clock and (clock[5] or clock[6]):
            offset = timedelta(hours=int(clock[7] or _ZONES[clock[5]]), minutes=int(clock[8] or 0))
            day = day.replace(tzinfo=timezone(-offset if clock[6] == "-" else offset))
        return day + timedelta(seconds=seconds)
    except (ValueError, OverflowError, OSError):
        return None


def is_date(text: str) -> bool:
    """With or without a time of day, in either order of day and month."""
    moments = (_parse(text, order, set()) for order in ("dmy", "mdy"))
    return any(moment and 1990 <= moment.year < 2200 for moment in moments)


def has_time_of_day(text: str) -> bool:
    moment = _parse(text, "dmy", set()) or _parse(text, "mdy", set())
    return moment is not None and moment.time() != time()


def zone_named(text: str) -> tzinfo | None:
    """`Europe/Paris`, `EST`, `UTC+1` or `-05:00`."""
    text = text.strip()
    if match := re.fullmatch(r"(?i)(?:utc|gmt)?\s*([+-])(\d\d?):?(\d\d)?", text):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset) if offset < timedelta(hours=15) else None
    if text.lower() in _ZONES:
        return timezone(timedelta(hours=_ZONES[text.lower()]), text.upper())
    try:
        return ZoneInfo(text) if "/" in text else None
    except (ValueError, LookupError, OSError):
        return None


def joined(day: str, clock: str) -> str:
    """A spreadsheet gives a date a time of midnight, and a time of day may come with a date."""
    clock = clock.strip()
    if re.match(r"\d+[-/.]\d+[-/.]\d{2,}[T ]", clock) and not clock.startswith(("1899", "1900")):
        return clock
    if re.fullmatch(r"\d{5}", day.strip()):  # a spreadsheet's count of days
        day = f"{_parse(day, None, set()):%Y-%m-%d}"
    return re.sub(r"[T ]0?0:00(:00)?$", "", day.strip()) + " " + re.sub(r"^\d{4}-\d\d-\d\dT", "", clock)


def parse_all(
    texts: Sequence[str], places: Sequence[str], dialect: Dialect, usual_order: str | None = None
) -> list[datetime | None]:
    """Whether the day or the month comes first is settled by all the texts together."""
    proven: set[str] = set()
    moments: list[datetime | None] = []
    unordered = []
    for index, text in enumerate(texts):
        try:
            moments.append(_parse(text, dialect.date_order, proven))
        except _Unordered:
            moments.append(None)
            unordered.append(index)
    option = dialect.option.format("date-order")
    if len(proven) > 1:
        raise BadInput(f"{places[0]}: some dates have the day first and some the month: mend them, or set {option}")
    order = next(iter(proven), usual_order)
    if unordered and order is None:
        first = unordered[0]
        raise BadInput(
            f"{places[first]}: {quoted(texts[first])} may have the day or the month first: set {option} to dmy or mdy",
            try_with=[["--date-order", "dmy"], ["--date-order", "mdy"]],
        )
    for index in unordered:
        moments[index] = _parse(texts[index], order, set())
    return moments


@dataclass(frozen=True)
class Instants:
    """Epoch seconds; NaN for what is no time."""

    early: Floats
    late: Floats  # an hour on for a local time in the repeated hour; else the same
    skipped: Bools  # a local time that the clock jumped over, read as the hour after
    zoned: bool  # every one stated its offset


def instants(moments: Sequence[datetime | None], zone: tzinfo) -> Instants:
    early, late = np.full((2, len(moments)), np.nan)
    for index, moment in enumerate(moments):
        if moment is not None and 2000 <= moment.year < 2200:
            local = moment if moment.tzinfo else moment.replace(tzinfo=zone)
            early[index], late[index] = local.timestamp(), local.replace(fold=1).timestamp()
    zoned = all(moment.tzinfo for moment in moments if moment is not None)
    return Instants(early, np.fmax(early, late), late < early, zoned)


def iso(moment: float, zone: ZoneInfo) -> str:
    return datetime.fromtimestamp(moment, zone).isoformat()
