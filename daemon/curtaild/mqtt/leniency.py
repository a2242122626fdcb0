"""Take a payload however it is spelled, where the meaning is sure, and refuse it where a field would change that."""

import difflib
import re
from collections.abc import Callable, Collection, Mapping
from datetime import UTC, datetime
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

import pydantic_core

from curtaild.parsing.errors import quoted
from curtaild.parsing.times import EARLIEST, LATEST, epoch_seconds

_NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", re.ASCII)
_WHOLE = re.compile(r"\s*[+-]?\d{1,18}\s*", re.ASCII)
_UNIT_NAMES = {"kW": ("kw", "kilowatt", "kilowatts"), "kWh": ("kwh", "kilowatthour", "kilowatthours")}
_SOME_UNIT = re.compile(
    r"([kmg]|kilo|mega|giga|milli)?(w|watt|va|var|j|joule|amp|ampere|btu)s?(h|hr|hours?)?|hp|percent(age)?|pct|pu|[0-9]{2,}w"
)
_BYTE_ORDER_MARKS = {b"\xef\xbb\xbf": "utf-8-sig", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}


def parsed(payload: bytes) -> Any:
    """Raises ValueError."""
    try:
        for mark, encoding in _BYTE_ORDER_MARKS.items():
            if payload.startswith(mark):
                return pydantic_core.from_json(payload.decode(encoding))
        return pydantic_core.from_json(payload)
    except ValueError as error:
        raise ValueError(f"Invalid JSON: {error}") from None


def as_text(value: Any) -> Any:
    """A whole number stands for its digits. With a fraction, 1.1 and 1.10 could not be told apart."""
    return str(value) if type(value) is int else value


def as_number(value: Any) -> Any:
    if isinstance(value, list):
        return [as_number(each) for each in value]
    return float(value) if isinstance(value, str) and _NUMBER.fullmatch(value) else value


def as_whole(value: Any) -> Any:
    whole = (isinstance(value, str) and _WHOLE.fullmatch(value)) or (isinstance(value, float) and value.is_integer())
    return int(value) if whole else value


def as_flag(value: Any) -> Any:
    if isinstance(value, str | int):
        return {"true": True, "1": True, "false": False, "0": False, "yes": True, "no": False}.get(
            str(value).lower(), value
        )
    return value


def as_time(value: Any) -> Any:
    """Epoch seconds or milliseconds become ISO 8601."""
    number = as_number(value)
    if type(number) not in (int, float):
        return value
    if not 0 <= number < 1000 * LATEST or not EARLIEST <= epoch_seconds(number) < LATEST:
        raise ValueError(f"{quoted(value)} is not epoch seconds or milliseconds between the years 2000 and 2200")
    return datetime.fromtimestamp(epoch_seconds(number), UTC).isoformat()


def squeezed(name: str) -> str:
    """`startTime`, `start_time` and `Start-Time` are one name."""
    return re.sub(r"[\W_]", "", name.casefold())


class Sorted(NamedTuple):
    ours: dict[str, Any]  # as the schema spells them
    others: dict[str, Any]


class Fields:
    """The fields of one kind of message."""

    def __init__(self, spellings: Mapping[str, Callable[[Any], Any]], synonyms: Mapping[str, str]) -> None:
        """`synonyms` has, for a field, a pattern of the squeezed names that other systems give it."""
        self.names, self._spellings = frozenset(spellings), spellings
        self._synonyms = {name: re.compile(pattern) for name, pattern in synonyms.items()}
        self.meant_by = lru_cache(maxsize=1024)(self._meant_by)

    def _meant_by(self, other: str) -> str | None:
        plain, own = squeezed(other[:100]), {squeezed(name): name for name in sorted(self.names)}
        if plain in own:
            return own[plain]
        for name, pattern in self._synonyms.items():
            if pattern.fullmatch(plain):
                return name
        misspelt = (close for close in difflib.get_close_matches(plain, own, 1, 0.8) if _one_slip(plain, close))
        return next((own[close] for close in misspelt), None)

    def respelled(self, content: Any) -> Sorted:
        """A null is as good as absent. Raises ValueError."""
        if not isinstance(content, dict):
            raise ValueError("should be a JSON object")
        ours, others = {}, {}
        for name, value in content.items():
            if value is not None and name in self.names:
                try:
                    ours[name] = self._spellings[name](value)
                except ValueError as error:
                    raise ValueError(f"{name}: {error}") from None
            elif value not in (None, "", [], {}):
                others[name] = value
        return Sorted(ours, others)


def _one_slip(typed: str, meant: str) -> bool:
    """Two letters swapped, or one added, dropped or mistyped in a longer word. `send` is no slip for `end`."""
    shared = sum(block.size for block in difflib.SequenceMatcher(None, typed, meant).get_matching_blocks())
    return sorted(typed) == sorted(meant) or (len(meant) >= 5 and max(len(typed), len(meant)) - shared <= 1)


def check_unit(others: Mapping[str, Any], units: Collection[str]) -> None:
    """A unit or a scale that is stated beside the values must be the one that their names give."""
    for name, value in others.items():
        plain = squeezed(name)
        if re.fullmatch(r"(target|power|energy|limit|value)?(kwh?(total)?)?(units?|uom|unitofmeasure(ment)?)", plain):
            stated = squeezed(str(value).replace("%", "percent"))
            is_ours = stated in chain.from_iterable(_UNIT_NAMES[unit] for unit in units)
            wrong = bool(units and not is_ours and _SOME_UNIT.fullmatch(stated))  # "Apt 4B" is no unit
        else:
            wrong = plain in ("scale", "scalefactor", "multiplier") and as_number(value) not in (1, "k", "none")
        if wrong:
            raise ValueError(
                f"{quoted(name)} is {quoted(value)}, but values are always in {' and '.join(units) or 'kW'}: "
                "convert them, and leave it out"
            )
