"""What each column of a table of readings is for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from curtaild.files.headings import read_heading
from curtaild.files.meters.cells import Column, Kind, columns_of, named
from curtaild.files.meters.layouts import Layout, layout_of
from curtaild.files.meters.load_columns import IDS, LoadColumns, Value
from curtaild.files.meters.metered import ImportOptions
from curtaild.files.meters.time_columns import TimeColumns, find_time_columns
from curtaild.files.tables import Table
from curtaild.parsing.errors import BadInput, quoted

_MOST_LABELS = 30
_FEW = 12


@dataclass
class Columns:
    layout: Layout
    times: TimeColumns
    values: list[Value]
    ids: list[Column]  # any of them may name the customer, and the first does unless --customer is in another
    labels: list[Column]  # all that can tell rows of one time apart
    unused: dict[Column, str]
    where: dict[Column, re.Pattern[str]]
    export_where: dict[Column, re.Pattern[str]]
    add_up: list[Column]

    @property
    def shape(self) -> str:
        if self.times.across:
            return "wide, a row for each day" if self.times.day else "wide, a column for each time"
        return "wide, a column for each customer" if self.values[0].customer else "long"


def read_columns(table: Table, options: ImportOptions) -> Columns:
    columns, layout = columns_of(table), layout_of(table.keys)
    times = find_time_columns(table, columns, options, layout)
    where = {named(table, columns, name): re.compile(text) for name, text in layout.where.items()}
    where |= _conditions(table, columns, "--where", options.where)
    export_where = _conditions(table, columns, "--export-where", options.export_where)
    add_up = [named(table, columns, name) for name in options.add_up]
    chosen = [
        Value(named(table, columns, name), sign)
        for sign, names in ((1, options.values), (-1, options.exports))
        for name in names
    ]
    taken = {*times.used, *times.across, *(value.column for value in chosen)}
    rest = [own for own in columns if own not in taken]
    not_ids = {*add_up, *(own for own in rest if own.text in options.enrolled and own.kind is not Kind.TEXT)}
    ids = [] if layout.one_customer else _ids([own for own in rest if own not in not_ids])
    if options.customer_column:
        ids = [named(table, columns, options.customer_column)]
    given = {*ids, *where, *export_where, *add_up}
    numbers = [
        own
        for own in rest
        if own.kind in (Kind.NUMBER, Kind.EMPTY)
        and own not in given
        and (own.heading.numbered or not own.heading.is_only("unit"))
    ]

    loads = LoadColumns(table, options)
    if times.across:
        values = [Value(own) for own in times.across]
    elif options.values:
        values = chosen
    elif picked := [own for own in numbers if layout.values and re.fullmatch(layout.values, table.keys[own.index])]:
        exports = [own for own in numbers if layout.exports and re.fullmatch(layout.exports, table.keys[own.index])]
        values = [Value(own) for own in picked] + (chosen or [Value(own, -1) for own in exports])
    else:
        # A column of words may be a meter that was out of order in the first rows.
        spoilt = [own for own in rest if own.kind is Kind.TEXT and own not in given and own.heading.unit]
        values = (
            loads.choose(sorted(numbers + spoilt, key=lambda own: own.index), may_be_wide=not ids and not chosen)
            + chosen
        )
    if options.scale is None:
        _check_scale(table, values, rest)
    taken |= {value.column for value in values}
    rest = [own for own in rest if own not in taken]
    labels = list(dict.fromkeys([*ids, *given, *(own for own in rest if _is_label(own))]))[:_MOST_LABELS]
    unused = {
        own: loads.unused.get(own, "empty" if own.kind is Kind.EMPTY else "not needed")
        for own in rest
        if own.text or own.cells
    }
    return Columns(layout, times, values, ids, labels, unused, where, export_where, add_up)


def _check_scale(table: Table, values: list[Value], rest: list[Column]) -> None:
    """The values may have been multiplied already, or not."""
    factors = [
        (own, own.cells[0])
        for own in rest
        if own.heading.is_only("multiplier", "meter") and own.heading.has("multiplier") and own.cells
    ]
    in_headings = (
        (value.column, re.search(r"(?i)[(\[x\u00d7]\s*(0[.,]0*1|10+)\s*[km]?wh?\b", value.column.text))
        for value in values[:9]
    )
    for column, factor in factors + [(column, match[1]) for column, match in in_headings if match]:
        if not re.fullmatch(r"[01]([.,]0*)?", factor):
            raise BadInput(
                f"{table.at(table.header_line)}: {column} gives a factor of {factor}: apply it, or not",
                try_with=[["--scale", factor.replace(",", ".")], ["--scale", "1"]],
            )


def _ids(columns: list[Column]) -> list[Column]:
    """`Site` and `Meter Number`, but not `Site 1`, which has a site's load."""
    found = [
        own
        for own in columns
        if own.heading.is_only(*IDS) and not (own.heading.numbered or own.heading.unit) and own.kind is not Kind.EMPTY
    ]
    found = [
        own
        for own in found
        if own.kind is Kind.TEXT
        or all(re.fullmatch(r"\d+", cell) for cell in own.cells)
        or own.heading.has("customer", "id")
        or all(len(cell) > 11 for cell in own.cells)
    ]
    # A bare `id` that differs in every row only counts the rows.
    found = [own for own in found if not (own.heading.is_only("id") and len(found) > 1)]
    return sorted(
        found,
        key=lambda own: (
            not own.heading.has("customer"),
            own.heading.has("name"),
            not (own.heading.is_foreign and own.heading.has("site")),
        ),
    )


def _is_label(column: Column) -> bool:
    if column.kind is Kind.NUMBER:
        is_quantity = column.heading.unit or column.heading.has("other", "hour", "date", "load", "import", "export")
        return column.has_whole_numbers and len(set(column.cells)) <= _FEW and not is_quantity
    return column.kind is Kind.TEXT or (column.kind is Kind.EMPTY and bool(column.text))


def _conditions(
    table: Table, columns: list[Column], option: str, texts: Sequence[str]
) -> dict[Column, re.Pattern[str]]:
    """Several for one column are alternatives."""
    wanted: dict[Column, list[str]] = {}
    for text in texts:
        name, equals, cell = text.partition("=")
        if not equals:
            raise BadInput(f"{option}: {quoted(text)} should be COLUMN=TEXT")
        wanted.setdefault(named(table, columns, name.strip()), []).append(re.escape(cell.strip()))
    return {column: re.compile("|".join(cells), re.IGNORECASE) for column, cells in wanted.items()}


def unit_above(table: Table) -> str | None:
    """In the notes over the header. A lone W counts only as a cell of its own, since it may be part of an address."""
    cells = [cell for row in table.above[-30:] for cell in row[:30]]
    if re.search(r"(?i)\b(therms?|ccf|(resource|type of readings:)\s*(natural )?gas)\b", " ".join(cells)):
        raise BadInput(f"{table.name}: these are gas readings; only electricity can be imported")
    units = {
        read_heading(cell if cell == "W" else re.sub(r"(?i)\bw\b|\d\s*[km]?wh?\b", "", cell)).unit for cell in cells
    } - {None}
    return units.pop() if len(units) == 1 else None
