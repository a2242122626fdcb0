"""The real core in memory, wired to simulated customers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from curtaild.arrays import Floats, Ints, Records
from curtaild.calendar import Calendar
from curtaild.dispatch.dispatcher import Dispatcher
from curtaild.dispatch.portfolio import Controls, Policy, Portfolio
from curtaild.estimation.experience import Experience
from curtaild.metering.history import LoadHistory, MemoryArchive
from curtaild.metering.readings import READING
from curtaild.programme.book import Book
from curtaild.programme.fleet import Fleet
from curtaild.programme.messages import Decision
from curtaild.settlement import delivery
from curtaild.simulation.customers import SimulatedCustomers


def mean_readings(edges: Ints, kw: Floats) -> Records:
    """Readings for steps x customers, with none for a NaN."""
    step, customer = np.nonzero(~np.isnan(kw))
    readings = np.zeros(len(step), READING)
    readings["customer"], readings["time"], readings["value"] = customer, edges[1:][step], kw[step, customer]
    readings["seconds"], readings["channels"], readings["sign"] = np.diff(edges)[step], 1, 1
    return readings


def memory_dispatcher(fleet: Fleet, policy: Policy, calendar: Calendar) -> Dispatcher:
    history = LoadHistory(calendar, MemoryArchive(), len(fleet))
    portfolio = Portfolio(fleet, policy, history, Book(calendar), Experience(*fleet.options.shape), Controls())
    return Dispatcher(portfolio, np.zeros(len(fleet), np.int64))


@dataclass(frozen=True)
class Outcome:
    """One event, by interval."""

    target_kw: Floats
    delivered_kw: Floats
    customers: int

    @property
    def tracking(self) -> float:
        return float(np.abs(self.delivered_kw - self.target_kw).mean() / self.target_kw.mean())

    @property
    def energy_share(self) -> float:
        return float(self.delivered_kw.sum() / self.target_kw.sum())


def outcome(portfolio: Portfolio, event_id: str) -> Outcome:
    event = portfolio.book.events[event_id]
    result = delivery.settle(portfolio, event)
    called = len(event.customers_called)
    return Outcome(delivery.targets_kw(portfolio, event, result.slots), result.reduction_kw.sum(1), called)


Arrivals = Callable[[Records], Floats]
"""When each of some readings reaches the dispatcher; infinite for one that is lost."""


class _InTransit(NamedTuple):
    arrives: Floats
    readings: Records


class Rig:
    def __init__(
        self, dispatcher: Dispatcher, customers: SimulatedCustomers, delay_s: int = 0, arrivals: Arrivals | None = None
    ) -> None:
        self.dispatcher, self.portfolio = dispatcher, dispatcher.portfolio
        self.customers, self.delay_s, self._arrivals = customers, delay_s, arrivals
        self.decisions: list[Decision] = []
        self._in_transit: list[_InTransit] = []

    def feed(self, edges: Ints, kw: Floats) -> None:
        """Load that no command touched."""
        self.dispatcher.take_readings(mean_readings(edges, kw))

    def hand_in_everything(self) -> None:
        """Late and lost readings too, as the utility has them when it settles."""
        while self._in_transit:
            self.dispatcher.take_readings(self._in_transit.pop(0).readings)

    def advance(self, now: int) -> None:
        in_transit, self._in_transit = self._in_transit, []
        for arrives, readings in in_transit:
            if (arrives <= now).any():
                self.dispatcher.take_readings(readings[arrives <= now])
            if (waiting := arrives > now).any():
                self._in_transit.append(_InTransit(arrives[waiting], readings[waiting]))
        self.dispatcher.advance(now)
        changes = self.dispatcher.take_changes()
        self.decisions += changes.decisions
        for command in changes.commands.values():
            self.customers.obey(command)

    def play(self, edges: Ints, load_kw: Floats) -> Floats:
        """Decide at each edge, and meter each step. Gives what was really shed, by step and customer."""
        shed_kw = np.empty(load_kw.shape)
        for step, (start, end) in enumerate(zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)):
            self.advance(start)
            shed_kw[step] = self.customers.shed_kw(start, end - start, np.nan_to_num(load_kw[step]))
            readings = mean_readings(edges[step : step + 2], load_kw[step : step + 1] - shed_kw[step])
            arrives = self._arrivals(readings) if self._arrivals else readings["time"]
            self._in_transit.append(_InTransit(arrives + self.delay_s, readings))
        self.advance(int(edges[-1]))
        return shed_kw
