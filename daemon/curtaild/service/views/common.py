"""Small pieces that several views share."""

from typing import Any

import numpy as np

from curtaild.arrays import Floats
from curtaild.dispatch.capacity import capacity as offer
from curtaild.dispatch.events import LONGEST_EVENT_S
from curtaild.dispatch.portfolio import Portfolio
from curtaild.formats.errors import BadInput, quoted
from curtaild.formats.outgoing import CapacityPayload, capacity_payload

View = dict[str, Any]


class NotFound(BadInput):
    pass


def figure(value: float) -> float | None:
    """JSON has no NaN."""
    return round(float(value), 3) + 0.0 if np.isfinite(value) else None


def figures(values: Floats) -> list[float | None]:
    return [figure(value) for value in values.tolist()]


def capacity(portfolio: Portfolio, start: int, end: int, group: str | None) -> CapacityPayload:
    if end - start > LONGEST_EVENT_S:
        raise BadInput("a window may last at most 7 days")
    if group is not None and not len(portfolio.fleet.members(group)):
        raise NotFound(f"no customer is in group {quoted(group)}")
    return capacity_payload(offer(portfolio, start, end, group), portfolio.calendar.zone)
