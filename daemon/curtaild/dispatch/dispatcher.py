"""The state machine. `take_readings` and `handle` take inputs, `advance` takes the time, and
`take_changes` gives what must be committed and then published."""

import numpy as np

from curtaild.arrays import OFF, Ints, Records
from curtaild.calendar import DAY, HOUR, MINUTE
from curtaild.dispatch import planner, rules
from curtaild.dispatch.capacity import capacity
from curtaild.dispatch.inputs import Inputs
from curtaild.dispatch.observation import LEARNING_WAIT_S, learn_from
from curtaild.dispatch.orders import Orders
from curtaild.dispatch.portfolio import Portfolio
from curtaild.dispatch.rules import Bar
from curtaild.dispatch.status import counted, explain_review, kw, status_of
from curtaild.programme.events import Event
from curtaild.programme.messages import Changes, Input

_CHORE_CUSTOMERS = 20_000  # old events times customers that one step may work through


class Dispatcher:
    def __init__(self, portfolio: Portfolio, seq: Ints) -> None:
        self.portfolio, self.book = portfolio, portfolio.book
        self.orders = Orders(portfolio, seq, Changes())
        self._inputs, self.note = Inputs(self.orders), self.orders.note

    @property
    def changes(self) -> Changes:
        return self.orders.changes

    def take_changes(self) -> Changes:
        changes, self.orders.changes = self.orders.changes, Changes()
        return changes

    def take_readings(self, readings: Records) -> None:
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
            if not event.stale and event.status is not None and len(event.spells):
                event.stale = True
                self.changes.events[event.id] = None
        for event in self.book.near(start, end):
            if event.learned and not event.taught and len(event.spells):
                event.learned = False
                self.changes.events[event.id] = None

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
        new_minute = now // MINUTE != before // MINUTE
        new_interval = portfolio.calendar.slot(now) != portfolio.calendar.slot(before)
        holding = (
            [event for event in self.book.events.values() if event.is_open or event.spells["open"].any()] if now else []
        )
        handing_over = [
            event for event in holding if event.is_open and now >= event.end and rules.followed(portfolio, event)
        ]
        for event in holding:
            self._expire(event)
        if new_minute:
            self.learn()
        for event in self.book.open() if now else ():
            self._attend(event)
        for event in handing_over:
            self.orders.release(event, None, "The event is over.")
        self._refresh_statuses(new_interval)

    def _expire(self, event: Event) -> None:
        now = self.portfolio.now
        over = event.spells["customer"][event.spells["open"] & (event.spells["end"] <= now)]
        if now < event.end:
            if self.orders.release(event, over, "The customer's rules allow no more."):
                self.note(event, "released", f"Released {counted(len(over))} whose rules allow no more.")
                event.reviewed = 0
            return
        if event.is_open:
            event.reason = "Completed." if event.state == "active" else "Over before it could be run."
            event.state = "completed"
            self.note(
                event,
                "completed",
                f"The event is over, after calls on {counted(len(np.unique(event.served['customer'])))}.",
            )
        self.orders.release(event, over, "The event is over.")

    def _attend(self, event: Event) -> None:
        portfolio, now = self.portfolio, self.portfolio.now
        if event.state == "scheduled" and now >= event.begins:
            event.state, event.reviewed = "active", 0
        period_s = portfolio.policy.review_s if event.state == "active" else portfolio.calendar.interval_s
        if event.reviewed and now // period_s == event.reviewed // period_s:
            return
        notice_s = max(terms.notice_s for terms in portfolio.fleet.terms)
        planning = (
            event.state == "active" or len(event.spells) or (notice_s and now + period_s + notice_s > event.begins)
        )
        if not planning and event.reviewed:
            return
        event.reviewed, event.reached, event.stale = now, max(now, event.reached), True
        self.changes.events[event.id] = None
        if planning:
            self._review(event)
        elif not event.is_cap and event.begins < now + 7 * DAY:
            offer = capacity(portfolio, event.begins, event.end, event=event)
            target_kw = float(event.goal_kw(np.array([event.begins, event.end]))[0])
            event.expected_kw, event.shortfall_kw = (
                min(offer.expected_kw, target_kw),
                max(target_kw - offer.expected_kw, 0),
            )
            if event.shortfall_kw:
                event.reason += f" The available customers can shed only about {kw(offer.expected_kw)}."

    def _hold_to_rules(self, event: Event, access: rules.Access) -> bool:
        """Bring commands in force into line with a revision or changed rules. True if any changed."""
        now, spells = self.portfolio.now, event.spells
        until = access.until[spells["customer"]]
        gone = access.barred_by(Bar.NOT_ENROLLED, Bar.EXCLUDED)[spells["customer"]] | (
            until <= np.maximum(now, spells["start"])
        )
        released = self.orders.release(
            event, spells["customer"][gone & spells["open"]], "The event or the customer's rules changed."
        )
        rows = np.flatnonzero(spells["open"] & (until != spells["end"]))
        spells["end"][rows] = until[rows]
        self.orders.tell_again(event, rows, "The end of the call changed.")
        if released or len(rows):
            self.note(
                event,
                "adjusted",
                f"The event or the rules changed, so released {counted(released)} and moved the end for {len(rows):,}.",
            )
        return bool(released)

    def _review(self, event: Event) -> None:
        portfolio = self.portfolio
        access = rules.access(portfolio, event)
        if self._hold_to_rules(event, access):
            access = rules.access(portfolio, event)
        review = planner.review(portfolio, event, access)
        if event.state == "active" and not event.packed_bars:
            bars = access.bar.copy()
            bars[review.customers] = review.bar
            event.bars_at_start = bars
        changed = review.before != review.after
        if changed.any():
            first = not len(event.spells)
            sentence = explain_review(portfolio, review, first=first)
            self.orders.release(
                event, review.customers[changed & (review.after == OFF)], "No longer needed for the target."
            )
            new = changed & (review.after != OFF)
            customers, why = (
                review.customers[new],
                "Selected for the target." if first else "Selected to hold the target.",
            )
            self.orders.curtail(
                event,
                customers,
                review.after[new],
                access.start[customers],
                access.until[customers],
                review.promised_kw[new],
                why,
            )
            figures = {"target_kw": review.target_kw, "before_kw": review.heading_kw[0], "after_kw": review.expected_kw}
            self.note(event, "selected" if first else "reselected", sentence, changes=int(changed.sum()), **figures)
            event.reason, event.replanned = sentence, portfolio.now
        elif event.state == "active":
            event.reason = f"Expecting {kw(review.expected_kw)} against {kw(review.target_kw)}; no change is needed."
        if review.shortfall_kw:
            event.reason = f"Short by {kw(review.shortfall_kw)}: {review.shortfall_reason}."
            if abs(review.shortfall_kw - event.shortfall_kw) > 0.1 * review.target_kw or not event.shortfall_kw:
                self.note(event, "shortfall", event.reason, shortfall_kw=review.shortfall_kw)
        event.needed_kw, event.expected_kw, event.shortfall_kw = (
            review.target_kw,
            review.expected_kw,
            review.shortfall_kw,
        )

    def _chores(self, events: list[Event]) -> list[Event]:
        """Today's events, and as many older ones as can be worked through without delaying a live one."""
        now, budget = self.portfolio.now, _CHORE_CUSTOMERS // max(len(self.portfolio.fleet), 1)
        if not any(event.begins <= now for event in self.book.open()):
            budget = max(budget, 1)
        events = sorted(events, key=lambda event: (event.end, event.id))
        old = [event for event in events if event.end < now - DAY / 2 and len(event.spells)]
        return [event for event in events if event not in old[budget:]] if len(old) > budget else events

    def learn(self) -> None:
        now = self.portfolio.now
        due = [
            e for e in self.book.events.values() if not e.learned and not e.is_open and e.end + LEARNING_WAIT_S <= now
        ]
        for event in self._chores(due):
            event.learned = True
            self.changes.events[event.id] = None
            customers = learn_from(self.portfolio, event)
            self.changes.learned.update(customers.tolist())
            event.taught = len(customers)
            if len(customers):
                self.note(event, "learned", f"Updated the estimates of {counted(len(customers))} from their meters.")

    def _refresh_statuses(self, new_interval: bool) -> None:
        now = self.portfolio.now
        due = [
            event
            for event in self.book.events.values()
            if (
                event.stale
                or (new_interval and event.start < now < event.end + HOUR + self.portfolio.calendar.interval_s)
            )
            and (event.trigger or event.state == "cancelled")
        ]
        for event in self._chores(due):
            status, event.stale = status_of(self.portfolio, event), False
            self.changes.events[event.id] = None
            if status != event.status:
                if not event.is_open and event.closing_kwh is None:
                    event.closing_kwh = status.delivered_kwh
                event.status = status
                self.changes.statuses[event.id] = None
