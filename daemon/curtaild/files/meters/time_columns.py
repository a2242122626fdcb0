"""Which columns of a table say when."""

import re
from dataclasses import dataclass, field
from datetime import tzinfo

from curtaild.files.headings import read_heading
from curtaild.files.meters.cells import Column, Kind, kind_of, listed, named
from curtaild.files.meters.layouts import Layout
from curtaild.files.meters.metered import ImportOptions
from curtaild.files.tables import Table
from curtaild.parsing import times
from curtaild.parsing.errors import BadInput

_TIMES = ("date", "time", "hour", "period", "start", "end")
_ZONE = re.compile(r"(?i)[a-z]+(?:/[a-z_-]+){1,2}|(?:utc|gmt)\s*[+-]\d\d?(?::?\d\d)?|(?<![a-z])[a-z]{3,4}(?![a-z])")
_NUMBERED = re.compile(
    r"(?i)(?:hh|he|h|p|sp|q|qh|hr|hour|period|interval|kwh?|value)?[ _]?(\d{1,3})(?:[ _]?\(?kwh?\)?)?"
)
_IN_A_DAY = (24, 25, 48, 50, 96, 100, 288)
_LEAST_CLOCKS = 12


@dataclass
class TimeColumns:
    day: list[Column] = field(default_factory=list)  # a date, perhaps with its time; or a year, a month and a day
    clock: Column | None = None  # a time of day, or the number of an interval
    clock_parts: list[Column] = field(default_factory=list)
    end: Column | None = None
    length: Column | None = None
    zone_column: Column | None = None
    across: dict[Column, str] = field(default_factory=dict)  # value columns, each with the time in its heading
    zone: tzinfo | None = None
    side: str | None = None  # which end of an interval the heading says that they mark

    @property
    def used(self) -> list[Column]:
        return [
            *self.day,
            *self.clock_parts,
            *(own for own in (self.clock, self.end, self.length, self.zone_column) if own),
        ]


def zone_in(text: str) -> tuple[tzinfo | None, str]:
    """The zone that a heading names, and the heading without it."""
    for match in _ZONE.finditer(text):
        if zone := times.zone_named(match[0]):
            return zone, text.replace(match[0], "")
    return None, text


def is_time_heading(text: str) -> bool:
    heading = read_heading(zone_in(text)[1])
    if text.casefold().endswith("time period") or text.casefold() == "data":  # a date, in the south of Europe
        return True
    only = heading.is_only(*_TIMES, "consumption", "load", "zone", "id", "meter") and heading.has(*_TIMES)
    return only and heading.unit is None


def _side(column: Column) -> str | None:
    return next((side for side in ("start", "end") if column.heading.has(side)), None)


def _is_date(column: Column) -> bool:
    return column.kind is Kind.DATE or (column.kind is Kind.NUMBER and all(map(times.is_date, column.cells)))


def _is_moment(column: Column) -> bool:
    return _is_date(column) and any(map(times.has_time_of_day, column.cells))


def _rank(column: Column) -> tuple[bool, bool, int]:
    is_absolute = zone_in(column.text)[0] or any(
        re.search(r"(Z|:\d\d[+-]\d\d:?\d\d)$", cell) for cell in column.cells[:1]
    )
    return not _is_moment(column), _side(column) == "end", (not is_absolute) * 2 + (_side(column) is None)


