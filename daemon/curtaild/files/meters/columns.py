"""What the columns of a table of readings mean."""

import re
from dataclasses import dataclass, field

from curtaild.files.meters.metered import ImportOptions
from curtaild.files.tables import Table, key
from curtaild.parsing.errors import BadInput, quoted
from curtaild.parsing.times import clock_seconds
from curtaild.parsing.units import UNITS

_CUSTOMER = re.compile(r"(customer|site|meter|nmi|mpan|account|building|premise)(_?(id|uid|number|no|name))?|id")
_STAMP = re.compile(
    r"((interval|period|reading|read|local|utc)_)?(time_?stamp|date_?time|date_and_time|start|from|begin(ning)?|ts)"
    r"(_(date_?)?time|_timestamp)?(_(local|utc))?|.*time_period"
)
_END = re.compile(r"((interval|period|reading|hour)_)?(end(ing)?|to)(_(date_?)?time|_timestamp)?(_(local|utc))?")
_DATE = re.compile(r"((start|usage|reading|read|interval|local)_)?(date|day)")
_TIME = re.compile(r"(local_)?(time|hour)(_of_day|_utc|_local)?")
_LENGTH = re.compile(r"(interval_)?(duration|length)(_(min(ute)?s?|s(ec(ond)?s?)?))?|seconds|minutes")
_NOT_LOAD = re.compile(
    r"cost|price|tariff|rate|quality|notes?|k?vah?|k?varh?|reactive|voltage|current|temp(erature)?|therms?|flag|status"
    r"|estimated|source|updated|type|units?|uom|timezone|peak|factor|comments?"
)
_EXPORT = {"export", "exported", "generation", "received", "rev", "reverse", "returned"}
_IMPORT = {"import", "imported", "consumption", "delivered", "fwd", "forward", "usage"}
_LOAD = {"value", "load", "power", "demand", "energy", "reading", "net", "quantity"} | _IMPORT | _EXPORT
_US_DOWNLOADS = ({"type", "date", "start_time"}, {"meter_number", "date", "start_time"}, {"meter_uid", "utility"})


def unit_in(text: str) -> str | None:
    words = key(re.sub(r"(?i)kilowatt[- ]?hours?", "kwh", text)).split("_")
    named = {UNITS[word] for word in words if word in UNITS}
    return named.pop() if len(named) == 1 else None


def is_header(row: list[str]) -> bool:
    timed = any(pattern.fullmatch(key(cell)) for cell in row for pattern in (_STAMP, _END, _DATE, _TIME))
    # `Reading Start,2/1/25 0:00` above the real header is a note, with a date for its second cell.
    is_note = len(row) == 2 and re.match(r"\d+[-/.]\d+[-/.]\d+|\d+:\d\d|\d+ \w+$", row[1])
    return timed and len([cell for cell in row if cell]) > 1 and not is_note


@dataclass(frozen=True)
class Value:
    column: int
    sign: int = 1
    customer: str | None = None  # in a wide table, from the heading
    clock: str = ""  # in a table of days, the heading's time of day


@dataclass
class Columns:
    layout: str = "long"
    customer: int | None = None
    date: int | None = None
    start: int | None = None
    end: int | None = None
    length: int | None = None
    length_unit_s: int = 60
    zone: int | None = None
    unit_column: int | None = None
    unit: str | None = None
    values: list[Value] = field(default_factory=list)
    usual_order: str | None = None
    in_utc: bool = False
    stamped_at_end: bool = False


