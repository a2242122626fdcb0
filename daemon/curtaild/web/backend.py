"""What the API needs of the daemon."""

from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Literal, Protocol, TypeVar

from curtaild.dispatch.capacity import Capacity
from curtaild.dispatch.dispatcher import Dispatcher
from curtaild.dispatch.portfolio import Portfolio
from curtaild.programme.messages import Input, Status
from curtaild.reports.settings import Payments
from curtaild.store.records import Store

Result = TypeVar("Result")


@dataclass(frozen=True)
class EngineVitals:
    """A copy, made after each step, that any thread may read."""

    commits: int
    paused: bool
    customers: int
    silent_meters: int
    offer: Capacity | None
    open_statuses: tuple[Status, ...]
    counts: Counter[str]  # readings, commands, refusals, and decisions by kind
    meter_faults: Counter[str]
    own_faults: int
    unconfirmed_restores: int
    problems: tuple[str, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class LoopVitals:
    connected: bool
    idle_s: float  # since the last step
    backlog: int
    waiting_jobs: int
    source_errors: int
    unconfirmed_publishes: int
    problems: tuple[str, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Role:
    name: Literal["leader", "standby"] = "leader"  # a daemon on SQLite always leads
    leader: str | None = None  # where there is a lease, and it is known who holds it
    term: int = 0  # this daemon's present one


class NotLeading(Exception):
    """Only the leader can do that. The text says which daemon that is."""


class EngineView(Protocol):
    """The engine, as a job in its thread sees it."""

    portfolio: Portfolio
    dispatcher: Dispatcher
    store: Store

    @property
    def clock(self) -> str: ...

    @property
    def capacity_hours(self) -> float: ...

    @property
    def payments(self) -> Payments: ...

    def vitals(self) -> EngineVitals: ...

    def current(self) -> AbstractContextManager[Portfolio]: ...

    def changing(self) -> AbstractContextManager[None]: ...

    def handle(self, order: Input) -> None: ...


class Backend(Protocol):
    @property
    def role(self) -> Role: ...

    @property
    def engine_vitals(self) -> EngineVitals: ...

    @property
    def loop_vitals(self) -> LoopVitals: ...

    async def call(self, job: Callable[[EngineView], Result]) -> Result: ...
