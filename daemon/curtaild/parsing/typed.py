"""Times, lengths and amounts as people type them at a prompt or in a form."""

import math
import re
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from curtaild.parsing import times
from curtaild.parsing.dialect import Dialect
from curtaild.parsing.errors import BadInput, quoted

_PART = re.compile(r"(\d+(?:[.,]\d+)?)\s*(d(?:ays?)?|h(?:ours?|rs?)?|m(?:in(?:ute)?s?)?|s(?:ec(?:ond)?s?)?)\s*")
_UNIT_S = {"d": 86400, "h": 3600, "m": 60, "s": 1}
_POWER = re.compile(r"(-?[\d_ ]*\.?\d+(?:e\d+)?)\s*([kmg]?w)?")
_TO_KW = {None: 1, "w": 1e-3, "kw": 1, "mw": 1e3, "gw": 1e6}


def duration_s(text: str, place: str) -> int:
    """`2h`, `90m`, `1h30`, `1.5 hours` or `1:30`."""
    words = re.sub(r"^(\d+):(\d\d)$", r"\1h\2m", text.strip().lower())
    words = re.sub(r"(h\s*\d+)$", r"\1m", words)
    seconds = sum(float(number.replace(",", ".")) * _UNIT_S[unit[0]] for number, unit in _PART.findall(words))
    if _PART.sub("", words) or not 1 <= seconds <= 366 * 86400:
        raise BadInput(f"{place}: {quoted(text)} is not a length of time such as 2h, 90m or 1h30")
    return round(seconds)


def power_kw(text: str, place: str) -> float:
    """`500`, `500 kW`, `1,200` or `1.5MW`."""
    match = _POWER.fullmatch(re.sub(r"(?<=\d),(?=\d{3}\b)", "", text.strip().lower()))
    if not match:
        raise BadInput(f"{place}: {quoted(text)} is not a power such as 500, 500kW or 1.5MW")
    return float(re.sub(r"[_ ]", "", match[1])) * _TO_KW[match[2]]


def moment(text: str, place: str, now: int, zone: ZoneInfo) -> int:
    """`now`, `in 30m`, `14:00`, `2pm`, `tomorrow 9:00` or a full date. A bare time is the next such after `now`."""
    words = " ".join(text.lower().split())
    if words == "now":
        return now
    if words.startswith(("in ", "+")):
        return now + duration_s(words.removeprefix("in ").removeprefix("+"), place)
    day, clock = re.findall(r"^(today|tomorrow)? ?(?:at )?(.*)$", words)[0]
    if (seconds := times.clock_seconds(clock)) is not None:
        midnight = datetime.fromtimestamp(now, zone).replace(hour=0, minute=0, second=0, fold=0)
        today, tomorrow = (int((midnight + timedelta(days=n, seconds=seconds)).timestamp()) for n in (0, 1))
        # A time that has only just passed is more likely meant than the same time tomorrow.
        return today if day == "today" or (not day and today > now - 15 * 60) else tomorrow
    (instant,) = times.instants(
        times.parse_all([text], [place], Dialect(option="the date as YYYY-MM-DD, not {}")), zone
    ).early
    if math.isnan(instant):
        raise BadInput(
            f"{place}: {quoted(text)} is not a time such as now, 14:00, 2pm, tomorrow 9:00 or 2027-07-15 14:00"
        )
    return int(instant)


def window(at: str, length: str | None, until: str | None, now: int, zone: ZoneInfo) -> tuple[int, int]:
    if (length is None) == (until is None):
        raise BadInput("give either a length (--for) or an end (--until)")
    start = moment(at, "the start", now, zone)
    end = (
        start + duration_s(length, "the length")
        if length is not None
        else moment(until or "", "the end", start + 15 * 60, zone)
    )
    if end <= max(start, now):
        raise BadInput(f"the end, {times.iso(end, zone)}, is not after the start and the present")
    return start, end
