"""On the system clock, a restart spends time on a review only where one is called for."""

from unittest import mock

import pytest

from curtaild.config.checks import read_setup
from curtaild.dispatch import planner
from harness.engine import Driver
from harness.timing import at


@pytest.fixture
def driver(offline):
    offline.configure(clock="system")
    offline.import_history()
    with Driver(offline) as own:
        own.step(("dr/events", {"id": "e1", "start": at(0), "end": at(120), "target_kw": 120}))
        yield own


def reviews_in_a_restart(driver, after_s):
    driver.wall_s += after_s
    with mock.patch.object(planner, "review", wraps=planner.review) as review:
        driver.restart()
    return review.call_count


@pytest.mark.parametrize(("after_s", "reviews"), [(5, 0), (60, 1)])
def test_with_the_same_files_the_plan_stands_until_its_review_is_due(driver, after_s, reviews):
    before = driver.curtailed()
    driver.published.clear()
    assert reviews_in_a_restart(driver, after_s) == reviews
    assert before
    assert driver.curtailed() == before


def test_a_customer_that_left_the_file_is_released_at_once(driver):
    gone = max(driver.curtailed())
    driver.site.enrol({name: own for name, own in driver.site.customers.items() if name != gone})
    assert reviews_in_a_restart(driver, 5) == 1
    assert gone not in driver.curtailed()


@pytest.mark.parametrize("tables", ["[rules]\nmax_call_minutes = 60", "[control]\ndeadband = 0.05"])
def test_other_rules_or_settings_are_acted_on_at_once(driver, tables):
    driver.site.configure(tables, clock="system")
    assert reviews_in_a_restart(driver, 5) == 1


def test_so_are_files_that_went_back_to_what_they_were_before_a_reload(driver):
    driver.site.configure("[control]\ndeadband = 0.05", clock="system")
    driver.engine.reload(*read_setup(driver.site.config))
    driver.site.configure(clock="system")
    assert reviews_in_a_restart(driver, 5) == 1
