"""Intervals of a minute or two."""

from zoneinfo import ZoneInfo

import numpy as np
import pytest

from curtaild.calendar import DAY, HOUR, Calendar
from curtaild.dispatch.capacity import capacity
from curtaild.dispatch.portfolio import Policy
from curtaild.programme.fleet import Customer, Fleet
from curtaild.programme.messages import Trigger
from curtaild.simulation.customers import OBEDIENT, SimulatedCustomers
from curtaild.simulation.rig import Rig, memory_dispatcher
from harness.engine import Driver
from harness.timing import T0, at


def test_samples_every_half_minute_on_a_one_minute_grid(offline):
    offline.configure(top="interval_minutes = 1")
    with Driver(offline) as driver:
        driver.tick(0)
        driver.step(("dr/events", {"id": "e1", "end": at(30), "target_kw": 50}))
        for half in range(1, 9):
            driver.step(*((f"dr/meters/{name}", {"time": at(half / 2), "kw": 200}) for name in offline.customers))
            driver.tick(half / 2)
        assert not driver.engine.vitals().own_faults
        assert driver.payloads("events/e1")[-1]["customers"] > 0


@pytest.mark.parametrize("interval_s", [60, 120])
def test_capacity_stays_near_the_claims_through_an_event_of_instant_responders(interval_s):
    calendar, load_kw = Calendar(ZoneInfo("UTC"), interval_s), np.linspace(100, 600, 12)
    fleet = Fleet({str(n): Customer({"all": kw / 4}) for n, kw in enumerate(load_kw)})
    rig = Rig(memory_dispatcher(fleet, Policy(review_s=600), calendar), SimulatedCustomers(fleet, load_kw, OBEDIENT, 1))

    def stretch(start, end):
        edges = np.arange(start, end + 1, interval_s)
        return edges, np.tile(load_kw, (len(edges) - 1, 1))

    rig.feed(*stretch(T0 - 3 * DAY, T0))
    rig.advance(T0)
    rig.dispatcher.handle(Trigger("e1", T0, T0 + 3 * HOUR, (load_kw.sum() / 10,)))
    for now in range(T0 + 1200, T0 + 6 * HOUR, 1200):
        rig.play(*stretch(now - 1200, now))
        offer = capacity(rig.portfolio, T0 + 7 * HOUR, T0 + 8 * HOUR)
        assert 0.7 < offer.expected_kw / fleet.claims_kw.sum() < 1.05
