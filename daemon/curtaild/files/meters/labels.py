"""What the other cells of a row say of its value: whose it is, which way it flows, and whether it is load at all."""

import re
from dataclasses import dataclass

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.files.headings import read_heading
from curtaild.files.meters.cells import Column, Kind
from curtaild.files.meters.columns import Columns
from curtaild.files.meters.metered import ImportOptions
from curtaild.parsing.errors import BadInput, quoted
from curtaild.parsing.ids import from_cell

_INTERLEAVED = 0.4  # of rows, in order of time, differ from the one before: they are series side by side
_MOST_CODES = 50


@dataclass
class Labels:
    """By distinct set of label cells."""

    customers: list[str]
    signs: Ints
    units: list[str | None]
    left_out: list[str | None]  # the reason
    used: dict[Column, str]  # each with its role
    addable: set[Column]


def _sign(cell: str, codes: dict[str, int]) -> int | None:
    """0 for what is no electric load, and None for a cell that does not say."""
    if cell in codes:
        return codes[cell]
    heading = read_heading(cell)
    if heading.has("other") and (not heading.unknown or heading.has("load", "consumption", "import", "export")):
        return 0
    if heading.has("export", "generation"):
        return -1
    return 1 if heading.has("import", "consumption") or heading.is_only("load", "part") else None


def read_labels(place: str, rows: list[tuple[str, ...]], columns: Columns, options: ImportOptions) -> Labels:
    cells = {own: [row[at].strip() for row in rows] for at, own in enumerate(columns.labels)}
    found = Labels(
        [""] * len(rows), np.ones(len(rows), np.int8), [None] * len(rows), [None] * len(rows), {}, {*columns.add_up}
    )
    for column, wanted in columns.where.items():
        found.used[column] = "a filter"
        _leave_out(
            found,
            [not wanted.fullmatch(cell) for cell in cells[column]],
            f"{column} is not {wanted.pattern.replace(chr(92), '')}",
        )
    for column, wanted in columns.export_where.items():
        found.used[column] = "the direction"
        found.signs[[bool(wanted.fullmatch(cell)) for cell in cells[column]]] = -1
        found.addable.add(column)
    for column, own in cells.items():
        texts = {
            cell
            for cell, reason in zip(own, found.left_out, strict=True)
            if reason is None and cell and cell != column.text
        }
        if (
            texts
            and len(texts) <= _MOST_CODES
            and column not in columns.export_where
            and column.name != options.customer_column
        ):
            _take_units(place, found, column, own, texts, options)
            owners = cells[columns.ids[0]] if columns.ids and column not in columns.ids else [""] * len(own)
            is_fixed = len(set(zip(owners, own, strict=True))) == len(set(owners))
            if not (is_fixed and _describes_customers(column, texts, columns)):
                _take_directions(place, found, column, own, texts, columns)
    if ids := [own for own in columns.ids if own not in found.addable]:
        names = {own: [_id(cell) for cell in cells[own]] for own in ids}
        known = {options.customer} if options.customer else options.enrolled
        column = next((own for own in ids if not known.isdisjoint(names[own])), ids[0])
        if len(set(names[column])) > 1 or column.heading.meanings != {"name"} or options.customer is None:
            found.customers, found.used[column] = names[column], "the customer"
    for column, own in cells.items():
        are_serials = column.heading.has("meter", "site") and all(
            re.fullmatch(r"\W*[A-Z-]{0,6}\d[\w-]{3,}\W*", cell) for cell in set(own) - {column.text, ""}
        )
        if are_serials or (column.heading.is_only("part", "id", "name") and column.heading.has("part")):
            found.addable.add(column)
    return found


def _id(cell: str) -> str:
    """Without what a spreadsheet does to a long number, or what keeps it from doing so."""
    if (
        re.fullmatch(r"\d{1,3}([.,\s]\d{3}){3,}", cell)
        and len(set(re.findall(r"\D", cell))) == 1
        and cell.count(".") != 3
    ):
        return re.sub(r"\D", "", cell)
    return match[1] or match[2] if (match := re.fullmatch(r"""'(\d{8,})|="(\w+)\"""", cell)) else from_cell(cell)


def _leave_out(found: Labels, which: list[bool], reason: str) -> None:
    found.left_out = [earlier or (reason if own else None) for earlier, own in zip(found.left_out, which, strict=True)]


def _take_units(
    place: str, found: Labels, column: Column, cells: list[str], texts: set[str], options: ImportOptions
) -> None:
    units = {text: read_heading(text).unit for text in texts}
    is_unit_column = column.heading.is_only("unit")
    if not is_unit_column and not (all(units.values()) and all(len(text) > 1 for text in texts)):
        return
    if is_unit_column and not any(units.values()):
        if options.unit or not any(read_heading(text).has("other") for text in texts):
            return
        raise BadInput(
            f"{place}: the unit is {', '.join(map(quoted, sorted(texts)))}; only electricity can be imported"
        )
    found.used[column] = "the unit"
    found.units = [units.get(cell) or earlier for cell, earlier in zip(cells, found.units, strict=True)]
    _leave_out(found, [cell in texts and not units[cell] for cell in cells], f"{column} is no unit of electric load")


