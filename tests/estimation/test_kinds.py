"""Kinds of strategy: stated in the customers file, or inferred from the meter."""

import numpy as np
import pytest

from curtaild.kinds import Kind
from curtaild.programme.fleet import Customer, Equipment, Fleet
from curtaild.simulation.customers import OBEDIENT, SimulatedCustomers
from harness.engine import Driver
from harness.flat_load import FlatLoad
from harness.site import Site
from harness.timing import at

DAY_MINUTES = 1440


def some(kind, count, *energy_kwh, kw=20.0):
    equipment = {"all": Equipment(kind, *energy_kwh)}
    return {f"{kind.word}{n}": Customer({"all": kw}, equipment=equipment) for n in range(count)}


def events_on(rig, days, kw=1000):
    for day in days:
        rig.skip_to(day * DAY_MINUTES)
        rig.trigger(f"day-{day}", day * DAY_MINUTES, day * DAY_MINUTES + 240, kw)
        rig.run(day * DAY_MINUTES + 315)


def test_a_batterys_replacement_is_there_as_it_runs_out():
    rig = FlatLoad(some(Kind.BATTERY, 3, 60, kw=60) | some(Kind.LIGHTING, 3, kw=5))
    rig.trigger(end=180, kw=57)
    rig.run(180)
    assert rig.customers.drawn_kwh[:3] == pytest.approx([60] * 3, abs=0.1)
    assert rig.delivered() == pytest.approx([57] * 12, abs=9)


def test_what_one_kind_shows_is_not_learned_of_another():
    rig = FlatLoad(some(Kind.LIGHTING, 8) | some(Kind.GENERATOR, 8))
    rig.customers.strength[:8] = 0.5
    events_on(rig, (0, 1, 2))
    factors = [pool.factor for pool in rig.portfolio.experience.fleet.pools]
    assert factors[Kind.LIGHTING] == pytest.approx(0.55, abs=0.1)
    assert factors[Kind.GENERATOR] == pytest.approx(1, abs=0.1)
    assert factors[Kind.BATTERY] == 1


def test_a_kind_that_is_not_stated_is_inferred_over_events():
    real = some(Kind.HVAC, 4) | some(Kind.BATTERY, 4, 40) | some(Kind.PROCESS, 4)
    rig = FlatLoad({name: own.claims_kw for name, own in real.items()})
    rig.customers = SimulatedCustomers(Fleet(real), rig.load_kw, OBEDIENT, 1)
    for number in range(3):
        rig.customers.served_s[:] = rig.customers.drawn_kwh[:] = 0
        events_on(rig, [number])
    inferred = rig.portfolio.strategies(np.arange(12))
    assert inferred.kinds[:, 0].tolist() == [Kind.HVAC] * 4 + [Kind.BATTERY] * 4 + [Kind.PROCESS] * 4
    assert inferred.energy_kwh[4:8, 0] == pytest.approx([40] * 4)


def test_a_stated_kind_is_never_overruled():
    rig = FlatLoad(some(Kind.LIGHTING, 4))
    rig.customers = SimulatedCustomers(Fleet(some(Kind.HVAC, 4)), rig.load_kw, OBEDIENT, 1)
    events_on(rig, (0, 1))
    assert (rig.portfolio.strategies(np.arange(4)).kinds == Kind.LIGHTING).all()


def test_pools_and_inferred_kinds_survive_a_restart(tmp_path):
    site = Site(tmp_path, None)
    site.write("customers.csv", "customer,strategy,expected_kw,kind\nc1,all,20,hvac\nc2,all,20,\n")
    site.customers = ["c1", "c2"]
    site.import_history()
    with Driver(site) as driver:
        driver.tick(0)
        driver.step(("dr/events", {"id": "e", "start": at(0), "end": at(180), "target_kw": 100}))
        for minute in range(15, 271, 15):
            kw = {"c1": 185 if minute <= 180 else 200, "c2": 180 if minute <= 60 else 200}
            driver.step(*((f"dr/meters/{name}", {"time": at(minute), "seconds": 900, "kw": kw[name]}) for name in kw))
            driver.tick(minute)
        before = driver.engine.portfolio.experience
        driver.restart()
        after = driver.engine.portfolio.experience
    assert before.fleet.pools[Kind.HVAC].factor < 1.3
    assert after.fleet == before.fleet
    assert after.log_odds == pytest.approx(before.log_odds)
    strategies = [site.cli("explain", name, "--json").json()["strategies"][0] for name in site.customers]
    assert [(own["kind"], own["kind_stated"]) for own in strategies] == [("hvac", True), ("battery", False)]


def test_the_customers_file_gives_kinds_by_row(tmp_path):
    site = Site(tmp_path, None)
    rows = "a,cells,20, Battery ,55.5,15\na,chiller,30,HVAC,,\nb,all,5,,,\n"
    site.write("customers.csv", "customer,strategy,expected_kw,kind,energy_kwh,lead_minutes\n" + rows)
    with Driver(site) as driver:
        fleet = driver.engine.portfolio.fleet
    assert fleet.kinds.tolist() == [[Kind.BATTERY, Kind.HVAC], [Kind.UNKNOWN] * 2]
    assert fleet.energy_kwh[0].tolist() == [55.5, np.inf]
    assert fleet.rule("lead_s").tolist() == [900, 0]


@pytest.mark.parametrize(
    ("cells", "code", "words"),
    [
        ("battery,-4", 78, "above 0"),
        ("battery,lots", 78, "above 0"),
        (",40", 78, "needs a kind"),
        ("school,", 0, "not used"),
    ],
)
def test_a_doubtful_kind_or_energy_is_named_with_its_line(tmp_path, cells, code, words):
    site = Site(tmp_path, None)
    site.write("customers.csv", f"customer,strategy,expected_kw,kind,energy_kwh\na,all,20,{cells}\n")
    ran = site.cli("check")
    assert ran.code == code
    assert words in ran.out + ran.err
    assert "customers.csv, line 2" in ran.out + ran.err


def test_a_battery_that_one_event_emptied_does_not_go_on_into_the_next():
    battery = Customer({"all": 40.0}, equipment={"all": Equipment(Kind.BATTERY, 40)})
    rig = FlatLoad({"one": battery, "other": battery})
    rig.trigger("first", 0, 60, 40)
    rig.trigger("second", 60, 120, 40)
    rig.run(120)
    assert rig.delivered("second") == pytest.approx([40] * 4, abs=1)
