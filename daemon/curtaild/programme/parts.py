"""What a parent knows of its portfolios, and of each one's part in an event."""

from dataclasses import dataclass, field

from curtaild.programme.messages import Status, Trigger


@dataclass
class Child:
    """From its retained messages, so it is not stored."""

    online: bool = False
    offline_since: int | None = None
    firm_kw: float | None = None  # None until its capacity has been heard
    expected_kw: float = 0.0
    committed_kw: float = 0.0
    customers: int = 0
    load_kw: float | None = None  # in its latest interval with readings
    fault: str = ""  # why it cannot be given a part


@dataclass
class Part:
    """Its goal at any time is `offset_kw` plus `share` of the event's."""

    weight_kw: float
    share: float = 0.0
    offset_kw: float = 0.0
    ceiling_kw: float | None = None  # what it said that it could do, when it last fell short
    sent: Trigger | None = None
    awaited_since: int | None = None  # its status does not yet show what was last sent
    cancelled: bool = False  # by us
    status: Status | None = None
    revision: int = -1  # of that status
    earlier: dict[str, Status] = field(default_factory=dict)  # by id: its events that ended before ours did
    short_at: int | None = None  # when it last fell short; not stored
    told_at: int | None = None  # not stored, so that a restart sends again what is awaited

    @property
    def statuses(self) -> list[Status]:
        return [*self.earlier.values(), *([self.status] if self.status else [])]

    @property
    def is_over(self) -> bool:
        return self.status is not None and self.status.state in ("completed", "cancelled")
