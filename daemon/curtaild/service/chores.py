"""Background work, in pieces short enough not to delay a message: baselines ahead of need, the
capacity status, and pruning."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from curtaild.calendar import DAY, HOUR, MINUTE
from curtaild.config.model import Config
from curtaild.dispatch.capacity import Capacity, capacity_in_steps
from curtaild.dispatch.portfolio import Portfolio
from curtaild.log import log
from curtaild.mqtt.outgoing import LoadPayload, Publication, capacity_payload, encoded
from curtaild.mqtt.publications import Publisher
from curtaild.parsing.numbers import figures
from curtaild.programme.words import counted, kw
from curtaild.service.state import days_in_need
from curtaild.store import retention
from curtaild.store.records import Store
from curtaild.web.views.common import silent_meters


class Chores:
    def __init__(self, portfolio: Portfolio, store: Store, publisher: Publisher, config: Config) -> None:
        self.portfolio, self.store, self.publisher, self.config = portfolio, store, publisher, config
        self.offer: Capacity | None = None
        self._publications: list[Publication] = []
        self._running: Iterator[None] | None = None
        self._offered_for: object = None
        self._load: LoadPayload | None = None
        self.silent_meters = 0
        self._pruned_day: int | None = None
        self._tidied_hour: int | None = None
        self._warm_minute: int | None = None
        self._counted_minute: int | None = None

    def take_publications(self) -> list[Publication]:
        publications, self._publications = self._publications, []
        return publications

    def retained(self) -> list[Publication]:
        zone = self.portfolio.calendar.zone
        payloads = {"capacity": self.offer and capacity_payload(self.offer, zone), "load": self._load}
        return [
            Publication(self.publisher.topics("status", name), encoded(own)) for name, own in payloads.items() if own
        ]

    def _look_at_meters(self) -> None:
        portfolio, calendar = self.portfolio, self.portfolio.calendar
        self.silent_meters = silent_meters(portfolio)
        if not portfolio.has_time:
            return
        slots = range(calendar.slot(portfolio.now) - max(calendar.count(HOUR), 2), calendar.slot(portfolio.now))
        kw = portfolio.history.read(slots, portfolio.fleet.members(None))
        load = LoadPayload(
            start=self.publisher.iso(calendar.start(slots.start)),
            seconds=calendar.interval_s,
            kw=figures(np.where(np.isnan(kw).all(1), np.nan, np.nansum(kw, 1, dtype=float))),
            silent_meters=np.isnan(kw).sum(1).tolist(),
        )
        if load != self._load:
            self._load = load
            self._publications.append(Publication(self.publisher.topics("status", "load"), encoded(load)))

    def warnings(self) -> list[str]:
        budget = self.offer.budget if self.offer else None
        if budget is None or not budget.in_reach:
            return []
        for period, left in (("year", budget.this_year), ("month", budget.this_month)):
            if left is not None and left <= self.config.capacity.warn_events_left:
                more = counted(left, "more event") if left else "no more events"
                return [f"The customers' limits leave {more} of {kw(budget.event_kw)} this {period}."]
        return []

    def warm_up(self) -> None:
        for day in days_in_need(self.portfolio) if self.portfolio.has_time else ():
            for block in self.portfolio.history.blocks:
                self.portfolio.profiles.get(block, day)

    def _warm_one(self) -> bool:
        portfolio, now = self.portfolio, self.portfolio.now
        if not portfolio.has_time or self._warm_minute == now // MINUTE:
            return False
        for day in days_in_need(portfolio):
            for block in portfolio.history.blocks:
                if portfolio.profiles.cached(block, day) is None:
                    portfolio.profiles.get(block, day)
                    return True
        self._warm_minute = now // MINUTE
        return False

    def do_next(self) -> bool:
        portfolio, now = self.portfolio, self.portfolio.now
        with self.store.reading():
            if self._warm_one():
                return True
            if now // MINUTE != self._counted_minute:
                self._counted_minute = now // MINUTE
                self._look_at_meters()
        if self._running is None and portfolio.has_time:
            basis = (
                portfolio.calendar.slot(now),
                len(portfolio.controls.excluded),
                [e.terms for e in portfolio.book.open()],
                [(own.online, own.firm_kw, own.expected_kw) for own in (portfolio.children or {}).values()],
            )
            if self._offered_for != basis:
                self._offered_for, self._running = basis, self._offer()
            elif self._tidied_hour != now // HOUR:
                self._tidied_hour = now // HOUR
                self._set_old_events_aside()
                return True
            elif self._pruned_day != now // DAY:
                self._pruned_day, self._running = now // DAY, self._prune()
        if self._running is None:
            return False
        try:
            next(self._running)
        except StopIteration:
            self._running = None
        return True

    def _set_old_events_aside(self) -> None:
        """Chores run between commits, and nothing changes the calls of an event that is long over."""
        for event in self.portfolio.book.events.values():
            if not (event.is_open or event.holds_anyone or event.cached.stale) and event.end < self.portfolio.now - DAY:
                event.set_aside(partial(self.store.bulk, event.id))

    def _offer(self) -> Iterator[None]:
        calendar, window = self.portfolio.calendar, self.config.capacity
        start = calendar.start(calendar.slot(self.portfolio.now + window.lead_minutes * MINUTE) + 1)
        steps = capacity_in_steps(
            self.portfolio, start, start + round(window.hours * HOUR), None, window.event_kw, at_usual_hours=True
        )
        while True:
            with self.store.reading():
                offer = next(steps)
            if offer:
                break
            yield
        warned, self.offer = self.warnings(), offer
        for warning in self.warnings():
            if warning not in warned:
                log.warning(warning)
        self._publications += self.retained()

    def _prune(self) -> Iterator[None]:
        with self.store.writing():
            # A week is cleared again, in case the daemon stopped before the broker heard of it.
            since = self.store.get("state", "statuses_cleared_to", 0) - 7 * DAY
            self.store.put("state", "statuses_cleared_to", self.portfolio.now)
        self._publications += self.publisher.expired(since)
        yield from retention.prune(self.store, self.portfolio, self.config.retention.readings_days)
