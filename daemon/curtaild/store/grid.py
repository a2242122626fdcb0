"""Stored readings are numbered by interval, so the grid cannot change under them."""

from curtaild.calendar import MINUTE, Calendar
from curtaild.parsing.errors import BadConfig


def grid_of(calendar: Calendar) -> list[int]:
    return [calendar.interval_s, calendar.shift_s]


def check_grid(path: str, stored: list[int] | None, calendar: Calendar) -> None:
    if stored is not None and stored != grid_of(calendar):
        interval_s, _ = stored
        raise BadConfig(
            f"{path}: holds {interval_s // MINUTE}-minute intervals on another grid than interval_minutes and "
            "timezone now give: change them back, or export the readings and import them into a new state_dir"
        )
