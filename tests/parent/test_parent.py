"""A parent divides an event among portfolios, moves kW between them, and settles the whole."""

from copy import deepcopy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from curtaild.dispatch.division import shares_of
from curtaild.programme.messages import Cancel, Exclude, SetMode, Trigger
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
            ("dr.e", [50], T0)
        ] * 2
        assert not driver.payloads("south/events")
        assert driver.payloads("dr/status/capacity")[-1]["firm_kw"] == 120
        assert len(driver.payloads("rejected")) == 1
        site.config.write_text(site.config.read_text().replace('"eu/north"', '"west"'))
        driver.restart()
        driver.tick(15)
        assert driver.payloads("north/events")[-1]["parent_mode"] == "released"
        driver.tick(75)
    report = site.cli("report", "e", "--json").json()
    assert (report["delivered_kwh"], report["customers"][0]["quality"][0]) == (0, "unmeasured")


@pytest.mark.parametrize(("order", "left"), [(SetMode("released"), [False, False]), (Exclude(1, True), [True, False])])
def test_an_operators_release_overrides_the_minimum_on_time(order, left):
    family = Played()
    family.run(15)
    family.order(order)
    assert [bool(rig.curtailed()) for rig in family.rigs.values()] == left


def test_a_paused_parent_has_nobody_new_called_until_it_resumes():
    family = Played()
    before_kw = family.run(45).sum()
    family.order(SetMode("paused"))
    family.order(Trigger("e", T0, T0 + 10800, (250,), revision=1))
    assert family.run(90).sum() == pytest.approx(before_kw)
    family.order(SetMode("running"))
    assert family.run(150).sum() == pytest.approx(250, abs=15)


def test_portfolios_that_fall_short_in_turn_come_to_rest():
    family = Played()
    north, south = family.rigs.values()
    for rig, mode in ((south, "released"), (south, "running"), (north, "released")):
        rig.handle(SetMode(mode))
        family.run(family.minute + 15)
    assert family.run(120) == pytest.approx([0, 150], abs=12)
    assert len(family.sent) < 20


def test_a_portfolio_that_missed_an_extension_gets_a_new_event_and_all_is_settled():
    family = Played()
    family.run(165)
    family.away.add("south")
    family.order(Trigger("e", T0, T0 + 18000, (150,), revision=1))
    family.run(195)
    family.away.clear()
    assert family.run(285) == pytest.approx([100, 50], abs=12)
    family.run(435)
    assert family.status.delivered_kwh == pytest.approx(np.sum(family.shed_kw[:20]) / 4, abs=0.01)


def test_a_parent_with_an_older_state_brings_its_portfolios_into_line():
    family = Played()
    family.run(30)
    event = family.portfolio.book.events["e"]
    older = deepcopy((event.terms, event.progress))
    family.order(Trigger("e", T0, T0 + 10800, (300,), revision=1))
    family.run(60)
    event.terms, event.progress = older
    assert family.run(150).sum() == pytest.approx(150, abs=12)
