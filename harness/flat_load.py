"""The core alone, with customers who do just as they claim on a flat load."""

from zoneinfo import ZoneInfo

import numpy as np

from curtaild.calendar import DAY, Calendar
from curtaild.dispatch.portfolio import Policy
from curtaild.programme.fleet import Customer, Fleet, Rules
from curtaild.programme.messages import Trigger
from curtaild.simulation.customers import OBEDIENT, SimulatedCustomers
from curtaild.simulation.rig import Rig, memory_dispatcher, outcome
from harness.site import CUSTOMERS, LOAD_KW
from harness.timing import T0


class FlatLoad(Rig):
    """Times are minutes from `origin`."""

    def __init__(self, customers=None, days=7, zone="UTC", origin=T0, rules=None, behaviour=OBEDIENT, **policy):
        enrolled = {
            name: own if isinstance(own, Customer) else Customer(own, rules or Rules())
            for name, own in (customers or CUSTOMERS).items()
        }
        self.fleet, self.origin, calendar = Fleet(enrolled), origin, Calendar(ZoneInfo(zone))
        self.load_kw = np.full(len(enrolled), LOAD_KW)
        simulated = SimulatedCustomers(self.fleet, self.load_kw, behaviour, 1)
        super().__init__(memory_dispatcher(self.fleet, Policy(**policy), calendar), simulated)
        self.sent = []
        obey = simulated.obey
        simulated.obey = lambda command: (self.sent.append((self.portfolio.now, command)), obey(command))
        edges = np.arange(origin - days * DAY, origin + 1, 900)
        self.feed(edges, np.tile(self.load_kw, (len(edges) - 1, 1)))
        self.advance(origin)

    def time(self, minute):
        return self.origin + round(60 * minute)

    def handle(self, message):
        self.dispatcher.handle(message)
        self.advance(self.portfolio.now)

    def trigger(self, event="e1", start=0, end=120, kw=80, **fields):
        goal = {} if {"limit_kw", "target_kwh"} & set(fields) else {"target_kw": tuple(np.atleast_1d(kw).tolist())}
        self.handle(Trigger(event, None if start is None else self.time(start), self.time(end), **goal, **fields))

    def run(self, until, step=15):
        edges = np.arange(self.portfolio.now, self.time(until) + 1, round(step * 60))
        return self.play(edges, np.tile(self.load_kw, (len(edges) - 1, 1)))

    def skip_to(self, minute):
        edges = np.arange(self.portfolio.now, self.time(minute) + 1, 900)
        self.feed(edges, np.tile(self.load_kw, (len(edges) - 1, 1)))
        self.advance(self.time(minute))

    def number(self, name):
        return self.fleet.numbers[name]

    def curtailed(self):
        latest = {command.customer: command for _, command in self.sent}
        return {self.fleet.ids.names[number]: command for number, command in latest.items() if command.call}

    def event(self, event="e1"):
        return self.portfolio.book.events[event]

    def status(self, event="e1"):
        return self.event(event).cached.status

    def delivered(self, event="e1"):
        return outcome(self.portfolio, event).delivered_kw
