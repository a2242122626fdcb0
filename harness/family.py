"""A parent's core and its portfolios' cores in memory, with simulated customers and no broker between them."""

import json
from contextlib import suppress

from curtaild.dispatch.capacity import capacity
from curtaild.dispatch.dispatcher import Dispatcher
from curtaild.dispatch.portfolio import Policy
from curtaild.mqtt import incoming
from curtaild.mqtt.outgoing import capacity_payload, encoded, status_payload
from curtaild.parent.children import Children
from curtaild.parent.settings import ChildSettings
from curtaild.programme.fleet import Customer, Fleet
from curtaild.programme.messages import Refused
from curtaild.programme.parts import Child
from curtaild.simulation.rig import memory_dispatcher


class Family:
    """Messages pass as the payloads that MQTT would carry. One that is `away` hears and says nothing."""

    def __init__(self, rigs):
        self.rigs, self.away, self.sent = rigs, set(), []
        calendar = next(iter(rigs.values())).portfolio.calendar
        plain = memory_dispatcher(
            Fleet({name: Customer({"all": 0.0}) for name in rigs}), Policy(parent_name="hq"), calendar
        )
        self.portfolio = plain.portfolio
        self.portfolio.children = {number: Child() for number in range(len(rigs))}
        self.dispatcher = Dispatcher(self.portfolio, plain.orders.seq)
        self._children = Children([ChildSettings(prefix=name) for name in rigs], self.dispatcher)

    def tell(self, name, kind, payload):
        self._children.take(self.portfolio.fleet.numbers[name], kind, encoded(payload))

    def hear_capacities(self, start, end):
        for name, rig in self.rigs.items():
            self.tell(name, "daemon", {"state": "online"})
            self.tell(
                name, "capacity", capacity_payload(capacity(rig.portfolio, start, end), rig.portfolio.calendar.zone)
            )

    def advance(self, now):
        """Until neither side has more to say."""
        for _ in range(20):
            for name, rig in self.rigs.items():
                if name not in self.away:
                    rig.advance(now)
                    for event in rig.portfolio.book.near(now - 86400, float("inf")):
                        self.tell(name, "events", status_payload(event, rig.portfolio.calendar.zone))
            self.dispatcher.advance(now)
            publications = self._children.publications(self.dispatcher.take_changes())
            for topic, payload, *_ in publications:
                self.sent.append((name := topic.partition("/")[0], json.loads(payload)))
                if name not in self.away:
                    with suppress(Refused):
                        self.rigs[name].dispatcher.handle(incoming.read_event(payload).order())
            if not publications:
                return
        raise AssertionError("the parent and its portfolios do not come to rest")
