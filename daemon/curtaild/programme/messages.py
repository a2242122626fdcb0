"""What goes into the dispatcher, and what comes out. Times are epoch seconds."""

from dataclasses import dataclass, field
from typing import Literal

from curtaild.programme.states import State

Mode = Literal["running", "paused", "released"]


class Refused(Exception):
    """An input that cannot be taken, through its sender's fault. The text says why."""


@dataclass(frozen=True)
class Trigger:
    """Exactly one of the three goals is set. A single value holds for the whole event."""

    id: str
    start: int | None
    end: int
    target_kw: tuple[float, ...] | None = None
    target_kwh: float | None = None
    limit_kw: tuple[float | None, ...] | None = None
    revision: int = 0
    priority: int | None = None
    group: str | None = None
    customers: tuple[str, ...] | None = None  # only these, and of them only those in the group
    call_all: str | None = None  # for a test: each on this strategy or, with "", its deepest, whatever the target
    itemised: bool = False  # its status is to carry what a parent needs
    parent_mode: Literal["paused", "released"] | None = None  # an operator's order there, for this event alone

    @property
    def is_cap(self) -> bool:
        return self.limit_kw is not None


@dataclass(frozen=True)
class OperatorTrigger:
    """A trigger that came through the API. It never takes up a revision number of another sender's event."""

    trigger: Trigger
    operator_revision: int | None = None  # in the operators' own count


@dataclass(frozen=True)
class Cancel:
    id: str
    revision: int | None = None


@dataclass(frozen=True)
class Reply:
    customer: int
    event: str
    opt_out: bool


@dataclass(frozen=True)
class Exclude:
    customer: int
    excluded: bool
    origin: str = ""


@dataclass(frozen=True)
class SetMode:
    mode: Mode
    origin: str = ""


Input = Trigger | OperatorTrigger | Cancel | Reply | Exclude | SetMode


@dataclass(frozen=True, slots=True)
class Call:
    strategy: str
    start: int
    until: int
    expected_kw: float


@dataclass(frozen=True, slots=True)
class Command:
    """A customer's whole desired state. With no call it is a release."""

    customer: int
    seq: int
    event: str
    reason: str
    call: Call | None = None


@dataclass(frozen=True)
class CapStatus:
    peak_kw: float | None
    intervals_over: int
    intervals_unproven: int
    kwh_over: float


@dataclass(frozen=True)
class Items:
    """For a parent. The series begin with the event's first interval, and go on for its rebound."""

    start: int
    interval_s: int
    baseline_kw: tuple[float, ...]  # of the customers that count and were measured
    metered_kw: tuple[float, ...]
    load_kw: tuple[float | None, ...]  # under a cap: of all meters that were heard,
    silent: tuple[int, ...]  # and how many were not
    is_short: bool  # by the plan
    spare_kw: float | None  # how much more could be shed; None until there is a plan
    free_load_kw: float | None  # under a cap: the load expected with nobody curtailed


@dataclass(frozen=True)
class Status:
    state: State
    reason: str
    target_kw: float = 0.0
    expected_kw: float = 0.0
    delivered_kw: float = 0.0
    delivered_kwh: float = 0.0
    shortfall_kw: float = 0.0
    customers: int = 0
    customers_called: int = 0
    silent_meters: int = 0
    without_baseline: int = 0
    cap: CapStatus | None = None
    items: Items | None = None


@dataclass(frozen=True)
class Final:
    """Of a settlement that nothing alters any more."""

    made: int
    delivered_kwh: float


@dataclass(frozen=True)
class Decision:
    time: int
    event: str | None
    kind: str
    reason: str
    figures: dict[str, float] = field(default_factory=dict)
