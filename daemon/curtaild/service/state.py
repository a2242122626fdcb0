"""Build the dispatcher from the configuration and the store."""

import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager

from curtaild.dispatch.dispatcher import Dispatcher
from curtaild.dispatch.events import Book
from curtaild.dispatch.fleet import Customer, Fleet
from curtaild.dispatch.portfolio import Portfolio
from curtaild.estimation.calendar import MINUTE, Calendar
from curtaild.estimation.history import LoadHistory
from curtaild.formats.config import Config
from curtaild.formats.customers import read_customers
from curtaild.formats.errors import BadConfig
from curtaild.service.store.records import Store


def check_grid(store: Store, calendar: Calendar) -> list[int]:
    """Stored readings are numbered by interval, so the grid cannot change under them."""
    grid = [calendar.interval_s, calendar.shift_s]
    stored = store.get("state", "grid", grid)
    if stored != grid:
        raise BadConfig(
            f"{store.path}: holds {stored[0] // MINUTE}-minute intervals on another grid than interval_minutes and "
            "timezone now give: change them back, or export the readings and import them into a new state_dir"
        )
    return grid


def load_fleet(store: Store, customers: Mapping[str, Customer]) -> Fleet:
    return Fleet(customers, store.names("customers"), store.names("strategies"))


def load_dispatcher(store: Store, config: Config, fleet: Fleet) -> Dispatcher:
    calendar = config.calendar()
    check_grid(store, calendar)
    history = LoadHistory(calendar, store.archive, len(fleet), config.meters.max_gap_minutes * MINUTE)
    history.points_kept_from = store.get("state", "points_kept_from", 0)
    book = Book(calendar, store.events())
    portfolio = Portfolio(fleet, config.policy(), history, book, store.experience(fleet), store.controls())
    dispatcher = Dispatcher(portfolio, store.seq(len(fleet)))
    dispatcher.take_readings(store.archive.journal())
    return dispatcher


@contextmanager
def snapshot(config: Config) -> Iterator[tuple[Dispatcher, Store]]:
    """The state as last committed, for reading beside a running daemon or without one."""
    customers = read_customers(config).customers
    with closing(Store(config.state_dir, create=False)) as store, store.reading():
        dispatcher = load_dispatcher(store, config, load_fleet(store, customers))
        portfolio = dispatcher.portfolio
        if config.clock == "system":
            portfolio.set_time(int(time.time()))
        elif not portfolio.now:
            # No tick has come, so the present is where the readings end.
            lasts = (store.archive.next_slot(block, 2**62, backwards=True) for block in portfolio.history.blocks)
            portfolio.set_time(portfolio.calendar.start(max((slot for slot in lasts if slot), default=-1) + 1))
        yield dispatcher, store
