"""Past participation: `customer,strategy,start,end`, and optionally `event`."""

import math
import re
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

from curtaild.files.headings import key, read_heading
from curtaild.files.meters.cells import Column, Kind, columns_of, listed, named
from curtaild.files.meters.load_columns import IDS
from curtaild.files.meters.time_columns import is_time_heading, zone_in
from curtaild.files.tables import Table, first_row_that, open_table
from curtaild.parsing import times
from curtaild.parsing.dialect import Dialect
from curtaild.parsing.errors import BadInput, quoted
from curtaild.parsing.ids import checked_id, from_cell
from curtaild.programme.terms import LONGEST_EVENT_S

_CALLED_OFF = re.compile(r"(?i)cancel|opt\w*[ _-]?out|declin|withdraw|not called")


@dataclass(frozen=True)
class PastCall:
    place: str
    customer: str  # empty: every customer
    strategy: str  # empty: not known
    start: int
    end: int


@dataclass(frozen=True)
class EventOptions:
    zone: ZoneInfo
    dialect: Dialect
    zone_is_given: bool = False  # and so outranks what the file says
    customer_column: str | None = None
    everyone: bool = False
    enrolled: frozenset[str] = frozenset()


class _Row(NamedTuple):
    place: str
    event: str
    customer: str
    strategy: str
    start_date: str
    start: str
    end_date: str
    end: str
    zone: str
    status: str


def read_past_events(path: Path, options: EventOptions) -> tuple[dict[str, list[PastCall]], list[str]]:
    """Calls by event, and notes. Rows with no `event` form one event where their times overlap."""
    rows: list[_Row] = []
    wanted = "the columns customer, strategy, start and end"
    with open_table(path, first_row_that(_is_header), wanted, options.dialect) as table:
        columns = _columns(table, options)
        for chunk in table.chunks():
            own = (columns[name] for name in _Row._fields[1:])
            cells = [[""] * len(chunk.lines) if at is None else map(from_cell, chunk.columns[at.index]) for at in own]
            rows += map(_Row._make, zip(map(table.at, chunk.lines), *cells, strict=True))
    if called_off := [row for row in rows if _CALLED_OFF.search(row.status)]:
        table.notes.append(
            f"{called_off[0].place}: {len(called_off):,} left out, with a status like {quoted(called_off[0].status)}"
        )
        rows = [row for row in rows if not _CALLED_OFF.search(row.status)]
    if not rows:
        raise BadInput(*table.overlong_faults() or [f"{path}: there are no events below the header"])
    places = {text: row.place for row in reversed(rows) for text in reversed(_stamps(row))}
    stamps = list(reversed(places))
    moments = dict(
        zip(stamps, times.parse_all(stamps, [places[text] for text in stamps], options.dialect), strict=True)
    )
    zone = None if options.zone_is_given else zone_in(str(columns["start"] and columns["start"].text))[0]

    calls: dict[str, list[PastCall]] = {}
    faults = table.overlong_faults()
    for row in rows:
        try:
            start, end = _span(row, moments, zone or options.zone, options)
            customer = checked_id(row.customer) if columns["customer"] else ""
            calls.setdefault(row.event and checked_id(row.event), []).append(
                PastCall(row.place, customer, row.strategy, start, end)
            )
        except ValueError as error:
            faults.append(f"{row.place}: {error}")
    if faults:
        raise BadInput(*faults)
    event, reach = "", 0
    for call in sorted(calls.pop("", []), key=lambda call: call.start):
        if call.start >= reach:
            event = f"past-{datetime.fromtimestamp(call.start, options.zone):%Y-%m-%dT%H%M}"
        reach = max(reach, call.end)
        calls.setdefault(event, []).append(call)
    return calls, table.notes


def _is_time(text: str) -> bool:
    return is_time_heading("_".join(word for word in key(zone_in(text)[1]).split("_") if word not in ("event", "call")))


def _is_header(row: list[str]) -> bool:
    return all(any(read_heading(cell).has(side) and _is_time(cell) for cell in row[:100]) for side in ("start", "end"))


