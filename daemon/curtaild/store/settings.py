"""The `[retention]` table."""

from pydantic import Field

from curtaild.parsing.settings import Settings


class Retention(Settings):
    readings_days: int = Field(400, ge=1)
    """Older readings are deleted, but for those that a baseline or an event's settlement may use."""
    status_days: int = Field(30, ge=1)
    """So long after an event's end, its retained status is cleared from the broker."""
