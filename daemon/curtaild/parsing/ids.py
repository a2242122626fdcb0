"""Ids are text that is safe as one level of a topic, and in a spreadsheet."""

import unicodedata
from collections.abc import Collection, Sequence

from curtaild.parsing.errors import quoted

LONGEST_ID = 200
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def checked_id(text: str) -> str:
    if not text.strip():
        raise ValueError("an id cannot be empty")
    if len(text) > LONGEST_ID:
        raise ValueError(f"an id may have at most {LONGEST_ID} characters")
    if "/" in text or "+" in text or "#" in text or not text.isprintable():
        raise ValueError(f"{quoted(text)} cannot be part of a topic: ids have no /, +, # or control characters")
    return text


def as_cell(text: str) -> str:
    """Keep a spreadsheet from running the text as a formula."""
    return "'" + text if text.lstrip("'").startswith(_FORMULA_STARTS) else text


def from_cell(text: str) -> str:
    text = text.strip().replace("\u00a0", " ")
    return text[1:] if text[:1] == "'" and text.lstrip("'").startswith(_FORMULA_STARTS) else text


def from_cells(texts: Sequence[str]) -> list[str]:
    joined = "".join(texts)
    return list(map(from_cell if "'" in joined or "\u00a0" in joined else str.strip, texts))


def look_alikes(ids: Collection[str]) -> list[str]:
    """Words for each id that may be a slip for an earlier one."""
    if (joined := "\n".join(ids) + "\n").isascii() and joined == joined.lower() and ".\n" not in joined:
        return []
    first: dict[str, str] = {}
    pairs = ((first.setdefault(unicodedata.normalize("NFKC", own).casefold().rstrip("."), own), own) for own in ids)
    return [
        f"the ids {one!a} and {other!a} differ only in {_difference(one, other)}, and are two customers"
        for one, other in pairs
        if one != other
    ]


def _difference(one: str, other: str) -> str:
    if one.casefold() == other.casefold():
        return "case"
    return "a full stop" if one.endswith(".") != other.endswith(".") else "Unicode form"
