"""A parent divides an event among portfolios, moves kW between them, and settles the whole."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from curtaild.dispatch.division import shares_of
from curtaild.programme.messages import Cancel, SetMode, Trigger
from curtaild.simulation.rig import outcome
from harness.engine import Driver
from harness.family import Family
from harness.flat_load import FlatLoad
from harness.site import LOAD_KW, Site
from harness.timing import T0, at


def fleet_of(count):
    return FlatLoad({f"c{n}": {"all": 5.0 + n % 3} for n in range(count)})


class Played(Family):
    def __init__(self, **goal):
        super().__init__({"north": fleet_of(60), "south": fleet_of(30)})
        self.hear_capacities(T0, T0 + 7200)
        for name, rig in self.rigs.items():
            self.tell(name, "load", {"start": at(-15), "seconds": 900, "kw": [rig.load_kw.sum()], "silent_meters": [0]})
        self.minute, self.shed_kw = 0, []
        self.dispatcher.advance(T0)
        self.order(Trigger("e", T0, T0 + 10800, **goal or {"target_kw": (150,)}))

    def order(self, order):
        self.dispatcher.handle(order)
        self.advance(T0 + 60 * self.minute)

    def run(self, until):
        while self.minute < until:
            self.minute += 15
            self.shed_kw.append([rig.run(self.minute).sum() for rig in self.rigs.values()])
            self.advance(T0 + 60 * self.minute)
        return np.array(self.shed_kw[-1])

    @property
    def status(self):
        return self.portfolio.book.events["e"].cached.status


def test_it_divides_by_firm_capacity_and_settles_the_sum():
    family = Played()
    assert family.run(60) == pytest.approx([100, 50], abs=8)
    family.run(315)
    settled_kw = outcome(family.portfolio, "e").delivered_kw
    assert settled_kw == pytest.approx(np.sum(family.shed_kw, 1)[:12], abs=0.01)
    assert family.status.delivered_kwh == pytest.approx(settled_kw.sum() / 4, abs=0.01)
    assert family.status.customers_called == sum(rig.status("hq.e").customers_called for rig in family.rigs.values())
    assert len(family.sent) == 2


def test_kw_move_from_one_that_falls_short():
    family = Played()
    family.rigs["south"].customers.strength[:] = 0.1
    north_kw, south_kw = family.run(120)
    assert south_kw < 20
    assert north_kw + south_kw == pytest.approx(150, abs=9)


def test_kw_move_from_one_that_is_silent_and_back_and_nothing_unheard_is_claimed():
    family = Played()
    family.run(30)
    family.away.add("south")
    family.tell("south", "daemon", {"state": "offline"})
    assert family.run(90)[0] == pytest.approx(150, abs=12)
    assert "south: no word" in family.status.reason
    assert family.status.delivered_kwh == pytest.approx(
        (np.sum(family.shed_kw, 0)[0] + np.sum(family.shed_kw[:2], 0)[1]) / 4, abs=0.01
    )
    family.away.clear()
    family.tell("south", "daemon", {"state": "online"})
    assert family.run(165) == pytest.approx([100, 50], abs=10)
    assert family.status.delivered_kwh == pytest.approx(np.sum(family.shed_kw) / 4, abs=0.01)


def test_a_target_beyond_them_all_is_a_shortfall():
    family = Played(target_kw=(900,))
    assert family.run(60) == pytest.approx([360, 180], abs=1)
    assert family.status.shortfall_kw == pytest.approx(360, abs=30)


def test_a_cap_is_divided_by_load_and_judged_on_the_whole():
    limit_kw = 90 * LOAD_KW - 200
    family = Played(limit_kw=(limit_kw,))
    family.run(30)
    family.rigs["south"].customers.strength[:] = 0
    assert family.run(195).sum() == 0
    assert sum(rig.event("hq.e").trigger.limit_kw[0] for rig in family.rigs.values()) == pytest.approx(
        limit_kw, abs=0.01
    )
    over = np.sum(family.shed_kw, 1)[:12] < 200
    assert family.status.cap.intervals_over == over.sum()
    assert not over[-3:].any()


@pytest.mark.parametrize("order", [Cancel("e"), SetMode("released"), Trigger("e", T0, T0 + 900, (150,), revision=1)])
def test_an_early_end_reaches_every_portfolio(order):
    family = Played()
    family.run(45)
    family.order(order)
    assert [rig.curtailed() for rig in family.rigs.values()] == [{}, {}]


@given(st.floats(0.1, 1e6), st.lists(st.tuples(*[st.floats(0, 1e5)] * 3), min_size=1, max_size=6))
def test_shares_add_up_and_keep_within_what_each_can_do(total_kw, parts):
    firm_kw, ceilings_kw, most_kw = np.array(parts).T
    shares = shares_of(total_kw, firm_kw, ceilings_kw, most_kw)
    assert (shares.sum(), shares.min() >= 0) == (pytest.approx(1), True)
    assert most_kw.sum() < total_kw or (shares * total_kw <= most_kw + 1e-6 * total_kw).all()


def test_a_parents_engine_sends_again_after_a_restart_until_it_is_answered(tmp_path, store_url):
    site = Site(tmp_path, None, store_url)
    site.configure('[[portfolios]]\nprefix = "eu/north"\ngroups = ["cold"]\n[[portfolios]]\nprefix = "south"')
    assert "in place of customers" in site.cli("check").err
    site.config.write_text(site.config.read_text().replace('customers = "customers.csv"', ""))
    offer = {"start": at(0), "end": at(60), "expected_kw": 90, "firm_kw": 60, "customers": 9, "committed_kw": 0}
    offer |= dict.fromkeys(("event_kw", "events_left_this_month", "events_left_this_year"))
    retained = [
        (f"{prefix}/status/{name}", payload, True)
        for prefix in ("eu/north", "south")
        for name, payload in (("daemon", {"state": "online"}), ("capacity", offer))
    ]
    with Driver(site) as driver:
        driver.tick(0)
        driver.step(*retained, ("dr/events", {"id": "e", "end": at(60), "target_kw": 50, "group": "cold"}))
        driver.restart()
        driver.step(*retained, ("south/status/capacity", {"firm_kw": "much"}))
        driver.tick(0)
        assert [(own["id"], own["target_kw"], own["revision"]) for own in driver.payloads("north/events")] == [
            ("dr.e", [50], 0)
        ] * 2
        assert not driver.payloads("south/events")
        assert driver.payloads("dr/status/capacity")[-1]["firm_kw"] == 120
        assert len(driver.payloads("rejected")) == 1
        driver.tick(75)
    report = site.cli("report", "e", "--json").json()
    assert (report["delivered_kwh"], report["customers"][0]["quality"][0]) == (0, "unmeasured")
