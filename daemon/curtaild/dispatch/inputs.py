"""Triggers, cancellations, replies and operators' orders: what each changes at once."""

import numpy as np

from curtaild.arrays import Ints
from curtaild.dispatch.orders import Orders
from curtaild.dispatch.status import counted, kw
from curtaild.programme.events import Event
from curtaild.programme.messages import Cancel, Exclude, Input, Refused, Reply, SetMode, Trigger

MOST_OPEN_EVENTS = 1000
_MOST_OVERLAPPING = 100  # each running event is reviewed every minute


def _operator(deed: str, origin: str) -> str:
    return f"An operator {deed}, {origin}." if origin else f"An operator {deed}."


class Inputs:
    def __init__(self, orders: Orders) -> None:
        self.orders, self.portfolio, self.book = orders, orders.portfolio, orders.portfolio.book

    def handle(self, message: Input) -> None:
        match message:
            case Trigger():
                self._trigger(message)
            case Cancel():
                self._cancel(message)
            case Reply():
                self._reply(message)
            case Exclude():
                self._exclude(message)
            case SetMode():
                self._set_mode(message)

    def _trigger(self, trigger: Trigger) -> None:
        now, known = self.portfolio.now, self.book.events.get(trigger.id)
        if known and known.trigger and known.state != "cancelled" and trigger.revision == known.trigger.revision:
            if trigger != known.trigger:
                raise Refused(f"event {trigger.id!r} revision {trigger.revision} came before with other content")
            return
        if known and not (known.is_open and known.trigger and trigger.revision > known.trigger.revision):
            if known.trigger and trigger.revision > known.trigger.revision and trigger.end > now:
                self.orders.note(
                    None, "ignored", f"Event {trigger.id!r} is {known.state}, so a revision needs a new id."
                )
            return
        if not known and trigger.end <= now:
            self.orders.note(None, "ignored", f"Event {trigger.id!r} was already over when it arrived.")
            return
        if trigger.start is None and not now:
            raise Refused("the event has no start, and the external clock has not ticked yet")
        if not known and len(self.book.open()) >= MOST_OPEN_EVENTS:
            raise Refused(f"{MOST_OPEN_EVENTS:,} events are already scheduled or active, which is the limit")
        start = max(trigger.start or now, now)
        if (
            not known
            and sum(other.begins < trigger.end and other.end > start for other in self.book.open()) >= _MOST_OVERLAPPING
        ):
            raise Refused(f"the event overlaps {_MOST_OVERLAPPING} others, which is the limit")
        event = known or Event(trigger.id, "scheduled", 0, 0)
        began = event.begins
        event.adopt(trigger, now, self.portfolio.calendar)
        self.book.events[event.id] = event
        if event.begins > max(now, began):
            event.state = "scheduled"
            self.orders.release(event, None, "The event was put off.")
        elif event.end <= now:
            self.orders.release(event, None, "The event was cut short.")
        local = self.portfolio.calendar.local
        goals = [
            goal for goal in event.goals_kw[-len(trigger.target_kw or trigger.limit_kw or "1") :] if goal is not None
        ]
        goal = (
            ("a limit of " if event.is_cap else "")
            + ("up to " if len(set(goals)) > 1 else "")
            + kw(max(goals, default=0))
        )
        verb = f"Revised (revision {trigger.revision}) to" if known else "Scheduled"
        event.reason = f"{verb} {goal} from {local(event.begins):%Y-%m-%d %H:%M} to {local(event.end):%H:%M}."
        event.needed_kw = (
            0.0 if event.is_cap else float(event.goal_kw(np.array([max(now, event.begins)]) + np.arange(2))[0])
        )
        self.orders.note(event, "revised" if known else "scheduled", event.reason)
        self.review_all_soon()

    def _cancel(self, cancel: Cancel) -> None:
        now = self.portfolio.now
        event = self.book.events.setdefault(cancel.id, Event(cancel.id, "scheduled", now, now))
        if not event.is_open or (
            event.trigger and cancel.revision is not None and cancel.revision < event.trigger.revision
        ):
            return
        event.state, event.end = "cancelled", max(event.start, min(max(now, event.reached), event.end))
        released = self.orders.release(event, None, "The event was cancelled.")
        event.reason = f"Cancelled, and released {counted(released)}."
        self.orders.note(event, "cancelled", event.reason, released=released)
        self.review_all_soon()

    def _reply(self, reply: Reply) -> None:
        event = self.book.events.get(reply.event)
        if event is None:
            raise Refused(f"there is no event {reply.event!r}")
        if reply.opt_out and reply.customer not in event.opted_out:
            released = self.orders.release(event, np.array([reply.customer]), "The customer opted out.")
            if released or event.is_open:
                event.opted_out.add(reply.customer)
                name = self.portfolio.fleet.ids.names[reply.customer]
                self.orders.note(
                    event,
                    "opted_out",
                    f"Customer {name} opted out and " + ("was released." if released else "will not be called."),
                )
                event.reviewed = 0 if released else event.reviewed

    def _exclude(self, order: Exclude) -> None:
        excluded, name = self.portfolio.controls.excluded, self.portfolio.fleet.ids.names[order.customer]
        if order.excluded:
            excluded.add(order.customer)
            self._release_everywhere(np.array([order.customer]), "An operator excluded the customer.")
        else:
            excluded.discard(order.customer)
        self.orders.changes.controls = True
        self.orders.note(
            None, "operator", _operator(f"{'excluded' if order.excluded else 'included'} customer {name}", order.origin)
        )
        self.review_all_soon()

    def _set_mode(self, order: SetMode) -> None:
        self.portfolio.controls.mode, self.orders.changes.controls = order.mode, True
        deed = "resumed dispatch" if order.mode == "running" else "paused dispatch"
        if order.mode == "released":
            deed = (
                f"released {counted(self._release_everywhere(None, 'An operator released every customer.'))} and {deed}"
            )
        self.orders.note(None, "operator", _operator(deed, order.origin))
        self.review_all_soon()

    def _release_everywhere(self, customers: Ints | None, reason: str) -> int:
        return sum(
            self.orders.release(event, customers, reason) for event in self.book.near(self.portfolio.now, np.inf)
        )

    def review_all_soon(self) -> None:
        for event in self.book.open():
            if event.state == "active" or len(event.spells):
                event.reviewed = 0
                self.orders.changes.events[event.id] = None
