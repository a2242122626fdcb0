"""Triggers, cancellations, replies and operators' orders: what each changes at once."""

from dataclasses import replace

import numpy as np

from curtaild.arrays import Ints
from curtaild.dispatch.orders import Orders
from curtaild.programme.events import Event
from curtaild.programme.messages import Cancel, Exclude, Input, OperatorTrigger, Refused, Reply, SetMode, Trigger
from curtaild.programme.terms import Terms, terms_of
from curtaild.programme.words import counted, kw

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
            case OperatorTrigger():
                self._operator_trigger(message)
            case Cancel():
                self._cancel(message)
            case Reply():
                self._reply(message)
            case Exclude():
                self._exclude(message)
            case SetMode():
                self._set_mode(message)

    def _trigger(self, trigger: Trigger) -> None:
        if self._is_news(trigger, self.book.events.get(trigger.id)):
            self._adopt(trigger, f"revision {trigger.revision}").progress.sent = None

    def _operator_trigger(self, order: OperatorTrigger) -> None:
        trigger, number, known = order.trigger, order.operator_revision, self.book.events.get(order.trigger.id)
        if known is None or known.trigger is None or not known.is_open:
            self._trigger(trigger)
            if known is None and trigger.id in self.book.events:
                self.book.events[trigger.id].progress.through_api = True
            return
        progress, present = known.progress, known.trigger
        if number is None and (progress.through_api or trigger.revision <= present.revision):
            self._trigger(trigger)  # the sender's own, or a repeat of it
            return
        revised = replace(
            trigger,
            revision=present.revision,
            customers=trigger.customers or present.customers,
            call_all=present.call_all if trigger.call_all is None else trigger.call_all,
            itemised=present.itemised,
            parent_mode=present.parent_mode,
        )
        if revised == present:
            return
        if number is not None and (number <= progress.operator_revision or trigger.revision < present.revision):
            raise Refused(f"event {trigger.id!r} has been revised meanwhile: look at it again")
        number = progress.operator_revision + 1 if number is None else number
        self._adopt(revised, f"operator's revision {number}")
        progress.sent, progress.operator_revision = progress.sent or present, number

    def _adopt(self, trigger: Trigger, revision: str) -> Event:
        now, known = self.portfolio.now, self.book.events.get(trigger.id)
        if trigger.start is None and not self.portfolio.has_time:
            raise Refused("the event has no start, and the external clock has not ticked yet")
        if trigger.call_all is not None and self.portfolio.children is not None:
            raise Refused("a parent has no customers to test: send that to the portfolio")
        if not known:
            self._check_room(trigger)
        terms = terms_of(trigger, known.terms if known else None, now, self.portfolio.calendar)
        event = self.book.events.setdefault(trigger.id, Event(trigger.id, terms))
        put_off = terms.begins > max(now, event.begins)
        event.terms, event.progress.replanned_at = terms, None
        event.review_soon()
        event.cached.expected_kw = event.cached.shortfall_kw = 0.0
        if put_off:
            event.move("put off")
            self.orders.release(event, None, "The event was put off.")
        elif trigger.parent_mode == "released":
            self.orders.release(event, None, "An operator released every customer.")
        elif event.end <= now:
            self.orders.release(event, None, "The event was cut short.")
        else:
            too_late = event.spells["customer"][event.spells["open"] & (event.spells["start"] >= event.end)]
            self.orders.release(event, too_late, "The event now ends before the customer's turn.")

        verb = f"Revised ({revision}) to" if known else "Scheduled"
        event.cached.reason = f"{verb} {self._in_words(terms, trigger)}."
        first = max(now, event.begins)
        event.cached.needed_kw = 0.0 if event.is_cap else float(terms.goal_kw(np.array([first, first + 1]))[0])
        self.orders.note(event, "revised" if known else "scheduled", event.cached.reason)
        self.review_all_soon()
        return event

    def _is_news(self, trigger: Trigger, known: Event | None) -> bool:
        """False for a repeat, a lower revision, or an event that is already over."""
        if known is None:
            if trigger.end <= self.portfolio.now:
                self.orders.note(None, "ignored", f"Event {trigger.id!r} was already over when it arrived.")
            return trigger.end > self.portfolio.now
        sent = known.progress.sent or known.trigger
        if sent is None:
            whose = "was cancelled, and stays so" if known.state == "cancelled" else "is that of an imported event"
            raise Refused(f"the id {trigger.id!r} {whose}: use another")
        if trigger.revision == sent.revision and trigger != sent:
            raise Refused(f"event {trigger.id!r} revision {trigger.revision} came before with other content")
        if trigger.revision > sent.revision and not known.is_open:
            raise Refused(f"event {trigger.id!r} is {known.state}, so revision {trigger.revision} needs a new id")
        return trigger.revision > sent.revision

    def _check_room(self, trigger: Trigger) -> None:
        now, others = self.portfolio.now, self.book.open()
        if len(others) >= MOST_OPEN_EVENTS:
            raise Refused(f"{MOST_OPEN_EVENTS:,} events are already scheduled or active, which is the limit")
        start = now if trigger.start is None else max(trigger.start, now)
        if sum(other.begins < trigger.end and other.end > start for other in others) >= _MOST_OVERLAPPING:
            raise Refused(f"the event overlaps {_MOST_OVERLAPPING} others, which is the limit")

    def _in_words(self, terms: Terms, trigger: Trigger) -> str:
        local, listed = self.portfolio.calendar.local, trigger.target_kw or trigger.limit_kw
        stated = terms.goals[-len(listed) :] if listed else terms.goals[-1:]
        goals_kw = {goal.kw for goal in stated if goal.kw is not None}
        amount = kw(max(goals_kw, default=0))
        if len(goals_kw) > 1:
            amount = f"up to {amount}"
        if terms.is_cap:
            amount = f"a limit of {amount}"
        return f"{amount} from {local(terms.begins):%Y-%m-%d %H:%M} to {local(terms.end):%H:%M}"

    def _cancel(self, cancel: Cancel) -> None:
        now = self.portfolio.now
        event = self.book.events.setdefault(cancel.id, Event(cancel.id, Terms(now, now, now)))
        if not event.is_open:
            return
        if event.trigger and cancel.revision is not None and cancel.revision < event.trigger.revision:
            raise Refused(
                f"event {event.id!r} is at revision {event.trigger.revision}, so a cancellation of revision "
                f"{cancel.revision} does not cancel it: leave the revision out"
            )
        event.move("cancelled")
        event.progress.members = event.addressed(self.portfolio.fleet)
        event.terms = replace(event.terms, end=max(event.start, min(event.latest(now), event.end)))
        released = self.orders.release(event, None, "The event was cancelled.")
        done = f"released {counted(released)}" if event.progress.parts is None else "told the portfolios"
        event.cached.reason = f"Cancelled, and {done}."
        self.orders.note(event, "cancelled", event.cached.reason, released=released)
        self.review_all_soon()

    def _reply(self, reply: Reply) -> None:
        event = self.book.events.get(reply.event)
        if event is None:
            raise Refused(f"there is no event {reply.event!r}")
        if reply.opt_out and reply.customer not in event.progress.opted_out:
            released = self.orders.release(event, np.array([reply.customer]), "The customer opted out.")
            if released or event.is_open:
                event.progress.opted_out.add(reply.customer)
                name = self.portfolio.fleet.ids.names[reply.customer]
                self.orders.note(
                    event,
                    "opted_out",
                    f"Customer {name} opted out and " + ("was released." if released else "will not be called."),
                )
                if released:
                    event.review_soon()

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
                event.review_soon()
                self.orders.changes.save(event)
