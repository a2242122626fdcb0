"""A fault of our own takes no control away."""

import json
from unittest import mock

import pytest

from curtaild.config.checks import read_setup
from harness.engine import Driver
from harness.timing import at

EVENT = {"id": "e1", "start": at(0), "end": at(120), "target_kw": 120}


@pytest.fixture
def driver(offline):
    offline.import_history()
    with Driver(offline) as own:
        own.tick(0)
        own.step(("dr/events", EVENT))
        yield own


def broken(name):
    return mock.patch(f"curtaild.{name}", side_effect=IndexError("a bug"))


@pytest.mark.parametrize(
    "part",
    [
        "dispatch.observation.estimate",
        "dispatch.planner.cause_of",
        "dispatch.rules.access",
        "settlement.delivery.settle",
        "settlement.profiles.learn_usual_load",
    ],
)
def test_commands_stay_and_releases_work_while_a_part_fails_even_across_a_restart(driver, part):
    before = driver.curtailed()
    with broken(part):
        driver.restart()
        driver.tick(15)
        assert driver.curtailed() == before
        assert "IndexError: a bug" in driver.engine.vitals().problems[0]
        driver.step((f"dr/replies/{max(before)}", {"event": "e1", "reply": "opt_out"}))
        assert driver.curtailed() == before - {max(before)}
        driver.step(("dr/events", {"id": "e1", "cancelled": True}))
        assert (driver.curtailed(), driver.payloads("events/e1")[-1]["state"]) == (set(), "cancelled")


def test_planning_takes_up_again_once_it_works(driver):
    with broken("dispatch.planner.review"):
        driver.tick(1)
    assert driver.payloads("events/e1")[-1]["reason"].startswith("Planning failed")
    driver.tick(2)
    assert "failed" not in driver.payloads("events/e1")[-1]["reason"]
    assert driver.engine.vitals().problems == ()


def test_a_message_that_fails_half_way_is_set_aside_and_those_around_it_count(driver, offline):
    gone, poison = max(driver.curtailed()), EVENT | {"revision": 1, "end": at(30)}
    with broken("dispatch.inputs.Inputs._in_words"):
        driver.step(
            ("dr/meters/c1", {"time": at(15), "seconds": 900, "kw": 7}),
            (f"dr/replies/{gone}", {"event": "e1", "reply": "opt_out"}),
            ("dr/events", poison),
            ("dr/meters/c2", {"time": at(15), "seconds": 900, "kw": 8}),
        )
    driver.tick(45)
    status = driver.payloads("events/e1")[-1]
    assert (status["state"], status["revision"], gone in driver.curtailed()) == ("active", 0, False)
    assert [offline.exported()[name, at(0)] for name in ("c1", "c2")] == [7, 8]
    assert "set aside" in driver.payloads("rejected")[0]["reason"]
    assert "set aside" in driver.engine.vitals().warnings[0]
    (kept,) = (offline.folder / "state" / "set-aside").iterdir()
    assert kept.read_text() == "dr/events\n" + json.dumps(poison)


def test_readings_that_trip_up_their_own_working_out_do_not_stop_a_start(driver):
    driver.step(("dr/meters/c1", {"time": at(1), "kw": 7}))
    with broken("metering.series.grid_means"):
        driver.restart()
        driver.step(("dr/events", {"id": "e1", "cancelled": True}))
    assert driver.curtailed() == set()


def test_customers_removed_by_a_reload_are_replaced_at_once(offline):
    offline.enrol({f"c{n}": {"all": 50.0} for n in range(11)})
    offline.import_history()
    with Driver(offline) as own:

        def play(minutes):
            for minute in minutes:
                kw = {name: 200 - 50 * (name in own.curtailed()) for name in offline.customers}
                own.step(*((f"dr/meters/{name}", {"time": at(minute), "seconds": 900, "kw": kw[name]}) for name in kw))
                own.tick(minute)

        own.tick(0)
        own.step(("dr/events", EVENT | {"end": at(240), "target_kw": 200}))
        play(range(15, 76, 15))
        removed = sorted(own.curtailed())[:3]
        offline.enrol({name: claims for name, claims in offline.customers.items() if name not in removed})
        own.engine.reload(*read_setup(offline.config))
        own.step()
        assert len(own.curtailed()) >= 4
        play([90, 105, 120])
        assert own.payloads("events/e1")[-1]["delivered_kw"] == 200
