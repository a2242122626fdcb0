"""Readings in a table, long or wide."""

import re
from collections.abc import Hashable, Iterable, Sequence
from itertools import chain
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.files.headings import key
from curtaild.files.meters.cells import WITH_UNIT, Column, listed
from curtaild.files.meters.columns import Columns, read_columns, unit_above
from curtaild.files.meters.labels import Labels, channel_of, read_labels
from curtaild.files.meters.metered import ImportOptions, Metered, Remarks
from curtaild.files.meters.stamps import Stamp, read_stamps
from curtaild.files.tables import Chunk, Table
from curtaild.parsing import times
from curtaild.parsing.errors import BadInput, quoted
from curtaild.parsing.ids import from_cell
from curtaild.parsing.units import TO_KILO, UNITS

_Text = TypeVar("_Text", bound=Hashable)
_SECTION = re.compile(r"energy_(delivered|received|consumption|generation|generated)_time_period")
_UNITS = list(TO_KILO)
_UNSTATED = -1
_MARKERS, _MARKER_TIMES = (-999, -9999, -99999, -999999, 9999, 99999, 999999, 65535, -32768, 2**32 - 1), 5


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


class _Cells(NamedTuple):
    """By value, in the file's order."""

    label: Ints
    column: Ints  # among the value columns; 0 where those are times
    stamp: Ints
    amount: Floats
    seconds: Floats
    unit: Ints  # in _UNITS, where the cell itself has one

    def only(self, kept: np.ndarray) -> "_Cells":
        return self if kept.all() else _Cells(*(own[kept] for own in self))


def read_table(table: Table, options: ImportOptions) -> Metered:
    reader = _Reader(table, read_columns(table, options), options)
    for chunk in table.chunks():
        reader.take(chunk)
    return reader.finish()


