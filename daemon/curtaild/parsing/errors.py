"""Faults in what a user gave, each with its cause and its place."""

import re
from collections.abc import Sequence

from pydantic import ValidationError
from pydantic_core import ErrorDetails

_SHOWN = 50
# How pydantic names the branches of a union, within a fault's path.
_BRANCH = re.compile(r"str|int|float|bool|none|constrained-\w+|[\w-]+\[.*\]")
_A_TIME = "should be a time such as 2027-07-15T13:00:00-04:00"
_WORDS = {
    "extra_forbidden": "unknown key",
    "missing": "is required",
    **dict.fromkeys(("float_type", "float_parsing"), "should be a number"),
    **dict.fromkeys(("int_type", "int_parsing", "int_from_float"), "should be a whole number"),
    **dict.fromkeys(("bool_type", "bool_parsing"), "should be true or false"),
    **dict.fromkeys(("string_type", "path_type"), "should be text"),
    **dict.fromkeys(("list_type", "tuple_type"), "should be a list"),
    **dict.fromkeys(("dict_type", "model_type", "model_attributes_type"), "should be a table of keys and values"),
    **dict.fromkeys(("datetime_type", "datetime_parsing", "datetime_from_date_parsing"), _A_TIME),
    "timezone_aware": "should have a timezone offset, such as Z or -04:00",
}


class BadInput(Exception):
    def __init__(self, *faults: str, try_with: Sequence[Sequence[str]] = ()) -> None:
        """Each of `try_with` has the options that would settle it one way."""
        self.faults, self.try_with = list(faults), try_with
        more = [f"and {len(faults) - _SHOWN:,} more faults"] if len(faults) > _SHOWN else []
        super().__init__("\n".join([*faults[:_SHOWN], *more]))


class BadConfig(BadInput):
    """In the configuration, or in a file that it names."""


def quoted(text: object, most: int = 60) -> str:
    """Someone else's text, safe and short enough for a message."""
    shown = repr(text)
    return shown if len(shown) <= most else shown[: most - 1] + "…"


def described(error: ValidationError) -> list[tuple[tuple[int | str, ...], str]]:
    """Each fault's path and cause. Values are left out, since one may be a secret."""
    found: dict[tuple[int | str, ...], list[ErrorDetails]] = {}
    for fault in error.errors(include_url=False, include_input=False):
        path = tuple(part for part in fault["loc"] if not _BRANCH.fullmatch(str(part)))
        found.setdefault(fault["loc"] if fault["type"] == "extra_forbidden" else path, []).append(fault)
    faults = []
    for path, own in found.items():
        # A field that takes several types has a fault for each. The one that fits the value says most.
        telling = [fault for fault in own if not fault["type"].endswith("_type")]
        if telling:
            faults.append((path, _words(telling[0])))
        elif not any(len(other) > len(path) and other[: len(path)] == path for other in found):
            faults.append((path, " or ".join(dict.fromkeys(map(_words, own))).replace(" or should be", " or")))
    return faults


def _words(fault: ErrorDetails) -> str:
    words = _WORDS.get(fault["type"], fault["msg"]).removeprefix("Value error, ").replace(" after validation", "")
    return re.sub(r"^(Input|String|List|Tuple) should", "should", words)


def dotted(path: tuple[int | str, ...]) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")


def summarised(error: ValidationError) -> str:
    return "; ".join(f"{dotted(path)}: {words}" if path else words for path, words in described(error)[:5])


def printable(text: str) -> str:
    """Text that cannot start a new line, or steer a terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def not_reloaded(error: BadInput) -> str:
    return f"Not reloaded, so the customers and rules in force stay: {'; '.join(error.faults[:10])}"
