"""The state machine. `take_readings` and `handle` take inputs, `advance` takes the time, and
`take_changes` gives what must be committed and then published."""

import numpy as np

from curtaild.arrays import Ints, Records
from curtaild.calendar import DAY, HOUR, MINUTE
from curtaild.dispatch import rules
from curtaild.dispatch.changes import Changes
from curtaild.dispatch.delegation import Delegation
from curtaild.dispatch.guard import Guard, unguarded
from curtaild.dispatch.inputs import Inputs
from curtaild.dispatch.observation import LEARNING_WAIT_S, learn_from
from curtaild.dispatch.orders import Orders
from curtaild.dispatch.portfolio import Portfolio
from curtaild.dispatch.status import status_of, unsettled_status
from curtaild.dispatch.steering import Steering
from curtaild.programme.events import Event
from curtaild.programme.messages import Input, Status
from curtaild.programme.terms import LONGEST_EVENT_S
from curtaild.programme.words import counted
from curtaild.settlement import delivery

_CHORE_CUSTOMERS = 20_000  # old events times customers that one step may work through


class Dispatcher:
    def __init__(self, portfolio: Portfolio, seq: Ints, guard: Guard = unguarded) -> None:
        self.portfolio, self.book, self._guard = portfolio, portfolio.book, guard
        self.orders = Orders(portfolio, seq, Changes())
        self._inputs, self._steering, self.note = Inputs(self.orders), Steering(self.orders, guard), self.orders.note
        self.delegation = None if portfolio.children is None else Delegation(self.orders)

    @property
    def changes(self) -> Changes:
        return self.orders.changes

    def take_changes(self) -> Changes:
        changes, self.orders.changes = self.orders.changes, Changes()
        return changes

    def take_readings(self, readings: Records) -> None:
        with self._guard("Taking readings"):
            self._take_readings(readings)

    def _take_readings(self, readings: Records) -> None:
        touched = self.portfolio.history.add(readings)
        if not touched:
            return
        self.portfolio.profiles.count_spikes(readings)
        self.portfolio.profiles.forget(touched)
        calendar = self.portfolio.calendar
        first, last = (min(slots.start for slots in touched.values()), max(slots.stop for slots in touched.values()))
        self.readings_changed(calendar.start(first), calendar.start(last))

    def readings_changed(self, start: int, end: int) -> None:
        """Have the events settled again whose intervals, or whose baselines, lie in this span."""
        today = self.portfolio.calendar.midnight(self.portfolio.profiles.today)
        reach_s = self.portfolio.policy.baseline.lookback_days * DAY if start < today else DAY
        for event in self.book.near(start, end + reach_s):
            if not event.cached.stale and event.cached.status is not None and self._rests_on_readings(event):
                self.changes.outdate(event)
        for event in self.book.near(start, end):
            if event.progress.learned and not event.progress.taught and len(event.spells):
                event.progress.learned = False
                self.changes.save(event)

    def _rests_on_readings(self, event: Event) -> bool:
        """A cap, or a whole fleet's settlement, does so even if nobody was called."""
        return len(event.spells) > 0 or event.is_cap or (self.portfolio.settles_whole_fleet and event.end > event.start)

    def handle(self, message: Input) -> None:
        """Raises Refused, having changed nothing. Call `advance` afterwards for what follows from it."""
        self._inputs.handle(message)

    def fleet_changed(self) -> None:
        """The customers or the rules are not those under which the plans were made."""
        self._inputs.review_all_soon()

    def reissue(self, seq_floor: int) -> None:
        """After a restore, customers may hold commands that this state never saw: outbid them all."""
        self.portfolio.controls.seq_floor, self.changes.controls = seq_floor, True
        idle, reason = self.portfolio.fleet.enrolled.copy(), "The state was restored from a backup."
        for event in self.book.events.values():
            self.orders.tell_again(event, np.flatnonzero(event.spells["open"]), reason)
            idle[event.spells["customer"][event.spells["open"]]] = False
        self.orders.tell_released("", np.flatnonzero(idle), reason)
        self.note(None, "restored", "Restored from a backup, so every customer is sent its state again.")

    def advance(self, now: int) -> None:
        """Do all that is due at `now`. Calling it again with the same time decides nothing new."""
        portfolio = self.portfolio
        before, portfolio.controls.advanced = portfolio.controls.advanced, now
        portfolio.set_time(now)
        holding = [event for event in self.book.events.values() if event.is_open or event.holds_anyone]
        handing_over = [
            event for event in holding if event.is_open and now >= event.end and rules.followed(portfolio, event)
        ]
        for event in holding:
            self._expire(event)
        if before is None or now // MINUTE != before // MINUTE:
            self.learn()
        for event in self.book.open():
            (self.delegation or self._steering).attend(event)
        if self.delegation:
            for event in self.book.near(now - LONGEST_EVENT_S, np.inf):
                if not event.is_open:
                    self.delegation.wind_up(event)
        for event in handing_over:
            self.orders.release(event, None, "The event is over.")
        if before is not None and portfolio.calendar.slot(now) == portfolio.calendar.slot(before):
            self._refresh_statuses(new_intervals_since=None)
        else:
            self._refresh_statuses(new_intervals_since=now if before is None else min(before, now))

    def follow_up(self) -> None:
        """Do what follows from the inputs, with the time standing still."""
        if self.portfolio.has_time:
            self.advance(self.portfolio.now)
        else:
            self._refresh_statuses(new_intervals_since=None)

    def _expire(self, event: Event) -> None:
        now = self.portfolio.now
        over = event.spells["customer"][event.spells["open"] & (event.spells["end"] <= now)]
        if now < event.end:
            if self.orders.release(event, over, "The customer's rules allow no more."):
                self.note(event, "released", f"Released {counted(len(over))} whose rules allow no more.")
                event.review_soon()
            return
        if event.is_open:
            event.cached.reason = "Completed." if event.state == "active" else "Over before it could be run."
            event.move("ends")
            event.progress.members = event.addressed(self.portfolio.fleet)
            parts = event.progress.parts
            called = counted(len(event.customers_called)) if parts is None else counted(len(parts), "portfolio")
            self.note(event, "completed", f"The event is over, after calls on {called}.")
        self.orders.release(event, over, "The event is over.")

    def _affordable(self, events: list[Event]) -> list[Event]:
        """Today's events, and as many older ones as can be worked through without delaying a live one."""
        now, budget = self.portfolio.now, _CHORE_CUSTOMERS // max(len(self.portfolio.fleet), 1)
        if not any(event.begins <= now for event in self.book.open()):
            budget = max(budget, 1)
        events = sorted(events, key=lambda event: (event.end, event.id))
        old = [event for event in events if event.end < now - DAY / 2 and self._rests_on_readings(event)]
        return [event for event in events if event not in old[budget:]] if len(old) > budget else events

    def learn(self) -> None:
        now = self.portfolio.now
        due = [
            e
            for e in self.book.events.values()
            if not e.progress.learned and not e.is_open and e.end + LEARNING_WAIT_S <= now
        ]
        for event in self._affordable(due):
            event.progress.learned = True
            self.changes.save(event)
            customers = np.empty(0, int)
            with self._guard(f"Learning from event {event.id!r}"):
                customers = learn_from(self.portfolio, event)
            self.changes.learned.update(customers.tolist())
            event.progress.taught = len(customers)
            if len(customers):
                self.note(event, "learned", f"Updated the estimates of {counted(len(customers))} from their meters.")

    def _settle(self, event: Event) -> Status:
        result = delivery.settle(self.portfolio, event)
        if not event.is_open and event.id not in self.portfolio.finals:
            self.changes.settled[event.id] = result.by_customer()
        return status_of(self.portfolio, event, result)

    def _refresh_statuses(self, new_intervals_since: int | None) -> None:
        def has_new_interval(event: Event) -> bool:
            after_s = delivery.REBOUND_S if event.trigger and event.trigger.itemised else HOUR
            settled_by = event.end + after_s + self.portfolio.calendar.interval_s
            return (
                new_intervals_since is not None
                and event.start < self.portfolio.now
                and new_intervals_since < settled_by
            )

        due = [
            event
            for event in self.book.events.values()
            if (event.cached.stale or has_new_interval(event)) and (event.trigger or event.state == "cancelled")
        ]
        for event in self._affordable(due):
            status, event.cached.stale = unsettled_status(event), False
            with self._guard(f"Settling event {event.id!r}"):
                status = self._settle(event)
            self.changes.save(event)
            if status != event.cached.status or event.terms is not event.cached.status_terms:
                if not event.is_open and event.progress.closing_kwh is None:
                    event.progress.closing_kwh = status.delivered_kwh
                event.cached.status, event.cached.status_terms = status, event.terms
                self.changes.with_new_status[event.id] = event