class _Reader:
    def __init__(self, table: Table, columns: Columns, options: ImportOptions) -> None:
        self.table, self.columns, self.options = table, columns, options
        self.place, self.remarks = table.at(table.header_line), Remarks(notes=table.notes)
        self.stamps: _Distinct[tuple[str, ...]] = _Distinct()
        self.labels: _Distinct[tuple[str, ...]] = _Distinct()  # the last is the section's heading
        self.values = columns.values[:1] if columns.times.across else columns.values
        self.is_export = np.array([value.sign < 0 for value in columns.values])
        self.has_units = any(WITH_UNIT.fullmatch(cell) for value in columns.values for cell in value.column.cells[:3])
        self.section = key(table.header[0])
        self.parts: list[_Cells] = []

    def _sections(self, chunk: Chunk) -> list[str]:
        sections = []
        for cell in chunk.columns[0]:
            self.section = key(cell) if cell[:1] in "Ee" and _SECTION.fullmatch(key(cell)) else self.section
            sections.append(self.section)
        return sections

    def take(self, chunk: Chunk) -> None:
        columns, when, lines, width = self.columns, self.columns.times, chunk.lines, len(self.columns.values)
        blank = [""] * len(lines)

        def cells(column: Column | None) -> Sequence[str]:
            return blank if column is None else chunk.columns[column.index]

        days = (
            list(map("-".join, zip(*map(cells, when.day), strict=True)))
            if len(when.day) > 1
            else cells(next(iter(when.day), None))
        )
        texts = list(
            chain.from_iterable(zip(*(chunk.columns[value.column.index] for value in columns.values), strict=True))
        )
        cell_lines = lines if width == 1 else np.repeat(lines, width).tolist()
        amount, unit = self._amounts(texts, cell_lines)
        if self.is_export.any() and not columns.values[0].customer:  # a blank export beside an import is none
            by_row = amount.reshape(-1, width)
            is_blank = np.array([not text.strip() for text in texts]).reshape(-1, width)
            by_row[is_blank & self.is_export & ~np.isnan(by_row[:, :1])] = 0
        known = ~np.isnan(amount)
        for index in np.flatnonzero(~known).tolist():
            self._explain_missing(texts[index].strip(), days[index // width] if when.day else "0", cell_lines[index])

        clocks = cells(when.clock)
        for part in when.clock_parts:  # the minute, and AM or PM
            mark = ":" if part.has_whole_numbers else " "
            clocks = [
                f"{clock.strip()}{mark}{cell.strip().zfill(2)}" for clock, cell in zip(clocks, cells(part), strict=True)
            ]
        if when.across:
            clocks, zones = list(when.across.values()), cells(when.zone_column)
            row, column = np.divmod(np.flatnonzero(known), width)
            pairs = zip(row.tolist(), column.tolist(), strict=True)
            keys = ((days[r], clocks[c], "", zones[r]) if when.day else (clocks[c], "", "", zones[r]) for r, c in pairs)
            stamp, column = self.stamps.number(keys, np.array(lines)[row].tolist()), np.zeros_like(column)
        else:
            row, column = np.divmod(np.flatnonzero(known), width)
            stamp = self.stamps.number(zip(days, clocks, cells(when.end), cells(when.zone_column), strict=True), lines)[
                row
            ]
        sections = self._sections(chunk) if columns.layout.sections else blank
        label = self.labels.number(zip(*map(cells, columns.labels), sections, strict=True), lines)
        seconds = (
            np.full(len(lines), np.nan, np.float32)
            if when.length is None
            else _seconds(when.length, cells(when.length))
        )
        self.parts.append(_Cells(label[row], column.astype(np.int32), stamp, amount[known], seconds[row], unit[known]))

    def _amounts(self, texts: list[str], lines: list[int]) -> tuple[Floats, Ints]:
        unit = np.full(len(texts), _UNSTATED, np.int8)
        if self.has_units:
            matches = [WITH_UNIT.fullmatch(text) for text in texts]
            unit[:] = [_UNITS.index(UNITS[match[2].lower()]) if match else _UNSTATED for match in matches]
            texts = [match[1] if match else text for match, text in zip(matches, texts, strict=True)]
        return self.table.numbers.read(texts, lines), unit

    def _explain_missing(self, cell: str, when: str, line: int) -> None:
        if not when.strip()[:1].isdigit() and (not cell or cell.lstrip("[(")[:1].isalpha()):
            reason = "a heading or a note"
        else:
            reason = "not a number" if cell else "no value"
        self.remarks.leave_out(reason, 1, f"line {line}" + (f": {quoted(cell)}" if cell else ""))

    def finish(self) -> Metered:
        table, columns, remarks = self.table, self.columns, self.remarks
        remarks.leave_out("more cells than the header", len(table.overlong), f"line {min(table.overlong, default=0)}")
        if not self.parts:
            raise BadInput(f"{table.name}: there are no usable readings below the header", *table.overlong_faults()[:1])
        cells = _Cells(*(np.concatenate(own) for own in zip(*self.parts, strict=True)))
        self.parts.clear()
        rows = list(self.labels.numbers)
        labels = read_labels(self.place, rows, columns, self.options)
        labels.signs[[bool(re.search("received|generat", row[-1])) for row in rows]] = -1
        counts = np.bincount(cells.label, minlength=len(rows)).tolist()
        for reason, count, line in zip(labels.left_out, counts, self.labels.first_lines, strict=True):
            remarks.leave_out(reason or "", count if reason else 0, f"line {line}")
        cells = cells.only(np.array([reason is None for reason in labels.left_out])[cells.label])

        stamps = [Stamp(*own) for own in self.stamps.numbers]
        read = read_stamps(stamps, [table.at(line) for line in self.stamps.first_lines], columns, self.options)
        remarks.notes += read.notes
        if len(untimed := cells.stamp[np.isnan(read.starts.early)[cells.stamp]]):
            text = quoted(" ".join(stamps[untimed[0]][:2]).strip())
            remarks.leave_out("not a time", len(untimed), f"line {self.stamps.first_lines[untimed[0]]}: {text}")
            cells = cells.only(~np.isnan(read.starts.early)[cells.stamp])
        if not len(cells.stamp):
            raise BadInput(f"{table.name}: too much of the file cannot be read, or is left out", *remarks.in_words())
        cells = self._without_markers(cells)
        unit, amount = self._in_one_unit(cells, labels)
        start, late = read.starts.early[cells.stamp], read.starts.late
        customers, channel, signs = self._channels(rows, labels, cells, start, amount)
        self._account(labels)
        says_register = any(value.column.heading.has("register") for value in self.values) and unit.endswith("h")
        return Metered(
            layout=f"{columns.layout.name} ({columns.shape})" if columns.layout.name else columns.shape,
            unit=unit,
            zone=read.zone,
            customers=customers,
            channel=channel,
            start=start,
            value=amount,
            remarks=remarks,
            seconds=np.where(np.isnan(cells.seconds), read.seconds[cells.stamp], cells.seconds),
            later=late[cells.stamp] if (late > read.starts.early).any() else None,
            skipped=read.starts.skipped[cells.stamp] if read.starts.skipped.any() else None,
            stamped_at_end=read.at_end,
            signs=signs,
            is_register=says_register or None if self.options.is_register is None else self.options.is_register,
            on_change=columns.layout.on_change and not unit.endswith("h"),
        )

    def _without_markers(self, cells: _Cells) -> _Cells:
        """Loggers write such numbers for a missing value."""
        marked = np.isin(cells.amount, _MARKERS)
        if marked.any() and not marked.all():
            marked &= np.abs(cells.amount) > _MARKER_TIMES * np.quantile(np.abs(cells.amount[~marked]), 0.99)
            self.remarks.leave_out("a marker such as -9999", int(marked.sum()))
            return cells.only(~marked)
        return cells

    def _in_one_unit(self, cells: _Cells, labels: Labels) -> tuple[str, Floats]:
        """Its name, and the amounts in kW or kWh. A cell's own unit outranks --unit, which outranks all else."""

        def codes(units: Iterable[str | None]) -> Ints:
            return np.array([_UNITS.index(unit) if unit else _UNSTATED for unit in units], np.int8)

        unit, given = cells.unit, self.options.unit
        if not given:
            in_headings = codes(value.column.heading.unit for value in self.values)
            if len(stated := set(in_headings.tolist()) - {_UNSTATED}) == 1:
                in_headings[:] = stated.pop()
            for source in (in_headings[cells.column], codes(labels.units)[cells.label]):
                unit = np.where(unit == _UNSTATED, source, unit)
        if (unit == _UNSTATED).any() or not len(unit):
            if (fallback := given or unit_above(self.table) or self.columns.layout.unit) is None:
                raise BadInput(
                    f"{self.place}: nothing says whether the values are power or energy: "
                    "set --unit to kW or kWh (or W, Wh, MW, MWh)",
                    try_with=[["--unit", "kW"], ["--unit", "kWh"]],
                )
            unit = np.where(unit == _UNSTATED, _UNITS.index(fallback), unit)
        names = [name for code, name in enumerate(_UNITS) if (unit == code).any()]
        if len({name.endswith("h") for name in names}) > 1:
            column = next((own for own, role in labels.used.items() if role == "the unit"), None)
            texts = sorted({row[self.columns.labels.index(column)] for row in self.labels.numbers}) if column else []
            raise BadInput(
                f"{self.place}: some values are power and some energy ({', '.join(names)}): import them apart",
                try_with=[["--where", f"{column.name}={text}"] for text in texts[:4] if column],
            )
        to_kilo = TO_KILO[names[0]] if len(names) == 1 else np.array(list(TO_KILO.values()))[unit]
        return " and ".join(names), np.multiply(cells.amount, to_kilo * (self.options.scale or 1), out=cells.amount)

    def _channels(
        self, rows: list[tuple[str, ...]], labels: Labels, cells: _Cells, start: Floats, amount: Floats
    ) -> tuple[list[str], Ints, Ints]:
        """The channels' customers, each value's channel, and the channels' signs. Changes `amount` to go with those."""
        width = len(self.values)
        first = slice(None) if width == 1 else cells.column == 0
        series = channel_of(self.place, rows, labels, self.columns, cells.label[first], start[first])
        if self.columns.layout.sections:
            series = 2 * series + (labels.signs < 0)
        channel = (series * width).astype(np.int32)[cells.label] + cells.column
        is_export = (labels.signs < 0)[cells.label] | self.is_export[cells.column]
        all_export = np.ones((series.max() + 1) * width, bool)
        all_export[channel[~is_export]] = False
        amount[is_export] = np.where(all_export[channel[is_export]], 1, -1) * np.abs(amount[is_export])
        owners, in_headings = (
            dict(zip(series.tolist(), labels.customers, strict=True)),
            [from_cell(own.customer or "") for own in self.values],
        )
        customers = [name or owners.get(number, "") for number in range(series.max() + 1) for name in in_headings]
        return customers, channel, np.where(all_export, -1, 1)

    def _account(self, labels: Labels) -> None:
        columns, remarks = self.columns, self.remarks
        roles = {
            "the time": columns.times.used,
            "the load": [value.column for value in columns.values if value.sign > 0],
            "subtracted": [value.column for value in columns.values if value.sign < 0],
        }
        for column, role in labels.used.items():
            roles.setdefault(role, []).append(column)
        remarks.used_columns = [f"{role}: {listed(own, 4)}" for role, own in roles.items() if own]
        for column, reason in columns.unused.items():
            if column not in labels.used:
                remarks.unused_columns.setdefault(reason, []).append(str(column))


def _seconds(column: Column, cells: Sequence[str]) -> Floats:
    """From 15, PT15M or 00:15:00."""
    in_seconds = re.search(r"(^|_)s(ec|$)", key(column.text))

    def one(text: str) -> float:
        if clock := times.clock_seconds(text):
            return clock
        if not (match := re.fullmatch(r"(?i)(?:pt)?(\d+)(?:[.,]0*)?\s*(h|m|s|)[a-z]*", text.strip())):
            return np.nan
        unit = match[2].lower() or ("s" if in_seconds or int(match[1]) in (300, 600, 900, 1800, 3600) else "m")
        return int(match[1]) * {"h": 3600, "m": 60, "s": 1}[unit]

    known = {text: one(text) for text in set(cells)}
    return np.array([known[text] for text in cells], np.float32)
