"""What the console and the command line send."""

from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from curtaild.arrays import OFF
from curtaild.dispatch.portfolio import Portfolio
from curtaild.parsing import typed
from curtaild.parsing.errors import BadInput, quoted
from curtaild.parsing.times import iso
from curtaild.programme.messages import Mode, Trigger


class ModeMessage(BaseModel):
    mode: Mode


class ExclusionMessage(BaseModel):
    excluded: bool = Field(strict=True)


class DispatchForm(BaseModel):
    """An event as a person types it. With the id of an open event it is a revision, and blanks stay as they are.

    With `customers` and no goal, it is a test of them.
    """

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True, str_max_length=200, str_strip_whitespace=True)

    id: str | None = None
    kw: str | None = None
    limit_kw: str | None = None
    at: str | None = None
    length: str | None = Field(None, alias="for")
    until: str | None = None
    group: str | None = None
    priority: int | None = None
    customers: list[str] = Field([], max_length=10_000)
    strategy: str | None = None

    def message(self, portfolio: Portfolio) -> dict[str, Any]:
        """The trigger, as `POST /api/events` takes it."""
        now, zone, known = portfolio.now, portfolio.calendar.zone, portfolio.book.events.get(self.id or "")
        old = known.trigger if known else None
        if not portfolio.has_time:
            raise BadInput("the external clock has not ticked yet")
        if self.group and not len(portfolio.fleet.members(self.group)):
            raise BadInput(f"no customer is in group {quoted(self.group)}")
        if unknown := [name for name in self.customers if name not in portfolio.fleet.numbers]:
            raise BadInput(f"customer {quoted(unknown[0])} is not in the customers file")
        is_test = bool(self.customers and not (self.kw or self.limit_kw or old))
        at = self.at or (iso(known.begins, zone) if known else "now")
        kept_end = iso(old.end, zone) if old and not self.length else None
        start, end = typed.window(at, self.length or None, self.until or kept_end, now, zone)
        fields = {
            "id": self.id or self._new_id(portfolio, start, "test" if is_test else "manual"),
            "start": None if at.lower() == "now" else iso(start, zone),
            "end": iso(end, zone),
            **(self._test(portfolio) if is_test else self._goal(old)),
            "only_customers": self.customers or (old and old.customers),
            **({"call_all": old.call_all} if old else {}),
            "revision": old.revision if old else 0,
            "operator_revision": known.progress.operator_revision + 1 if known and old else None,
            "priority": self.priority if self.priority is not None else old and old.priority,
            "group": self.group or (old and old.group),
        }
        return {key: value for key, value in fields.items() if value is not None}

    def _goal(self, earlier: Trigger | None) -> dict[str, Any]:
        if (self.kw and self.limit_kw) or not (self.kw or self.limit_kw or earlier):
            raise BadInput("give either a reduction in kW, or a limit")
        if self.kw or self.limit_kw:
            return {"target_kw" if self.kw else "limit_kw": typed.power_kw(self.kw or self.limit_kw or "", "kW")}
        return {key: getattr(earlier, key) for key in ("target_kw", "target_kwh", "limit_kw")}

    def _test(self, portfolio: Portfolio) -> dict[str, Any]:
        """Its target is what they claim."""
        fleet, members = portfolio.fleet, portfolio.fleet.members(None, self.customers)
        claims_kw = np.nanmax(fleet.claims_kw[members], 1)
        if self.strategy:
            options = fleet.option_of(members, np.full(len(members), fleet.strategies.numbers.get(self.strategy, OFF)))
            if len(lacking := members[options == OFF]):
                raise BadInput(
                    f"customer {quoted(fleet.ids.names[lacking[0]])} has no strategy {quoted(self.strategy)}"
                )
            claims_kw = fleet.claims_kw[members, options]
        return {"target_kw": float(claims_kw.sum()), "call_all": self.strategy or ""}

    @staticmethod
    def _new_id(portfolio: Portfolio, start: int, stem: str) -> str:
        return portfolio.book.unused_id(f"{stem}-{portfolio.calendar.local(start):%Y-%m-%d-%H%M}")