def _describes_customers(column: Column, texts: set[str], columns: Columns) -> bool:
    """For a column that has one value for each, such as a trade of Water or a tariff of Solar."""
    if column.heading.has("direction"):
        return False
    return column.heading.has("part", "name") or any(_sign(text, columns.layout.signs) is None for text in texts)


def _take_directions(
    place: str, found: Labels, column: Column, cells: list[str], texts: set[str], columns: Columns
) -> None:
    signs = {text: _sign(text, columns.layout.signs) for text in texts}
    kinds = set(signs.values())
    if (
        kinds == {None}
        and column.heading.has("direction")
        and len(texts) > 1
        and column not in (*columns.add_up, *columns.where)
        and not any(map(str.isdecimal, texts))
    ):
        raise BadInput(
            f"{place}: {column} has {', '.join(map(quoted, sorted(texts)[:6]))}: say which is export, or add them up",
            try_with=[
                *(["--export-where", f"{column.name}={text}"] for text in sorted(texts, reverse=True)[:3]),
                ["--add-up", column.name],
            ],
        )
    if (
        column.heading.has("remark")
        or column.heading.is_only("unit")
        or (not kinds & {-1, 0} and not texts <= columns.layout.signs.keys())
    ):
        return
    if column in columns.ids and (None in kinds or 1 not in kinds or column.heading.has("customer")):
        return
    if None in kinds and -1 not in kinds:  # such as electricity and gas
        signs = {text: 1 if sign is None else sign for text, sign in signs.items()}
    elif None in kinds:
        outward = sorted(text for text, sign in signs.items() if sign == -1)
        raise BadInput(
            f"{place}: {column} has {', '.join(map(quoted, sorted(texts)[:6]))}, and it is not clear which are load",
            try_with=[[word for text in outward for word in ("--export-where", f"{column.name}={text}")]],
        )
    # Where the flow over the meter is given both ways, what lies behind it would count twice.
    meanings = {text: read_heading(text) for text in texts}
    if any(own.has("export") for own in meanings.values()):
        has_import = any(own.has("import") for own in meanings.values())
        behind = {
            text
            for text, own in meanings.items()
            if not own.has("import", "export") and (own.has("generation") or (has_import and own.has("consumption")))
        }
        _leave_out(found, [cell in behind for cell in cells], f"{column} says that it lies behind the meter")
    found.used[column] = "the direction"
    found.signs[[signs.get(cell) == -1 for cell in cells]] = -1
    _leave_out(found, [signs.get(cell) == 0 for cell in cells], f"{column} says that it is no electric load")
    if None not in kinds and all(
        text in columns.layout.signs
        or own.has("part")
        or list(signs.values()).count(signs[text]) == 1
        or signs[text] == 0
        or own.has("import", "export", "generation", "consumption")
        for text, own in meanings.items()
    ):
        found.addable.add(column)


def channel_of(
    place: str, rows: list[tuple[str, ...]], labels: Labels, columns: Columns, label: Ints, start: Floats
) -> Ints:
    """For each set of labels, its series. Sets are one series unless their rows share times or alternate.

    `label` and `start` are by value.
    """
    owners: dict[str, int] = {}
    owner = np.array([owners.setdefault(name, len(owners)) for name in labels.customers], int)
    if len(owners) == len(rows):
        return owner
    codes = {
        own: np.unique([row[at].strip() for row in rows], return_inverse=True)[1]
        for at, own in enumerate(columns.labels)
    }
    series = owner
    for column in sorted(codes, key=lambda own: own not in labels.addable):
        if column.heading.has("remark") or not codes[column].any() or labels.used.get(column) == "the customer":
            continue
        order = np.lexsort((start, series[label]))
        own, moments = label[order], start[order]
        differs = (np.diff(series[own]) == 0) & (np.diff(codes[column][own]) != 0)
        shared = differs & (np.diff(moments) == 0)
        if column in labels.addable:
            if shared.sum() > _repeated_hours(moments) or (labels.used.get(column) == "the direction" and shared.any()):
                series = np.unique(series * len(rows) + codes[column], return_inverse=True)[1]
                labels.used.setdefault(column, "added up")
        elif shared.sum() > _repeated_hours(moments) or (
            column.kind is Kind.TEXT
            and differs.sum() > max(_INTERLEAVED * len(own), 8)
            and codes[column].max() < len(own) / 8
        ):
            first = int(np.argmax(shared if shared.any() else differs))
            texts = [rows[each][columns.labels.index(column)].strip() for each in own[first : first + 2]]
            raise BadInput(
                f"{place}: rows for one time differ in {column}, as {quoted(texts[0])} and {quoted(texts[1])}: "
                "take one kind, add them up, or let it name the customer",
                try_with=[
                    ["--where", f"{column.name}={texts[0]}"],
                    ["--add-up", column.name],
                    ["--customer-column", column.name],
                ],
            )
    return series


def _repeated_hours(moments: Floats) -> float:
    """So many rows may share a time only because the clock went back."""
    return len(moments) / 200
