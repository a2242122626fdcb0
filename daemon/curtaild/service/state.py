"""Build the dispatcher from the configuration and the store."""

import hashlib
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager

import numpy as np

from curtaild import __version__
from curtaild.calendar import DAY, HOUR, MINUTE
from curtaild.config.model import Config
from curtaild.dispatch.dispatcher import Dispatcher
from curtaild.dispatch.guard import Guard, unguarded
from curtaild.dispatch.portfolio import Portfolio
from curtaild.metering.history import LoadHistory
from curtaild.programme.book import Book
from curtaild.programme.fleet import Customer, Fleet
from curtaild.programme.parts import Child
from curtaild.store.records import Store
from curtaild.store.shelf import FileShelf

_LOOKED_BACK_S = 5 * HOUR
_SHELVED_FROM = 5000  # customers: for fewer, working the profiles out again takes no time


def load_fleet(store: Store, customers: Mapping[str, Customer]) -> Fleet:
    return Fleet(customers, store.names("customers"), store.names("strategies"))


def load_dispatcher(
    store: Store, config: Config, fleet: Fleet, guard: Guard = unguarded, *, as_daemon: bool = False
) -> Dispatcher:
    calendar = config.calendar()
    store.check_grid(calendar)
    history = LoadHistory(calendar, store.archive, len(fleet), config.meters.max_gap_minutes * MINUTE)
    history.max_kw = max(config.meters.max_kw, fleet.max_kw[np.isfinite(fleet.max_kw)].max(initial=0))
    history.points_kept_from = store.get("state", "points_kept_from", 0)
    book = Book(calendar, store.events())
    portfolio = Portfolio(fleet, config.policy(), history, book, store.experience(fleet), store.controls())
    portfolio.finals = store.finals()
    if config.portfolios:
        portfolio.children = {number: Child() for number in fleet.numbers.values()}
    if len(fleet) >= _SHELVED_FROM:
        portfolio.profiles.shelf = FileShelf(config.state_dir, writable=as_daemon)
    dispatcher = Dispatcher(portfolio, store.seq(len(fleet)), guard)
    dispatcher.take_readings(store.archive.journal())
    return dispatcher


def take_over(store: Store, config: Config, customers: Mapping[str, Customer], guard: Guard) -> tuple[Dispatcher, bool]:
    """For the daemon, within a transaction. Also says whether an import had changed the state."""
    store.fix_grid(config.calendar())
    fleet = load_fleet(store, customers)
    store.save_names("customers", fleet.ids)
    store.save_names("strategies", fleet.strategies)
    dispatcher = load_dispatcher(store, config, fleet, guard, as_daemon=True)
    if imported := store.get("state", "imported"):
        dispatcher.readings_changed(*imported)
        store.put("state", "imported", None)
    store.save(dispatcher.portfolio, dispatcher.take_changes())
    return dispatcher, bool(imported)


def planning_basis(portfolio: Portfolio) -> str:
    """A digest of the version, settings, customers and rules under which plans are made."""
    fleet = portfolio.fleet
    digest = hashlib.sha256(repr((__version__, portfolio.policy, fleet.terms, list(fleet.groups))).encode())
    columns = fleet.enrolled, fleet.options, fleet.claims_kw, fleet.kinds, fleet.energy_kwh, fleet.terms_of
    for column in (*columns, *fleet.groups.values()):
        digest.update(repr(column.shape).encode())
        digest.update(column.data)
    return digest.hexdigest()


@contextmanager
def snapshot(
    config: Config, *, learned: bool = False, at_last_reading: bool = False
) -> Iterator[tuple[Dispatcher, Store]]:
    """The state as last committed, for reading beside a running daemon or without one.

    `learned` also takes in the events that no daemon has learned from yet, without storing that.
    """
    customers = config.read_customers().customers
    with closing(Store(config.place(), create=False)) as store, store.reading():
        dispatcher = load_dispatcher(store, config, load_fleet(store, customers))
        portfolio = dispatcher.portfolio
        lasts = (store.archive.next_slot(block, 2**62, backwards=True) for block in portfolio.history.blocks)
        readings_end = max((portfolio.calendar.start(slot + 1) for slot in lasts if slot), default=None)
        # Before an external clock's first tick, the present is where the readings end.
        now = int(time.time())
        if config.clock == "external":
            now = portfolio.controls.now or readings_end or now
        portfolio.set_time(min(now, readings_end + DAY) if at_last_reading and readings_end else now)
        if learned:
            if imported := store.get("state", "imported"):
                dispatcher.readings_changed(*imported)
            dispatcher.learn()
        yield dispatcher, store


def shelve_profiles(config: Config, customers: Mapping[str, Customer], goes_on: Callable[[], bool]) -> None:
    """For a standby, so that it need not work them out when it takes over. It writes nothing to the store."""
    with closing(Store(config.place(), create=False)) as store:
        with store.reading():
            store.check_grid(config.calendar())
            if len(customers) < _SHELVED_FROM:
                return
            portfolio = load_dispatcher(store, config, load_fleet(store, customers), as_daemon=True).portfolio
        portfolio.set_time(portfolio.now if config.clock == "external" else int(time.time()))
        for day in days_in_need(portfolio):
            for block in portfolio.history.blocks:
                if goes_on():
                    with store.reading():
                        portfolio.profiles.get(block, day)


def days_in_need(portfolio: Portfolio) -> list[int]:
    """Those whose profiles an event that starts now would use."""
    return sorted({portfolio.calendar.day(portfolio.now), portfolio.calendar.day(portfolio.now - _LOOKED_BACK_S)})
