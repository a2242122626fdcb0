"""Open a file that may be gzipped, or in a zip archive."""

import csv
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple, cast

from curtaild.files import limits
from curtaild.parsing.errors import BadInput, quoted

ZIP = b"PK\x03\x04"
_NOT_DATA = re.compile(r"(?i).*\.(pdf|html?|png|jpe?g|docx?|md|json|xslt?|xsd|css)|(read_?me|licen[cs]e).*")


class Opened(NamedTuple):
    file: IO[bytes]
    share_read: Callable[[], float]
    notes: list[str]


def starts_with(file: IO[bytes], magic: bytes) -> bool:
    found = file.read(len(magic)) == magic
    file.seek(0)
    return found


@contextmanager
def opened(path: Path, member: str | None = None) -> Iterator[Opened]:
    """Faults that come up while it is read become BadInput too."""
    try:
        with path.open("rb") as file:
            raw: IO[bytes] = file if file.seekable() else io.BytesIO(file.read())
            size, notes = max(raw.seek(0, io.SEEK_END), 1), list[str]()
            raw.seek(0)
            content = _from_zip(path, raw, member, notes) if starts_with(raw, ZIP) else raw
            if starts_with(content, b"\x1f\x8b"):
                content = cast(IO[bytes], gzip.GzipFile(fileobj=content))
                limits.check_unpacked_size(str(path), content)
            yield Opened(content, lambda: raw.tell() / size, notes)
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise BadInput(f"{path}: the file is damaged or cut short ({error})") from None
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror or error}") from None
    except UnicodeError as error:
        raise BadInput(f"{path}: the text cannot be decoded ({error}): save it as UTF-8") from None
    except csv.Error as error:
        raise BadInput(f"{path}: not readable as CSV ({error})") from None
    except MemoryError:
        raise BadInput(f"{path}: there is not enough memory to read it at once: split it") from None


def _from_zip(path: Path, raw: IO[bytes], member: str | None, notes: list[str]) -> IO[bytes]:
    """A workbook is a zip archive too, and stays as it is."""
    try:
        archive = zipfile.ZipFile(raw)
    except (ValueError, RuntimeError) as error:
        raise zipfile.BadZipFile(error) from None
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(__MACOSX/|\.)", name)]
    if "mimetype" in names:
        raise BadInput(f"{path}: this is an OpenDocument file: save it as .xlsx or CSV")
    if "[Content_Types].xml" in names:
        raw.seek(0)
        return raw
    data = [name for name in names if name == member or not (member or _NOT_DATA.fullmatch(PurePosixPath(name).name))]
    if len(data) != 1:
        raise BadInput(
            f"{path}: the archive holds {', '.join(map(quoted, names[:8])) or 'nothing'}: name one with --member",
            try_with=[["--member", name] for name in (data or names)[:12]],
        )
    if others := [name for name in names if name != data[0]]:
        notes.append(f"of the archive, only {quoted(data[0])} was read, and not {', '.join(map(quoted, others[:5]))}")
    if archive.getinfo(data[0]).file_size > limits.MOST_UNPACKED_BYTES:
        raise limits.too_large(str(path))
    try:
        return archive.open(data[0])
    except (ValueError, RuntimeError) as error:  # a password, or an unknown compression
        raise BadInput(f"{path}: it cannot be unpacked here ({error})") from None
