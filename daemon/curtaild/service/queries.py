"""Answers from the stored state, for commands that need no running daemon."""

from collections.abc import Callable
from contextlib import closing

from curtaild.calendar import Hours
from curtaild.config.model import Config
from curtaild.dispatch.portfolio import Portfolio
from curtaild.mqtt.outgoing import CapacityPayload
from curtaild.parsing import typed
from curtaild.parsing.numbers import figure
from curtaild.programme.events import Event
from curtaild.reports import content, finals
from curtaild.reports import statement as statements
from curtaild.reports.statement import Statement
from curtaild.service import state
from curtaild.service.transfer import announce
from curtaild.settlement.accuracy import baseline_accuracy
from curtaild.settlement.delivery import REBOUND_S
from curtaild.store.records import Store
from curtaild.web.views import common, customers, events
from curtaild.web.views.common import View


def status(config: Config) -> View:
    with state.snapshot(config) as (dispatcher, store):
        return events.overview(dispatcher.portfolio, store) | {"daemon": None, "capacity": None}


def explain(config: Config, customer: str, event: str | None) -> View:
    with state.snapshot(config, learned=True) as (dispatcher, store):
        portfolio = dispatcher.portfolio
        number, in_focus = common.find_customer(portfolio, customer), customers.event_in_focus(portfolio, event)
        return customers.explain(portfolio, store, number, in_focus)


def capacity(
    config: Config, at: str, length: str | None, until: str | None, group: str | None, size: str | None
) -> CapacityPayload:
    if not length and not until:
        length = f"{config.capacity.hours}h"
    if not size and config.capacity.event_kw:
        size = str(config.capacity.event_kw)
    with state.snapshot(config, learned=True) as (dispatcher, _):
        start, end = typed.window(at, length, until, dispatcher.portfolio.now, config.zone)
        return common.capacity(dispatcher.portfolio, start, end, group, size)


def baselines(config: Config, hours: Hours, days: int) -> list[View]:
    with state.snapshot(config, at_last_reading=True) as (dispatcher, _):
        fleet = dispatcher.portfolio.fleet
        members = fleet.members(None)
        found = baseline_accuracy(dispatcher.portfolio, members, hours, days)
    return [
        {
            "customer": fleet.ids.names[member],
            "days": int(found.days[row]),
            "load_kw": figure(found.load_kw[row]),
            "rrmse_percent": figure(100 * found.rrmse[row]),
            "bias_percent": figure(100 * found.bias[row]),
        }
        for row, member in enumerate(members.tolist())
    ]


def _settled(portfolio: Portfolio, name: str) -> Event:
    event = common.find_event(portfolio, name)
    if event.trigger is None:  # imported, so it is past wherever an external clock stands
        portfolio.set_time(max(portfolio.now, event.end + REBOUND_S + portfolio.calendar.interval_s))
    return event


def report(config: Config, name: str) -> content.Report:
    with state.snapshot(config) as (dispatcher, store):
        event = _settled(dispatcher.portfolio, name)
        present, final = content.write_up(content.gather(dispatcher.portfolio, event)), store.final_report(event.id)
    return finals.beside(final, present) if final else present


def finalise(config: Config, name: str, origin: str, confirm: Callable[[content.Report], None]) -> content.Report:
    """What `confirm` was shown is what is kept. A running daemon reads it as it does an import."""
    with state.snapshot(config) as (dispatcher, _):
        event = _settled(dispatcher.portfolio, name)
        final = finals.frozen(dispatcher.portfolio, event, config.payments, origin)
    confirm(final)
    with closing(Store(config.place())) as store, store.writing():
        finals.keep(store, dispatcher.portfolio, final)
        announce(store, event.start, event.end)
    return final


def statement(config: Config, month: str) -> Statement:
    with state.snapshot(config) as (dispatcher, store):
        return statements.of_month(dispatcher.portfolio, store, month, config.payments)
