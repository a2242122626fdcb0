"""Past participation: `customer,strategy,start,end`, and optionally `event`."""

import math
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from curtaild.files.tables import key, open_table
from curtaild.parsing import times
from curtaild.parsing.dialect import Dialect
from curtaild.parsing.errors import BadInput, quoted
from curtaild.parsing.ids import checked_id, from_cell
from curtaild.programme.terms import LONGEST_EVENT_S


@dataclass(frozen=True)
class PastCall:
    place: str
    customer: str  # empty: every customer
    strategy: str  # empty: not known
    start: int
    end: int


def read_past_events(path: Path, zone: ZoneInfo, dialect: Dialect) -> tuple[dict[str, list[PastCall]], list[str]]:
    """Calls by event, and notes. Rows with no `event` form one event where their times overlap."""
    rows: list[tuple[str, ...]] = []
    with open_table(path, _is_header, "the columns customer, strategy, start and end", dialect) as table:
        columns = [table.find(name, f"{name}_id") for name in ("event", "customer", "strategy", "start", "end")]
        names_customers = table.find("customer", "customer_id") is not None
        for chunk in table.chunks():
            cells = [[""] * len(chunk.lines) if at is None else map(from_cell, chunk.columns[at]) for at in columns]
            rows += zip(map(table.at, chunk.lines), *cells, strict=True)
    if not rows:
        raise BadInput(*table.overlong_faults() or [f"{path}: there are no events below the header"])
    texts = {text: place for place, *_, start, end in reversed(rows) for text in (end, start)}
    stamps = list(reversed(texts))
    moments = times.instants(times.parse_all(stamps, [texts[text] for text in stamps], dialect), zone)
    seconds = dict(zip(stamps, moments.early.tolist(), strict=True))

    named: dict[str, list[PastCall]] = {}
    faults = table.overlong_faults()
    for place, event, customer, strategy, start, end in rows:
        try:
            for text in (start, end):
                if math.isnan(seconds[text]):
                    raise ValueError(f"{quoted(text)} is not a date and time")
            if not 0 < seconds[end] - seconds[start] <= LONGEST_EVENT_S:
                raise ValueError("the end must follow the start, by at most 7 days")
            call = PastCall(
                place,
                checked_id(customer) if names_customers else customer,
                strategy,
                int(seconds[start]),
                int(seconds[end]),
            )
            named.setdefault(event and checked_id(event), []).append(call)
        except ValueError as error:
            faults.append(f"{place}: {error}")
    if faults:
        raise BadInput(*faults)
    event, reach = "", 0
    for call in sorted(named.pop("", []), key=lambda call: call.start):
        if call.start >= reach:
            event = f"past-{datetime.fromtimestamp(call.start, zone):%Y-%m-%dT%H%M}"
        reach = max(reach, call.end)
        named.setdefault(event, []).append(call)
    return named, table.notes


def _is_header(row: list[str]) -> bool:
    return {"start", "end"} <= set(map(key, row))
