"""Known downloads, from layouts.toml."""

import re
import tomllib
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import Literal


@dataclass(frozen=True)
class Layout:
    name: str = ""
    headings: list[str] = field(default_factory=list)
    time: str | None = None
    values: str | None = None
    exports: str | None = None
    where: dict[str, str] = field(default_factory=dict)
    signs: dict[str, int] = field(default_factory=dict)  # of rows, by a code in any of their cells
    unit: str | None = None
    stamped: Literal["start", "end"] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    one_customer: bool = False
    on_change: bool = False  # a row holds until the next
    sections: bool = False


@cache
def layouts() -> list[Layout]:
    known = tomllib.loads(files(__package__).joinpath("layouts.toml").read_text("utf-8"))
    return [Layout(name, **own) for name, own in known.items()]


def layout_of(keys: list[str]) -> Layout:
    keys = keys[:100]
    fitting = (
        own for own in layouts() if all(any(re.fullmatch(wanted, key) for key in keys) for wanted in own.headings)
    )
    return next(fitting, Layout())
