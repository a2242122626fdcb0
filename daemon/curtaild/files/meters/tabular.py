"""Readings in a table, long or wide, including the US utilities' downloads."""

import re
from collections.abc import Hashable, Iterable, Sequence
from datetime import datetime
from typing import Generic, NamedTuple, TypeVar
from zoneinfo import ZoneInfo

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.files.meters.columns import Columns, read_columns
from curtaild.files.meters.metered import ImportOptions, Metered, Remarks
from curtaild.files.tables import Chunk, Table, key
from curtaild.parsing import times
from curtaild.parsing.errors import BadInput, quoted
from curtaild.parsing.ids import from_cell
from curtaild.parsing.settings import valid_zone
from curtaild.parsing.units import TO_KILO, UNITS

_Text = TypeVar("_Text", bound=Hashable)
_SECTION = re.compile(r"energy_(delivered|received|consumption|generation|generated)_time_period")


class _Span(NamedTuple):
    start: str
    separator: str
    end: str


class _Distinct(Generic[_Text]):
    """Numbers for the few distinct texts among many rows, so that each is interpreted once."""

    def __init__(self) -> None:
        self.numbers: dict[_Text, int] = {}
        self.first_lines: list[int] = []

    def number(self, texts: Iterable[_Text], lines: Sequence[int]) -> Ints:
        numbers = self.numbers
        result = np.array([numbers.setdefault(text, len(numbers)) for text in texts], np.int32)
        new, rows = np.unique(result, return_index=True)
        self.first_lines += [lines[row] for row in rows[new >= len(self.first_lines)].tolist()]
        return result


def read_table(table: Table, options: ImportOptions) -> Metered:
    reader = _Reader(table, read_columns(table, options), options)
    for chunk in table.chunks():
        reader.take(chunk)
    return reader.finish()


