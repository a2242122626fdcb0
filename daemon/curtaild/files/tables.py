"""The one reader for every table that users bring: CSV in any dialect or encoding, xlsx or Parquet."""

import csv
import io
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import IO

from curtaild.files import encoding, limits
from curtaild.files.headings import key
from curtaild.files.packing import ZIP, opened, starts_with
from curtaild.files.workbooks import Rows, parquet_rows, sheets
from curtaild.parsing.dialect import Dialect
from curtaild.parsing.errors import BadInput, quoted
from curtaild.parsing.numbers import NumberReader

_SEPARATORS = ",;\t|"
_LINES_COUNTED = 100
_CELLS_AT_ONCE = 150_000
_SAMPLE_ROWS, _SAMPLE_CELLS = 400, 300_000
_HEAD_CHARACTERS = 4 << 20

ReportProgress = Callable[[float], None]
FindHeader = Callable[[list[list[str]]], int | None]  # among the first rows; NO_HEADER if they are all data
NO_HEADER = -1


def first_row_that(is_header: Callable[[list[str]], bool]) -> FindHeader:
    return lambda rows: next((index for index, row in enumerate(rows) if row and is_header(row)), None)


@dataclass
class Chunk:
    lines: list[int]
    columns: list[tuple[str, ...]]


@dataclass
class Table:
    name: str
    header: list[str]
    above: list[list[str]]  # titles and notes
    header_line: int
    sample: list[list[str]]  # the first rows, which `rows` gives too
    rows: Rows
    numbers: NumberReader
    notes: list[str]
    tick: Callable[[], None]
    overlong: list[int] = field(default_factory=list)  # lines with more cells than the header

    @cached_property
    def keys(self) -> list[str]:
        return [key(heading) for heading in self.header]

    def find(self, *names: str) -> int | None:
        keys = self.keys
        return next((keys.index(name) for name in names if name in keys), None)

    def at(self, line: int) -> str:
        return f"{self.name}, line {line}"

    def overlong_faults(self) -> list[str]:
        return [f"{self.at(line)}: more cells than the header has (an unquoted comma?)" for line in self.overlong]

    def chunks(self) -> Iterator[Chunk]:
        """Rows that are not empty, in columns as wide as the header."""
        width = len(self.header)
        while batch := list(islice(self.rows, max(_CELLS_AT_ONCE // width, 1))):
            lines, rows = [line for line, _ in batch], [row for _, row in batch]
            if set(map(len, rows)) == {width} and all(map(str.strip, map(itemgetter(0), rows))):
                self.tick()
                yield Chunk(lines, list(zip(*rows, strict=True)))
                continue
            lines, rows = [], []
            for line, row in batch:
                if len(row) != width:
                    limits.check_columns(self.name, line, len(row))
                    if "".join(row[width:]).strip():
                        self.overlong.append(line)
                        continue
                    row = (row + [""] * width)[:width]
                if row[0].strip() or "".join(row).strip():
                    lines.append(line)
                    rows.append(row)
            self.tick()
            if rows:
                yield Chunk(lines, list(zip(*rows, strict=True)))


@contextmanager
def open_table(
    path: Path, find_header: FindHeader, wanted: str, dialect: Dialect, progress: ReportProgress | None = None
) -> Iterator[Table]:
    """`wanted` describes the header that `find_header` looks for."""
    with opened(path, dialect.member) as (file, share_read, notes), ExitStack() as stack:
        first_row: list[str] = []
        for separator, rows in _ways_to_read(path, file, dialect, stack, notes):
            head = _head(path, rows)
            tidy = [_tidied(row) for _, row in head]
            first_row = first_row or next(filter(None, tidy), [])
            if (at := find_header(tidy)) is not None:
                header, line = ([""] * max(map(len, tidy)), 1) if at == NO_HEADER else (tidy[at], head[at][0])
                numbers = NumberReader(str(path), dialect.decimal, separator, dialect.option)
                tick = (lambda: progress(share_read())) if progress else (lambda: None)
                sample, rest = list(filter(None, tidy[at + 1 :])), chain(head[at + 1 :], rows)
                yield Table(str(path), header, tidy[: max(at, 0)], line, sample, rest, numbers, notes, tick)
                return
        found = f"the first row is {quoted(','.join(first_row), 120)}" if first_row else "the file is empty"
        raise BadInput(f"{path}: found no header with {wanted}; {found}")


def _head(path: Path, rows: Rows) -> list[tuple[int, list[str]]]:
    head, cells = [], 0
    for line, row in islice(rows, _SAMPLE_ROWS):
        limits.check_columns(str(path), line, len(row))
        head.append((line, row))
        if (cells := cells + len(row)) > _SAMPLE_CELLS and len(head) > 3:
            break
    return head


def _tidied(row: list[str]) -> list[str]:
    row = [cell.strip().lstrip("\ufeff") for cell in row]
    while row and not row[-1]:
        row.pop()
    return row


def _ways_to_read(
    path: Path, file: IO[bytes], dialect: Dialect, stack: ExitStack, notes: list[str]
) -> Iterator[tuple[str, Rows]]:
    """Each with its separator, if it has one."""
    if starts_with(file, b"\xd0\xcf\x11\xe0"):
        raise BadInput(f"{path}: this is an old .xls workbook: save it as .xlsx or CSV")
    if starts_with(file, b"PAR1"):
        yield "", parquet_rows(path, file)
    elif starts_with(file, ZIP):
        yield from (("", rows) for rows in sheets(path, file, dialect.sheet, stack, notes))
    else:
        yield from _separated(path, file, dialect, notes)


def _separated(path: Path, file: IO[bytes], dialect: Dialect, notes: list[str]) -> Iterator[tuple[str, Rows]]:
    """The file as it reads with each likely separator."""
    limits.check_lines(str(path), file)
    name, guessed = (dialect.encoding, False) if dialect.encoding else encoding.detect(file)
    if guessed:
        notes.append(
            f"{path} is not UTF-8, and was read as {name}; if names look wrong, set {dialect.option.format('encoding')}"
        )
    try:
        text = io.TextIOWrapper(file, name, encoding.STRAY_BYTES, newline="")
    except LookupError:
        raise BadInput(f"there is no encoding called {quoted(name)}") from None
    head = text.readlines(_HEAD_CHARACTERS)[:_LINES_COUNTED]
    for separator in sorted(_SEPARATORS, key=lambda mark: -sum(mark in line for line in head)):
        text.seek(0)
        reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True)
        yield separator, ((reader.line_num, row) for row in reader)


def _lines(text: io.TextIOWrapper) -> Iterator[str]:
    while lines := text.readlines(1 << 16):
        lines[-1] = lines[-1].removesuffix("\x1a")
        yield from lines
