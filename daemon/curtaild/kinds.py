"""How a strategy sheds load."""

from enum import IntEnum


class Kind(IntEnum):
    """The numbers are stored."""

    UNKNOWN = 0
    LIGHTING = 1
    HVAC = 2
    BATTERY = 3
    PROCESS = 4
    GENERATOR = 5

    @property
    def word(self) -> str:
        return self.name.lower()
