"""Find values in a device's payload."""

import json
import math
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import pydantic_core

ABSENT = object()
_QUOTED_KEY = r'\["(?:[^"\\]|\\.)*"\]'
_FLAGS = dict.fromkeys(("on", "true", "1", "online"), True) | dict.fromkeys(("off", "false", "0", "offline"), False)
# What a bus or a field reads as when nothing answers, with the decimal point anywhere.
_ALL_ONES = frozenset((2**bits - 1) / 10**places for bits in (31, 32, 40, 48) for places in range(4))
_ALL_ONES_AS_POWER = frozenset((65535, 6553.5, 32767, -32768, 2**24 - 1, -(2**31)))


def document_of(payload: bytes) -> Any:
    try:
        return pydantic_core.from_json(payload)
    except ValueError:
        return payload.decode(errors="replace")


@lru_cache(maxsize=4096)
def alternatives(path: str) -> tuple[tuple[str, ...], ...]:
    """The keys of each. Raises ValueError."""
    return tuple(
        tuple(
            json.loads(key[1:-1]) if key[0] == "[" else key
            for key in re.findall(rf"{_QUOTED_KEY}|[^.\[\]]+", one.strip())
        )
        for one in re.findall(rf"(?:{_QUOTED_KEY}|[^|])+", path)
    )


def follow(value: Any, keys: Sequence[str]) -> Any:
    for key in keys:
        if isinstance(value, list) and key.isdecimal() and int(key) < len(value):
            value = value[int(key)]
        else:
            value = value.get(key, ABSENT) if isinstance(value, dict) else ABSENT
    return value


def find(document: Any, path: str) -> Any:
    """The first alternative that has a value; or else None if one is null, and ABSENT if none is there."""
    if type(document) is dict and path.isalpha():  # the commonest, and worth the shortcut
        return document.get(path, ABSENT)
    found = ABSENT
    for keys in alternatives(path):
        if (value := follow(document, keys)) is None:
            found = None
        elif value is not ABSENT:
            return value
    return found


def place_of(document: Any, path: str) -> list[str] | None:
    """The keys of the object that holds the path's value, or the array that does."""
    for keys in alternatives(path):
        if keys and follow(document, keys) is not ABSENT:
            return list(keys[:-2] if isinstance(follow(document, keys[:-1]), list) else keys[:-1])
    return None


def numbers_in(value: Any) -> list[float]:
    """One for each element of an array, also one written as text. NaN for what is no number."""
    if type(value) in (int, float):
        return [_number(value)]
    if isinstance(value, str) and value.lstrip().startswith("["):
        value = document_of(value.encode(errors="replace"))
    return [_number(each) for each in (value if isinstance(value, list) and value else [value])]


def _number(value: Any) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
    return number if abs(number) < 1e15 and number not in _ALL_ONES else math.nan


def has_power_marker(numbers: list[float]) -> bool:
    """A count passes through these in its course, but power hardly ever has them."""
    return not _ALL_ONES_AS_POWER.isdisjoint(numbers)


def flag_in(value: Any) -> bool | None:
    """On or online; None for any other word."""
    return _FLAGS.get(str(value).strip().lower()) if isinstance(value, str | int) else None


def is_online(payload: bytes) -> bool | None:
    return flag_in(find(document_of(payload), "state | ."))
