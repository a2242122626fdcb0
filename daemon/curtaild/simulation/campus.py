"""The demo's campus and its afternoon."""

from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from curtaild.arrays import Floats
from curtaild.calendar import DAY, HOUR, MINUTE, Calendar
from curtaild.dispatch.portfolio import Policy
from curtaild.programme.fleet import Customer, Fleet
from curtaild.programme.messages import Trigger
from curtaild.simulation.customers import DEPTHS, Behaviour, SimulatedCustomers
from curtaild.simulation.loads import Buildings
from curtaild.simulation.rig import Outcome, Rig, memory_dispatcher, outcome

ZONE = ZoneInfo("America/Los_Angeles")
START = int(datetime(2026, 7, 15, 13, tzinfo=ZONE).timestamp())
END = START + 4 * HOUR
DROP_OUT_AT = START + 80 * MINUTE
EVENT = "heatwave"
TARGET_KW = 2000.0
_HISTORY_DAYS = 21
_PEAK_KW = {
    "chiller-plant": 2600, "hospital": 2100, "data-centre": 1800, "chemistry": 1500, "engineering": 1400,
    "biology": 1250, "library": 1100, "arena": 1000, "physics": 950, "medical-school": 900, "student-union": 800,
    "business-school": 720, "dining-hall": 650, "pool": 600, "law-school": 540, "halls-north": 500,
    "halls-south": 460, "theatre": 400, "administration": 360, "gym": 330, "museum": 280, "music": 240,
    "workshops": 200, "car-park": 160, "bookshop": 130, "greenhouse": 110, "chapel": 80, "observatory": 60,
}  # fmt: skip


class Campus:
    """Meters report each quarter-hour until just before the event, and then each minute."""

    def __init__(self, seed: int) -> None:
        self.seed, self.calendar = seed, Calendar(ZONE)
        self.enrolled = {
            name: Customer(
                {strategy: round(depth * kw, 1) for strategy, depth in DEPTHS.items()},
                name=name.replace("-", " ").capitalize(),
            )
            for name, kw in _PEAK_KW.items()
        }
        self.fleet = Fleet(self.enrolled)
        buildings = Buildings(np.array(list(_PEAK_KW.values()), float), self.calendar, seed)
        live_from = START - 15 * MINUTE
        self.history_edges = self.calendar.edges(self.calendar.slots(START - _HISTORY_DAYS * DAY, live_from))
        self.history_kw = buildings.load_kw(self.history_edges)
        self.edges = np.arange(live_from, END + 15 * MINUTE + 1, MINUTE)
        self.load_kw = buildings.load_kw(self.edges)

    def customers(self) -> SimulatedCustomers:
        customers = SimulatedCustomers(self.fleet, np.array(list(_PEAK_KW.values()), float), Behaviour(), self.seed)
        customers.new_event(0)
        return customers

    def without_reselection(self, policy: Policy, dropped: int | None) -> Outcome:
        """The same afternoon, with the same luck, for a controller that calls once."""
        rig = Rig(
            memory_dispatcher(self.fleet, replace(policy, reselect=False, review_s=HOUR), self.calendar),
            self.customers(),
        )
        rig.feed(self.history_edges, self.history_kw)
        rig.advance(int(self.edges[0]))
        rig.dispatcher.handle(Trigger(EVENT, START, END, (TARGET_KW,)))
        at = int(np.searchsorted(self.edges, DROP_OUT_AT))
        rig.play(self.edges[: at + 1], self.load_kw[:at])
        if dropped is not None:
            rig.customers.drop_out(dropped)
        rig.play(self.edges[at:], self.load_kw[at:])
        return outcome(rig.portfolio, EVENT)


def largest(shed_kw: Floats) -> int | None:
    return int(shed_kw.argmax()) if shed_kw.max() > 0 else None