def read_columns(table: Table, options: ImportOptions) -> Columns:
    keys = table.keys

    def first(pattern: re.Pattern[str]) -> int | None:
        return next((column for column, name in enumerate(keys) if pattern.fullmatch(name)), None)

    found = Columns(date=first(_DATE), end=first(_END), length=first(_LENGTH))
    found.customer = (
        table.find("customer", "customer_id") if {"customer", "customer_id"} & set(keys) else first(_CUSTOMER)
    )
    found.start = first(_STAMP) if first(_STAMP) is not None else first(_TIME)
    found.zone, found.unit_column = (
        table.find("interval_timezone", "timezone", "time_zone"),
        table.find("units", "unit", "uom"),
    )
    if found.length is not None and re.search(r"(^|_)s(ec|$)", keys[found.length]):
        found.length_unit_s = 1
    if found.start is None and found.end is not None:
        found.start, found.end, found.stamped_at_end = found.end, None, True
    found.in_utc = found.start is not None and "utc" in keys[found.start].split("_")
    if any(names <= set(keys) for names in _US_DOWNLOADS) or keys[0].endswith("time_period"):
        found.layout, found.usual_order = "US utility download", "mdy"

    taken = {found.customer, found.date, found.start, found.end, found.length, found.zone, found.unit_column}
    rest = [column for column, name in enumerate(keys) if name and column not in taken]
    clocks = [column for column in rest if clock_seconds(table.header[column]) is not None]
    if len(clocks) >= 12:
        _by_time_of_day(table, found, clocks)
    else:
        _by_heading(table, found, rest, options)
    found.unit = options.unit or _stated_unit(table, found)
    if options.stamped:
        found.stamped_at_end = options.stamped == "end"
    return found


def _by_time_of_day(table: Table, found: Columns, clocks: list[int]) -> None:
    found.layout = "wide, a row for each day"
    found.date, found.start = found.date if found.date is not None else found.start, None
    found.values = [Value(column, clock=table.header[column]) for column in clocks]
    if clock_seconds(found.values[-1].clock) in (0, 86400):
        found.values[-1], found.stamped_at_end = Value(clocks[-1], clock="24:00"), True


def _by_heading(table: Table, found: Columns, rest: list[int], options: ImportOptions) -> None:
    words = {column: set(table.keys[column].split("_")) for column in rest}
    names = {
        column: re.sub(r"(?i)[\s_]*[(\[]?(?<![a-z0-9])[km]?wh?[)\]]?$", "", table.header[column]) for column in rest
    }
    enrolled = [column for column in rest if {names[column], table.header[column]} & options.enrolled]
    rest = [column for column in rest if column in enrolled or not any(map(_NOT_LOAD.fullmatch, words[column]))]
    loads = [
        column
        for column in rest
        if words[column] & _LOAD
        or (unit_in(table.header[column]) and (found.customer is not None or not names[column]))
    ]
    if found.customer is None and rest and (enrolled or (not loads and len(rest) > 1)):
        found.layout = "wide, a column for each customer"
        found.values = [
            Value(c, customer=table.header[c] if table.header[c] in options.enrolled else names[c]) for c in rest
        ]
        return
    loads = loads or rest
    net = [column for column in loads if "net" in words[column]]
    exports = [column for column in loads if words[column] & _EXPORT]
    imports = [column for column in loads if column not in exports]
    if len(imports) > 1 and options.unit:
        imports = [column for column in imports if unit_in(table.header[column]) == options.unit] or imports
    if len(imports) > 1 and len({unit_in(table.header[column]) for column in imports}) == len(imports):
        imports = sorted(imports, key=lambda column: not (unit_in(table.header[column]) or "").endswith("h"))[:1]
    if net:
        found.values = [Value(net[0])]
    elif len(imports) <= 1 and len(exports) <= 1 and loads:
        found.values = [Value(column) for column in imports] + [Value(column, -1) for column in exports]
    else:
        headings = (
            ", ".join(quoted(table.header[column]) for column in loads) or "none: only electricity can be imported"
        )
        raise BadInput(
            f"{table.at(table.header_line)}: cannot tell which column holds the load; "
            f"name it kw or kwh (found {headings})"
        )


def _stated_unit(table: Table, found: Columns) -> str | None:
    units = {unit_in(table.header[value.column]) for value in found.values} - {None}
    if len(units) > 1:
        raise BadInput(
            f"{table.at(table.header_line)}: the columns are in different units: import them as separate files"
        )
    above = " ".join(cell for row in table.above for cell in row)
    if re.search(r"(?i)\b(therms?|ccf|(resource|type of readings:)\s*(natural )?gas)\b", above) and not units:
        raise BadInput(f"{table.name}: these are gas readings; only electricity can be imported")
    # A lone W above the header is more likely part of an address.
    return next(iter(units), None) or unit_in(re.sub(r"(?i)\bw\b", "", above))
