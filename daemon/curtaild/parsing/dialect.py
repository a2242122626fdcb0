"""How a file writes its text, numbers and dates."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Dialect:
    """What a user may have to say about a file, when it cannot be told from the file."""

    encoding: str | None = None
    decimal: Literal["point", "comma"] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    sheet: str | None = None
    member: str | None = None  # of a zip archive
    option: str = "--{}"  # how these are spelled where the user can set them
