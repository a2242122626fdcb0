"""Look at an open event when that is due, and send the commands that the planner asks for."""

import numpy as np

from curtaild.arrays import OFF, Ints
from curtaild.calendar import DAY
from curtaild.dispatch import planner, rules
from curtaild.dispatch.capacity import capacity_for
from curtaild.dispatch.guard import Guard
from curtaild.dispatch.orders import Orders
from curtaild.dispatch.reasons import explain_change, explain_standing
from curtaild.dispatch.vanguard import vanguard
from curtaild.programme.events import Event
from curtaild.programme.ineligibility import Ineligibility
from curtaild.programme.words import counted, kw

_FORESEEN_S = 7 * DAY  # an event further ahead gets no forecast
_FAILED = "Planning failed, so the commands in force stay; the daemon's health says why."
_NOTED_CHANGE = 0.1  # of the target: a shortfall that changes by this much is noted again


class Steering:
    def __init__(self, orders: Orders, guard: Guard) -> None:
        self.orders, self.portfolio, self._guard = orders, orders.portfolio, guard

    def attend(self, event: Event) -> None:
        portfolio, now, progress = self.portfolio, self.portfolio.now, event.progress
        if event.state == "scheduled" and now >= event.begins:
            event.move("begins")
            event.review_soon()
        running = event.state == "active" or bool((event.spells["open"] & (event.spells["start"] <= now)).any())
        period_s = portfolio.policy.review_s if running else portfolio.calendar.interval_s
        ahead_s = max(terms.notice_s + terms.lead_s for terms in portfolio.fleet.terms)
        calls_due = ahead_s > 0 and now + period_s + ahead_s > event.begins
        planning = event.state == "active" or len(event.spells) > 0 or calls_due
        if progress.reviewed_at is not None and (now // period_s == progress.reviewed_at // period_s or not planning):
            return
        progress.reviewed_at, progress.reached = now, event.latest(now)
        self.orders.changes.outdate(event)
        with self._guard(f"Planning event {event.id!r}"):
            if planning:
                self._review(event)
            elif not (event.is_cap or event.is_test) and event.begins < now + _FORESEEN_S:
                self._foresee(event)
            if event.cached.reason == _FAILED:
                event.cached.reason = "Planning works again."
            return
        if event.cached.reason != _FAILED:
            event.cached.reason = _FAILED
            self.orders.note(event, "failed", _FAILED)

    def _foresee(self, event: Event) -> None:
        offer = capacity_for(self.portfolio, event)
        target_kw = float(event.terms.goal_kw(np.array([event.begins, event.end]))[0])
        event.cached.expected_kw = min(offer.expected_kw, target_kw)
        event.cached.shortfall_kw = max(target_kw - offer.expected_kw, 0)
        if event.cached.shortfall_kw:
            after = f", after {kw(offer.committed_kw)} for other events" if offer.committed_kw > 0.05 else ""
            event.cached.reason += f" The available customers can shed only about {kw(offer.expected_kw)}{after}."

    def _review(self, event: Event) -> None:
        access = rules.access(self.portfolio, event)
        if self._hold_to_rules(event, access):
            access = rules.access(self.portfolio, event)
        if (first := vanguard(self.portfolio, event, access)) is not None:
            self._call_ahead(event, first, access)
            return
        review, cached = planner.review(self.portfolio, event, access), event.cached
        if event.state == "active" and event.progress.ineligibility_at_start is None:
            event.progress.ineligibility_at_start = access.ineligibility.astype(np.int8)
            event.progress.ineligibility_at_start[review.customers] = review.ineligibility
        if (review.before != review.after).any():
            self._carry_out(event, review, access)
        elif event.state == "active":
            cached.reason = explain_standing(review)
        if review.shortfall_kw:
            cached.reason = explain_standing(review)
            change_kw = abs(review.shortfall_kw - cached.shortfall_kw)
            if not cached.shortfall_kw or change_kw > _NOTED_CHANGE * review.target_kw:
                self.orders.note(event, "shortfall", cached.reason, shortfall_kw=review.shortfall_kw)
        cached.needed_kw, cached.expected_kw = review.target_kw, review.expected_kw
        cached.shortfall_kw, cached.spare_kw = review.shortfall_kw, review.spare_kw
        cached.free_load_kw = review.cap.load_kw + review.expected_kw if review.cap else None

    def _call_ahead(self, event: Event, customers: Ints, access: rules.Access) -> None:
        deepest = np.nanargmax(self.portfolio.fleet.claims_kw[customers], 1)
        start, until, size_kw = access.start[customers], access.until[customers], self.portfolio.deepest_kw(customers)
        self.orders.curtail(event, customers, deepest, start, until, size_kw, "Selected for the target.")
        event.cached.reason = f"Called the largest {counted(len(customers))}, while the rest are being selected."
        self.orders.note(event, "selected", event.cached.reason, changes=len(customers))
        event.review_soon()

    def _hold_to_rules(self, event: Event, access: rules.Access) -> bool:
        """Bring commands in force into line with a revision or changed rules. True if anyone was released."""
        spells, customers = event.spells, event.spells["customer"]
        start, until = access.start[customers], access.until[customers]
        gone = access.barred_by(Ineligibility.NOT_ENROLLED, Ineligibility.EXCLUDED)[customers]
        gone |= until <= np.maximum(self.portfolio.now, spells["start"])
        released = self.orders.release(
            event, customers[gone & spells["open"]], "The event or the customer's rules changed."
        )
        moved = np.flatnonzero(spells["open"] & ((until != spells["end"]) | (start < spells["start"])))
        spells["start"][moved], spells["end"][moved] = np.minimum(start, spells["start"])[moved], until[moved]
        self.orders.tell_again(event, moved, "The times of the call changed.")
        if released or len(moved):
            steps = (("released", released), ("moved the times for", len(moved)))
            done = " and ".join(f"{words} {counted(count)}" for words, count in steps if count)
            self.orders.note(event, "adjusted", f"The event or the rules changed, so {done}.")
        return released > 0

    def _carry_out(self, event: Event, review: planner.Review, access: rules.Access) -> None:
        first, changed = not len(event.spells), review.before != review.after
        sentence = explain_change(self.portfolio, review, first=first)
        if review.doubt and not first:
            sentence = f"{sentence.removesuffix('.')}; {review.doubt}."
        released, called = changed & (review.after == OFF), changed & (review.after != OFF)
        self.orders.release(event, review.customers[released], "No longer needed for the target.")
        customers = review.customers[called]
        self.orders.curtail(
            event,
            customers,
            review.after[called],
            access.start[customers],
            access.until[customers],
            review.promised_kw[called],
            "Selected for the target." if first else "Selected to hold the target.",
        )
        self.orders.note(
            event,
            "selected" if first else "reselected",
            sentence,
            changes=int(changed.sum()),
            target_kw=review.target_kw,
            before_kw=review.heading_kw,
            after_kw=review.expected_kw,
        )
        event.cached.reason, event.progress.replanned_at = sentence, self.portfolio.now
