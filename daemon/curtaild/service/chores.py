"""Background work, in pieces short enough not to delay a message: baselines ahead of need, the
capacity status, and pruning."""

from collections.abc import Iterator

from curtaild.calendar import DAY, HOUR, MINUTE
from curtaild.config.model import Config
from curtaild.dispatch.capacity import Capacity, capacity_in_steps
from curtaild.dispatch.portfolio import Portfolio
from curtaild.mqtt.outgoing import Publication, capacity_payload, encoded
from curtaild.mqtt.publications import Publisher
from curtaild.store import retention
from curtaild.store.records import Store
from curtaild.web.views.common import silent_meters

_LOOKED_BACK_S = 5 * HOUR  # by an event that starts now


class Chores:
    def __init__(self, portfolio: Portfolio, store: Store, publisher: Publisher, config: Config) -> None:
        self.portfolio, self.store, self.publisher, self.config = portfolio, store, publisher, config
        self.offer: Capacity | None = None
        self._publications: list[Publication] = []
        self._running: Iterator[None] | None = None
        self._offered_for: object = None
        self.silent_meters = 0
        self._pruned_day: int | None = None
        self._warm_minute: int | None = None
        self._counted_minute: int | None = None

    def take_publications(self) -> list[Publication]:
        publications, self._publications = self._publications, []
        return publications

    def retained(self) -> list[Publication]:
        if self.offer is None:
            return []
        payload = capacity_payload(self.offer, self.portfolio.calendar.zone)
        return [Publication(self.publisher.topics("status", "capacity"), encoded(payload))]

    def warm_up(self) -> None:
        while self._warm_one():
            pass

    def _warm_one(self) -> bool:
        portfolio, now = self.portfolio, self.portfolio.now
        if not portfolio.has_time or self._warm_minute == now // MINUTE:
            return False
        for day in sorted({portfolio.calendar.day(now), portfolio.calendar.day(now - _LOOKED_BACK_S)}):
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
                self._counted_minute, self.silent_meters = now // MINUTE, silent_meters(portfolio)
        if self._running is None and portfolio.has_time:
            basis = (portfolio.calendar.slot(now), len(portfolio.controls.excluded))
            if self._offered_for != basis:
                self._offered_for, self._running = basis, self._offer()
            elif self._pruned_day != now // DAY:
                self._pruned_day, self._running = now // DAY, self._prune()
        if self._running is None:
            return False
        try:
            next(self._running)
        except StopIteration:
            self._running = None
        return True

    def _offer(self) -> Iterator[None]:
        calendar, window = self.portfolio.calendar, self.config.capacity
        start = calendar.start(calendar.slot(self.portfolio.now + window.lead_minutes * MINUTE) + 1)
        steps, latest = capacity_in_steps(self.portfolio, start, start + round(window.hours * HOUR)), None
        while True:
            with self.store.reading():
                partial = next(steps, None)
            if partial is None:
                break
            latest = partial
            yield
        self.offer = latest
        self._publications += self.retained()

    def _prune(self) -> Iterator[None]:
        with self.store.writing():
            # A week is cleared again, in case the daemon stopped before the broker heard of it.
            since = self.store.get("state", "statuses_cleared_to", 0) - 7 * DAY
            self.store.put("state", "statuses_cleared_to", self.portfolio.now)
        self._publications += self.publisher.expired(since)
        yield from retention.prune(self.store, self.portfolio, self.config.retention.readings_days)