class _Reader:
    def __init__(self, table: Table, columns: Columns, options: ImportOptions) -> None:
        self.table, self.columns, self.options = table, columns, options
        self.remarks = Remarks(notes=table.notes)
        self.stamps: _Distinct[str] = _Distinct()
        self.channels: _Distinct[tuple[str, int]] = _Distinct()  # customer, sign
        self.zones: set[str] = set()
        self.units: set[str] = set()
        self.sign = self._section_sign(table.header[0]) or 1
        self.parts: list[tuple[Ints, Ints, Floats, Floats]] = []

    @staticmethod
    def _section_sign(cell: str) -> int | None:
        match = _SECTION.fullmatch(key(cell)) if cell[:1] in "Ee" else None
        return (1 if match[1] in ("delivered", "consumption") else -1) if match else None

    def _signs(self, chunk: Chunk) -> list[int]:
        """SCE lists each day's import and export under headings of their own."""
        if not self.table.keys[0].endswith("time_period"):
            return [1] * len(chunk.lines)
        signs = []
        for cell in chunk.columns[0]:
            self.sign = self._section_sign(cell) or self.sign
            signs.append(self.sign)
        return signs

    def take(self, chunk: Chunk) -> None:
        columns, cells, lines, numbers = self.columns, chunk.columns, chunk.lines, self.table.numbers
        when = [cells[column] for column in (columns.date, columns.start) if column is not None]
        texts: Sequence[str] = when[0] if len(when) == 1 else list(map(_joined, *when))
        if columns.end is not None:
            texts = [f"{text} to {end}" for text, end in zip(texts, cells[columns.end], strict=True)]
        signs = self._signs(chunk)
        seconds = np.full(len(lines), np.nan, np.float32)
        if columns.length is not None:
            seconds = (numbers.read(cells[columns.length], lines) * columns.length_unit_s).astype(np.float32)
        for column, seen in ((columns.zone, self.zones), (columns.unit_column, self.units)):
            seen.update(cell.strip() for cell in (() if column is None else set(cells[column])) if cell.strip())

        flat = [cell for value in columns.values for cell in cells[value.column]]
        amounts = numbers.read(flat, lines * len(columns.values)).reshape(len(columns.values), -1)
        stamps = None if columns.values[0].clock else self.stamps.number(texts, lines)
        for value, amount in zip(columns.values, amounts, strict=True):
            own = (
                self.stamps.number([_joined(text, value.clock) for text in texts], lines) if stamps is None else stamps
            )
            names = [value.customer or ""] * len(lines) if columns.customer is None else cells[columns.customer]
            directions = signs if value.sign > 0 else [-1] * len(lines)
            channels = self.channels.number(zip(names, directions, strict=True), lines)
            if value.sign < 0:
                amount = np.where(np.isnan(amount) & ~np.isnan(amounts[0]), 0, amount)
            known = ~np.isnan(amount)
            self._explain_missing(chunk, value.column, np.flatnonzero(~known), texts)
            signed = np.where(np.array(directions) < 0, -np.abs(amount), amount)
            self.parts.append((channels[known], own[known], signed[known], seconds[known]))

    def _explain_missing(self, chunk: Chunk, column: int, rows: Ints, texts: Sequence[str]) -> None:
        for row in rows.tolist():
            cell = chunk.columns[column][row].strip()
            if not texts[row].strip()[:1].isdigit() and (not cell or cell[0].isalpha()):
                reason = "a heading or a note"
            else:
                reason = "not a number" if cell else "no value"
            self.remarks.leave_out(reason, 1, f"line {chunk.lines[row]}" + (f": {quoted(cell)}" if cell else ""))

    def _unit(self) -> str:
        stated = {UNITS.get(unit.lower(), unit) for unit in self.units if key(unit) not in ("unit", "units", "uom")}
        if not self.options.unit and (len(stated) > 1 or not stated <= set(TO_KILO)):
            raise BadInput(
                f"{self.table.name}: the unit is {', '.join(map(quoted, sorted(stated)))}; "
                "only electricity in one unit can be imported"
            )
        unit = self.columns.unit or next(iter(stated), None)
        if unit is None:
            raise BadInput(
                f"{self.table.at(self.table.header_line)}: nothing says whether the values are power or energy: "
                "set --unit to kW or kWh (or W, Wh, MW, MWh)"
            )
        return unit

    def _zone(self) -> ZoneInfo:
        if self.options.file_zone or not (self.zones or self.columns.in_utc):
            return self.options.file_zone or self.options.zone
        try:
            (name,) = self.zones or {"UTC"}
            return ZoneInfo(valid_zone(name))
        except ValueError:
            raise BadInput(
                f"{self.table.name}: the time zone is {', '.join(map(quoted, sorted(self.zones)))}: set --timezone"
            ) from None

    def finish(self) -> Metered:
        table = self.table
        self.remarks.leave_out(
            "more cells than the header", len(table.overlong), f"line {min(table.overlong, default=0)}"
        )
        unit, zone = self._unit(), self._zone()
        empty = (np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0), np.empty(0, np.float32))
        channel, stamp, value, seconds = (np.concatenate(column) for column in zip(empty, *self.parts, strict=True))
        self.parts.clear()

        spans = [_Span(*text.replace("\u00a0", " ").partition(" to ")) for text in self.stamps.numbers]
        places = [table.at(line) for line in self.stamps.first_lines]
        dialect, order = self.options.dialect, self.columns.usual_order
        both = times.parse_all(
            [span.start for span in spans] + [span.end for span in spans], places * 2, dialect, order
        )
        starts = times.instants(both[: len(spans)], zone)
        lengths = np.array(
            [
                _length_s(start, end, span.end)
                for start, end, span in zip(both, both[len(spans) :], spans, strict=False)
            ],
            np.float32,
        )
        timed = ~np.isnan(starts.early)[stamp]
        if not timed.all():
            first = int(stamp[~timed][0])
            self.remarks.leave_out(
                "not a time",
                int((~timed).sum()),
                f"line {self.stamps.first_lines[first]}: {quoted(spans[first].start)}",
            )
            channel, stamp, value, seconds = channel[timed], stamp[timed], value[timed], seconds[timed]
        return Metered(
            self.columns.layout,
            unit,
            "as stated in each time" if starts.zoned else zone.key,
            [from_cell(name) for name, _ in self.channels.numbers],
            channel,
            starts.early[stamp],
            value * TO_KILO[unit],
            self.remarks,
            np.where(np.isnan(seconds), lengths[stamp], seconds),
            starts.late[stamp] if (starts.late > starts.early).any() else None,
            starts.skipped[stamp],
            self.columns.stamped_at_end,
        )


def _joined(day: str, clock: str) -> str:
    """A spreadsheet gives a date a time of midnight, and a time of day may come with a date."""
    clock = clock.strip()
    if re.match(r"\d+[-/.]\d+[-/.]", clock):
        return clock
    day = re.sub(r"[T ]0?0:00(:00)?$", "", day.strip())
    return f"{day} {clock}:00" if clock.isdigit() and len(clock) < 3 else f"{day} {clock}"


def _length_s(start: datetime | None, end: datetime | None, end_text: str) -> float:
    if start is None:
        return np.nan
    if (clock := times.clock_seconds(end_text)) is not None:
        seconds = float((clock - start.hour * 3600 - start.minute * 60 - start.second) % 86400)
    elif end is not None and (start.tzinfo is None) == (end.tzinfo is None):
        seconds = (end - start).total_seconds()
    else:
        return np.nan
    # PG&E ends 0:00 at 0:14, and others at 0:14:59.
    return next((seconds + short for short in (0, 1, 60) if seconds > 0 and (seconds + short) % 300 == 0), seconds)
