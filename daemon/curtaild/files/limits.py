"""Limits on what a file may ask of the reader. They are checked in one quick pass, before anything is kept."""

from typing import IO
from xml.parsers import expat

from curtaild.parsing.errors import BadInput

MOST_UNPACKED_BYTES = 1 << 30
MOST_LINE_BYTES = 16 << 20
MOST_COLUMNS = 250_000
MOST_SHEET_ROWS = 1 << 20  # as in Excel
MOST_SHEET_CELLS = 50_000_000
MOST_XML_DEPTH = 64
MOST_XML_ELEMENTS = 5_000_000  # of a file that is held in memory: some 20 years of quarter hours
_PIECE = 1 << 20


def too_large(name: str) -> BadInput:
    return BadInput(
        f"{name}: it unpacks to over {MOST_UNPACKED_BYTES >> 30} GiB, which is the limit: unpack or split it"
    )


def check_unpacked_size(name: str, file: IO[bytes]) -> None:
    size = 0
    while piece := file.read(_PIECE):
        if (size := size + len(piece)) > MOST_UNPACKED_BYTES:
            raise too_large(name)
    file.seek(0)


def check_lines(name: str, file: IO[bytes]) -> None:
    length = 0
    while piece := file.read(_PIECE):
        end = max(piece.rfind(b"\n"), piece.rfind(b"\r"))
        length = length + len(piece) if end < 0 else len(piece) - end
        if length > MOST_LINE_BYTES:
            raise BadInput(f"{name}: a line has over {MOST_LINE_BYTES >> 20} MiB, which is the limit")
    file.seek(0)


def check_columns(name: str, line: int, count: int) -> None:
    if count > MOST_COLUMNS:
        raise BadInput(f"{name}, line {line}: it has {count:,} columns, and the limit is {MOST_COLUMNS:,}")


def check_xml(name: str, file: IO[bytes], most_elements: int = MOST_XML_ELEMENTS) -> None:
    """What is not well formed is left for its reader to describe."""
    depth = elements = rows = unbroken = 0

    def opens(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth, elements, rows, unbroken
        depth, elements, unbroken = depth + 1, elements + 1, 0
        if depth > MOST_XML_DEPTH:
            raise BadInput(f"{name}: its XML is nested over {MOST_XML_DEPTH} deep, which is the limit")
        if elements > most_elements:
            raise BadInput(f"{name}: its XML has over {most_elements:,} elements, which is the limit: split it")
        if tag == "row" or tag.endswith(":row"):
            number = attributes.get("r", "")
            rows = int(number[:12]) if number.isdecimal() else rows + 1
            if rows > MOST_SHEET_ROWS:
                raise BadInput(f"{name}: a sheet has over {MOST_SHEET_ROWS:,} rows, which is the limit")

    def closes(_: str) -> None:
        nonlocal depth
        depth -= 1

    def declares(*_: object) -> None:
        raise BadInput(f"{name}: XML that declares entities is not readable here")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler, parser.EntityDeclHandler = opens, closes, declares
    try:
        while piece := file.read(_PIECE):
            parser.Parse(piece)
            if (unbroken := unbroken + len(piece)) > MOST_LINE_BYTES:
                raise BadInput(f"{name}: an XML element has over {MOST_LINE_BYTES >> 20} MiB, which is the limit")
    except (expat.ExpatError, ValueError, LookupError):
        pass
    file.seek(0)