def find_time_columns(table: Table, columns: list[Column], options: ImportOptions, layout: Layout) -> TimeColumns:
    found = TimeColumns(across=_across(columns))
    rest = [own for own in columns if own not in found.across and own.text not in options.enrolled]
    timed = [own for own in rest if own.heading.has(*_TIMES, "filler") and is_time_heading(own.text)]
    if chosen := [named(table, columns, name) for name in options.time or filter(None, [layout.time])]:
        in_date = 3 if len(chosen) > 2 and not _is_date(chosen[0]) else 1
        found.day, found.clock, found.clock_parts = (
            chosen[:in_date],
            next(iter(chosen[in_date:]), None),
            chosen[in_date + 1 :],
        )
    elif not (found.across and kind_of(next(iter(found.across.values()))) is Kind.DATE):
        _choose(table, found, timed, rest)
    stamp = found.clock or next(iter(found.day), None)
    if stamp and not found.across:
        found.side = _side(stamp) or (_side(found.day[0]) if found.day else None)
        ends = [own for own in timed if _side(own) == "end" and own.kind is stamp.kind and own not in found.used]
        found.end = ends[0] if ends and found.side != "end" and not chosen else None
    found.length = next(
        (own for own in rest if own.heading.is_only("length", "period", "extreme") and own.heading.has("length")), None
    )
    found.zone_column = next(
        (
            own
            for own in rest
            if own.heading.is_only("zone", "period") and own not in found.used and own.heading.has("zone")
        ),
        None,
    )
    notes = "\n".join(" ".join(row[:9]) for row in table.above[-30:])
    above = re.search(r"(?im)(?:time ?zone\W+|\btime(?:stamp)?s (?:are )?(?:in )?)(\S+?)\.?$", notes)
    if re.search(r"(?i)\b(interval|period|hour)[- ]ending\b", notes) and not found.end:
        found.side = found.side or "end"
    zones = [*(zone_in(own.text)[0] for own in found.used), above and times.zone_named(above[1].strip("()"))]
    found.zone = next(filter(None, zones), None)
    return found


def _choose(table: Table, found: TimeColumns, timed: list[Column], rest: list[Column]) -> None:
    parts = [
        [own for own in rest if own.heading.is_only(part) and own.has_whole_numbers]
        for part in ("year", "month", "date")
    ]
    dates = sorted(filter(_is_date, timed), key=_rank)
    if not dates and all(parts):
        dates = found.day = [own[0] for own in parts]
    elif not dates:
        dates = [own for own in rest if own.kind is Kind.DATE] or [
            own for own in timed if own.kind in (Kind.TEXT, Kind.EMPTY)
        ][:1]
        dates = dates or [own for own in rest[:1] if _is_date(own) and len(own.cells[0]) > 9]
        if len(dates) != 1:
            raise BadInput(
                f"{table.at(table.header_line)}: cannot tell which column holds the time, of {listed(dates or rest)}",
                try_with=[["--time", own.name] for own in (dates or rest)[:3]],
            )
    found.day = found.day or dates[:1]
    if not _is_moment(found.day[0]) and not found.across:
        clocks = [own for own in timed if own not in dates and (own.kind is Kind.CLOCK or own.has_whole_numbers)]
        clocks = clocks or [own for own in rest if own.kind is Kind.CLOCK][:1]
        found.clock = min(clocks, key=lambda own: (own.kind is not Kind.CLOCK, *_rank(own)), default=None)
        if found.clock and found.clock.has_whole_numbers:
            found.clock_parts = [own for own in rest if own.heading.is_only("minute") and own.has_whole_numbers][:1]
        if found.clock:
            found.clock_parts += [
                own for own in rest if own.cells and {cell.upper() for cell in own.cells} <= {"AM", "PM"}
            ][:1]


def _across(columns: list[Column]) -> dict[Column, str]:
    """Columns whose headings are times: of day, as numbers of intervals, or whole."""
    for kind, least in ((Kind.CLOCK, _LEAST_CLOCKS), (Kind.DATE, 3)):
        timed = [own for own in columns if own.text[:1].isdigit() and kind_of(own.text) is kind]
        if len(timed) >= least:
            return {own: own.text for own in timed}
    numbered = {own: match[1] for own in columns[:400] if (match := _NUMBERED.fullmatch(own.text))}
    numbers = list(map(int, numbered.values()))
    if len(numbers) in _IN_A_DAY and numbers[0] <= 1 and numbers == list(range(numbers[0], numbers[0] + len(numbers))):
        others = [own for own in columns if own not in numbered]
        if not any(
            _is_moment(own) or own.kind is Kind.CLOCK
            for own in others
            if own.kind is not Kind.NUMBER or is_time_heading(own.text)
        ):
            return numbered
    return {}
