"""A reason names the true cause. The seeded simulation also holds reasons against their figures."""

import numpy as np

from curtaild.programme.fleet import Rules
from curtaild.programme.messages import SetMode
from curtaild.simulation.customers import Behaviour
from harness.flat_load import FlatLoad

MANY = {f"c{n}": {"deep": 10.0 + n} for n in range(20)}


def test_on_target_no_change_is_needed():
    rig = FlatLoad(MANY)
    rig.trigger(end=240, kw=150)
    rig.run(120)
    assert rig.status().reason.endswith("against 150 kW; no change is needed.")


def test_with_every_meter_silent_nothing_is_confirmed():
    rig = FlatLoad(MANY)
    rig.trigger(end=240, kw=150)
    rig.run(60)
    rig.load_kw[:] = np.nan
    for minute in (105, 120, 135, 150):
        rig.run(minute)
        assert "no change" not in rig.status().reason
    assert "no recent reading from" in rig.status().reason


def test_too_much_delivery_is_put_down_to_the_minimum_on_time():
    rig = FlatLoad(MANY, rules=Rules(min_on_s=7200))
    rig.customers.strength[:] = 1.3
    rig.trigger(end=240, kw=150)
    rig.run(60)
    assert rig.status().expected_kw > 180
    assert "within their minimum on time" in rig.status().reason


def test_while_paused_the_reason_is_the_pause():
    rig = FlatLoad(MANY)
    rig.trigger(end=240, kw=150)
    rig.run(120)
    rig.handle(SetMode("paused"))
    assert rig.status().reason.endswith("an operator has paused dispatch.")


def test_a_ramp_is_called_a_ramp():
    rig = FlatLoad(MANY, behaviour=Behaviour(1, 0, 0, 0, 0, 0, 0, 0, ramp_minutes=8))
    rig.run(12, step=1)
    rig.trigger(start=12, end=240, kw=100)
    rig.run(13, step=1)
    assert "still ramping up" in rig.status().reason


def test_a_customer_with_no_baseline_is_not_called_silent():
    rig = FlatLoad(days=0)
    rig.trigger(end=60)
    rig.run(30)
    status = rig.status()
    assert (status.silent_meters, status.without_baseline) == (0, status.customers_called)
    rig.run(60)
    assert "no baseline" in rig.status().reason
    assert "Missing readings" not in rig.status().reason


def test_a_rebound_far_under_a_cap_is_no_shortfall():
    rig = FlatLoad(MANY)
    rig.trigger(end=90, limit_kw=(3400, 3400, None, None, 4600, 4600))
    for minute in (45, 60):
        rig.run(minute)
        assert rig.status().reason.endswith("no change is needed.")
