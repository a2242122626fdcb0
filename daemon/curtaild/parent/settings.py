"""The `[[portfolios]]` tables, which make a daemon a parent."""

from typing import Annotated

from pydantic import AfterValidator, Field

from curtaild.parsing.ids import checked_id
from curtaild.parsing.settings import Settings


def _levels(prefix: str) -> str:
    return "/".join(map(checked_id, prefix.split("/")))


class ChildSettings(Settings):
    prefix: Annotated[str, AfterValidator(_levels)]
    """Its `mqtt.prefix`, on the same broker. It must have the same `interval_minutes`."""
    name: str = Field("", max_length=200)
    """For display."""
    groups: tuple[str, ...] = ()
    """An event for one of these is for this whole portfolio."""

    @property
    def id(self) -> str:
        return self.prefix.replace("/", ".")
