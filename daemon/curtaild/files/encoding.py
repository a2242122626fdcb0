"""Which encoding a text file is in."""

import codecs
import re
from typing import IO

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PIECE = 1 << 20
_NOT_LATIN = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "big5", "cp949"]


STRAY_BYTES = "curtaild-stray-bytes"


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError) or not error.encoding.startswith("utf-8"):
        raise error
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error(STRAY_BYTES, _as_windows_text)


def detect(file: IO[bytes]) -> tuple[str, bool]:
    """The encoding, and whether it is only a guess. Leaves the file at its start."""
    try:
        piece = file.read(_PIECE)
        for mark, name in _BOMS:
            if piece.startswith(mark):
                return name, False
        if piece.count(0) > len(piece) // 4:
            return "utf-16-le" if piece[1::2].count(0) > piece[::2].count(0) else "utf-16-be", False
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while piece:
                decoder.decode(piece)
                piece = file.read(_PIECE)
        except UnicodeDecodeError:
            return _code_page(piece), True
        return "utf-8", False
    finally:
        file.seek(0)


def _code_page(sample: bytes) -> str:
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if 2 * sum("\ufffd" not in run.decode(errors="replace") for run in runs) > len(runs):
        return "utf-8"  # with a stray byte or two
    if "\ufffd" not in (japanese := sample.decode("cp932", "replace")[:-1]) and re.search(
        "[\u3041-\u30fa]{2}", japanese
    ):
        return "cp932"
    # Accents come singly among plain letters; other scripts come in runs.
    if sum(map(len, runs)) > 2 * len(runs):
        from charset_normalizer import from_bytes

        lines = b"\n".join(line for line in sample.splitlines() if not line.isascii())
        if (best := from_bytes(lines, cp_isolation=_NOT_LATIN).best()) is not None:
            return best.encoding
    # Bytes in this range are rare punctuation on Windows, and the common accents on an old Mac.
    mac_letters = re.findall(rb"[A-Za-z][\x81-\x90\x9a\x9d\x9f]|[\x81-\x90\x9a\x9d\x9f][a-z]", sample)
    return "mac-roman" if len(mac_letters) > len(runs) / 2 else "cp1252"
