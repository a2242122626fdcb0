"""Tables that are not text, as rows of text: xlsx workbooks and Parquet."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import IO

from curtaild.files import limits
from curtaild.parsing.errors import BadInput, quoted

Rows = Iterator[tuple[int, list[str]]]  # each with its line


def sheets(path: Path, file: IO[bytes], wanted: str | None, stack: ExitStack, notes: list[str]) -> Iterator[Rows]:
    import openpyxl

    file = io.BytesIO(file.read())  # it may be packed itself, and is read out of order
    try:
        _check_parts(str(path), zipfile.ZipFile(file))
    except (ValueError, RuntimeError) as error:
        raise BadInput(f"{path}: the workbook is damaged ({error})") from None
    stack.enter_context(warnings.catch_warnings(action="ignore"))  # about styles, which are not read
    try:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise BadInput(f"{path}: not an xlsx workbook ({error})") from None
    stack.callback(book.close)
    found, earlier = [sheet for sheet in book.worksheets if wanted in (None, sheet.title)], len(notes)
    if not found:
        raise BadInput(f"{path}: no sheet is called {quoted(wanted)}; there are {', '.join(book.sheetnames)}")
    for sheet in found:
        if len(found) > 1:
            notes[earlier:] = [f"{path} has {len(found)} sheets, and only {quoted(sheet.title)} was read"]
        sheet.reset_dimensions()
        yield _sheet_rows(path, sheet.iter_rows(values_only=True))


def _check_parts(name: str, archive: zipfile.ZipFile) -> None:
    if sum(part.file_size for part in archive.infolist()) > limits.MOST_UNPACKED_BYTES:
        raise limits.too_large(name)
    for part in archive.namelist():
        most = 2 * limits.MOST_SHEET_CELLS if "worksheets/" in part else limits.MOST_XML_ELEMENTS
        with archive.open(part) as content:
            limits.check_xml(name, content, most)


def _sheet_rows(path: Path, rows: Iterator[tuple[object, ...]]) -> Rows:
    cells = 0
    try:
        for line, row in enumerate(rows, 1):
            if (cells := cells + len(row)) > limits.MOST_SHEET_CELLS:
                raise BadInput(f"{path}: a sheet has over {limits.MOST_SHEET_CELLS:,} cells, which is the limit")
            yield line, [_cell_text(cell) for cell in row]
    except (SyntaxError, ValueError, LookupError) as error:
        raise BadInput(f"{path}: the workbook is damaged ({error})") from None


def parquet_rows(path: Path, file: IO[bytes]) -> Rows:
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise BadInput(f"{path}: this is Parquet, which needs an extra: pip install 'curtaild[parquet]'") from None
    try:
        table = parquet.ParquetFile(file)
        if table.metadata.num_rows * table.metadata.num_columns > 4 * limits.MOST_SHEET_CELLS:
            raise BadInput(f"{path}: it has over {4 * limits.MOST_SHEET_CELLS:,} cells, which is the limit: split it")
        yield 1, ["" if name.startswith("__index_level_") else name for name in table.schema_arrow.names]
        rows = (
            row
            for batch in table.iter_batches()
            for row in zip(*(own.to_pylist() for own in batch.columns), strict=True)
        )
        for line, row in enumerate(rows, 2):
            yield line, [_cell_text(cell) for cell in row]
    except (ArrowException, ValueError) as error:
        raise BadInput(f"{path}: not readable as Parquet ({error})") from None


def _cell_text(cell: object) -> str:
    if isinstance(cell, datetime):
        # Spreadsheets keep times as fractions of a day, so a dragged column drifts by milliseconds.
        moment = (cell + timedelta(milliseconds=500)).replace(microsecond=0, fold=cell.fold)
        return "24:00" if moment == datetime(1900, 1, 1) else moment.isoformat()
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None else str(cell)
