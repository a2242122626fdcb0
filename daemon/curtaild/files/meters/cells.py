"""What a table's first rows show of each column."""

import re
from collections import Counter
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache

from curtaild.files.headings import Heading, key, read_heading
from curtaild.files.tables import Table
from curtaild.parsing import times
from curtaild.parsing.errors import BadInput, quoted

WITH_UNIT = re.compile(r"(.*\d)\s*([kKM]?[Ww][Hh]?|k[Ww][Hh]?)\s*")
CLOCK_RANGE = re.compile(r"(\d\d?:\d\d(?::\d\d)?)\s*(?:-|\u2013|to)\s*(\d\d?:\d\d(?::\d\d)?)")
RANGE_MARK = re.compile(r"\s(?:to|-|\u2013)\s(?=\d)")
_NUMBER = re.compile(r"[-+(\u2212\u2013]?[\d\s.,'\u2019]*\d[.,]?([eE][-+]?\d+)?\)?")
_MISSING = frozenset(
    ("", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none", "unavailable", "unknown", "undefined", "?")
)
_LOOKED_AT = 60


def whole_number(cell: str) -> int | None:
    return int(match[1]) if (match := re.fullmatch(r"\s*([0-9]{1,18})([.,]0)?\s*", cell)) else None


class Kind(Enum):
    EMPTY = "empty"
    NUMBER = "a number"
    DATE = "a date"  # with or without a time of day
    CLOCK = "a time of day"
    TEXT = "text"


@lru_cache(maxsize=1 << 14)
def kind_of(cell: str) -> Kind:
    if cell.lower() in _MISSING:
        return Kind.EMPTY
    if len(cell) > 80:
        return Kind.TEXT
    bare = with_unit[1] if (with_unit := WITH_UNIT.fullmatch(cell)) else cell
    if _NUMBER.fullmatch(bare) and not (bare.count(".") == 2 and times.is_date(bare)):
        return Kind.NUMBER
    if (
        times.clock_seconds(cell) is not None
        or CLOCK_RANGE.fullmatch(cell)
        or cell.startswith(("1899-12-3", "1900-01-01T"))
    ):
        return Kind.CLOCK
    return Kind.DATE if times.is_date(re.sub(r"(?<=\d) [A-Z]{2,3}T$", "", RANGE_MARK.split(cell)[0])) else Kind.TEXT


@dataclass(frozen=True)
class Column:
    index: int
    text: str
    heading: Heading
    kind: Kind
    cells: list[str]  # of that kind, among the first rows

    @property
    def name(self) -> str:
        """As an option takes it."""
        return self.text or str(self.index + 1)

    def __str__(self) -> str:
        return quoted(self.text) if self.text else f"column {self.index + 1}"

    def __hash__(self) -> int:
        return self.index

    @property
    def has_whole_numbers(self) -> bool:
        return self.kind is Kind.NUMBER and all(whole_number(cell) is not None for cell in self.cells)


def columns_of(table: Table) -> list[Column]:
    found, rows = [], table.sample[:: 1 + len(table.sample) // _LOOKED_AT] + table.sample[1:3]
    units = next((row for row in table.sample[:1] if not {Kind.NUMBER, Kind.DATE} & set(map(kind_of, row[:40]))), [])
    for index, text in enumerate(table.header):
        cells = [row[index] for row in rows if index < len(row)]
        kinds = Counter(kind for kind in map(kind_of, cells) if kind is not Kind.EMPTY)
        # A meter that was out of order has words in its column, but a column of words has few numbers.
        kind = max(kinds, key=lambda own: kinds[own] * (1 if own is Kind.TEXT else 3), default=Kind.EMPTY)
        heading = read_heading(text)
        if not heading.unit and index < len(units) and read_heading(units[index]).unit:
            heading = heading._replace(unit=read_heading(units[index]).unit)
        found.append(Column(index, text, heading, kind, [cell for cell in cells if kind_of(cell) is kind]))
    return found


def named(table: Table, columns: list[Column], name: str) -> Column:
    """By its heading, or else by its number from 1."""
    found = [own for own in columns if own.text == name] or [
        own for own in columns if own.text and table.keys[own.index] == key(name)
    ]
    if len(found) == 1:
        return found[0]
    if not found and name.isdecimal() and 0 < int(name) <= len(columns):
        return columns[int(name) - 1]
    trouble = "is the heading of several columns: give its number" if found else f"is none of {listed(columns, 20)}"
    raise BadInput(f"{table.at(table.header_line)}: {quoted(name)} {trouble}")


def listed(columns: list[Column], most: int = 6) -> str:
    return ", ".join(map(str, columns[:most])) + (f" and {len(columns) - most:,} more" if len(columns) > most else "")
