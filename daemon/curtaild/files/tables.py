"""The one reader for every table that users bring: CSV in any dialect or encoding, xlsx, and gzip."""

import csv
import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from itertools import chain, islice
from pathlib import Path
from typing import IO, cast

from curtaild.files import encoding
from curtaild.parsing.dialect import Dialect
from curtaild.parsing.errors import BadInput, quoted
from curtaild.parsing.numbers import NumberReader

_SEPARATORS = ",;\t|"
_ROWS_ABOVE_HEADER = 100
_CELLS_AT_ONCE = 150_000

ReportProgress = Callable[[float], None]
HeaderTest = Callable[[list[str]], bool]


def key(heading: str) -> str:
    """`Expected kW`, `expected-kw` and `EXPECTED (KW)` are one column."""
    words = re.sub(r"[\W_]+", "_", heading.casefold()).strip("_")
    return re.sub(r"(?<![^_])([km])_(wh?)(?![^_])", r"\1\2", words)  # `k Wh` must never be read as Wh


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
    rows: Iterator[tuple[int, list[str]]]
    numbers: NumberReader
    notes: list[str]
    tick: Callable[[], None]
    overlong: list[int] = field(default_factory=list)  # lines with more cells than the header

    @property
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
            lines, rows = [], []
            for line, row in batch:
                if len(row) != width:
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
def opened(path: Path) -> Iterator[tuple[IO[bytes], Callable[[], float]]]:
    """A file's content, unpacked if it is gzip, and a way to ask what share has been read."""
    try:
        with path.open("rb") as file:
            raw: IO[bytes] = file if file.seekable() else io.BytesIO(file.read())
            size = max(raw.seek(0, io.SEEK_END), 1)
            raw.seek(0)
            packed = raw.read(2) == b"\x1f\x8b"
            raw.seek(0)
            yield cast(IO[bytes], gzip.GzipFile(fileobj=raw)) if packed else raw, lambda: raw.tell() / size
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise BadInput(f"{path}: the file is damaged or cut short ({error})") from None
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror or error}") from None
    except UnicodeError as error:
        raise BadInput(f"{path}: the text cannot be decoded ({error}): save it as UTF-8") from None
    except csv.Error as error:
        raise BadInput(f"{path}: not readable as CSV ({error})") from None


@contextmanager
def open_table(
    path: Path, is_header: HeaderTest, wanted: str, dialect: Dialect, progress: ReportProgress | None = None
) -> Iterator[Table]:
    """`wanted` describes the header that `is_header` looks for."""
    with opened(path) as (file, share_read), ExitStack() as stack:
        magic, notes = file.read(4), list[str]()
        file.seek(0)
        if magic == b"\xd0\xcf\x11\xe0":
            raise BadInput(f"{path}: this is an old .xls workbook: save it as .xlsx or CSV")
        if magic == b"PK\x03\x04":
            readings = _sheets(path, file, dialect, stack, notes)
        else:
            readings = _separated(path, file, dialect, notes)
        first_row: list[str] = []
        for separator, rows in readings:
            above: list[list[str]] = []
            for line, row in islice(rows, _ROWS_ABOVE_HEADER):
                row = [cell.strip().lstrip("\ufeff") for cell in row]
                while row and not row[-1]:
                    row.pop()
                first_row = first_row or row
                if row and is_header(row):
                    numbers = NumberReader(str(path), dialect.decimal, separator, dialect.option)
                    tick = (lambda: progress(share_read())) if progress else (lambda: None)
                    yield Table(str(path), row, above, line, rows, numbers, notes, tick)
                    return
                above.append(row)
        found = f"the first row is {quoted(','.join(first_row), 120)}" if first_row else "the file is empty"
        raise BadInput(f"{path}: found no header with {wanted}; {found}")


_Reading = tuple[str, Iterator[tuple[int, list[str]]]]


def _separated(path: Path, file: IO[bytes], dialect: Dialect, notes: list[str]) -> Iterator[_Reading]:
    """The file as it reads with each likely separator."""
    name, guessed = (dialect.encoding, False) if dialect.encoding else encoding.detect(file)
    if guessed:
        notes.append(
            f"{path} is not UTF-8, and was read as {name}; if names look wrong, set {dialect.option.format('encoding')}"
        )
    try:
        text = io.TextIOWrapper(file, name, encoding.STRAY_BYTES, newline="")
    except LookupError:
        raise BadInput(f"there is no encoding called {quoted(name)}") from None
    head = list(islice(text, _ROWS_ABOVE_HEADER))
    if head and head[-1].endswith("\x1a"):
        head[-1] = head[-1][:-1]
    for separator in sorted(_SEPARATORS, key=lambda mark: -sum(mark in line for line in head)):
        text_rest = _rest(text)
        reader = csv.reader(chain(head, text_rest), delimiter=separator, skipinitialspace=True)
        yield separator, ((reader.line_num, row) for row in reader)


def _rest(text: io.TextIOWrapper) -> Iterator[str]:
    while lines := text.readlines(1 << 16):
        yield from lines


def _sheets(path: Path, file: IO[bytes], dialect: Dialect, stack: ExitStack, notes: list[str]) -> Iterator[_Reading]:
    import openpyxl

    stack.enter_context(warnings.catch_warnings(action="ignore"))  # about styles, which are not read
    try:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise BadInput(f"{path}: not an xlsx workbook; unpack a zip archive first ({error})") from None
    stack.callback(book.close)
    sheets = [sheet for sheet in book.worksheets if dialect.sheet in (None, sheet.title)]
    if not sheets:
        raise BadInput(f"{path}: no sheet is called {quoted(dialect.sheet)}; there are {', '.join(book.sheetnames)}")
    for sheet in sheets:
        if len(sheets) > 1:
            notes[:] = [f"{path} has {len(sheets)} sheets, and only {quoted(sheet.title)} was read"]
        sheet.reset_dimensions()
        yield "", _sheet_rows(path, sheet.iter_rows(values_only=True))


def _sheet_rows(path: Path, rows: Iterator[tuple[object, ...]]) -> Iterator[tuple[int, list[str]]]:
    try:
        for line, row in enumerate(rows, 1):
            yield line, [_cell_text(cell) for cell in row]
    except (SyntaxError, ValueError, LookupError) as error:
        raise BadInput(f"{path}: the workbook is damaged ({error})") from None


def _cell_text(cell: object) -> str:
    if isinstance(cell, datetime):
        return _rounded(cell).isoformat()
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None else str(cell)


def _rounded(moment: datetime) -> datetime:
    """Spreadsheets keep times as fractions of a day, so a dragged column drifts by milliseconds."""
    return (moment + timedelta(milliseconds=500)).replace(microsecond=0)
