"""The topics, and the payloads that go out on them."""

import json
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple, NotRequired
from zoneinfo import ZoneInfo

from typing_extensions import TypedDict

from curtaild.dispatch.capacity import Capacity
from curtaild.parsing.times import iso
from curtaild.programme.events import Event
from curtaild.programme.messages import Command
from curtaild.programme.states import State


class Publication(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = True
    replaces: str | None = None  # any that is not yet confirmed and has the same; a retained one does so by its topic


@dataclass(frozen=True)
class Topics:
    prefix: str

    def __call__(self, *levels: str) -> str:
        return "/".join((self.prefix, *levels))


class CommandPayload(TypedDict):
    """A customer's whole desired state. The highest `seq` wins; at `until` the customer restores itself."""

    seq: int
    event: str
    action: Literal["curtail", "release"]
    reason: str
    strategy: NotRequired[str]
    start: NotRequired[str]
    until: NotRequired[str]
    expected_kw: NotRequired[float]


class ItemsPayload(TypedDict):
    """By interval from `start`, rebound included: the sums over the customers that count and were measured.

    Under a cap, also the load of all meters that were heard, and how many were not. The rest is of the plan.
    """

    start: str
    seconds: int
    baseline_kw: list[float]
    metered_kw: list[float]
    load_kw: list[float | None]
    silent_meters: list[int]
    is_short: bool
    spare_kw: float | None
    free_load_kw: float | None


class LoadPayload(TypedDict):
    """The latest whole intervals from `start`: the load of the meters that were heard, and how many were not."""

    start: str
    seconds: int
    kw: list[float | None]
    silent_meters: list[int]


class StatusPayload(TypedDict):
    """An event's standing. Once it is over, the kW are means over the whole event."""

    id: str
    state: State
    revision: int
    operator_revision: int
    start: str
    end: str
    target_kw: float
    limit_kw: NotRequired[float | None]
    expected_kw: float
    delivered_kw: float
    delivered_kwh: float
    shortfall_kw: float
    customers: int
    customers_called: int
    silent_meters: int
    without_baseline: int
    peak_kw: NotRequired[float | None]
    intervals_over: NotRequired[int]
    intervals_unproven: NotRequired[int]
    kwh_over: NotRequired[float]
    items: NotRequired[ItemsPayload]
    reason: str


class CapacityPayload(TypedDict):
    """What the fleet can offer for a coming window: expected, and at 90% confidence.

    `committed_kw` has been taken off for other events. The rules leave `events_left_this_month` and
    `events_left_this_year` more of `event_kw`, or null where they would allow one every day.
    """

    start: str
    end: str
    expected_kw: float
    firm_kw: float
    customers: int
    committed_kw: float
    event_kw: float | None
    events_left_this_month: int | None
    events_left_this_year: int | None


class DaemonPayload(TypedDict):
    """Online once subscribed and the state is out, up to 2,000 commands; offline on stopping, and as the will."""

    state: Literal["online", "offline"]


class LeaderPayload(TypedDict):
    """With `store.url`: the daemon that last took the lease. Each takeover raises `term`."""

    leader: str
    term: int


class RejectedPayload(TypedDict):
    """A refused message. `suppressed` counts the refusals before it that the rate limit held back."""

    topic: str
    reason: str
    suppressed: NotRequired[int]


def encoded(payload: object) -> bytes:
    return json.dumps(payload, allow_nan=False).encode()


_iso = lru_cache(maxsize=4096)(iso)


def command_payload(command: Command, zone: ZoneInfo) -> CommandPayload:
    payload = CommandPayload(seq=command.seq, event=command.event, action="release", reason=command.reason)
    if call := command.call:
        payload["action"], payload["strategy"] = "curtail", call.strategy
        payload["start"], payload["until"] = _iso(call.start, zone), _iso(call.until, zone)
        payload["expected_kw"] = round(call.expected_kw, 3)
    return payload


def status_payload(event: Event, zone: ZoneInfo) -> StatusPayload:
    status = event.cached.status
    assert status is not None
    payload = StatusPayload(
        id=event.id,
        revision=event.revision,
        operator_revision=event.progress.operator_revision,
        start=iso(event.start, zone),
        end=iso(event.end, zone),
        state=status.state,
        reason=status.reason,
        target_kw=status.target_kw,
        expected_kw=status.expected_kw,
        delivered_kw=status.delivered_kw,
        delivered_kwh=status.delivered_kwh,
        shortfall_kw=status.shortfall_kw,
        customers=status.customers,
        customers_called=status.customers_called,
        silent_meters=status.silent_meters,
        without_baseline=status.without_baseline,
    )
    if event.is_cap:
        payload["limit_kw"] = min((goal.kw for goal in event.terms.goals if goal.kw is not None), default=None)
    if cap := status.cap:
        payload["peak_kw"], payload["kwh_over"] = cap.peak_kw, cap.kwh_over
        payload["intervals_over"], payload["intervals_unproven"] = cap.intervals_over, cap.intervals_unproven
    if items := status.items:
        payload["items"] = ItemsPayload(
            start=iso(items.start, zone),
            seconds=items.interval_s,
            baseline_kw=list(items.baseline_kw),
            metered_kw=list(items.metered_kw),
            load_kw=list(items.load_kw),
            silent_meters=list(items.silent),
            is_short=items.is_short,
            spare_kw=items.spare_kw,
            free_load_kw=items.free_load_kw,
        )
    return payload


def capacity_payload(offer: Capacity, zone: ZoneInfo) -> CapacityPayload:
    return CapacityPayload(
        start=iso(offer.start, zone),
        end=iso(offer.end, zone),
        expected_kw=round(offer.expected_kw, 3),
        firm_kw=round(offer.firm_kw, 3),
        customers=offer.customers,
        committed_kw=round(offer.committed_kw, 3),
        event_kw=round(offer.budget.event_kw, 3) if offer.budget else None,
        events_left_this_month=offer.budget.this_month if offer.budget else None,
        events_left_this_year=offer.budget.this_year if offer.budget else None,
    )
