"""Small pieces that several views share."""

from typing import Any

import numpy as np

from curtaild.dispatch.capacity import capacity as offer
from curtaild.dispatch.portfolio import Portfolio
from curtaild.mqtt.outgoing import CapacityPayload, capacity_payload
from curtaild.parsing import typed
from curtaild.parsing.errors import BadInput, quoted
from curtaild.programme.events import Event
from curtaild.programme.terms import LONGEST_EVENT_S

View = dict[str, Any]


class NotFound(BadInput):
    pass


def refuse_if_parent(portfolio: Portfolio, wanted: str) -> None:
    if portfolio.children is not None:
        raise NotFound(f"this daemon is a parent: ask its portfolios for {wanted}")


def capacity(portfolio: Portfolio, start: int, end: int, group: str | None, size: str | None) -> CapacityPayload:
    refuse_if_parent(portfolio, "capacity for any window; its status has the sum of theirs")
    event_kw = typed.power_kw(size, "kw") if size else None
    if event_kw is not None and event_kw <= 0:
        raise BadInput("kw: must be above 0")
    if end - start > LONGEST_EVENT_S:
        raise BadInput("a window may last at most 7 days")
    if group is not None and not len(portfolio.fleet.members(group)):
        raise NotFound(f"no customer is in group {quoted(group)}")
    return capacity_payload(offer(portfolio, start, end, group, event_kw), portfolio.calendar.zone)


def find_event(portfolio: Portfolio, name: str) -> Event:
    """By id or, where only one began that day, by date."""
    events = portfolio.book.events
    on_day = [event for event in events.values() if f"{portfolio.calendar.local(event.start):%Y-%m-%d}" == name]
    if name in events or len(on_day) == 1:
        return events.get(name) or on_day[0]
    nearest = on_day or sorted(events.values(), key=lambda event: -event.start)[:5]
    hint = f"; {'that day has' if on_day else 'the latest are'} {', '.join(e.id for e in nearest)}" if nearest else ""
    raise NotFound(f"there is no event {quoted(name)}{hint}")


def find_customer(portfolio: Portfolio, name: str) -> int:
    if name not in portfolio.fleet.numbers:
        raise NotFound(f"customer {quoted(name)} is not in the customers file")
    return portfolio.fleet.numbers[name]


def silent_meters(portfolio: Portfolio) -> int:
    """How many customers have no reading for the last half hour of whole intervals."""
    calendar = portfolio.calendar
    slot = calendar.slot(portfolio.now)
    slots = range(slot - max(calendar.count(1800), 2), slot + 1)
    return int(np.isnan(portfolio.history.read(slots, portfolio.fleet.members(None))).all(0).sum())
