"""From the texts of a table's times to instants."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta, tzinfo
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from curtaild.arrays import Floats
from curtaild.calendar import DAY, HOUR, MINUTE
from curtaild.files.meters.cells import CLOCK_RANGE, RANGE_MARK, whole_number
from curtaild.files.meters.columns import Columns
from curtaild.files.meters.metered import ImportOptions
from curtaild.parsing import times
from curtaild.parsing.errors import BadInput, quoted

_STEPS_S = {24: HOUR, 48: 30 * MINUTE, 96: 15 * MINUTE, 288: 5 * MINUTE}  # by intervals in a day


class Stamp(NamedTuple):
    day: str
    clock: str
    end: str
    zone: str


@dataclass(frozen=True)
class Stamps:
    """By distinct stamp."""

    starts: times.Instants
    seconds: Floats  # NaN where the stamp does not say
    at_end: bool
    zone: str
    notes: list[str]


def _texts(stamp: Stamp, *, numbered: bool) -> tuple[str, str]:
    """Its start and its end."""
    day, clock, end = stamp.day.replace("\u00a0", " ").strip(), stamp.clock.strip(), stamp.end
    if numbered:
        return day, ""
    if clock.isdecimal():  # such as 930
        clock, end = (
            f"{own[:-2] or 0}:{own[-2:].zfill(2)}" if own.isdecimal() else own for own in (clock, end.strip())
        )
    if both := CLOCK_RANGE.fullmatch(clock):
        clock, end = both.groups()
    elif not clock and len(ends := RANGE_MARK.split(day)) == 2 and ":" in ends[0]:
        day, end = ends
    return times.joined(day, clock) if clock else day, end


def read_stamps(stamps: list[Stamp], places: list[str], columns: Columns, options: ImportOptions) -> Stamps:
    """`stamps` are in the order in which the file first has them."""
    found, layout = columns.times, columns.layout
    numbers = [number for own in stamps if (number := whole_number(own.clock)) is not None]
    is_hhmm = max(numbers, default=0) > 300 and all(number % 100 < 60 for number in numbers)
    numbered = 2 * len(numbers) > len(stamps) and not is_hhmm
    stamps = _without_own_abbreviation(stamps, options.file_zone or options.zone)
    texts = [_texts(own, numbered=numbered) for own in stamps]
    foreign = any(own.heading.is_foreign for own in (*found.used, columns.values[0].column))
    order = layout.date_order or ("dmy" if foreign else None)
    both = times.parse_all(
        [start for start, _ in texts] + [end for _, end in texts], places * 2, options.dialect, order
    )
    moments, ends = both[: len(stamps)], both[len(stamps) :]
    zone = options.file_zone or _stated_zone(found.zone, moments, places, options) or options.zone
    side, notes = options.stamped or layout.stamped or found.side, list[str]()
    seconds = np.array(list(map(_length_s, moments, ends, (end for _, end in texts))), np.float32)
    if numbered:
        moments, seconds[:] = _by_number(stamps, moments, zone, side, columns, options, places)
        side = "start"
    elif np.isnan(seconds).all():
        moments, ends_days = _with_midnights_at_the_end(moments, [start for start, _ in texts], side)
        is_clean_form = [own.text for own in found.used] == ["timestamp"] and bool(columns.ids)
        if side is None and (ends_days or (not is_clean_form and _starts_a_step_late(moments))):
            side = "end"
            notes.append("its days end at midnight, so its times were taken as ends; --stamped overrides that")
    name = str(zone)
    if found.zone_column and not options.file_zone:
        moments, name = _in_own_zones(stamps, moments, places), f"as in {found.zone_column}"
    starts = times.instants(moments, zone)
    if starts.zoned and not numbered and not found.zone_column:
        name = "as stated in each time"
    return Stamps(starts, seconds, side == "end", name, notes)


def _abbreviations(zone: tzinfo) -> set[str]:
    return {datetime(2026, month, 1, tzinfo=zone).tzname() or "" for month in (1, 7)}


def _without_own_abbreviation(stamps: list[Stamp], zone: tzinfo) -> list[Stamp]:
    """CST is in China too. Where the zone has one name all year, that name means the zone."""
    name, *others = _abbreviations(zone)
    if others or not name.isalpha() or name in ("UTC", "GMT"):
        return stamps
    return [Stamp(*(text.strip().removesuffix(name) for text in own)) for own in stamps]


def _stated_zone(
    zone: tzinfo | None, moments: list[datetime | None], places: list[str], options: ImportOptions
) -> tzinfo | None:
    """People write EST or CET for the local time in summer too, and utilities for the standard time all year."""
    local = [own.replace(tzinfo=options.zone) for own in moments[:: 1 + len(moments) // 400] if own and not own.tzinfo]
    if zone is None or not local or str(zone) in ("GMT", "UTC"):
        return zone
    names = _abbreviations(options.zone)
    if names == {str(zone)}:
        return options.zone
    if str(zone) in names and any(own.tzname() != str(zone) for own in local):
        hours = round((zone.utcoffset(None) or timedelta()).total_seconds() / HOUR)
        raise BadInput(
            f"{places[0]}: the heading says {zone}, which may be the local time or a fixed offset: set --timezone",
            try_with=[["--timezone", options.zone.key], ["--timezone", f"Etc/GMT{-hours:+}"]],
        )
    return zone


def _in_own_zones(stamps: list[Stamp], moments: list[datetime | None], places: list[str]) -> list[datetime | None]:
    zones = {text: times.zone_named(text) for text in {own.zone for own in stamps}}
    placed = []
    for stamp, moment, place in zip(stamps, moments, places, strict=True):
        if moment and not moment.tzinfo and stamp.zone.strip() and zones[stamp.zone] is None:
            raise BadInput(
                f"{place}: the time zone is {quoted(stamp.zone)}: set --timezone", try_with=[["--timezone", "UTC"]]
            )
        placed.append(moment.replace(tzinfo=zones[stamp.zone]) if moment and not moment.tzinfo else moment)
    return placed


def _by_number(
    stamps: list[Stamp],
    days: list[datetime | None],
    zone: tzinfo,
    side: str | None,
    columns: Columns,
    options: ImportOptions,
    places: list[str],
) -> tuple[list[datetime | None], int]:
    """The starts of numbered intervals, and their length."""
    numbers = [whole_number(own.clock) if day else None for own, day in zip(stamps, days, strict=True)]
    seen = [number for number in numbers if number is not None] + [int(text) for text in columns.times.across.values()]
    least, most = min(seen, default=0), max(seen, default=0)
    clock = columns.times.clock
    are_hours = clock is not None and clock.heading.has("hour", "time") and most <= 25
    fitting = (step_s for count, step_s in _STEPS_S.items() if abs(most + (least == 0) - count) <= count / 24)
    step_s = options.step_s or (HOUR if are_hours else next(fitting, 0))
    if not step_s:
        raise BadInput(
            f"{places[0]}: intervals numbered up to {most} may have any length: set --step-minutes",
            try_with=[["--step-minutes", minutes] for minutes in ("15", "30", "60")],
        )
    if are_hours and side is None and 0 < least <= most < 24:
        raise BadInput(
            f"{places[0]}: hours from {least} to {most} may be starts or ends: set --stamped",
            try_with=[["--stamped", "start"], ["--stamped", "end"]],
        )
    first = 0 if (least == 0 and side != "end") or (are_hours and side == "start" and most < 24) else 1
    last_of_day: dict[datetime | None, int] = {}
    for day, number in zip(days, numbers, strict=True):
        last_of_day[day] = max(last_of_day.get(day, 0), (number or 0) + 1 - first)
    starts: list[datetime | None] = []
    for day, number in zip(days, numbers, strict=True):
        if day is None or number is None or not 2000 <= day.year < 2200 or number > (DAY + HOUR) // step_s:
            starts.append(None)
            continue
        since_midnight, midnight = timedelta(seconds=(number - first) * step_s), day.replace(tzinfo=day.tzinfo or zone)
        # When the clock changes, most files count the intervals that there were, and some keep the clock's numbers.
        by_clock = last_of_day[day] * step_s == DAY
        starts.append(day + since_midnight if by_clock else midnight.astimezone(UTC) + since_midnight)
    return starts, step_s


def _with_midnights_at_the_end(
    moments: list[datetime | None], texts: list[str], side: str | None
) -> tuple[list[datetime | None], bool]:
    """A day's last row may say 00:00 under that day's date. Also says whether days end so, or with 24:00."""
    known = [(index, own.replace(tzinfo=None)) for index, own in enumerate(moments) if own]
    if sum(later < earlier for (_, earlier), (_, later) in pairwise(known)) > len(known) / 2:
        known.reverse()
    mended, ends_days = list(moments), any(re.search(r"[ T]24:00", text) for text in texts)
    for (_, earliest), (_, earlier), (index, own) in zip(known, known[1:], known[2:], strict=False):
        step = earlier - earliest
        if (
            side != "start"
            and own.time() == time()
            and timedelta() < step
            and earlier + step == own + timedelta(days=1)
        ):
            mended[index], ends_days = (moments[index] or own) + timedelta(days=1), True
    return mended, ends_days


def _starts_a_step_late(moments: list[datetime | None]) -> bool:
    known = sorted({own.replace(tzinfo=None) for own in moments if own})
    return (
        len(known) >= 24
        and known[-1].time() == time()
        and (known[0] - (known[1] - known[0])).time() == time() != known[0].time()
    )


def _length_s(start: datetime | None, end: datetime | None, end_text: str) -> float:
    if start is None or not end_text:
        return np.nan
    if (clock := times.clock_seconds(end_text)) is not None:
        seconds = float((clock - start.hour * 3600 - start.minute * 60 - start.second) % 86400)
    elif end is not None and (start.tzinfo is None) == (end.tzinfo is None):
        seconds = (end - start).total_seconds()
    else:
        return np.nan
    # PG&E ends 0:00 at 0:14, and others at 0:14:59.
    return next((seconds + short for short in (0, 1, 60) if seconds > 0 and (seconds + short) % 300 == 0), seconds)
