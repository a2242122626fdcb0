"""The payloads that come in over MQTT. The JSON Schemas in the docs are made from these models."""

from typing import Annotated, Literal, NotRequired, Self

from pydantic import AfterValidator, AwareDatetime, BaseModel, ConfigDict, Field, model_validator, with_config
from typing_extensions import TypedDict

from curtaild.calendar import DAY
from curtaild.parsing.ids import checked_id
from curtaild.parsing.times import EARLIEST, LATEST
from curtaild.programme.messages import Cancel, Trigger

MOST_TARGET_KW = 100_000_000
_MOST_TARGETS = 10_081  # a week of minutes, off the grid
_STRICT = ConfigDict(strict=True, allow_inf_nan=False, use_attribute_docstrings=True)
_STRICT_WITH_OTHERS = ConfigDict(strict=True, allow_inf_nan=False, extra="allow")


def _plausible(moment: AwareDatetime) -> AwareDatetime:
    if not EARLIEST <= moment.timestamp() < LATEST:
        raise ValueError("should be between the years 2000 and 2200")
    return moment


_Time = Annotated[AwareDatetime, AfterValidator(_plausible)]
_Id = Annotated[str, AfterValidator(checked_id)]
_Kw = Annotated[float, Field(ge=0, le=MOST_TARGET_KW)]
_Limit = Annotated[float, Field(ge=-MOST_TARGET_KW, le=MOST_TARGET_KW)]
_Count = Annotated[int, Field(ge=0, lt=2**53)]


# Readings are dicts, which validate several times faster than models.
@with_config(_STRICT_WITH_OTHERS)
class Reading(TypedDict):
    """Mean power over the `seconds` that end at `time`, a sample at `time`, or a register's count."""

    time: NotRequired[AwareDatetime | None]
    kw: NotRequired[float | None]
    seconds: NotRequired[Annotated[float, Field(ge=0.01, le=DAY)] | None]
    kwh_total: NotRequired[Annotated[float, Field(ge=-1e15, le=1e15)] | None]


@with_config(_STRICT_WITH_OTHERS)
class BatchReading(Reading):
    customer: str


class EventMessage(BaseModel):
    """Asks for a reduction or a cap, revises one, or cancels one."""

    model_config = _STRICT

    id: _Id
    start: _Time | None = None
    end: _Time | None = None
    target_kw: _Kw | Annotated[list[_Kw], Field(min_length=1, max_length=_MOST_TARGETS)] | None = None
    target_kwh: Annotated[float, Field(ge=0, le=MOST_TARGET_KW * 168)] | None = None
    limit_kw: _Limit | Annotated[list[_Limit | None], Field(min_length=1, max_length=_MOST_TARGETS)] | None = None
    revision: _Count | None = None
    operator_revision: _Count | None = None
    """For `POST /api/events` only: the operators' own count of their revisions."""
    priority: Annotated[int, Field(gt=-(2**53), lt=2**53)] | None = None
    group: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    only_customers: Annotated[list[_Id], Field(min_length=1, max_length=10_000)] | None = None
    """Only these are called."""
    call_all: Annotated[str, Field(max_length=200)] | None = None
    """For a test of `only_customers`: call each, on this strategy or, with "", its deepest, and never select again."""
    itemised: bool = False
    """The status then has `items`. A parent asks for this."""
    parent_mode: Literal["paused", "released"] | None = None
    """From a parent: nobody new is called for this event and, if released, all are let go at once."""
    cancelled: bool = False

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.cancelled:
            return self
        if self.end is None:
            raise ValueError("end is required")
        if self.start is not None and int(self.end.timestamp()) <= int(self.start.timestamp()):
            raise ValueError("end must be after start")
        if self.call_all is not None and not self.only_customers:
            raise ValueError("call_all needs only_customers")
        if sum(goal is not None for goal in (self.target_kw, self.target_kwh, self.limit_kw)) != 1:
            raise ValueError("give exactly one of target_kw, target_kwh and limit_kw")
        return self

    def order(self) -> Trigger | Cancel:
        if self.cancelled or self.end is None:
            return Cancel(self.id, self.revision)
        target, limit = self.target_kw, self.limit_kw
        return Trigger(
            self.id,
            None if self.start is None else int(self.start.timestamp()),
            int(self.end.timestamp()),
            None if target is None else tuple(target) if isinstance(target, list) else (target,),
            self.target_kwh,
            None if limit is None else tuple(limit) if isinstance(limit, list) else (limit,),
            self.revision or 0,
            self.priority,
            self.group,
            None if self.only_customers is None else tuple(self.only_customers),
            self.call_all,
            self.itemised,
            self.parent_mode,
        )


class ReplyMessage(BaseModel):
    """A customer's answer. Silence means accept; an opt-out holds for the rest of the event."""

    model_config = _STRICT

    event: _Id
    reply: Literal["accept", "opt_out"]


class Tick(BaseModel):
    """Moves the external clock. `tick` is echoed once all that was due has been published."""

    model_config = _STRICT

    time: _Time
    tick: int | float | Annotated[str, Field(max_length=200)] | None = None
