"""Faults in what a user gave, each with its cause and its place."""

from pydantic import ValidationError

_SHOWN = 50


class BadInput(Exception):
    def __init__(self, *faults: str) -> None:
        self.faults = list(faults)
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
    faults = []
    for fault in error.errors(include_url=False, include_input=False):
        words = {"extra_forbidden": "unknown key", "missing": "is required"}.get(fault["type"], fault["msg"])
        faults.append((fault["loc"], words.removeprefix("Value error, ").replace("Input should", "should")))
    return faults


def dotted(path: tuple[int | str, ...]) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")


def summarised(error: ValidationError) -> str:
    return "; ".join(f"{dotted(path)}: {words}" if path else words for path, words in described(error)[:5])


def printable(text: str) -> str:
    """Text that cannot start a new line, or steer a terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
