"""The columns of the customers file that say what is behind a strategy."""

import math
from functools import lru_cache

from curtaild.kinds import Kind
from curtaild.parsing.errors import quoted
from curtaild.programme.fleet import Equipment

COLUMNS = ("kind", "energy_kwh")
_KINDS = {kind.word: kind for kind in Kind if kind != Kind.UNKNOWN}
KIND_WORDS = ", ".join(_KINDS)


@lru_cache(maxsize=1024)
def kind_of(text: str) -> Kind | None:
    return _KINDS.get(text.strip().casefold())


def equipment_of(kind_text: str, energy_text: str, energy_kwh: float) -> Equipment | None:
    """None where the row names no kind that we know. Raises ValueError."""
    kind = kind_of(kind_text)
    if not energy_text.strip():
        return None if kind is None else Equipment(kind)
    if not 0 < energy_kwh < math.inf:
        raise ValueError(f"energy_kwh: {quoted(energy_text)} is not a number of kWh above 0")
    if kind is None:
        raise ValueError("energy_kwh: the row needs a kind, such as battery")
    return Equipment(kind, energy_kwh)