def _columns(table: Table, options: EventOptions) -> dict[str, Column | None]:
    """By the field of a row."""
    columns = [own for own in columns_of(table) if own.text or own.cells]
    timed = [own for own in columns if _is_time(own.text)]

    def only(meaning: str) -> Column | None:
        found = (own for own in columns if own.heading.has(meaning) and own.heading.is_only(meaning, "id", "name"))
        return min(found, key=lambda own: own.heading.has("name"), default=None)

    found = {name: only(name) for name in ("event", "strategy", "zone")}
    ids = list(filter(None, map(only, IDS[:4])))
    found["customer"] = next((own for own in ids if not options.enrolled.isdisjoint(own.cells)), next(iter(ids), None))
    found["status"] = next((own for own in columns if key(own.text) in ("status", "state", "outcome")), None)
    if options.customer_column:
        found["customer"] = named(table, columns_of(table), options.customer_column)
    days = [
        own
        for own in timed
        if own.kind in (Kind.DATE, Kind.NUMBER) and own.heading.has("date") and not own.heading.has("start", "end")
    ]
    for side in ("start", "end"):
        own = sorted((each for each in timed if each.heading.has(side)), key=lambda each: each.kind is Kind.DATE)
        found[side] = own[0]
        found[f"{side}_date"] = next(iter(own[1:] + days), None) if own[0].kind in (Kind.CLOCK, Kind.TEXT) else None
    unused = [own for own in columns if own not in found.values()]
    unknown = [
        own
        for own in unused
        if own.kind is not Kind.EMPTY and not (own.heading.unit or own.heading.is_only("remark", "length", "hour"))
    ]
    unknown += [
        own
        for own in unused
        if own not in unknown and (own.heading.unknown or not options.enrolled.isdisjoint(own.cells))
    ]
    if (
        not found["customer"]
        and not options.everyone
        and (titles := [cell for row in table.above for cell in row if read_heading(cell).has(*IDS[:4])])
    ):
        raise BadInput(
            f"{table.name}: no column names the customer, but a note says {quoted(titles[0])}: add a column",
            try_with=[["--everyone"]],
        )
    if unknown and not found["customer"] and not options.everyone:
        raise BadInput(
            f"{table.at(table.header_line)}: no column is known to name the customer, and {listed(unknown)} may: "
            "name it with --customer-column, or count each event for every customer with --everyone",
            try_with=[*(["--customer-column", own.name] for own in unknown[:3]), ["--everyone"]],
        )
    table.notes += [f"{table.name}: not used: {listed(unused, 20)}"] if unused else []
    return found


def _stamps(row: _Row) -> tuple[str, str]:
    """An end that is only a time of day is read by itself."""
    start = times.joined(row.start_date, row.start) if row.start_date else row.start
    return start, times.joined(row.end_date, row.end) if row.end_date and row.end_date != row.start_date else row.end


def _span(row: _Row, moments: dict[str, datetime | None], zone: tzinfo, options: EventOptions) -> tuple[int, int]:
    start_text, end_text = _stamps(row)
    start, end = moments[start_text], moments[end_text]
    if start and (clock := times.clock_seconds(end_text)) is not None:
        end = start.replace(hour=0, minute=0, second=0) + timedelta(seconds=clock)
        end += timedelta(days=end < start)
    if row.zone and not options.zone_is_given:
        if (own := times.zone_named(row.zone)) is None:
            raise ValueError(f"the time zone is {quoted(row.zone)}: set --timezone")
        zone = own
    seconds = times.instants([start, end], zone).early.tolist()
    for text, second in zip((start_text, end_text), seconds, strict=True):
        if math.isnan(second):
            raise ValueError(f"{quoted(text)} is not a date and time")
    if not 0 < seconds[1] - seconds[0] <= LONGEST_EVENT_S:
        raise ValueError("the end must follow the start, by at most 7 days")
    return int(seconds[0]), int(seconds[1])
